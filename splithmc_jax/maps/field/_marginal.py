"""The scales' own density: estimate it by Laplace's method, and climb to its top."""

import math

import numpy as np

from ..._support.tasks import Task, run_alone, run_together
from ._curvature import Curvature
from ._modes import FieldMode, find_mode

_MOST_STEPS, _MOST_HALVINGS, _MOST_FAILURES = 30, 6, 1
# The longest step and the first guess at an sd, which suit a scale such as a log sd.
_LONGEST, _FIRST_WIDTH = 2.0, 0.1
# The points on a line between two places, and the gap that parts two modes, in sds or in the log
# density.
_NUM_ON_LINE, _DIP = 6, 5.0
_TOGETHER = 8  # searches. With more, fewer would start from a near mode.
_AT_REST = 0.25  # squared sds from the top


class Marginal:
    """Laplace's estimate of the log density of the scales. It keeps the modes that it finds."""

    def __init__(self, curvature: Curvature, places: list[int], first: FieldMode) -> None:
        self.curvature, self.indices = curvature, curvature.hubs[places]
        self.free = np.delete(np.arange(len(curvature.hubs)), places)
        self._first, self.modes = first, list[FieldMode]()

    def __call__(self, scales: np.ndarray) -> np.ndarray:
        """The log marginal density at each vector of scales, or −∞ where Newton's method fails."""
        rows, values = scales.reshape(math.prod(scales.shape[:-1]), len(self.indices)), []
        for first in range(0, len(rows), _TOGETHER):
            tasks = [self._search(g) for g in rows[first : first + _TOGETHER]]
            modes = run_together(self.curvature.evaluate, tasks)
            self.modes += filter(None, modes)
            values += [mode.log_marginal if mode else -math.inf for mode in modes]
        return np.reshape(values, scales.shape[:-1])

    def _search(self, g: np.ndarray) -> Task[FieldMode | None]:
        """Newton's method starts from the nearest mode found so far."""
        near = min(self.modes or [self._first], key=lambda x: np.sum((self.scales(x) - g) ** 2))
        start = near.vector.copy()
        start[self.indices] = g
        return find_mode(self.curvature, self.free, start, near.widths, near.precision)

    def reorder(self, order: np.ndarray) -> None:
        self.indices = self.indices[order]

    def scales(self, mode: FieldMode) -> np.ndarray:
        return mode.vector[self.indices]

    def leads_to_best(self, start: np.ndarray) -> bool:
        """Whether a start belongs to the best mode.

        It does not if its field climbs to another mode, or if its scales lie beyond a dip in their
        density.
        """
        best, kept, there = self.best, self.modes, start.copy()
        there[self.indices] = top = self.scales(best)
        task = find_mode(self.curvature, self.free, there, best.widths, best.precision)
        own = run_alone(self.curvature.evaluate, task)
        self.modes = [best]
        line = np.array([self(g) for g in np.linspace(top, start[self.indices], _NUM_ON_LINE)])
        line, self.modes = line[np.isfinite(line)], kept
        is_same = own is None or (np.abs(own.vector - best.vector) < _DIP * best.widths).all()
        return bool(is_same and (line < np.minimum.accumulate(line) + _DIP).all())

    @property
    def best(self) -> FieldMode:
        return max(self.modes or [self._first], key=lambda mode: mode.log_marginal)


def _derivatives(
    marginal: Marginal, mode: FieldMode, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and minus the Hessian, by differences along the rows of `root`."""
    i, j = np.triu_indices(count := len(root), 1)
    values = marginal(marginal.scales(mode) + np.r_[root, -root, root[i] + root[j]])
    above, below, both = np.split(values - mode.log_marginal, [count, 2 * count])
    curvature = np.diag(-above - below)
    curvature[i, j] = curvature[j, i] = above[i] + above[j] - both
    return (above - below) / 2, curvature


def find_top(marginal: Marginal, g: np.ndarray) -> np.ndarray | None:
    """Climb by Newton's method. Returns rows that span the scales, each about one sd long."""
    if marginal(g) == -math.inf:
        return None
    root, num_failures = _FIRST_WIDTH * np.eye(len(g)), 0
    for _ in range(_MOST_STEPS):
        marginal.modes = [mode := marginal.best]
        gradient, curvature = _derivatives(marginal, mode, root / 2)
        if not np.isfinite(curvature).all():
            root, num_failures = root / 3, num_failures + 1
            if num_failures > _MOST_FAILURES:
                break
            continue
        values, axes = np.linalg.eigh(4 * curvature)
        stretches = np.minimum(
            np.abs(values) ** -0.5, _LONGEST / np.linalg.norm(axes.T @ root, axis=1)
        )
        root, pull = stretches[:, None] * axes.T @ root, stretches * (2 * gradient @ axes)
        # An axis along which the density is flat must not hold back the others.
        step = np.clip(pull, *np.outer([-1, 1], _LONGEST / np.linalg.norm(root, axis=1))) @ root
        for halving in range(_MOST_HALVINGS):
            if marginal(marginal.scales(mode) + step / 2**halving) > mode.log_marginal:
                break
        is_done = (
            pull @ pull < _AT_REST or marginal.best.log_marginal < mode.log_marginal + _AT_REST / 4
        )
        if is_done and (np.abs(np.log(stretches)) < 1).all():
            return root
    return None
