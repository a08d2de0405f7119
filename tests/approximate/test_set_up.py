import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression

import splithmc_jax as shmc
from splithmc_jax.maps._bijections import Sample
from splithmc_jax.maps._gaussian import change, from_scales, refit
from tests.support import logistic_data, skewed_model

METHODS = {"newton": "newton", "lbfgs": "lbfgs", "adam": optax.adam(0.05)}


@pytest.mark.parametrize("method", METHODS)
def test_the_mode_is_scikit_learns(method):
    X, y = logistic_data()
    mode = shmc.find_map(shmc.models.logistic(X, y, intercept=False), method=METHODS[method])
    expected = LogisticRegression(C=25, fit_intercept=False, tol=1e-10).fit(X, y).coef_[0]
    assert mode.converged
    assert mode.num_steps < 1000
    np.testing.assert_allclose(mode.position["coef"], expected, atol=2e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "target", [lambda x: x.sum(), lambda x: -jnp.exp(-x).sum(), lambda x: x @ x]
)
def test_no_mode_is_no_convergence(target, method):
    assert not shmc.find_map(target, np.zeros(2), method=METHODS[method], max_steps=200).converged


def test_newton_is_damped_and_blind_to_scale(x64):
    scales = np.array([1e-4, 1.0, 1e4])
    mode = shmc.find_map(lambda x: -jnp.sqrt(1 + (x / scales - 3000) ** 2).sum(), [0, 0, 0])
    assert mode.converged
    np.testing.assert_allclose(mode.position / scales, 3000, atol=1e-5)


def test_a_bad_start_or_method_is_named():
    with pytest.raises(ValueError, match="gradient is not finite at the start, in b"):
        shmc.find_map(lambda x: x["a"] + jnp.sqrt(x["b"]), {"a": 0.0, "b": 0.0})
    with pytest.raises(ValueError, match="'newton', 'lbfgs'"):
        shmc.find_map(jnp.cos, 0.0, method="bfgs")
    with pytest.raises(ValueError, match="pass initial_position"):
        shmc.find_map(jnp.cos)


def test_laplace_on_raw_columns_in_float32_matches_float64_algebra():
    X, y = load_breast_cancer(return_X_y=True)
    model = shmc.models.logistic(X, y)
    mode = shmc.find_map(model)
    gaussian, design = shmc.laplace(model, mode.position), np.c_[X, np.ones(len(X))]
    p = 1 / (1 + np.exp(-design @ np.r_[mode.position["coef"], mode.position["intercept"]]))
    covariance = np.linalg.inv(design.T * (p * (1 - p)) @ design + np.eye(31) / 25)
    assert mode.converged
    assert not gaussian.repaired
    np.testing.assert_allclose(np.diag(gaussian.covariance), np.diag(covariance), rtol=2e-3)


@pytest.mark.parametrize(
    "target", [lambda x: x[0] ** 2 - x[1] ** 2, lambda x: -(x[0] ** 2), lambda x: -(x.sum() ** 2)]
)
def test_laplace_repairs_and_flags(x64, target):
    gaussian = shmc.laplace(target, np.zeros(2))
    assert gaussian.repaired
    assert np.linalg.eigvalsh(gaussian.covariance).min() > 0


def test_the_variational_gaussian_is_a_stationary_point():
    """There the expected whitened gradient is zero, and its covariance with z is minus one."""
    model = skewed_model()
    gaussian = shmc.variational(model)
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    z = np.stack(np.meshgrid(nodes, nodes), -1).reshape(-1, 2)
    weights = np.outer(weights, weights).ravel() / (2 * np.pi)
    gradients = jax.vmap(jax.grad(lambda z: model(gaussian.color(z))))(z)
    np.testing.assert_allclose(weights @ gradients, 0, atol=0.05)
    np.testing.assert_allclose(z.T * weights @ gradients, -np.eye(2), atol=0.05)


@pytest.mark.parametrize("size", [5, 400])
def test_refits_find_a_gaussian_from_draws_that_have_not_mixed(size):
    rng = np.random.default_rng(0)
    direction = np.full(size, size**-0.5)
    precision = np.eye(size) - 0.99 * np.outer(direction, direction)
    gaussian = from_scales(np.zeros(size), np.ones(size))
    for _ in range(4):
        draws = gaussian.factor.color(rng.normal(size=(500, size)))
        gaussian = refit(gaussian, Sample(draws, (2 - draws) @ precision))
    root = gaussian.factor.color(np.eye(size))
    np.testing.assert_allclose(np.linalg.eigvalsh(root @ precision @ root.T), 1, atol=0.1)
    np.testing.assert_allclose(gaussian.shift, 2, atol=0.1)


def test_variational_says_that_it_does_not_trace():
    with pytest.raises(TypeError, match="use find_map and laplace"):
        jax.jit(shmc.variational)(skewed_model())


def test_a_stretch_too_small_to_be_kept_is_no_change():
    """Or warm-up would run every round, waiting for a change that is never made."""
    size, rng = 300, np.random.default_rng(0)
    direction = np.full(size, size**-0.5)
    normal = rng.normal(size=(4000, size))
    along = np.outer(normal @ direction, direction)
    old = from_scales(np.zeros(size), np.ones(size))
    new = refit(old, Sample(normal + 0.25 * along, 0.2 * along - normal))
    assert (new.factor.inner.amounts == 1).all()
    assert change(old, new) < 0.01
