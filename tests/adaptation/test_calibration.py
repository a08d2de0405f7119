"""The families with a parameter of their own, and group effects: against NUTS, and calibrated."""

import jax
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from scipy import stats

import splithmc_jax as shmc
from benchmarks import samplers
from benchmarks.problems.posterior import Posterior
from tests.support import assert_same_posterior, sample_quietly

pytestmark = [pytest.mark.slow, pytest.mark.long]

CASES = {
    "linear": ("linear", ""),
    "negative binomial": ("negative_binomial", ""),
    "ordinal": ("ordinal", ""),
    "linear with slopes": ("linear", "+ (1 + x | g)"),
    "logistic with slopes": ("logistic", "+ (1 + x | g)"),
}
ROWS, GROUPS = 48, 8


def simulate(case, seed):
    """A draw from the prior, and the model for data that come from it."""
    (family, groups), rng = CASES[case], np.random.default_rng(seed)
    x, g = rng.normal(size=ROWS), np.arange(ROWS) % GROUPS
    truth, options = {"coef": rng.normal(size=1)}, {"coef_scale": 1, "intercept_scale": 1}
    if family != "ordinal":
        truth["intercept"] = rng.normal()
    eta = x * truth["coef"] + truth.get("intercept", 0)
    if groups:
        sd, rho = rng.exponential(0.7, 2), 2 * rng.beta(2, 2) - 1
        corr = np.array([[1, rho], [rho, 1]])
        effects = rng.normal(size=(GROUPS, 2)) @ np.linalg.cholesky(corr).T * sd
        truth |= {"sd": {"g": sd}, "corr": {"g": corr}, "effects": {"g": effects}}
        eta, options["sd_scale"] = eta + effects[g, 0] + x * effects[g, 1], 0.7
    if family == "linear":
        truth["sigma"], options["sigma_scale"] = rng.exponential(), 1
        y = rng.normal(eta, truth["sigma"])
    elif family == "negative_binomial":
        size = truth["dispersion"] = rng.exponential() ** -2
        y = rng.poisson(np.exp(eta) * rng.gamma(size, 1 / size, ROWS))
    else:
        cutpoints = np.sort(rng.normal(size=3)) if family == "ordinal" else np.zeros(1)
        truth |= {"cutpoints": cutpoints} if family == "ordinal" else {}
        y, options["classes"] = (
            np.searchsorted(cutpoints, rng.logistic(eta)),
            range(len(cutpoints) + 1),
        )
    data = pd.DataFrame({"x": x, "g": g, "y": y})
    return truth, shmc.models.formula(f"y ~ x {groups}", data, family, **options)


def entries(draws, lead=()):
    """One column for each parameter. A dispersion has no variance, so its logarithm stands in."""
    draws = dict(draws)
    if "corr" in draws:
        draws["corr"] = draws["corr"]["g"][..., 0, 1]
    if "dispersion" in draws:
        draws["dispersion"] = np.log(draws["dispersion"])
    return np.concatenate([np.reshape(x, (*lead, -1)) for x in jax.tree.leaves(draws)], axis=-1)


@pytest.mark.parametrize("case", CASES)
def test_the_draws_agree_with_nuts_on_the_same_density(x64, case):
    _, model = simulate(case, 0)
    start, unravel = ravel_pytree(model.initial_position)
    posterior = Posterior(lambda x: model(unravel(x)), start)
    nuts = samplers.numpyro_nuts(posterior, samplers.Settings(draws=3000, warmup=3000))(0).draws
    theirs = jax.jit(jax.vmap(jax.vmap(lambda x: model.constrain(unravel(x)))))(nuts)
    ours = shmc.sample(0, model).draws
    assert_same_posterior(entries(ours, (16, 1000)), entries(jax.device_get(theirs), (4, 3000)))


@pytest.mark.parametrize("case", CASES)
def test_ranks_are_uniform(case):
    ranks = []
    for seed in range(300):
        truth, model = simulate(case, seed)
        draws = sample_quietly(seed, model, num_draws=4, thin=25).draws
        ranks.append((entries(draws, (64,))[:59] < entries(truth)).sum(0))
    for column in np.transpose(ranks):
        assert stats.chisquare(np.bincount(column // 6, minlength=10)).pvalue > 1e-4
