"""`bounded`: a density in its own units."""

import pickle
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import splithmc_jax as shmc
from tests.support import assert_agrees, exact, sample_quietly

START = {"free": 0.0, "rate": 1.0, "shares": [0.5, 0.5], "sink": -3.0}
LOWER, UPPER = {"rate": 0, "shares": 0}, {"shares": [1, None], "sink": -2}


def logdensity(x):
    """Normal, gamma, beta, exponential, and a reflected exponential. It is NaN outside."""
    first, second = x["shares"]
    own = -(x["free"] ** 2) / 2 + 2 * jnp.log(x["rate"]) - x["rate"] + x["sink"]
    return own + jnp.log(first) - jnp.log1p(-first) / 2 - second


def test_draws_are_in_the_users_units_and_agree_with_the_known_posterior():
    result = shmc.sample(0, shmc.bounded(logdensity, START, LOWER, UPPER), min_ess=2000)
    known = stats.norm(), stats.gamma(3), stats.beta(2, 0.5), stats.expon()
    reference = exact([*(x.mean() for x in known), -3], [*(x.std() for x in known), 1])
    assert_agrees(np.dstack(jax.tree.leaves(result.draws)), reference)
    assert result.summary().names == ["free", "rate", "shares[0]", "shares[1]", "sink"]


def test_the_map_inverts_and_its_jacobian_is_in_the_density():
    target = shmc.bounded(
        lambda x: 0.0, np.r_[1.0, 1, 1, 1], [None, 0, None, -1], [None, None, 2, 3]
    )
    np.testing.assert_allclose(target.constrain(target.initial_position), 1, atol=1e-6)
    points = np.random.default_rng(0).normal(size=(3, 5, 4)).astype("f4")
    np.testing.assert_allclose(target.unconstrain(target.constrain(points)), points, atol=1e-4)
    jacobian = jax.jacfwd(target.constrain)(point := points[0, 0])
    assert target(point) == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-5)


def test_far_out_no_value_lies_on_a_bound_and_no_gradient_is_lost():
    target = shmc.bounded(
        lambda x: jnp.log(x[0] * (1 - x[0])) - x[1], [0.5, 0.0], [0, None], [1, None]
    )
    for point in np.float32([[200, 200], [-200, -200]]):
        assert 0 < target.constrain(point)[0] < 1
        assert np.isfinite(jax.grad(target)(point)).all()


class Pair(NamedTuple):
    low: Any
    high: Any


def test_a_bound_may_be_any_prefix():
    start = {"a": Pair(1.0, (2.0, np.ones(2))), "b": None}
    target = shmc.bounded(lambda x: 0.0, start, {"a": Pair(None, 0.5)}, upper=np.inf)
    position = target.initial_position["a"]
    assert position.low == 1
    np.testing.assert_allclose(np.r_[*position.high], np.log([1.5, 0.5, 0.5]), 1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"upper": {"shares": [1, 0.5]}}, r"initial_position must .* but shares\[1\] is 0.5"),
        ({"lower": {"rate": 2}}, "but rate is 1, and its bounds are 2 and inf"),
        ({"lower": {"sink": -2}}, "lower must be below upper, but for sink"),
        ({"lower": np.nan}, "lower must be below upper"),
        ({"lower": {"rat": 0}}, r"lower names \['rat'\]"),
        ({"upper": {"shares": [1, 1, 1]}}, r"upper must hold numbers that fit the shape \(2,\)"),
        ({"upper": (1, 2)}, "upper must be shaped like the position"),
    ],
)
def test_bad_bounds_are_refused_by_name(changes, message):
    with pytest.raises(ValueError, match=message):
        shmc.bounded(logdensity, START, **{"lower": LOWER, "upper": UPPER} | changes)


def test_it_is_pickled_and_passed_to_jit():
    target = shmc.bounded(logdensity, START, LOWER, UPPER)
    value = jax.jit(lambda x: x(x.initial_position))(pickle.loads(pickle.dumps(target)))
    assert value == pytest.approx(float(target(target.initial_position)), 1e-5)


