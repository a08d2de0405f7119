"""An index out of range is named, unless the code guards it or asks for what JAX then does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse

import splithmc_jax as shmc
from splithmc_jax.targets._freezing import snapshot
from splithmc_jax.targets._indexes import index_warnings
from tests.support import no_compilation

START, Y = np.float32([0.1, 0.2, 0.3]), np.array([1.0, -2.0, 3.0, 0.5])
FROM_ZERO, FROM_ONE = np.array([0, 1, 2, 2]), np.array([1, 2, 3, 3])
TOLD = "out of bounds for an array of shape"


def traced(means, groups):
    return snapshot(
        lambda x: (
            -jnp.sum(
                (
                    means(
                        x, groups if means is UNGUARDED["a fixed number"] else jnp.asarray(groups)
                    )
                    - Y
                )
                ** 2
            )
        ),
        START,
    )


def warnings_of(means, groups):
    return index_warnings(traced(means, groups), START)


def cases(named, quick):
    slow = pytest.mark.slow
    return [pytest.param(f, id=x, marks=() if x in quick else slow) for x, f in named.items()]


def in_while(x, g):
    def step(state):
        return state[0] + 1, state[1] + x[g[state[0]]]

    return lax.while_loop(lambda state: state[0] < 4, step, (0, 0.0))[1]


def with_own_derivative(x, g):
    function = jax.custom_jvp(lambda x, g: x[g])
    function.defjvp(lambda at, by: (at[0][at[1]], by[0][at[1]]))
    return function(x, g)


UNGUARDED = {
    "gather": lambda x, g: x[g],
    "scalar": lambda x, g: x[g[2]],
    "second axis": lambda x, g: jnp.outer(Y, x)[np.arange(4), g],
    "vmap": lambda x, g: jax.vmap(lambda i: x[i])(g),
    "promise": lambda x, g: x.at[g].get(mode="promise_in_bounds"),
    "data times a zero start": lambda x, g: x[0] * jnp.ones(3)[g],
    "chained": lambda x, g: x[jnp.array([1, 0, 1])[g]],
    "under a link": lambda x, g: jnp.exp(x[g]),
    "scatter": lambda x, g: x.at[g].add(Y).sum(),
    "segments": lambda x, g: jax.ops.segment_sum(x[0] * Y, g, 3).sum(),
    "a fixed number": lambda x, g: x[3] if g[0] else x[2],
    "window": lambda x, g: lax.dynamic_slice(x, (g[2] - 1,), (2,)).sum(),
    "jit": jax.jit(lambda x, g: x[g]),
    "checkpoint": jax.checkpoint(lambda x, g: x[g]),
    "custom derivative": with_own_derivative,
    "scan": lambda x, g: lax.scan(lambda total, i: (total + x[i], total), 0.0, g)[1],
    "counter": lambda x, g: lax.fori_loop(0, 4, lambda i, total: total + x[g[i]], 0.0),
    "while": in_while,
    "cond": lambda x, g: lax.cond(g[0] >= 0, lambda: x[g], lambda: jnp.zeros(4)),
}
GUARDED = {
    "clip": lambda x, g: x.at[g].get(mode="clip"),
    "clip of a scalar": lambda x, g: x.at[g[2]].get(mode="clip"),
    "take clip": lambda x, g: jnp.take(x, g, mode="clip"),
    "take wrap": lambda x, g: jnp.take(x, g, mode="wrap"),
    "fill": lambda x, g: x.at[g].get(mode="fill", fill_value=0),
    "fill with NaN": lambda x, g: jnp.nan_to_num(jnp.take(x, g, mode="fill")),
    "drop": lambda x, g: x.at[g].add(Y, mode="drop").sum(),
    "segments drop": lambda x, g: jax.ops.segment_sum(x[0] * Y, g, 3, mode="drop").sum(),
    "segments padded": lambda x, g: jax.ops.segment_sum(x[0] * Y, g - 2, 3).sum(),
    "segments masked": lambda x, g: jax.ops.segment_sum(x[0] * (g < 3), g, 3).sum(),
    "minimum": lambda x, g: x[jnp.minimum(g, 2)],
    "negative": lambda x, g: x[-g],
    "where": lambda x, g: jnp.where(g < 3, x[g], 0),
    "mask": lambda x, g: (g < 3) * jnp.exp(x[g]),
    "cond": lambda x, g: lax.map(lambda i: lax.cond(i < 3, lambda: x[i], lambda: 0.0), g),
    "unused last step": lambda x, g: lax.map(lambda i: x[i + 1], jnp.arange(3))[:2].sum(),
    "interp": lambda x, g: jnp.interp(5 * Y, jnp.arange(3.0), x),
    "searchsorted": lambda x, g: x[0] * jnp.searchsorted(jnp.arange(3.0), 5 * Y),
    "repeat": lambda x, g: jnp.repeat(x, g[:3], total_repeat_length=4),
    "nonzero": lambda x, g: x[jnp.nonzero(g, size=2)[0]].sum(),
    "sparse": lambda x, g: sparse.BCOO.fromdense(jnp.eye(4, 3), nse=5) @ x,
}


@pytest.mark.parametrize("means", cases(UNGUARDED, ("gather", "scatter", "scan")))
def test_an_index_out_of_range_is_named(means):
    (message,) = warnings_of(means, FROM_ONE)
    assert TOLD in message
    assert not warnings_of(means, FROM_ZERO)


@pytest.mark.parametrize("means", cases(GUARDED, ("drop", "clip of a scalar", "mask", "repeat")))
def test_an_index_that_is_guarded_or_meant_is_not(means):
    assert not warnings_of(means, FROM_ONE)


def test_the_message_has_the_shape_and_the_line():
    (message,) = warnings_of(UNGUARDED["gather"], -1 - FROM_ONE)
    assert "shape (3,), at " in message
    assert f"test_indexes.py:{UNGUARDED['gather'].__code__.co_firstlineno}" in message


def test_a_density_with_no_indexing_by_data_compiles_nothing():
    density = traced(lambda x, g: x[0] + x[-1] * x[1] + x[1:].sum(), FROM_ONE)
    with no_compilation():
        assert not index_warnings(density, START)


@pytest.mark.slow
def test_sample_and_warmup_warn_once():
    def target(x):
        return -jnp.sum((x[FROM_ONE] - Y) ** 2) - x @ x

    with pytest.warns(shmc.SamplingWarning, match=TOLD) as seen:
        result = shmc.sample(0, target, START)
    assert [str(warning.message) for warning in seen] == list(result.warnings)
    assert len(result.warnings) == 1
    with pytest.warns(shmc.SamplingWarning, match=TOLD):
        shmc.warmup(0, target, START)


@pytest.mark.slow
def test_a_regressions_own_likelihood_is_checked():
    def log_likelihood(eta, y):
        return -((eta - jnp.arange(3.0)[y.astype(int)]) ** 2)

    with pytest.warns(shmc.SamplingWarning, match=TOLD):
        shmc.sample(0, shmc.models.regression(Y[:, None], FROM_ONE, log_likelihood))


@pytest.mark.parametrize("function", [shmc.find_map, shmc.laplace])
def test_the_tools_for_a_gaussian_check_indexes_too(function):
    month = np.tile(np.arange(1, 13), 2)
    with pytest.warns(shmc.SamplingWarning, match="out of bounds"):
        function(lambda x: -jnp.sum((month - x[month]) ** 2) - x @ x, np.zeros(12))
