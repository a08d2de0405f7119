"""The scales' own density: estimate it by Laplace's method, and climb to its top."""

import itertools
import math

import numpy as np

from ._curvature import Curvature
from ._modes import FieldMode, find_mode

_MOST_STEPS, _MOST_HALVINGS, _MOST_FAILURES = 30, 6, 1
# The longest step and the first guess at an sd, which suit a scale such as a log sd.
_LONGEST, _FIRST_WIDTH = 2.0, 0.1
# The points on a line between two places, and the gap that parts two modes, in sds or in the log
# density.
_NUM_ON_LINE, _DIP = 6, 5.0
_AT_REST = 0.25  # squared sds from the top


class Marginal:
    """Laplace's estimate of the log density of the scales. It keeps the modes that it finds."""

    def __init__(self, curvature: Curvature, places: list[int], first: FieldMode) -> None:
        self.curvature, self.indices = curvature, curvature.hubs[places]
        self.free = np.delete(np.arange(len(curvature.hubs)), places)
        self._first, self.modes = first, list[FieldMode]()

    def __call__(self, g: np.ndarray) -> float:
        """The log marginal density at the scales g, or −∞ where Newton's method fails.

        Newton's method starts from the nearest mode found so far.
        """
        near = min(self.modes or [self._first], key=lambda x: np.sum((self.scales(x) - g) ** 2))
        start = near.vector.copy()
        start[self.indices] = g
        if mode := find_mode(self.curvature, self.free, start, near.widths, near.precision):
            self.modes.append(mode)
        return mode.log_marginal if mode else -math.inf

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
        own = find_mode(self.curvature, self.free, there, best.widths, best.precision)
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
    g, middle = marginal.scales(mode), mode.log_marginal
    above, below = (
        np.array([marginal(g + sign * row) for row in root]) - middle for sign in (1, -1)
    )
    curvature = np.diag(-above - below)
    for i, j in itertools.combinations(range(len(g)), 2):
        both = marginal(g + root[i] + root[j]) - middle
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
