"""Scouts, and what becomes of the other modes that they find."""

import jax.numpy as jnp
import numpy as np
import pytest

import splithmc_jax as shmc
from splithmc_jax.adaptation.stages._scouts import Home, climb, real_homes, scouts_at
from splithmc_jax.maps._gaussian import from_scales
from tests.support import assert_agrees, exact, sample_quietly


def test_scouts_find_the_mode_and_its_curvature():
    matrix = np.array([[30, 0, 0], [27, 1, 0], [0, 1, 0.1]])

    def evaluate(x):
        z = x @ matrix.T - 1
        return (z - np.exp(z)).sum(1), (1 - np.exp(z)) @ matrix

    starts = np.linalg.solve(matrix, np.array([[0, 0, 0], [5, -3, 2]]).T).T
    scouts = scouts_at(starts, *evaluate(starts))
    with np.errstate(all="ignore"):
        for _ in range(64):
            scouts = climb(evaluate, from_scales(np.zeros(3), np.ones(3)), scouts)
    assert scouts.is_at_rest.all()
    np.testing.assert_allclose(scouts.points @ matrix.T, 1, atol=1e-3)
    np.testing.assert_allclose(
        np.linalg.eigvalsh(matrix @ scouts.covariances @ matrix.T), 1, atol=0.9
    )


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


@pytest.mark.slow
def test_a_mode_along_one_of_many_parameters_is_mostly_found():
    """A scout starts in its basin about one time in six."""
    target = mixture(-1.0, 10 * np.eye(40)[7])
    results = [sample_quietly(seed, target, np.zeros(40), num_draws=100) for seed in range(20)]
    assert sum("another mode, furthest away in x[7]" in str(x.warnings) for x in results) > 10


def test_copies_and_spikes_are_not_other_modes():
    def found(density, *places, widths=(0.5, 0.5, 0.5)):
        pairs = zip(np.array([places]).T, np.array([widths]).T, strict=False)
        first, *others = (Home(from_scales(x, sd), density(x[0])) for x, sd in pairs)
        return len(real_homes(first, others, lambda x: density(x[:, 0])))

    assert found(lambda x: 4 * np.cos(x), 0, 2 * np.pi, -4 * np.pi) == 1
    assert found(lambda x: np.cos(2 * x), 0, np.pi, 3 * np.pi) == 2
    assert found(lambda x: -2 * (abs(x) - np.pi) ** 2, -np.pi, np.pi) == 2
    assert found(lambda x: np.where(x == 50, 9, -2 * x**2), 0, 50, widths=(0.5, 1e-9)) == 1
