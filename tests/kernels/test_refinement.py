"""A transition that finds its own step: exact, and only with the check of the way back."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import splithmc_jax as shmc
from benchmarks.agreement import judge
from splithmc_jax._support.noise import draw_noise
from splithmc_jax.execution import _programs
from splithmc_jax.execution._pilots import named_stats
from splithmc_jax.kernels._gaussian_split import split_whitened
from splithmc_jax.kernels._metropolis import Chain, Metropolis
from tests.kernels.test_exactness import afresh
from tests.support import as_table, assert_agrees, exact

GAUSSIAN = shmc.Gaussian.from_covariance(np.zeros(1), np.ones(1))


def stiffening(x):
    """Nearly a standard normal on the left, and ever stiffer on the right."""
    return jnp.sum(-(x**2) / 2 - 10 * jnp.maximum(x, 0) ** 3 - jnp.exp(-4 - 3 * x))


def truth():
    grid = np.linspace(-8, 8, 4001)
    weights = np.exp(np.asarray(jax.vmap(stiffening)(grid), float))
    mean = np.average(grid, weights=weights)
    return exact(mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5)


def run(kernel, num_draws=6000):
    draws, stats = shmc.run_chains(0, kernel, np.zeros((32, 1)), num_draws + 100)
    return as_table(np.asarray(draws)[:, 100:]), jax.device_get(stats)


KERNELS = {
    "hmc": lambda n: shmc.hmc(stiffening, 1.5, 1, max_refinements=n),
    "rkr": lambda n: shmc.gaussian_split_hmc(stiffening, GAUSSIAN, 2.0, 1, max_refinements=n),
    "krk": lambda n: shmc.gaussian_split_hmc(
        stiffening, GAUSSIAN, 1.5, 1, scheme="krk", max_refinements=n
    ),
    "scale": lambda n: shmc.scale_split_hmc(stiffening, GAUSSIAN, 2.0, 1, max_refinements=n),
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x != "hmc")) for x in KERNELS]
)
def test_matches_quadrature_and_does_not_without_the_way_back(name, monkeypatch):
    draws, stats = run(kernel := KERNELS[name](2))
    assert_agrees(draws, truth())
    assert {1, 1 + 3 + 1} <= set(stats["n_steps"].flat) <= set(range(1, 18))
    # Other counts come only from a trajectory that overflows, and so ends early.
    assert np.isin(stats["n_steps"], [1, 4, 5, 13, 14, 17]).mean() > 0.99
    if name == "hmc":
        np.testing.assert_array_equal(stats["gradient_cost"], stats["n_steps"])

    def unchecked(self, noise, start, proposal, decide=Metropolis.decide):
        return decide(self, noise, start, proposal._replace(is_reversible=True))

    monkeypatch.setattr(Metropolis, "decide", unchecked)
    assert judge(run(afresh(kernel))[0], truth()).worst_z > 4.5


@pytest.mark.slow
def test_chains_at_their_own_pace_make_the_same_draws_as_in_step(x64):
    metropolis = dataclasses.replace(
        split_whitened(Partial(stiffening), cap=None), step_size=2.0, max_refinements=3
    )
    seeds = np.arange(16, dtype=np.uint32).reshape(8, 2)
    span = _programs.Span(np.uint32(0), np.int32(20), np.int32(2))
    chains = Chain(np.zeros((8, 1)), np.zeros(8), metropolis.flow.forces(None))
    own = jax.jit(_programs.at_own_pace, static_argnums=4)(metropolis, seeds, chains, span, 20)

    def in_step(chains, number):
        noise = jax.vmap(lambda seed: draw_noise(seed, number, 1, np.float64))(seeds)
        chains, info = jax.vmap(metropolis.transition)(noise, chains)
        return chains, (chains.point, info.num_integration_steps)

    _, (points, num_steps) = jax.lax.scan(in_step, chains, np.arange(40))
    assert len(np.unique(num_steps)) > 2
    np.testing.assert_allclose(own.points, points[1::2], atol=1e-9)
    np.testing.assert_array_equal(
        named_stats(own.stats)["n_steps"], num_steps[::2] + num_steps[1::2]
    )


@pytest.mark.slow
def test_it_frees_a_chain_that_a_fixed_step_holds():
    for levels, is_free in [(0, False), (4, True)]:
        kernel = shmc.hmc(lambda x: -(x["a"] ** 4), 0.5, 3, max_refinements=levels)
        draws = shmc.run_chains(0, kernel, {"a": np.full(8, 10.0)}, 300).draws
        assert (np.abs(draws["a"][:, -1]) < 3).all() == is_free


@pytest.mark.slow
def test_a_wall_costs_two_levels_and_not_all():
    def half_normal(x):
        return jnp.sum(jnp.where(x >= 0, 0, -jnp.inf) - x**2 / 2)

    draws, stats = run(shmc.hmc(half_normal, 0.4, 3, max_refinements=4))
    assert_agrees(draws, exact((2 / np.pi) ** 0.5, (1 - 2 / np.pi) ** 0.5))
    assert np.median(stats["n_steps"][stats["diverging"]]) == 3 * (1 + 3)


@pytest.mark.parametrize(
    ("levels", "words"), [(-1, "at least 0"), (0.5, "whole"), (9, "at most 8")]
)
def test_a_wrong_number_of_levels_is_named(levels, words):
    with pytest.raises(ValueError, match=f"max_refinements must be.*{words}"):
        KERNELS["hmc"](levels)
