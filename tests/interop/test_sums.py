"""Enumerated models beside their sums by hand, and the summed sites' draws beside their law."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import splithmc_jax as shmc
from splithmc_jax.targets._problem import problem_of
from tests.support import sample_quietly

MARK = {"enumerate": "parallel"}  # one for all sites, as people write it
from_numpyro = shmc.interop.from_numpyro

# For each: the distribution given a chance and the rows, and its log mass on `VALUES`.
VALUES, COUNTS = np.arange(-3, 9), np.array([2, 5, 1, 3] * 5)
FAMILIES = [
    (lambda p, n: dist.Bernoulli(p), lambda p, n: stats.bernoulli.logpmf(VALUES, p)),
    (
        lambda p, n: dist.Categorical(jnp.stack([p * p, 2 * p * (1 - p), (1 - p) ** 2])),
        lambda p, n: stats.binom.logpmf(VALUES, 2, 1 - p),
    ),
    (
        lambda p, n: dist.Binomial(jnp.array(3) + 1, p),
        lambda p, n: stats.binom.logpmf(VALUES, 4, p),
    ),
    (
        lambda p, n: dist.Binomial(COUNTS[:n], p),
        lambda p, n: stats.binom.logpmf(VALUES, COUNTS[:n, None], p),
    ),
    (lambda p, n: dist.DiscreteUniform(5, 8), lambda p, n: stats.randint.logpmf(VALUES, 5, 9)),
    (lambda p, n: dist.DiscreteUniform(-3, 1), lambda p, n: stats.randint.logpmf(VALUES, -3, 2)),
]


def gaps_from(model, by_hand):
    """An import's errors. `by_hand` is the log likelihood of a chance `p` with a flat prior."""
    target, chances = from_numpyro(model), np.r_[0.2, 0.7]
    found = jax.jit(jax.vmap(lambda u: target({"p": u})))(special.logit(chances))
    right = [by_hand(p) + np.log(p * (1 - p)) for p in chances]
    return found + problem_of(target).log_constant(None) - np.array(right)


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [pytest.param(x, marks=[pytest.mark.long] * (x % 7 not in (0, 4))) for x in range(24)]
)
def test_a_random_model_has_the_density_of_its_sum_by_hand(seed):
    """Each family has plain rows, masked rows, outcomes that are missing, and a global switch."""
    rng, (family, log_mass) = np.random.default_rng(seed), FAMILIES[seed % 6]
    size, kind = rng.integers(2, 20), seed // 6
    y, is_seen = (
        rng.normal(1, 2, size),
        (np.arange(size) > 0) & (rng.random(size) < 0.8) | (kind == 0),
    )
    slope, has_switch = rng.normal(), kind == 3 or rng.random() < 0.3

    def model():
        p = sample("p", dist.Uniform())
        switch = sample("switch", dist.Bernoulli(p), infer=MARK) if has_switch else 0
        with plate("rows", size), numpyro.handlers.mask(mask=True if kind == 2 else is_seen):
            mean = slope * p * sample("z", family(p, size), infer=MARK) + switch
            sample("y", dist.Normal(mean), obs=y, obs_mask=is_seen if kind == 2 else None)

    def by_hand(p):
        def rows(switch):
            terms = log_mass(p, size) + stats.norm.logpdf(y[:, None], slope * p * VALUES + switch)
            return special.logsumexp(terms, 1)[is_seen].sum()

        return np.logaddexp(np.log1p(-p) + rows(0), np.log(p) + rows(1)) if has_switch else rows(0)

    if kind != 2:
        np.testing.assert_allclose(gaps_from(model, by_hand), 0, atol=2e-3)
        return
    # The missing outcomes are parameters, so only the posterior of `p` can be compared.
    grid = np.linspace(0.0025, 0.9975, 200)
    weights = np.exp([*map(by_hand, grid)])
    result = sample_quietly(seed, from_numpyro(model), min_ess=1000, num_draws=4000)
    error = shmc.diagnostics.mcse(result.draws["p"])
    assert abs(result.draws["p"].mean() - np.average(grid, weights=weights)) < 4.5 * error


def switches(size, is_event=False):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(8, size)), rng.normal(size=8)

    def model():
        chance = dist.Bernoulli(sample("p", dist.Uniform()))
        if is_event:
            on = sample("on", chance.expand([size]).to_event(1), infer=MARK)
        else:
            with plate("columns", size):
                on = sample("on", chance, infer=MARK)
        with plate("rows", 8):
            sample("y", dist.Normal((X * on[..., None, :]).sum(-1)), obs=y)

    def by_hand(p):
        every = np.array([*itertools.product([0, 1], repeat=size)])
        terms = stats.bernoulli.logpmf(every, p).sum(1) + stats.norm.logpdf(y, every @ X.T).sum(1)
        return special.logsumexp(terms)

    return model, by_hand


@pytest.mark.slow
@pytest.mark.parametrize("is_event", [False, True])
def test_sites_that_are_read_together_are_summed_if_few_and_named_if_many(is_event):
    np.testing.assert_allclose(gaps_from(*switches(4, is_event)), 0, atol=1e-3)
    with pytest.raises(ValueError, match=r"'on'.*too many combinations"):
        from_numpyro(switches(12, is_event)[0])


