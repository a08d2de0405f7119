"""Find the mode of the rest given the scales, and Laplace's estimate of the scales' density."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._support.tasks import Task
from ._curvature import Curvature, Precision

_MOST_HESSIANS, _MOST_STEPS, _MOST_HALVINGS = 30, 15, 12  # the steps are for each Hessian
_AT_REST, _NEAR = 1e-5, 0.05  # squared sds from the mode: the aim, and what will do


class FieldMode(NamedTuple):
    vector: np.ndarray  # (d,), with the scales in it
    precision: Precision
    widths: np.ndarray
    log_marginal: float


def log_widths(mode: FieldMode, hubs: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Each coordinate's log sd, given those that are eliminated after it. A scale's entry is 0."""
    logs, precision = np.zeros(len(mode.vector)), mode.precision
    logs[precision.order] = -np.log(precision.pivots) / 2
    logs[hubs[free]] = -np.log(
        np.linalg.cholesky(precision.curvature[np.ix_(free, free)]).diagonal()
    )
    return logs


Solve = Callable[[np.ndarray], np.ndarray]


def _updated(solve: Solve, step: np.ndarray, change: np.ndarray, forces: np.ndarray) -> np.ndarray:
    """Apply `solve` to `forces`, with a BFGS update that maps the gradient `change` to `step`."""
    along = step @ forces / (curvature := step @ change)
    moves = solve(forces - along * change)
    return moves + (along - change @ moves / curvature) * step


def _climb(
    curvature: Curvature, solve: Solve, x: np.ndarray
) -> Task[tuple[np.ndarray, float, np.ndarray]]:
    """Climb by BFGS from one Hessian, which may be from another point.

    Returns the last point, with its log density and gradient.
    """
    (value,), (gradient,) = yield (x := curvature.rounded(x))[None]
    for _ in range(_MOST_STEPS):
        if not (step := solve(gradient)) @ gradient > _AT_REST:
            break
        for _ in range(_MOST_HALVINGS):
            (new,), (slope,) = yield (there := curvature.rounded(x + step))[None]
            if new > value - 4 * curvature.epsilon * abs(value) and np.isfinite(slope).all():
                break
            step = step / 3
        else:
            break
        if step @ (gradient - slope) > 0:
            solve = functools.partial(_updated, solve, step, gradient - slope)
        x, value, gradient = there, new, slope
    return x, value, gradient


def find_mode(
    curvature: Curvature,
    free: np.ndarray,
    x: np.ndarray,
    widths: np.ndarray,
    near: Precision | None,
) -> Task[FieldMode | None]:
    """Find the mode over the field and the `free` hubs, by Newton's method from x.

    `near` is a precision from nearby, for the first steps. Returns None if there is no peak.
    """
    solve, value = near.solver(free) if near else np.zeros_like, -np.inf
    for _ in range(_MOST_HESSIANS):
        last, (x, value, gradient) = value, (yield from _climb(curvature, solve, x))
        if not (np.isfinite(value) and (found := (yield from curvature.at(x, gradient, widths)))):
            return None
        (near, widths), solve = found, found[0].solver(free)
        if (decrement := (step := solve(gradient)) @ gradient) < _NEAR:
            log_marginal = value + (decrement - near.log_determinant(free)) / 2
            mode = FieldMode(x + step, near, widths, log_marginal)
            return mode if np.isfinite(log_marginal) else None
        if value <= last:
            return None
    return None
