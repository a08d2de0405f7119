"""The field layer's fit, from values and gradients alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm, t

from benchmarks.problems import fields
from benchmarks.problems.posterior import Posterior
from splithmc_jax.maps._rules import FIELD
from splithmc_jax.maps.field._fit import climb, fit_field
from splithmc_jax.maps.field._pattern import find_pattern
from tests.support import with_rules

RNG = np.random.default_rng(0)
NOISE, ROWS = RNG.normal(size=(3, 1200)), [RNG.integers(n, size=1200) for n in (300, 25, 4)]


@pytest.fixture(autouse=True)
def in_float64():
    with jax.enable_x64(), np.errstate(all="ignore"):
        yield


class Calls:
    def __init__(self, density):
        self.each, self.count = jax.jit(jax.value_and_grad(density)), 0

    def __call__(self, rows):
        self.count += len(rows)
        found = [jax.device_get(self.each(row)) for row in rows]
        return np.array([x[0] for x in found], float), np.reshape(
            [x[1] for x in found], rows.shape
        ).astype(float)


def pattern_of(posterior, seed=0):
    calls, rng = Calls(posterior.logdensity), np.random.default_rng(seed)
    return calls, find_pattern(calls, posterior.start, np.finfo(float).eps, rng), rng


def walk(noise, truth):
    """A random walk of unknown sd, seen through noise of unknown scale."""
    y = truth + 0.3 * NOISE[0, :400]

    def logdensity(x):
        sds = jnp.exp(x[:2])
        moves = norm.logpdf(jnp.diff(x[2:]), 0, sds[0]).sum()
        return jnp.sum(x[:2] - sds**2 / 2) + moves + noise(y, x[2:], sds[1]).sum()

    return Posterior(logdensity, np.zeros(402))


def crossed(is_centred, sds=(0.8, 0.5, 0.4)):
    ends = np.cumsum([4, 300, 25, 4])
    y = NOISE[0] + sum(
        sd * NOISE[1, end:][rows] for sd, end, rows in zip(sds, ends, ROWS, strict=False)
    )

    def logdensity(x):
        total, mean = jnp.sum(x[:3] - jnp.exp(2 * x[:3]) / 2) - x[3] ** 2 / 20, x[3]
        for sd, effects, rows in zip(jnp.exp(x[:3]), jnp.split(x, ends[:3])[1:], ROWS, strict=True):
            total += norm.logpdf(effects, 0, sd if is_centred else 1).sum()
            mean += effects[rows] * (1 if is_centred else sd)
        return total + norm.logpdf(y, mean).sum()

    return Posterior(logdensity, np.zeros(ends[-1]))


def two_fields():
    y, days = np.cumsum(0.2 * NOISE[1, :300]) + np.tile(NOISE[2, :12], 25) + NOISE[0, :300] / 2, 300

    def logdensity(x):
        level, season = x[2:].reshape(2, days)
        moves = (
            norm.logpdf(jnp.diff(level), 0, jnp.exp(x[0])).sum() + norm.logpdf(season[:12]).sum()
        )
        moves += norm.logpdf(season[12:], season[:-12], jnp.exp(x[1])).sum()
        return norm.logpdf(x[:2], -2, 0.5).sum() + moves + norm.logpdf(y, level + season, 0.5).sum()

    return Posterior(logdensity, np.zeros(602))


def funnel():
    return Posterior(
        lambda x: norm.logpdf(x, 0, jnp.r_[3, jnp.full(299, jnp.exp(x[0] / 2))]).sum(),
        np.zeros(300),
    )


KINDS = {
    "a trend": lambda: fields.trend(200),
    "a grid": lambda: fields.plots(18),
    "a soft sum": lambda: fields.areas(300),
    "a dropped term": lambda: fields.areas(300, "last"),
    "a rotated sum": lambda: fields.areas(600, "rotation"),
    "a walk whose sd may be zero": lambda: walk(norm.logpdf, 5.0),
    "a Hessian that is not definite at first": lambda: walk(
        lambda y, *rest: t.logpdf(y, 4, *rest), 5 + np.cumsum(0.1 * NOISE[1, :400])
    ),
    "crossed effects, centred": lambda: crossed(True),
    "crossed effects, non-centred": lambda: crossed(False),
    "centred effects whose sd is zero": lambda: crossed(True, (0, 0.5, 0.4)),
    "two fields": two_fields,
    "a funnel": funnel,
}


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, *(pytest.param(x, marks=pytest.mark.long) for x in (1, 2))])
@pytest.mark.parametrize("kind", KINDS)
def test_draws_of_the_layer_have_nearly_equal_importance_weights(kind, seed):
    """With one Gaussian for all values of the scales, their logarithms vary by tens or more."""
    calls, pattern, rng = pattern_of(posterior := KINDS[kind](), seed)
    layer, shift, _ = fit_field(*climb(calls, pattern, np.dtype(float), rng), rng)
    u = rng.normal(size=(200, len(posterior.start)))
    x, log_jacobian = layer.forward(u + shift)
    weights = calls(x)[0] + log_jacobian + (u * u).sum(1) / 2
    assert np.ptp(np.quantile(weights, [0.05, 0.95])) < 8
    assert 0 in layer.scales


@pytest.mark.parametrize("make", [lambda: fields.plots(18), lambda: crossed(False), two_fields])
def test_every_link_is_found_with_fewer_gradients_than_parameters(make):
    calls, pattern, _ = pattern_of(posterior := make())
    truth = np.array(jax.jit(jax.hessian(posterior.logdensity))(pattern.point)) != 0
    truth[pattern.hubs], truth[:, pattern.hubs] = False, False
    assert not (truth & ~pattern.links.toarray()).any()
    assert pattern.links.nnz < 1.1 * truth.sum()
    assert calls.count < 0.8 * len(truth)


def test_a_dense_hessian_is_given_up_after_one_deal():
    series = Posterior(lambda x: -jnp.sum(jnp.cumsum(x) ** 2 + x**2), np.zeros(900))
    calls, pattern, _ = pattern_of(series)
    assert pattern is None
    assert calls.count == 33


def items(share):
    """400 students answer this share of 100 questions. Only the priors fix their common level."""
    rng = np.random.default_rng(1)
    signs = (rng.random((400, 100)) < share) * rng.choice([-1.0, 1.0], (400, 100))

    def logdensity(x):
        logits = x[0] + x[1:401, None] - x[401:]
        return jnp.sum(abs(signs) * jax.nn.log_sigmoid(signs * logits)) - x @ x / 2

    return Posterior(logdensity, np.zeros(501))


def test_many_faint_links_are_not_taken_for_none():
    assert pattern_of(items(0.75))[1] is None


def test_it_steps_aside_if_faint_links_add_up_to_a_wide_direction():
    calls, pattern, rng = pattern_of(items(1))
    assert pattern.is_blurred
    assert climb(calls, pattern, np.dtype(float), rng) is None


def test_it_steps_aside_if_the_factor_has_too_many_entries(monkeypatch):
    calls, pattern, rng = pattern_of(fields.plots(18))
    with_rules(monkeypatch, FIELD, most_weights=2 * pattern.links.nnz)
    before = calls.count
    assert climb(calls, pattern, np.dtype(float), rng) is None
    assert calls.count == before


def test_a_start_in_another_mode_of_the_field_is_noticed():
    """Only the square of the walk is seen, so its sign is unknown."""
    posterior = walk(lambda y, x, sd: norm.logpdf(y, x**2, sd), 9 + np.cumsum(0.1 * NOISE[1, :400]))
    start = np.r_[0, 0, np.full(400, 3.0)]
    calls, pattern, rng = pattern_of(posterior._replace(start=start))
    marginal, _ = climb(calls, pattern, np.dtype(float), rng)
    assert marginal.leads_to_best(start + rng.normal(size=402) / 2)
    assert not marginal.leads_to_best(-start)


def test_a_term_that_widens_a_sum_is_followed_too():
    loose = Posterior(lambda x: -(x @ x - 0.99 * x.sum() ** 2 / 300) / 2, np.zeros(300))
    calls, pattern, rng = pattern_of(loose)
    layer = fit_field(*climb(calls, pattern, np.dtype(float), rng), rng).layer
    sums = layer.forward(np.eye(300))[0].sum(1)
    assert np.linalg.norm(sums) == pytest.approx((300 / 0.01) ** 0.5, 0.01)
