"""NumPy fits the lines of a small table. It must find what the compiled program does."""

import jax
import numpy as np
import pytest
from jax.tree_util import Partial

import splithmc_jax as shmc
from splithmc_jax.rows import _posterior
from splithmc_jax.rows._families import Family
from splithmc_jax.rows.splits._lines import centre_from_gaussian, fit_prior, linearize
from tests.support import logistic_data, no_compilation

X, Y = logistic_data()
COUNTS = np.random.default_rng(0).poisson(np.exp(X[:, 0]))
MODELS = {
    "logistic": lambda: shmc.models.logistic(X + 3, Y, coef_scale="auto", intercept_scale="auto"),
    "binomial": lambda: shmc.models.logistic(X, COUNTS, trials=COUNTS + 2),
    "poisson": lambda: shmc.models.poisson(X, COUNTS, weights=1 + Y),
}


def assert_close(ours, theirs):
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, 1e-8, 1e-8), ours, theirs)


def fitted(name):
    model = MODELS[name]()
    with no_compilation():
        gaussian = shmc.variational(model)
    posterior = _posterior.posterior_of(model)
    return posterior, centre_from_gaussian(posterior, gaussian)


@pytest.mark.parametrize("name", MODELS)
def test_the_lines_are_those_of_the_compiled_program_and_of_autodiff(name, x64, monkeypatch):
    posterior, centre = fitted(name)
    on_host = linearize(posterior, centre)
    monkeypatch.setattr(_posterior, "_SMALL", 0)
    monkeypatch.setattr(type(posterior.family), "slope", Family.slope)
    assert_close(on_host, jax.jit(linearize)(posterior, centre))


def test_a_normal_priors_closed_form_is_its_quadrature(x64):
    posterior, centre = fitted("logistic")
    opaque = type(posterior)(**vars(posterior) | {"prior": Partial(lambda x: posterior.prior(x))})
    assert_close(fit_prior(posterior, centre), jax.jit(fit_prior)(opaque, centre))
