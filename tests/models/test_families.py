import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats

import splithmc_jax as shmc
from splithmc_jax import models
from splithmc_jax.rows import _posterior
from splithmc_jax.rows._special import softplus

RNG = np.random.default_rng(0)
X = RNG.normal(size=(50, 2)) * [1, 3] + [0, 5]
COUNTS, LABELS = RNG.poisson(3, 50), RNG.integers(3, size=50)
OFFSET, WEIGHTS, TRIALS = RNG.normal(size=50), RNG.uniform(0, 2, 50), COUNTS + RNG.poisson(2, 50)
expit = scipy.special.expit

FAMILIES = {  # a model, and each row's log likelihood by SciPy
    "logistic": (
        lambda **o: models.logistic(X, LABELS > 0, **o),
        lambda eta: scipy.stats.bernoulli.logpmf(LABELS > 0, expit(eta)),
    ),
    "binomial": (
        lambda **o: models.logistic(X, COUNTS, trials=TRIALS, **o),
        lambda eta: scipy.stats.binom.logpmf(COUNTS, TRIALS, expit(eta)),
    ),
    "poisson": (
        lambda **o: models.poisson(X, COUNTS, offset=OFFSET, **o),
        lambda eta: scipy.stats.poisson.logpmf(COUNTS, np.exp(eta + OFFSET)),
    ),
    "multinomial": (
        lambda **o: models.multinomial(X, LABELS, **o),
        lambda eta: scipy.special.log_softmax(eta, axis=1)[np.arange(50), LABELS],
    ),
    "student": (
        lambda **o: models.regression(
            X, OFFSET, lambda e, y: jax.scipy.stats.t.logpdf(y, 4, e), **o
        ),
        lambda eta: scipy.stats.t.logpdf(OFFSET, 4, eta),
    ),
}


def some_position(model, seed):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda x: 0.2 * rng.normal(size=x.shape), model.initial_position)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("name", FAMILIES)
def test_density_and_pointwise_likelihood_match_scipy(x64, name, intercept, monkeypatch):
    monkeypatch.setattr(_posterior, "BLOCK_SIZE", 16)  # blocks that do not divide the rows
    build, rows = FAMILIES[name]
    model = build(weights=WEIGHTS, coef_scale=[1, 2], intercept_scale=3, intercept=intercept)
    gaps = []
    for position in (some_position(model, 1), some_position(model, 2)):
        terms = WEIGHTS * rows(X @ position["coef"] + position.get("intercept", 0))
        prior = (
            np.sum((position["coef"].T / [1, 2]) ** 2)
            + np.sum(position.get("intercept", 0) ** 2) / 9
        )
        np.testing.assert_allclose(model.log_likelihood(position), terms, atol=1e-9)
        gaps.append(float(model(position)) - terms.sum() + prior / 2)
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-8)


def test_no_two_families_share_a_compiled_program():
    """A Bernoulli model and a Poisson one hold arrays of the same shapes."""
    pair = models.logistic(X, LABELS > 0), models.poisson(X, LABELS > 0)
    assert jax.tree.structure(pair[0]) != jax.tree.structure(pair[1])


def test_a_log_prior_replaces_the_normal_one(x64):
    own = models.poisson(X, COUNTS, log_prior=lambda p: -jnp.abs(p["coef"]).sum())
    flat = models.poisson(X, COUNTS, coef_scale=1e9, intercept_scale=1e9)
    position = some_position(own, 0)
    assert own(position) - flat(position) == pytest.approx(-np.abs(position["coef"]).sum())


def test_softplus_is_good_to_float32_rounding_and_smooth_at_zero():
    x = np.linspace(-30, 30, 20_001, dtype=np.float32)
    np.testing.assert_allclose(softplus(x), np.logaddexp(0, x.astype(float)), rtol=4e-7)
    assert jax.grad(softplus)(0.0) == 0.5
    assert jax.grad(jax.grad(softplus))(0.0) == 0.25


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (i > 0)) for i, x in enumerate(FAMILIES)]
)
def test_every_split_adds_up_to_the_model(x64, name):
    model = FAMILIES[name][0]()
    position = some_position(model, 0)
    for parts in (
        shmc.split_data(model, position, 0.3),
        shmc.split_data(model, shmc.variational(model), 0.3),
        shmc.split_data(model, scores=OFFSET, fraction=1),
        shmc.split_data(model, rows=[]),
        shmc.random_subsets(0, model, 3),
    ):
        assert sum(part(position) for part in parts) == pytest.approx(float(model(position)))


def test_the_fast_rows_are_the_ones_asked_for(x64):
    position = {"coef": np.array([0.5, 0.2]), "intercept": np.array(-1.0)}
    eta = X @ position["coef"] - 1
    logistic, poisson = models.logistic(X, LABELS > 0), models.poisson(X, COUNTS)
    for model, scores, options in [
        (logistic, -np.abs(expit(eta) - 0.5), {"position": position, "fraction": 0.2}),
        (poisson, np.exp(eta), {"position": position, "fraction": 0.2}),
        (poisson, OFFSET, {"scores": OFFSET, "fraction": 0.2}),
        (poisson, OFFSET, {"rows": np.sort(OFFSET)[-10] <= OFFSET}),
    ]:
        fast, _ = shmc.split_data(model, **options)
        expected = model.log_likelihood(position)[np.argsort(scores)[-10:]]
        np.testing.assert_allclose(np.sort(fast.log_likelihood(position)), np.sort(expected))


@pytest.mark.slow
def test_predictions_average_over_draws_in_blocks(monkeypatch):
    monkeypatch.setattr(models._predict, "_BLOCK_ENTRIES", 4000 * 21)
    for name, options, mean in [
        ("logistic", {}, expit),
        ("binomial", {"trials": TRIALS}, lambda eta: TRIALS * expit(eta)),
        ("poisson", {"offset": OFFSET}, lambda eta: np.exp(eta + OFFSET)),
        ("multinomial", {}, lambda eta: scipy.special.softmax(eta, axis=-1)),
    ]:
        model = FAMILIES[name][0]()
        draws = jax.tree.map(
            lambda x: 0.1 * RNG.normal(size=(4, 1000, *x.shape)), model.initial_position
        )
        eta = np.einsum("np,cdp...->cdn...", X, draws["coef"]) + draws["intercept"][:, :, None]
        expected = mean(eta).mean((0, 1))
        np.testing.assert_allclose(model.predict(draws, X, **options), expected, rtol=1e-4)
        outcomes = model.predict(draws, X, key=0, **options)
        assert outcomes.shape == (4, 1000, 50)
        outcomes = np.eye(3)[outcomes] if name == "multinomial" else outcomes
        errors = np.abs(outcomes.mean((0, 1)) - expected)
        assert (errors <= 5 * outcomes.std((0, 1)) / np.sqrt(4000)).all()


def test_your_own_likelihood_predicts_once_it_has_a_mean():
    model = FAMILIES["student"][0](mean=lambda eta: 2 * eta, simulate=lambda key, eta: eta)
    position = some_position(model, 0)
    eta = X @ position["coef"] + position["intercept"]
    np.testing.assert_allclose(model.predict(position, X), 2 * eta, atol=1e-5)
    np.testing.assert_allclose(model.predict(position, X, key=0), eta, atol=1e-5)
    with pytest.raises(ValueError, match="mean="):
        FAMILIES["student"][0]().predict(position, X)


def test_predicting_from_draws_too_coarse_for_the_columns_warns():
    model = models.multinomial(X + 1e9, LABELS)
    with pytest.warns(shmc.SamplingWarning, match="float64"):
        model.predict(some_position(model, 0), X + 1e9)
