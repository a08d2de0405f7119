"""Tall regressions with few events, whose skewed posteriors a grid gives exactly."""

import functools

import numpy as np
import scipy.special

import splithmc_jax as shmc
from tests.support import as_table, exact

ROWS = 24_000
FAMILIES = ("logistic", "binomial", "poisson", "multinomial")


def moments_on_grid(logdensity, first, second):
    grid = np.stack(np.meshgrid(np.linspace(*first, 400), np.linspace(*second, 400)), -1)
    grid = grid.reshape(-1, 2)
    values = logdensity(*grid.T)
    weights = np.exp(values - values.max())
    mean = np.average(grid, 0, weights)
    return exact(mean, np.sqrt(np.average((grid - mean) ** 2, 0, weights)))


def _multinomial():
    counts = np.array([ROWS - 32, 14, 18])

    def logdensity(a, b):
        logits = np.stack([0 * a, a, b])
        prior = -(a**2 - a * b + b**2) / 75  # of two differences among three N(0, 5²)
        return counts @ scipy.special.log_softmax(logits, 0) + prior

    y = np.repeat(range(3), counts)
    model = shmc.models.multinomial(np.ones(ROWS), y, intercept=False)
    return model, moments_on_grid(logdensity, (-11, -5), (-11, -5))


@functools.cache
def problem(family):
    """A model and its exact moments. Four kinds of row repeat, with weights and offsets."""
    if family == "multinomial":
        return _multinomial()
    kind = np.arange(ROWS) % 4
    x, offset = np.array([-1.0, -1, 1, 1]), np.array([0, 0.5, -0.3, 0.2])
    weight, events = np.array([1, 0.5, 2, 1]), np.array([6, 8, 4, 7])
    trials = np.array([1, 3, 2, 5]) if family == "binomial" else np.ones(4)
    y = (np.arange(ROWS) // 4 < events[kind]).astype(int)
    options = {"weights": weight[kind], "offset": offset[kind]}
    if family == "poisson":
        prior = {"log_prior": lambda p: -abs(p["coef"][0]) - p["intercept"] ** 2 / 50}
        model = shmc.models.poisson(x[kind], y, **options, **prior)
    else:
        options |= {"trials": trials[kind]} if family == "binomial" else {}
        model = shmc.models.logistic(x[kind], y, **options)

    def logdensity(intercept, coef):
        eta = intercept[:, None] + coef[:, None] * x + offset
        cumulant = np.exp(eta) if family == "poisson" else np.logaddexp(0, eta)
        prior = -(abs(coef) if family == "poisson" else coef**2 / 50) - intercept**2 / 50
        return (events * eta - ROWS / 4 * trials * cumulant) @ weight + prior

    return model, moments_on_grid(logdensity, (-11, -5), (-2, 2))


def table(family, draws):
    if family != "multinomial":
        return as_table(draws)
    classes = np.asarray(draws["coef"])[:, :, 0]
    return classes[..., 1:] - classes[..., :1]
