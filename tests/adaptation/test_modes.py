"""Newton's method on the host, and what becomes of the other modes that it finds."""

import jax.numpy as jnp
import numpy as np
import pytest

import splithmc_jax as shmc
from splithmc_jax._support.factors import Dense
from splithmc_jax.adaptation._modes import real_peaks
from splithmc_jax.approximate._ascent import Peak, ascend, together
from tests.support import assert_agrees, exact


@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 0.05), (np.float64, 1e-3)])
def test_ascents_find_the_mode_and_its_curvature_at_any_scale(dtype, error):
    matrix = np.array([[1e4, 0, 0], [9e3, 0.1, 0], [0, 0.1, 1e-4]])

    def evaluate(x):
        z = x.astype(dtype) @ matrix.T.astype(dtype) - 1
        return (z - np.exp(z)).sum(1).astype(float), ((1 - np.exp(z)) @ matrix).astype(dtype)

    starts = np.linalg.solve(matrix, np.array([[0, 0, 0], [5, -3, 2]]).T).T
    with np.errstate(all="ignore"):
        peaks = together(evaluate, [ascend(x, np.dtype(dtype), 50) for x in starts])
    for peak in peaks:
        assert peak.converged
        np.testing.assert_allclose(matrix @ peak.position, 1, atol=error)
        np.testing.assert_allclose(np.linalg.svd(matrix @ peak.root.matrix)[1], 1, atol=error)


def mixture(log_weight, place):
    return lambda x: jnp.logaddexp(-x @ x / 2, log_weight - (x - place) @ (x - place) / 2)


def test_a_poor_mode_at_the_start_is_left_for_a_better_one():
    assert_agrees(shmc.sample(0, mixture(12.0, 10.0), np.zeros(2)).draws, exact(10, 1))


def test_another_mode_is_named_if_it_holds_real_mass():
    with pytest.warns(shmc.SamplingWarning, match="another mode.*holds real mass"):
        shmc.sample(0, mixture(-2.0, 10.0), np.zeros(2))
    assert_agrees(shmc.sample(0, mixture(-12.0, 10.0), np.zeros(2)).draws, exact(0, 1))


def test_modes_that_the_chains_cross_between_need_no_warning():
    result = shmc.sample(0, mixture(0.0, 2.5), np.zeros(2))
    assert_agrees(result.draws, exact(1.25, (1 + 1.25**2) ** 0.5))


def test_copies_and_spikes_are_not_other_modes():
    def found(density, *places):
        root = Dense(np.eye(1) / 2, 2 * np.eye(1))
        first, *others = (Peak(np.array([x]), density(x), root, True) for x in places)
        return len(real_peaks(first, others, lambda x: density(x[:, 0])))

    assert found(lambda x: 4 * np.cos(x), 0, 2 * np.pi, -4 * np.pi) == 1
    assert found(lambda x: np.cos(2 * x), 0, np.pi, 3 * np.pi) == 2
    assert found(lambda x: -2 * (abs(x) - np.pi) ** 2, -np.pi, np.pi) == 2
    assert found(lambda x: np.where(x == 50, 9, -2 * x**2), 0, 50) == 1
    assert found(lambda x: np.float32(2e9) - 2 * np.float32(x) ** 2, 0) == 1
