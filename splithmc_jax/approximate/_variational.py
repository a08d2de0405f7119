"""The Gaussian nearest to a regression's posterior, by quadrature and without sampling."""

from typing import NamedTuple

import numpy as np

from .._support.arrays import is_traced, on_host
from .._support.factors import Dense, check_dense_fits
from .._support.functions import Target
from .._support.hosts import fetch
from ..gaussian import Gaussian
from ..rows._posterior import Posterior, posterior_of
from ..rows.splits._lines import Linearized, centre_from_working, linearize
from ..targets._freezing import freeze

_MAX_PASSES = 200
_TOLERANCE = 0.01  # in standard deviations, and in relative precision
_MIN_RATE = 1e-3
_FAR = 3  # the size of a step beyond which the Gaussian does not yet overlap the posterior
_DAMPED = 0.6  # a rate at which an oscillation between two Gaussians dies out


class VariationalFit(NamedTuple):
    """A Gaussian in the model's working coordinates, in float64."""

    mean: np.ndarray
    root: Dense
    num_passes: int
    is_usable: bool


class _Step(NamedTuple):
    """The update from one Gaussian, along the axes on which its new precision is diagonal."""

    bound: float  # the evidence lower bound at that Gaussian
    axes: np.ndarray
    gradient: np.ndarray
    precision: np.ndarray

    @property
    def size(self) -> float:
        shift = np.linalg.norm(self.gradient / np.sqrt(self.precision))
        return max(shift, np.abs(np.log(self.precision)).max())


def _step_from(fit: Linearized, root: Dense) -> _Step | None:
    if is_traced(fit):
        raise TypeError("variational does not trace. Inside jit or vmap, use find_map and laplace.")
    likelihood, prior = on_host(fetch((fit.likelihood, fit.prior)))
    mean, gradient, curvature = (a + b for a, b in zip(likelihood, prior, strict=True))
    if not all(np.isfinite(part).all() for part in (mean, gradient, curvature)):
        return None
    values, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    # Rows such as Student-t ones can curve the wrong way.
    precision = np.maximum(np.abs(values), 1e-6 * max(np.abs(values).max(), 1e-6))
    return _Step(mean + root.log_determinant(), axes, axes.T @ gradient, precision)


def _advance(fit: VariationalFit, step: _Step, rate: float) -> VariationalFit:
    """Take a natural-gradient step. At rate 1 that is Newton's step, with the expected Hessian."""
    precision = 1 - rate + rate * step.precision
    mean = fit.mean + fit.root.color(step.axes @ (rate * step.gradient / precision))
    roots = np.sqrt(precision)
    root = Dense(fit.root.matrix @ (step.axes / roots), (step.axes * roots).T @ fit.root.inverse)
    return fit._replace(mean=mean, root=root)


def fit_variational(model: Posterior, start: np.ndarray | None = None) -> VariationalFit:
    size = model.layout.size
    rounding = 8 * np.finfo(model.layout.dtype).eps

    def step_at(fit: VariationalFit) -> _Step | None:
        centre = centre_from_working(model, fit.mean, fit.root)
        return _step_from(linearize(model, centre), fit.root)

    mean = np.zeros(size) if start is None else start
    fit = VariationalFit(mean, Dense(np.eye(size), np.eye(size)), 1, True)
    step = step_at(fit)
    if step is None:
        return fit._replace(is_usable=False)
    rate, reach, num_passes = 1.0, 1.0, 1
    while step.size > _TOLERANCE and num_passes < _MAX_PASSES and reach > 1e-12:
        trial = _advance(fit, step._replace(gradient=reach * step.gradient), rate)
        new, num_passes = step_at(trial), num_passes + 1
        if new is None or new.bound < step.bound - rounding * abs(step.bound):
            if step.size < 10 * _TOLERANCE or (rate < _MIN_RATE and step.size < 1):
                break  # as near as quadrature and rounding allow
            # Where the data swamp the current precision, damping alone does not shorten the step.
            rate, reach = (rate / 2, reach) if rate > 0.5 or step.size < _FAR else (rate, reach / 4)
            continue
        # Full steps are fastest far away and on nearly Gaussian posteriors. Elsewhere they
        # oscillate.
        rate = 1.0 if new.size < step.size / 2 or new.size > _FAR else min(2 * rate, _DAMPED)
        fit, step, reach = trial, new, min(4 * reach, 1.0)
    return fit._replace(num_passes=num_passes)


def variational(model: Target) -> Gaussian:
    """The Gaussian that minimises KL(Gaussian ‖ posterior): the one to give `critical_split_hmc`.

    Each pass over the rows takes their expected slope and curvature by quadrature, and makes a
    damped Newton step. It runs on the host until it converges, so it does not trace.

    >>> model = shmc.models.poisson([0.0, 1.0, 2.0], [2, 5, 16])
    >>> print(shmc.variational(model).mean["coef"].round(1))
    [1.1]
    """
    posterior = posterior_of(model, "variational")
    check_dense_fits(posterior.layout.size, "`sample` fits a low-rank Gaussian instead.")
    fit = fit_variational(freeze(posterior, posterior.initial_position))
    if not fit.is_usable:
        raise ValueError("The model's log density or its gradient is not finite near zero.")
    return centre_from_working(posterior, fit.mean, fit.root).frame
