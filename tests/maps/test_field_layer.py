"""The field layer is a bijection with the right Jacobian, whatever its tables hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import splithmc_jax as shmc
from benchmarks.agreement import judge
from splithmc_jax._support.compiled import forget_programs
from splithmc_jax.maps._bijections import Composition
from splithmc_jax.maps._warped import Warped
from splithmc_jax.maps.field import _layer
from splithmc_jax.maps.field._layer import (
    DenseLinks,
    Features,
    Field,
    Links,
    Lookup,
    Narrowing,
    Shift,
    Widths,
)
from splithmc_jax.maps.field._paths import KNOTS, Paths
from tests.support import exact

SIZE = 8  # of which 6 and 7 are the scales, and 5 is another hub


def random_field(seed, strength=1.0):
    rng, free = np.random.default_rng(seed), np.arange(SIZE) < 6

    def table(mask):
        values = rng.normal(size=(*np.shape(mask)[:-1], 2, np.shape(mask)[-1]))
        return Lookup(0.3 * strength * rng.normal(size=(7, 2)), values * np.expand_dims(mask, -2))

    rises = rng.uniform(0, 0.1, (2, len(KNOTS), 2)) * np.triu(np.ones((2, 2)))[:, None]
    growths = np.zeros_like(rises)
    growths[0, 1:-1, 1] = 0.01 * rng.normal(size=len(KNOTS) - 2)
    paths = Paths(np.zeros(2), np.array([[0.3, 0.1], [0, 0.4]]), rises, growths)
    degrees, gates = np.array([[0.0, 0], [1, 0], [2, 1]]), np.array([[0.0, 0], [1, 0], [1, 1]])
    weights = 1.0 * (np.arange(SIZE) < 5)
    direction = Lookup(np.eye(7)[:, :1], rng.uniform(0.5, 1, (1, SIZE)) * weights)
    parts = (
        Widths(table(free)),
        DenseLinks(np.array([4, 3]), np.array([3, 4]), table(np.array([[1, 0], [0, 0]]))),
        Links(np.array([[2, 2], [0, 1]]), np.array([[3, 4], [2, 2]]), table(np.ones((2, 2)))),
        Narrowing(weights, direction, table(np.ones(1))),
        DenseLinks(np.array([5]), np.arange(SIZE), table(weights[None])),
        Shift(table(free)),
    )
    rates = np.array([2.0, 0])
    features = Features(np.zeros(2), np.full(2, 3.0), np.ones(2), rates, degrees, gates)
    return Field(np.array([6, 7]), paths, features, parts)


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_its_inverse_jacobian_and_forces_agree_with_its_forward_map(seed):
    field, u = random_field(seed), np.random.default_rng(seed).normal(size=(3, SIZE))
    u[0, 6:] = -7, 6  # beyond the last knots
    x, log_jacobian = field.forward(u)
    np.testing.assert_allclose(field.inverse(x), u, atol=1e-5)
    with jax.enable_x64():
        np.testing.assert_allclose(jax.jit(field.forward)(u)[0], x, rtol=1e-9)
        np.testing.assert_allclose(jax.jit(field.inverse)(x), u, atol=1e-5)
        reverse = jax.jit(jax.vmap(jax.jacrev(lambda u: field.forward(u)[0])))(u)
        pulled = jax.grad(lambda u: jnp.sum((y := field.forward(u))[0] * np.cos(x)) + y[1].sum())
        forces = jax.jit(pulled)(u)
    steps = 1e-6 * np.eye(SIZE)
    (ahead, more), (behind, less) = (field.forward(u[:, None] + sign * steps) for sign in (1, -1))
    np.testing.assert_allclose(reverse, (ahead - behind).mT / 2e-6, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(log_jacobian, np.linalg.slogdet(reverse)[1], atol=1e-6)
    differences = ((ahead - behind) * np.cos(x)[:, None]).sum(-1) + more - less
    np.testing.assert_allclose(forces, differences / 2e-6, rtol=1e-3, atol=1e-3)


COUNTS = np.array([0.0, 0, 1, 3, 0, 8])


def counts(x):
    """Each has an effect of its own, whose log sd is the sum of the two scales."""
    log_sd = x[6] + x[7]
    effects = -jnp.sum(x[:6] ** 2) * jnp.exp(-2 * log_sd) / 2 - 6 * log_sd
    return effects + jnp.sum(COUNTS * x[:6] - jnp.exp(x[:6])) - jnp.sum(x[6:] ** 2) / 2 / 0.3**2


def counts_by_quadrature():
    log_sd, x = np.linspace(-2.5, 2.5, 201)[:, None, None], np.linspace(-20, 6, 2001)
    each = np.exp(-((x / np.exp(log_sd)) ** 2) / 2 - log_sd + COUNTS[:, None] * x - np.exp(x))
    weights, halves = each.sum(2).prod(1) * np.exp(-(log_sd.ravel() ** 2) / 0.36), log_sd[:, 0] / 2
    first = np.c_[each @ x / each.sum(2), halves, halves]
    second = np.c_[each @ x**2 / each.sum(2), np.tile(halves**2 + 0.3**2 / 2, 2)]
    mean, square = (np.average(moment, 0, weights) for moment in (first, second))
    return exact(mean, np.sqrt(square - mean**2))


def verdict():
    field = jax.tree.map(jnp.asarray, random_field(0, strength=0.3))
    standard = shmc.Gaussian.from_covariance(np.zeros(SIZE, np.float32), 1.0)
    kernel = shmc.scale_split_hmc(counts, Warped(standard, Composition((field,))), 0.12, 12)
    draws = shmc.run_chains(0, kernel, jnp.zeros((16, SIZE)), 3200).draws
    return judge(np.asarray(draws)[:, 200:], counts_by_quadrature())


@pytest.mark.slow
def test_chains_behind_a_wrong_layer_agree_with_quadrature():
    assert verdict().agrees


@pytest.mark.slow
def test_they_do_not_without_its_jacobian(monkeypatch):
    colored = _layer.colored
    monkeypatch.setattr(_layer, "colored", lambda *args: (colored(*args)[0], 0.0))
    forget_programs()
    found = verdict()
    forget_programs()
    assert found.worst_rhat < 1.01
    assert found.worst_z > 10
