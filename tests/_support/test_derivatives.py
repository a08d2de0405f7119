"""Targets that have only some of their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from jax.experimental.ode import odeint

import splithmc_jax as shmc
from tests.support import assert_agrees, exact

slow = pytest.mark.slow
ROOT = np.array([[1e-3, 0], [99.0, 10.0]])  # scales 10⁵ apart, with a correlation of 0.995
MODE = np.array([0.02, 300.0])


def through(identity):
    def target(x):
        z = identity(jnp.asarray(np.linalg.inv(ROOT), x.dtype) @ (x - MODE))
        return -jnp.sqrt(1 + z**2).sum()

    return target


def by_ode(z):
    return odeint(lambda u, t, z: z + 0 * u, 0 * z, jnp.array([0.0, 1.0]), z)[1]


@jax.custom_jvp
def by_callback(z):
    return jax.pure_callback(np.array, z, z, vmap_method="expand_dims")


by_callback.defjvp(
    lambda z, dz: (
        by_callback(*z),
        jax.pure_callback(np.ones_like, *z, *z, vmap_method="expand_dims") * dz[0],
    )
)


def by_while_loop(z):
    return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] + z / 2), (0, 0 * z))[1]


@pytest.mark.parametrize("identity", [pytest.param(by_ode, marks=slow), by_callback, by_while_loop])
@pytest.mark.parametrize("method", ["newton", pytest.param("lbfgs", marks=slow)])
def test_the_mode_and_its_curvature_need_only_first_derivatives(identity, method):
    target = through(identity)
    if method == "lbfgs":  # it is not blind to scale
        mode = shmc.find_map(lambda z: target(MODE + ROOT @ z), np.ones(2), method=method)
        np.testing.assert_allclose(mode.position, 0, atol=0.02)
        assert mode.converged
        return
    mode = shmc.find_map(target, MODE + ROOT @ [2.0, -1.0])
    assert mode.converged
    np.testing.assert_allclose(np.linalg.solve(ROOT, mode.position - MODE), 0, atol=0.01)
    np.testing.assert_allclose(shmc.laplace(target, MODE).covariance, ROOT @ ROOT.T, rtol=0.01)


@slow
def test_laplace_through_the_incomplete_gamma_function():
    def density(gammaincc, a):
        return 3 * gammaincc(a, 2.0) - (a - 2) ** 2 / 2

    def energy(a):
        return -density(scipy.special.gammaincc, a)

    best = scipy.optimize.minimize_scalar(energy, (2, 3)).x
    curvature = (energy(best + 1e-3) - 2 * energy(best) + energy(best - 1e-3)) / 1e-6
    target = jax.tree_util.Partial(density, jax.scipy.special.gammaincc)
    assert shmc.find_map(target, 2.0).position == pytest.approx(best, abs=0.01)
    assert shmc.laplace(target, best).covariance == pytest.approx(1 / curvature, rel=0.02)


@pytest.mark.slow
def test_a_target_with_only_forward_mode_is_sampled():
    result = shmc.sample(0, lambda x: jnp.sum(x - jnp.exp(by_while_loop(x))), np.zeros(2))
    assert_agrees(result.draws, exact(-np.euler_gamma, np.pi / 6**0.5))


@slow
def test_a_row_likelihood_with_only_forward_mode_is_sampled():
    def likelihood(eta, y):
        return -((y - by_while_loop(eta)) ** 2) / 2

    model = shmc.models.regression(
        np.ones(4), np.ones(4), likelihood, intercept=False, coef_scale=1
    )
    assert_agrees(shmc.sample(0, model).draws, exact(0.8, 0.2**0.5))
