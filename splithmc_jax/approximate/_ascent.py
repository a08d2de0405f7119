"""Newton's method on the host, from gradients alone, and from many starts at once.

Hessians are differences of gradients, so it compiles nothing of its own. An ascent is a generator:
it yields the points that it needs, and is sent the values and gradients there.
"""

from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._support.factors import Dense
from ._laplace import inverse_root
from ._mode import MAX_HALVINGS, SUFFICIENT_GAIN, is_at_rest

_MAX_RESCALINGS, _MAX_RESCALING = 8, 100.0  # of a difference's step
_CLOSE_ENOUGH = 10  # a step within this factor of the ideal one will do
_SIZES_AT_ONCE = 4  # in the line search

Evaluated = tuple[np.ndarray, np.ndarray]
_Found = TypeVar("_Found")
Task = Generator[np.ndarray, Evaluated, _Found]


class Peak(NamedTuple):
    position: np.ndarray
    logdensity: float
    root: Any  # of the inverse curvature
    converged: bool

    @property
    def log_mass(self) -> float:
        """By Laplace's approximation, apart from a constant."""
        return self.logdensity + float(self.root.log_determinant())


def together(evaluate: Callable[[np.ndarray], Evaluated], tasks: Sequence[Task]) -> list[Any]:
    """What each task returns. One call of `evaluate` serves all that are waiting."""
    results: list[Any] = [None] * len(tasks)
    waiting = {number: next(task) for number, task in enumerate(tasks)}
    while waiting:
        cuts = np.cumsum([len(points) for points in waiting.values()])[:-1]
        values, gradients = (np.split(x, cuts) for x in evaluate(np.vstack([*waiting.values()])))
        for number, *answer in zip(list(waiting), values, gradients, strict=True):
            try:
                waiting[number] = tasks[number].send((answer[0], answer[1]))
            except StopIteration as stop:
                results[number] = stop.value
                del waiting[number]
    return results


def _precision(x: np.ndarray, gradient: np.ndarray, axes: Dense, epsilon: float) -> Task:
    """Minus the Hessian, by steps along these axes of a small share of a standard deviation."""
    share, directions = epsilon**0.2, axes.matrix.T  # 0.04 in float32
    shortest = 100 * epsilon * np.abs(directions) @ np.abs(x) / (directions**2).sum(1)
    steps, products = np.maximum(share, shortest), np.full(directions.shape, np.nan)
    rows = np.arange(len(x))
    for _ in range(_MAX_RESCALINGS):
        values, gradients = yield x + (offsets := steps[rows, None] * directions[rows])
        changes = gradient - gradients
        is_valid = np.isfinite(values) & np.isfinite(changes).all(1)
        products[rows[is_valid]] = (changes / steps[rows, None])[is_valid]
        ratios = np.where(is_valid, share / np.sqrt(np.abs((changes * offsets).sum(1))), 0)
        new = np.abs(steps[rows]) * np.clip(ratios, 1 / _MAX_RESCALING, _MAX_RESCALING)
        new = np.maximum(new, shortest[rows])  # or rounding would swallow the step
        is_settled = is_valid & (np.abs(np.log(new / np.abs(steps[rows]))) < np.log(_CLOSE_ENOUGH))
        steps[rows] = new * np.sign(steps[rows]) * np.where(is_valid, 1, -1)  # away from a wall
        if not len(rows := rows[~is_settled]):
            break
    matrix = axes.inverse.T @ np.nan_to_num(products, posinf=0, neginf=0)
    return (matrix + matrix.T) / 2


def _line_search(x: np.ndarray, step: Any, least: float, slope: float) -> Task:
    """The longest share of the step that gains enough: the point, its value and its gradient."""
    for sizes in 0.5 ** np.arange(MAX_HALVINGS).reshape(-1, _SIZES_AT_ONCE):
        values, gradients = yield (points := x + sizes[:, None] * step)
        is_gain = np.isfinite(values) & (values >= least + SUFFICIENT_GAIN * sizes * slope)
        for best in np.flatnonzero(is_gain & np.isfinite(gradients).all(1)):
            return points[best], values[best], gradients[best]
    return None


def ascend(x: np.ndarray, dtype: np.dtype, max_steps: int) -> Task[Peak]:
    """The peak's root is for where the last step began. Gradients are computed in `dtype`."""
    (value,), (gradient,) = yield x[None]
    epsilon, widths = float(np.finfo(dtype).eps), np.maximum(np.abs(x), 1)
    root, last = Dense(np.diag(widths), np.diag(1 / widths)), 0.0
    for _ in range(max_steps if np.isfinite([value, *gradient]).all() else 0):
        root, repaired = inverse_root((yield from _precision(x, gradient, root, epsilon)), dtype)
        whitened = root.matrix.T @ gradient
        step, decrement = root.matrix @ whitened, float(whitened @ whitened)
        at_rest, last = is_at_rest(x, step, decrement, last, dtype), decrement
        moved = yield from _line_search(x, step, value - 8 * epsilon * abs(value), decrement)
        x, value, gradient = moved or (x, value, gradient)
        if at_rest or not moved:
            return Peak(x, float(value), root, bool(at_rest and not repaired))
    return Peak(x, float(value), root, False)
