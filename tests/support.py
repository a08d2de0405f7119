"""Small problems with known answers, and assertions with Monte Carlo tolerances."""

import contextlib
import subprocess
import sys
import warnings
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.stats import cauchy, norm
from jax.tree_util import Partial

import splithmc_jax as shmc
from benchmarks.agreement import intercept_first, judge, moments
from splithmc_jax.execution import _draws
from splithmc_jax.execution._ledger import Ledger
from splithmc_jax.execution._runner import Runner

ROOT = Path(__file__).parents[1]

_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: _compilations.extend([event] * ("backend_compile" in event))
)


@contextlib.contextmanager
def no_compilation():
    before = len(_compilations)
    yield
    assert len(_compilations) == before, f"{len(_compilations) - before} programs were compiled"


@contextlib.contextmanager
def interrupted_at(moment):
    """Ctrl-C comes once this many gradients have been spent."""
    spend = Ledger.spend

    def interrupted(self, cost):
        if self.spent >= moment:
            raise KeyboardInterrupt
        spend(self, cost)

    with mock.patch.object(Ledger, "spend", interrupted):
        yield


@contextlib.contextmanager
def interrupted_from(draw):
    """Ctrl-C comes before the first chunk that begins at or after this draw."""
    run = Runner.run

    def interrupted(self, metropolis, chains, span, *rest):
        if span.counter >= _draws._FIRST_COUNTER + draw:
            raise KeyboardInterrupt
        return run(self, metropolis, chains, span, *rest)

    with mock.patch.object(Runner, "run", interrupted):
        yield


def with_rules(monkeypatch, rules, **changes):
    for name, value in changes.items():
        assert hasattr(rules, name)
        monkeypatch.setitem(vars(rules), name, value)


def compiled_text(call):
    return call.program.trace(*call.args, **call.static).lower().compile().as_text()


def python(*arguments, **options):
    """Run a fresh interpreter from the project's root, and return what it printed."""
    options = {"cwd": ROOT, "timeout": 900, "capture_output": True, "text": True} | options
    done = subprocess.run([sys.executable, *map(str, arguments)], **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def logistic_data(num_rows=200, num_columns=3, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(num_rows, num_columns))
    return X, (rng.logistic(size=num_rows) < X[:, 0] - 0.5).astype(int)


def skewed_model():
    """A dozen nearly separable rows: two parameters, and far from Gaussian."""
    x = [-2.4, -1.9, -1.3, -0.9, -0.5, -0.1, 0.1, 0.6, 1.0, 1.4, 2.1, 2.8]
    return shmc.models.logistic(x, [0, 0, 0, 0, 0, 1, 0, 1, 1, 1, 1, 1])


def quadrature(model):
    """Exact moments of a one-covariate regression, from a grid."""
    grid = np.stack(np.meshgrid(np.linspace(-20, 20, 401), np.linspace(-20, 35, 551)), -1)
    grid = grid.reshape(-1, 2)
    values = np.asarray(jax.vmap(lambda x: model({"intercept": x[0], "coef": x[1:]}))(grid), float)
    weights = np.exp(values - values.max())
    mean = np.average(grid, 0, weights)
    return exact(mean, np.sqrt(np.average((grid - mean) ** 2, 0, weights)))


def exact(mean, sd):
    return {"mean": np.asarray(mean), "sd": np.asarray(sd), "mcse_mean": 0.0, "mcse_sd": 0.0}


def as_table(draws):
    if isinstance(draws, dict):
        return intercept_first(draws)
    return np.reshape(draws, (*np.shape(draws)[:2], -1))


def assert_agrees(draws, reference):
    verdict = judge(as_table(draws), reference)
    assert verdict.agrees, verdict


def assert_same_posterior(draws, other):
    assert_agrees(draws, moments(as_table(other)))


def assert_trees_equal(tree, other):
    assert jax.tree.structure(tree) == jax.tree.structure(other)
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), tree, other)


def sample_quietly(*args, **options):
    """For runs that are short or troubled on purpose. The result still lists its warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", shmc.SamplingWarning)
        return shmc.sample(*args, **options)


def repeated(position, num_chains):
    return jax.tree.map(lambda x: np.broadcast_to(x, (num_chains, *np.shape(x))), position)


def log_gamma(shape, x):
    return jnp.sum(shape * x - jnp.exp(x))


TARGET, START = Partial(log_gamma, 3.0), np.zeros(2)
TRUTH = exact(scipy.special.digamma(3), np.sqrt(scipy.special.polygamma(1, 3)))


EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])  # Rubin (1981)
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def funnel(x):
    return norm.logpdf(x[0], 0, 3) + norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2)).sum()


def centred_schools(x):
    log_tau, mu, theta = x[0], x[1], x[2:]
    prior = log_tau + cauchy.logpdf(jnp.exp(log_tau), 0, 5) + norm.logpdf(mu, 0, 5)
    return (
        prior
        + (norm.logpdf(theta, mu, jnp.exp(log_tau)) + norm.logpdf(EFFECTS, theta, ERRORS)).sum()
    )


def schools_log_tau():
    """Its exact moments, with the other parameters integrated out."""
    log_tau, mu = np.meshgrid(np.linspace(-14, 6, 500), np.linspace(-25, 35, 300))
    sd = np.sqrt(np.exp(2 * log_tau)[..., None] + ERRORS**2)
    likelihood = np.prod(np.exp(-(((EFFECTS - mu[..., None]) / sd) ** 2) / 2) / sd, axis=-1)
    weights = likelihood * np.exp(log_tau - mu**2 / 50) / (25 + np.exp(2 * log_tau))
    mean = np.average(log_tau, weights=weights)
    return exact(mean, np.sqrt(np.average((log_tau - mean) ** 2, weights=weights)))
