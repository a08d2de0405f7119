"""Invariants over shapes, pytrees, dtypes and scales."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree

import splithmc_jax as shmc
from tests.support import assert_trees_equal, sample_quietly

shapes = st.lists(st.integers(1, 3), max_size=2).map(lambda shape: np.zeros(shape))
trees = st.recursive(
    shapes,
    lambda inner: (
        st.tuples(inner, inner) | st.dictionaries(st.sampled_from("abc"), inner, min_size=1)
    ),
    max_leaves=3,
)
dtypes = st.sampled_from([np.float32, np.float64])
scales = st.integers(-4, 4).map(lambda power: 10.0**power)
seeds = st.integers(0, 2**31 - 1)


def quick(examples):
    return settings(max_examples=examples, deadline=None, derandomize=True, database=None)


@quick(25)
@given(trees, dtypes, scales, seeds)
def test_whitening_round_trips(tree, dtype, scale, seed):
    with jax.enable_x64(True):
        mean, rng = (
            jax.tree.map(lambda x: (x + scale).astype(dtype), tree),
            np.random.default_rng(seed),
        )
        size = len(ravel_pytree(mean)[0])
        loadings, z = scale * rng.normal(size=(size, 2)), rng.normal(size=(3, size)).astype(dtype)
        low_rank = shmc.Gaussian.from_low_rank(mean, np.full(size, scale**2), loadings)
        for gaussian in (low_rank, shmc.Gaussian.from_covariance(mean, low_rank.covariance)):
            back = gaussian.whiten(gaussian.color(z))
            assert back.dtype == dtype
            np.testing.assert_allclose(back, z, atol=1000 * np.finfo(dtype).eps)


@quick(10)
@given(st.integers(2, 40), st.integers(1, 5), scales, st.floats(0, 1), seeds)
@pytest.mark.slow
def test_fast_plus_slow_is_the_whole(num_rows, num_columns, scale, fraction, seed):
    rng = np.random.default_rng(seed)
    model = shmc.models.logistic(
        scale * rng.normal(size=(num_rows, num_columns)), np.arange(num_rows) % 2
    )
    position = {"coef": rng.normal(size=num_columns) / scale, "intercept": rng.normal()}
    fast, slow = shmc.split_data(model, position, fraction)
    assert fast(position) + slow(position) == pytest.approx(float(model(position)), rel=1e-5)


@quick(6)
@given(trees, dtypes, scales, st.integers(1, 5), seeds)
@pytest.mark.slow
def test_draws_are_finite_shaped_like_the_start_and_repeatable(tree, dtype, scale, chains, seed):
    def target(position):
        x = ravel_pytree(position)[0] / scale
        return jnp.sum(3 * x - jnp.exp(x))

    with jax.enable_x64(True):
        start = jax.tree.map(lambda x: x.astype(dtype), tree)
        first, again = (
            sample_quietly(seed, target, start, num_chains=chains, num_draws=30) for _ in range(2)
        )
    assert_trees_equal((first.draws, first.stats), (again.draws, again.stats))
    assert jax.tree.structure(first.draws) == jax.tree.structure(start)
    for draws, leaf in zip(jax.tree.leaves(first.draws), jax.tree.leaves(start), strict=True):
        assert (draws.shape, draws.dtype) == ((chains, 30, *leaf.shape), dtype)
        assert (np.abs(draws) < 20 * scale).all()
