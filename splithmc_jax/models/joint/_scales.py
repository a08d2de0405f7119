"""Standard deviations and correlations from unconstrained numbers, with their priors.

A matrix here is small, and has a value for each group. It is held as nested lists of arrays, so
that its algebra compiles to plain arithmetic along the groups.
"""

import itertools
import math
from typing import Any

import numpy as np

from ..._support.arrays import Array, Scalar, namespace, pytree
from .._families import log_one_plus_exp

Matrix = list[list[Any]]


@pytree
class Spread:
    """A standard deviation with an exponential prior.

    Above the `knee`, the raw value is its logarithm. Below, the data cannot tell it from zero, and
    a logarithm would have a long tail. There the map steepens, which makes that tail Gaussian.
    """

    knee: Array
    mean: Array  # of the prior

    def _log_and_slope(self, raw: Array) -> tuple[Array, Array]:
        depth = log_one_plus_exp(-raw)
        return raw - depth**2, 1 - 2 * depth * namespace(depth).expm1(-depth)

    def value(self, raw: Array) -> Array:
        return self.knee * namespace(self, raw).exp(self._log_and_slope(raw)[0])

    def log_prior(self, raw: Array) -> Array:
        log, slope = self._log_and_slope(raw)
        return (log + namespace(slope).log(slope) - self.value(raw) / self.mean).sum()

    def to_raw(self, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The raw value, and the slope of the logarithm there."""
        raw = wanted = np.log(value / self.knee)
        for _ in range(30):  # Newton's method cannot overshoot, as the map is concave
            log, slope = self._log_and_slope(raw)
            raw = raw + (wanted - log) / slope
        return raw, slope


def pairs(blocks: tuple[int, ...]) -> list[tuple[int, int, int]]:
    """Each pair of terms that may be correlated: its row, its column, and their block's end."""
    edges = itertools.pairwise(itertools.accumulate(blocks, initial=0))
    return [(i, j, end) for start, end in edges for i in range(start, end) for j in range(start, i)]


def correlation_root(
    raw: Array, blocks: tuple[int, ...], concentration: Scalar
) -> tuple[Matrix, Scalar]:
    """The Cholesky factor for partial correlations tanh(raw), and their log LKJ prior.

    That is the vine of Lewandowski, Kurowicka and Joe (2009), under which they are independent.
    """
    xp, size = namespace(raw), sum(blocks)
    root: Matrix = [[float(i == j) for j in range(size)] for i in range(size)]
    log_prior: Scalar = 0.0
    for place, (i, j, end) in enumerate(pairs(blocks)):
        log_secant = math.log(2) - raw[place] - log_one_plus_exp(-2 * raw[place])
        root[i][j], root[i][i] = root[i][i] * xp.tanh(raw[place]), root[i][i] * xp.exp(log_secant)
        log_prior += (2 * concentration + end - j - 2) * log_secant
    return root, log_prior


def raw_correlations(covariance: np.ndarray, blocks: tuple[int, ...]) -> np.ndarray:
    root = np.linalg.cholesky(covariance)
    partial = [root[i, j] / np.linalg.norm(root[i, j:]) for i, j, _ in pairs(blocks)]
    return np.arctanh(np.clip(partial, -0.999, 0.999))


def transposed(matrix: Matrix) -> Matrix:
    return [list(column) for column in zip(*matrix, strict=True)]


def dot(left: Any, right: Any) -> Any:
    """Of two lists. A plain zero costs nothing."""
    is_zero = [[isinstance(x, float) and x == 0 for x in side] for side in (left, right)]
    return sum(
        (a * b for a, b, *zero in zip(left, right, *is_zero, strict=True) if not any(zero)), 0.0
    )


def times(matrix: Any, vector: Any) -> list[Any]:
    return [dot(row, vector) for row in matrix]


def cholesky_plus_identity(matrix: Matrix) -> Matrix:
    """The lower factor of I + matrix. No pivot of that is under 1, whatever rounding says."""
    root: Matrix = [[0.0] * len(matrix) for _ in matrix]
    for i, row in enumerate(matrix):
        for j in range(i):
            root[i][j] = (row[j] - dot(root[i][:j], root[j][:j])) / root[j][j]
        rest = row[i] - dot(root[i][:i], root[i][:i])
        root[i][i] = (1 + (namespace(rest).maximum(rest, 0) if i else rest)) ** 0.5
    return root


def solve_lower(root: Matrix, vector: list[Any]) -> list[Any]:
    solution: list[Any] = []
    for i, row in enumerate(root):
        solution.append((vector[i] - dot(row[:i], solution)) / row[i])
    return solution


def solve_transposed(root: Matrix, vector: list[Any]) -> list[Any]:
    return solve_lower([row[::-1] for row in transposed(root)[::-1]], vector[::-1])[::-1]
