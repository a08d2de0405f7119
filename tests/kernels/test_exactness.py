"""Every kernel against quadrature on a skewed posterior, and proof that the test can fail."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import splithmc_jax as shmc
from benchmarks.agreement import judge
from splithmc_jax.dynamics import compose, drift, kick
from splithmc_jax.kernels import _critical, _metropolis
from tests.support import as_table, assert_agrees, quadrature, repeated, skewed_model


def split(**options):
    return lambda model, g: shmc.gaussian_split_hmc(model, g, 1.6, 1, **options)


def critical(fraction, **options):
    step = 1.0 if fraction else 0.3  # with lines alone, only short moves get out of the long tail
    return lambda model, g: shmc.critical_split_hmc(model, g, step, 2, fraction=fraction, **options)


def tuned_by_warmup(model, _):
    return shmc.warmup(0, lambda x: model(x), model.initial_position, target_acceptance=0.6).kernel


KERNELS = {  # the steps are long on purpose, so that the accept step has work to do
    "random walk": lambda model, g: shmc.random_walk(model, 2.5),
    "hmc": lambda model, g: shmc.hmc(model, 1.2, 4),
    "diagonal hmc": lambda model, g: shmc.hmc(model, 1.0, 2, inverse_mass_matrix=[5.0, 1.0]),
    "dense hmc": lambda model, g: shmc.hmc(model, 1.0, 2, inverse_mass_matrix=g.covariance),
    "paper's split": split(precondition=False, scheme="krk"),
    "unit-mass rkr": split(precondition=False),
    "preconditioned krk": split(scheme="krk"),
    "preconditioned rkr": split(),
    "nested": lambda model, g: shmc.nested_hmc(*shmc.split_data(model, g.mean, 0.2), 2.0, 2, 2),
    "subsets": lambda model, g: shmc.subset_hmc(shmc.random_subsets(0, model, 3), 3.0, 2),
    "own splitting": lambda model, g: shmc.splitting_hmc(model, compose(drift(), kick(g)), 1.0, 3),
    "critical 0": critical(0),
    "critical 0.2": critical(0.2),
    "critical 1": critical(1),
    "bfloat16 forces": critical(0.5, force_dtype=jnp.bfloat16),
    "thinned": lambda model, g: shmc.thinned_split_hmc(model, g, 0.3, 2),
    "capped": tuned_by_warmup,
}


@pytest.fixture(scope="module")
def problem():
    model = skewed_model()
    fit = shmc.variational(model)
    return model, shmc.Gaussian.from_covariance(fit.mean, 1.5 * fit.covariance), quadrature(model)


def run(kernel, gaussian, num_draws=3000):
    draws = shmc.run_chains(1, kernel, repeated(gaussian.mean, 32), num_draws + 200).draws
    return jax.tree.map(lambda x: np.asarray(x)[:, 200:], draws)


def afresh(kernel):
    """The same kernel under new functions, so that it is traced again."""
    return shmc.Kernel(lambda *args: kernel.init(*args), lambda *args: kernel.step(*args))


QUICK = ("hmc", "paper's split", "critical 0.2", "random walk")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in KERNELS]
)
def test_matches_quadrature_and_does_not_without_the_accept_step(problem, name, monkeypatch):
    model, gaussian, truth = problem
    kernel = KERNELS[name](model, gaussian)
    length = 30_000 if name in ("critical 0", "thinned", "capped") else 3000
    assert_agrees(run(kernel, gaussian, length), truth)

    accept = _metropolis.accept
    monkeypatch.setattr(_metropolis, "accept", lambda error, u: accept(0 * error, u))
    assert judge(as_table(run(afresh(kernel), gaussian, length)), truth).worst_z > 4.5


@pytest.mark.parametrize("fraction", [0, 0.2, 1])
def test_the_critical_split_needs_the_exact_density(problem, fraction, monkeypatch):
    model, gaussian, truth = problem
    monkeypatch.setattr(_critical._Differences, "__call__", lambda self, z: -z @ z / 2)
    draws = run(afresh(critical(fraction)(model, gaussian)), gaussian)
    assert judge(as_table(draws), truth).worst_z > 4.5


@pytest.mark.parametrize("scheme", ["rkr", "krk"])
@pytest.mark.parametrize("precondition", [True, False])
def test_its_own_gaussian_is_always_accepted(x64, scheme, precondition):
    gaussian = shmc.Gaussian.from_covariance([1.0, -3.0], [[4.0, 1.9], [1.9, 1.0]])
    for step_size in (0.01, 1.0, 70.0):
        options = {"scheme": scheme, "precondition": precondition}
        kernel = shmc.gaussian_split_hmc(gaussian, gaussian, step_size, 2, **options)
        stats = shmc.run_chains(0, kernel, np.zeros((4, 2)), 50).stats
        np.testing.assert_allclose(stats["acceptance_rate"], 1, atol=1e-6)
