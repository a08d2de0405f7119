"""Families with a parameter of their own, and group effects, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from scipy import stats
from scipy.special import expit

import splithmc_jax as shmc
from splithmc_jax import models
from splithmc_jax.rows._families import NegativeBinomial
from splithmc_jax.targets._problem import problem_of
from tests.support import assert_agrees, assert_trees_equal, exact, no_compilation, sample_quietly

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "x": RNG.normal(3, 2, 60),
        "z": RNG.normal(size=60),
        "g": np.arange(60) % 5,
        "h": RNG.permutation(np.arange(60) % 3),
        "real": RNG.normal(100, 10, 60),
        "count": RNG.negative_binomial(2, 0.3, 60),
        "rank": RNG.integers(4, size=60),
        "flag": RNG.integers(2, size=60),
        "weight": RNG.uniform(0, 2, 60),
        "shift": RNG.normal(size=60) / 3,
    }
)


def ordinal_rows(eta, draw):
    below = expit(np.r_[-np.inf, draw["cutpoints"], np.inf] - eta[:, None])
    return np.log(np.diff(below)[np.arange(60), DATA["rank"]])


def negative_binomial_rows(eta, draw):
    size = draw["dispersion"]
    return stats.nbinom.logpmf(DATA["count"], size, size / (size + np.exp(eta)))


FAMILIES = {  # the outcome, and each row's log likelihood
    "linear": ("real", lambda eta, draw: stats.norm.logpdf(DATA["real"], eta, draw["sigma"])),
    "negative_binomial": ("count", negative_binomial_rows),
    "ordinal": ("rank", ordinal_rows),
    "logistic": ("flag", lambda eta, draw: stats.bernoulli.logpmf(DATA["flag"], expit(eta))),
    "poisson": ("count", lambda eta, draw: stats.poisson.logpmf(DATA["count"], np.exp(eta))),
}
GROUPS = {
    "": {},
    "+ (1 + x | g)": {"g": ("1", "x")},
    "+ (1 | g) + (0 + x | g) + (x + z | h)": {"g": ("1", "x"), "h": ("1", "x", "z")},
}
ALONE, SLOPES, CROSSED = GROUPS


def free_entries(draw, groups):
    """A draw without its fixed and its repeated correlations."""
    corr = {name: x[np.tril_indices(len(x), -1)] for name, x in draw.get("corr", {}).items()}
    return draw | {
        "corr": {name: x for name, x in corr.items() if groups != CROSSED or name == "h"}
    }


def log_prior(draw):
    normal = [draw[name] for name in ("intercept", "cutpoints") if name in draw]
    total = stats.norm.logpdf(draw["coef"], 0, 2).sum() + stats.norm.logpdf(normal, 0, 70).sum()
    if "sigma" in draw:
        total -= draw["sigma"] / 7
    if "dispersion" in draw:
        total -= draw["dispersion"] ** -0.5 + 1.5 * np.log(draw["dispersion"])
    for name, sd in draw.get("sd", {}).items():
        corr = draw["corr"][name]
        total += 2 * np.linalg.slogdet(corr)[1] - sd.sum() / 0.5
        total += stats.multivariate_normal.logpdf(
            draw["effects"][name], cov=corr * np.outer(sd, sd)
        ).sum()
    return total


@pytest.mark.parametrize(
    ("family", "groups"),
    [
        ("linear", ALONE),
        ("linear", SLOPES),
        ("negative_binomial", ALONE),
        ("ordinal", ALONE),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("linear", CROSSED),
                ("logistic", CROSSED),
                ("poisson", SLOPES),
                ("ordinal", SLOPES),
            ]
        ),
    ],
)
def test_the_density_is_the_stated_model_times_the_jacobian(x64, family, groups):
    outcome, rows = FAMILIES[family]
    options = {"coef_scale": 2, "intercept_scale": 70, "weights": "weight"}
    options |= {"sigma_scale": 7} if family == "linear" else {}
    options |= {"sd_scale": 0.5, "corr_concentration": 3} if groups else {}
    model = models.formula(f"{outcome} ~ x + z + offset(shift) {groups}", DATA, family, **options)
    start, unravel = ravel_pytree(model.initial_position)

    @jax.jit
    def measure(flat):
        def entries(flat):
            return ravel_pytree(free_entries(model.constrain(unravel(flat)), groups))[0]

        return model(unravel(flat)), model.constrain(unravel(flat)), jax.jacfwd(entries)(flat)

    gaps = []
    for seed in range(3):
        flat = start + 0.3 * np.random.default_rng(seed).normal(size=len(start))
        value, draw, jacobian = jax.device_get(measure(flat))
        eta = (DATA[["x", "z"]] @ draw["coef"] + DATA["shift"] + draw.get("intercept", 0)).values
        for name, terms in GROUPS[groups].items():
            columns = DATA.assign(**{"1": 1})[list(terms)].values
            eta = eta + (columns * draw["effects"][name][DATA[name]]).sum(1)
        terms = DATA["weight"].values * rows(eta, draw)
        np.testing.assert_allclose(model.log_likelihood(draw), terms, atol=1e-8)
        gaps.append(value - terms.sum() - log_prior(draw) - np.linalg.slogdet(jacobian)[1])
    assert np.ptp(gaps) < 1e-7


def test_the_origin_of_a_slope_changes_only_how_its_effects_are_written(x64):
    near, far = (
        models.formula("real ~ x + (x | g)", DATA.assign(x=DATA["x"] + x)) for x in (20, 2020)
    )
    moved = jax.tree.map(
        lambda x: x + 0.3, {k: x for k, x in near.initial_position.items() if "raw" in k}
    )
    first, second = (jax.jit(x.constrain)(x.initial_position | moved) for x in (near, far))
    np.testing.assert_allclose(near.log_likelihood(first), far.log_likelihood(second), rtol=1e-5)
    change = np.array([[1, -2000], [0, 1]])
    old, new = (x["corr"]["g"] * np.outer(x["sd"]["g"], x["sd"]["g"]) for x in (first, second))
    np.testing.assert_allclose(change @ old @ change.T, new, rtol=1e-5)


def test_the_negative_binomial_keeps_its_precision_in_float32():
    counts = np.array([0, 1, 7, 1000, 1e6])
    places, moves = np.arange(5), np.array([0.3, -0.5, 0.2, 0.02, -0.001])
    for size in (0.05, 3, 1e3, 1e8):
        family = NegativeBinomial(jnp.float32(size), counts.astype(np.float32))
        found = family.log_likelihood(jnp.asarray(moves), places) + family.constant(places)
        mean = np.maximum(counts, 1) * np.exp(moves)
        exact = stats.nbinom.logpmf(counts, size, size / (size + mean))
        np.testing.assert_allclose(found, exact, atol=3e-4)


def test_a_linear_model_holds_as_few_rows_however_many_it_has():
    def build(copies):
        return models.formula("real ~ x + (1 + x | g)", pd.concat([DATA] * copies))

    assert (
        problem_of(build(1)).density.rows.length == problem_of(build(50)).density.rows.length == 12
    )


@pytest.mark.slow
def test_a_linear_model_matches_its_conjugate_posterior_and_resumes(tmp_path):
    X, y = DATA[["x", "z"]], 1e6 + 1e3 * DATA["real"]
    flat = {"coef_scale": 1e9, "intercept_scale": 1e9, "sigma_scale": 1e9}
    model = models.linear(X, y, **flat)
    result = shmc.sample(0, model)
    design = np.c_[X, np.ones(60)]
    estimate, (squares,), *_ = np.linalg.lstsq(design, y)
    # Under flat priors, sigma² is inverse gamma with shape (60 − 4)/2.
    variance = squares / (60 - 4 - 2)
    sd = np.sqrt(variance * np.diagonal(np.linalg.inv(design.T @ design)))
    draws = np.dstack([result.draws["coef"], result.draws["intercept"], result.draws["sigma"] ** 2])
    assert_agrees(draws, exact([*estimate, variance], [*sd, variance / 26**0.5]))

    with no_compilation():
        shmc.sample(1, models.linear(X[:41], y[:41], **flat))
    sample_quietly(0, model, num_draws=30, checkpoint=tmp_path)
    assert_trees_equal(shmc.sample(0, model, checkpoint=tmp_path).draws, result.draws)


@pytest.mark.parametrize("family", ["linear", "negative_binomial", "ordinal"])
def test_predictive_draws_have_the_predicted_mean_and_the_right_spread(family):
    model = getattr(models, family)(DATA[["x"]], DATA[FAMILIES[family][0]])
    draw = {"coef": [0.2]} | {
        "linear": {"intercept": 1.0, "sigma": 2.0},
        "negative_binomial": {"intercept": 1.0, "dispersion": 3.0},
        "ordinal": {"cutpoints": [-1.0, 0.0, 2.0]},
    }[family]
    draws = {name: np.broadcast_to(x, (4, 5000, *np.shape(x))) for name, x in draw.items()}
    new = pd.DataFrame({"x": [5.0]})
    mean, outcomes = model.predict(draws, new)[0], model.predict(draws, new, key=0).ravel()
    if family == "ordinal":
        np.testing.assert_allclose(mean.cumsum(), [*expit([-2, -1, 1]), 1], rtol=1e-5)
        expected = 20_000 * mean.astype(float) / mean.sum(dtype=float)
        assert stats.chisquare(np.bincount(outcomes), expected).pvalue > 1e-5
        return
    expected, variance = (2, 4) if family == "linear" else (np.e**2, np.e**2 + np.e**4 / 3)
    assert mean == pytest.approx(expected, rel=1e-5)
    for values, truth in ((outcomes, expected), ((outcomes - expected) ** 2, variance)):
        assert abs(values.mean() - truth) < 4.5 * stats.sem(values)


def test_a_log_prior_sees_only_the_coefficients(x64):
    seen = []

    def prior(position):
        seen.append(set(position))
        return -jnp.abs(position["coef"]).sum()

    own = models.ordinal(DATA[["x"]], DATA["rank"], log_prior=prior)
    flat = models.ordinal(DATA[["x"]], DATA["rank"], coef_scale=1e9, intercept_scale=5)
    positions = [own.initial_position | {"coef": np.array([x])} for x in (0.0, -0.3)]
    first, second = (jax.jit(lambda x: own(x) - flat(x))(x) for x in positions)
    assert float(second - first) == pytest.approx(-0.3)
    assert seen[0] == {"coef"}
    assert shmc.find_map(own).position.keys() == own.initial_position.keys()


X = DATA[["x"]]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: models.linear(X, np.ones(60)), "y does not vary"),
        (lambda: models.linear(X, 2 * X["x"]), "fits y exactly"),
        (lambda: models.linear(X, DATA["real"], sigma_scale=-1), "sigma_scale must be positive"),
        (lambda: models.linear(X, DATA["real"], local_rows=True), "take local_rows"),
        (lambda: models.negative_binomial(X, DATA["real"]), "cannot be fractional"),
        (lambda: models.ordinal(X, ["low", "mid", "high"] * 20), "text, which has no order"),
        (lambda: models.ordinal(X, DATA["rank"], intercept=False), "cutpoints are its intercepts"),
        (lambda: shmc.variational(models.linear(X, DATA["real"])), "only parameters are its coef"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
