"""Two Poisson rates for each set. Their logarithms have skewed, known posteriors."""

import functools
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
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


def stores(*levels):
    """A frame for each string of levels. Level a has the effect 0, b 10, and so on."""
    rng, frames = np.random.default_rng(0), {}
    for number, own in enumerate(levels):
        f, x = np.resize([*own], 60), rng.normal(size=60)
        y = [10 * (ord(level) - ord("a")) for level in f] + 2 * x + rng.normal(size=60)
        frames[number] = pd.DataFrame({"f": f, "x": x, "y": y, "day": rng.permutation(60) / 7})
    return frames


def fit(data=DATA, key=0, **options):
    return shmc.sample_many(key, target, data, np.zeros(2), **options)


def fit_quietly(*args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", shmc.SamplingWarning)
        return fit(*args, **options)


usual = functools.cache(fit)
