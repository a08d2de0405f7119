import jax
import jax.extend
import numpy as np
import pytest
import scipy.stats

from splithmc_jax._support.noise import draw_noise, more_bits, threefry


def test_the_hash_is_threefry():
    words = np.random.default_rng(0).integers(2**32, size=202, dtype=np.uint32)
    expected = jax.extend.random.threefry_2x32(words[:2], words[2:])
    found = jax.jit(threefry)(words[:2], words[2:102], words[102:])
    np.testing.assert_array_equal(np.concatenate(found), expected)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_noise_has_the_right_laws_and_is_independent(x64, dtype):
    seed, counters = np.uint32([1, 2]), np.arange(50_000, dtype=np.uint32)
    noise = jax.vmap(lambda counter: draw_noise(seed, counter, 3, dtype))(counters)
    assert noise.normal.dtype == dtype
    assert scipy.stats.kstest(noise.normal.ravel(), "norm").pvalue > 1e-5
    assert scipy.stats.kstest(np.r_[noise.jitter, noise.threshold], "uniform").pvalue > 1e-5
    streams = np.arange(2, dtype=np.uint32)
    words = jax.vmap(lambda one: jax.vmap(lambda s: more_bits(one, s, streams))(streams))(noise)
    table = np.column_stack([*noise[:3], *(np.reshape(x, (-1, 4)) for x in words)])
    correlations = np.corrcoef(np.c_[table[1:], table[:-1]].T) - np.eye(26)
    assert np.abs(correlations).max() < 5 / np.sqrt(len(table))
