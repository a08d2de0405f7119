"""Two Poisson rates for each set. Their logarithms have skewed, known posteriors."""

import functools
import warnings

import jax.numpy as jnp
import numpy as np
import scipy.special

import splithmc_jax as shmc

COUNT = 40
_rng = np.random.default_rng(0)
DATA = {
    "y": _rng.poisson(_rng.gamma(1, 1, (COUNT, 1, 2)), (COUNT, 3, 2)) * 1.0,
    "prior": np.ones(COUNT),
}


def target(data):
    def logdensity(x):
        likelihood = jnp.sum(data["y"] * x[None] - jnp.exp(x[None]))
        return likelihood + data["prior"] * jnp.sum(x - jnp.exp(x))

    return logdensity


def shares_below(draws, data=DATA):
    """Each draw's place in its exact posterior."""
    return scipy.special.gammainc(1 + data["y"].sum(1)[:, None, None], 4 * np.exp(draws))


def with_bad_sets():
    """Set 3 has a NaN, and set 7 is improper."""
    y, prior = DATA["y"].copy(), DATA["prior"].copy()
    y[3, 1, 0], y[7], prior[7] = np.nan, 0, 0
    return {"y": y, "prior": prior}


def fit(data=DATA, key=0, **options):
    return shmc.sample_many(key, target, data, np.zeros(2), **options)


def fit_quietly(*args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", shmc.SamplingWarning)
        return fit(*args, **options)


usual = functools.cache(fit)