@pytest.mark.slow
def test_a_missing_covariate_is_summed():
    def model():
        p, is_seen = sample("p", dist.Uniform()), np.array([True, True, False])
        with plate("rows", 3):
            x = sample("x", dist.Bernoulli(p), obs=np.r_[1, 0, 0], obs_mask=is_seen, infer=MARK)
            sample("y", dist.Normal(x), obs=np.ones(3))

    def by_hand(p):
        near, far = stats.norm.pdf([0, 1])
        return np.log(p * near * (1 - p) * far * (p * near + (1 - p) * far))

    np.testing.assert_allclose(gaps_from(model, by_hand), 0, atol=1e-4)


@pytest.mark.parametrize(
    ("later", "message"),
    [
        (lambda z: sample("n", dist.Poisson(3.0), infer=MARK), "'n' cannot be enumerated"),
        (lambda z: sample("n", dist.Binomial(z + 1, 0.5), infer=MARK), "'n' cannot be enumerated"),
        (lambda z: sample("x", dist.Uniform(0, z + 1.0)), "bounds of 'x' depend on an enumerated"),
    ],
)
def test_a_support_that_never_ends_or_moves_is_refused_by_name(later, message):
    with pytest.raises(ValueError, match=message):
        from_numpyro(
            lambda: later(sample("z", dist.Bernoulli(sample("p", dist.Uniform())), infer=MARK))
        )


Y, STAY = np.array([0.2, 1.1, -0.4, 0.9, 0.5]), np.array([[0.85, 0.15], [0.3, 0.7]])


def chain():
    """A hidden Markov chain with two sites a step. NumPyro sums its switch at every step."""
    sample("unused", dist.Normal())
    switch = sample("switch", dist.Bernoulli(0.3), infer=MARK)

    def step(state, y):
        state = sample("z", dist.Categorical(jnp.asarray(STAY)[state]), infer=MARK)
        sign = sample("sign", dist.DiscreteUniform(-1, 0), infer=MARK)
        sample("shock", dist.Normal())
        sample(
            "y", dist.Normal(numpyro.deterministic("mean", state + switch + sign / 2), 0.7), obs=y
        )
        return state, None

    scan(step, 0, Y)


def rows():
    sample("unused", dist.Normal())
    switch = sample("switch", dist.Bernoulli(0.3), infer=MARK)
    with plate("rows", len(Y)):
        state = sample("z", dist.Bernoulli(0.4), infer=MARK)
        sign = sample("sign", dist.DiscreteUniform(-1, 0), infer=MARK)
        sample(
            "y", dist.Normal(numpyro.deterministic("mean", state + switch + sign / 2), 0.7), obs=Y
        )


@pytest.mark.slow
@pytest.mark.parametrize("model", [chain, rows])
def test_the_summed_sites_are_drawn_jointly_given_the_data(model):
    result = shmc.sample(0, from_numpyro(model))
    assert set(result.draws) == ({"unused", "shock"} if model is chain else {"unused"})
    tree = result.to_arviz(posterior_predictive=True)
    drawn = {
        x: tree.posterior[x].values.reshape(16_000, -1) for x in ("switch", "z", "sign", "mean")
    }
    np.testing.assert_array_equal(drawn["mean"], drawn["z"] + drawn["switch"] + drawn["sign"] / 2)
    errors = tree.posterior_predictive["y"].values.reshape(16_000, -1) - drawn["mean"]
    assert stats.kstest(errors.ravel(), stats.norm(0, 0.7).cdf).pvalue > 1e-4

    every = np.array([*itertools.product([0, 1], repeat=11)])
    switch, z, sign = np.split(every, [1, 6], 1)
    before = np.c_[0 * switch, z[:, :-1]]
    prior = STAY[before, z] if model is chain else stats.bernoulli.pmf(z, 0.4)
    weights = (prior * stats.norm.pdf(Y, z + switch - sign / 2, 0.7)).prod(1)
    weights *= stats.bernoulli.pmf(switch[:, 0], 0.3)
    expected = 16_000 * weights / weights.sum()
    codes = np.hstack([drawn["switch"], drawn["z"], -drawn["sign"]]) @ 2 ** np.arange(11)[::-1]
    counts, is_rare = np.bincount(codes, minlength=2048), expected < 5
    pooled = (np.r_[x[~is_rare], x[is_rare].sum()] for x in (counts, expected))
    assert stats.chisquare(*pooled).pvalue > 1e-4


@pytest.mark.slow
def test_sites_that_are_summed_term_by_term_are_drawn_too():
    model, by_hand = switches(2, is_event=True)
    result = shmc.sample(0, from_numpyro(model))
    on = result.to_arviz(posterior_predictive=True).posterior["on"].values
    # Given the sites, `p` is Beta(1 + on, 1 + off), so this has the mean zero.
    gaps = result.draws["p"] - (1 + on.sum(-1)) / 4
    for weighted in gaps, gaps * on[..., 0]:
        assert abs(weighted.mean()) < 4.5 * shmc.diagnostics.mcse(weighted)
    estimate, error = result.log_evidence()
    right = np.log(np.exp([*map(by_hand, np.linspace(0.005, 0.995, 100))]).mean())
    assert abs(estimate - right) < 4 * error