def uniform_below(top):
    return shmc.bounded(lambda x: 0.0 * x, top / 3, 0, top)


@pytest.mark.slow
def test_bounds_may_be_traced_under_jit_and_vmap_and_differ_between_sets():
    def fit(key, top):
        tuned = shmc.adapt(key, target := uniform_below(top))
        return target.constrain(shmc.run_chains(key, tuned.kernel, tuned.positions, 1000).draws)

    tops = np.array([1.0, 50.0])
    traced = jax.jit(jax.vmap(fit))(jax.random.split(jax.random.key(0)), tops)
    many = shmc.sample_many(0, uniform_below, tops)
    for top, draws in [*zip(tops, traced, strict=True), *zip(tops, many.draws, strict=True)]:
        assert_agrees(draws, exact([top / 2], [top / 12**0.5]))


def random_case(seed):
    """A skewed bump of a random width and place, with bounds from tight to vague."""
    rng = np.random.default_rng(seed)
    scale = 10 ** rng.uniform(-3, 3)
    centre = scale * rng.choice([-1, 1]) * 10 ** rng.uniform(-1, 2)
    reach = scale * 10 ** rng.uniform(0, 8, 2)
    vague = abs(centre) + reach[0]
    lower, upper = [
        (-vague, vague),
        (centre - reach[0], centre + reach[1]),
        (centre - reach[0], np.inf),
        (-np.inf, centre + reach[1]),
    ][seed % 4]
    return np.float32([centre, scale, lower, upper])


def bump(centre, scale, x):
    return (x - centre) / scale - 4 * jnp.hypot(1, (x - centre) / scale)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(32))
def test_random_bounds_and_scales_agree_with_quadrature_or_float32_is_named(seed):
    centre, scale, lower, upper = random_case(seed)
    target = shmc.bounded(Partial(bump, centre, scale), centre, lower, upper)
    result = sample_quietly(seed, target)
    if result.warnings:
        # Log odds have too few digits far from the middle and from both bounds, and only there.
        nearest = np.abs(np.array([lower, upper, lower / 2 + upper / 2]) - centre).min(
            initial=np.inf, where=np.isfinite([lower, upper, lower + upper])
        )
        assert nearest > 1e4 * scale
        assert any("float32" in x for x in result.warnings), result.warnings
        return
    ends = np.clip((np.array([lower, upper], float) - centre) / scale, -12, 12)
    grid = np.linspace(*ends, 100_001)
    weights = np.exp(grid - 4 * np.hypot(1, grid))
    mean = np.average(grid, weights=weights)
    reference = exact([mean], [np.average((grid - mean) ** 2, weights=weights) ** 0.5])
    assert_agrees((result.draws.astype(float) - centre) / scale, reference)
    estimate, error = result.log_evidence()
    assert abs(estimate - np.log(scale * np.trapezoid(weights, grid))) < 4 * error + 0.01


def test_a_value_between_vague_bounds_keeps_its_digits():
    for bound in 1e3, 1e6, 1e30:
        values = np.float32([0.3, -7.0, 0.999 * bound, -0.6 * bound])
        target = shmc.bounded(lambda x: 0.0, values, -bound, bound)
        np.testing.assert_allclose(target.constrain(target.initial_position), values, 1e-5)
        assert np.isfinite(target(target.initial_position))


def beta(a, b, x):
    return (a - 1) * jnp.log(x) + (b - 1) * jnp.log1p(-x)


@pytest.mark.slow
@pytest.mark.parametrize("keep", [None, jnp.negative])
@pytest.mark.parametrize(
    ("a", "b", "is_cut"),
    [(0.1, 0.1, True), (5.0, 0.1, True), (0.0, 3.0, True), (0.5, 0.5, False), (0.2, 2.0, False)],
)
def test_mass_beyond_the_reach_of_float32_is_reported(a, b, is_cut, keep):
    result = sample_quietly(0, shmc.bounded(Partial(beta, a, b), 0.5, 0, 1), keep=keep)
    assert any("as near to a bound" in x for x in result.warnings) == is_cut
    assert is_cut or not result.warnings
