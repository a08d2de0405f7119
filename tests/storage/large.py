"""Targets whose sums are long enough to round differently from one release to the next."""

import jax.numpy as jnp
import numpy as np

import splithmc_jax as shmc

OPTIONS = {"num_chains": 4, "progress": False}


def data():
    X = np.sin(np.arange(90_000) ** 2 % 1009).reshape(-1, 3)
    return X, (X[:, 0] + X[::-1, 1] > 0).astype(float)


def regression(X, y):
    return (shmc.models.logistic(X, y),)


def function(X, y):
    return lambda x: -jnp.logaddexp(0, (1 - 2 * y) * (X @ x)).sum() - x @ x / 50, np.zeros(3)


def bounded(X, y):
    return (shmc.bounded(*function(X, y), -1000, 1000),)
