"""Standard deviations and correlations from unconstrained numbers, with their priors.

Each group also has a small Cholesky factor. It is held as nested lists of arrays over the groups,
so that its algebra compiles to plain arithmetic along them.
"""

import itertools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._support.arrays import Array, Scalar, matmul, namespace, once, pytree
from ...rows._special import log_one_plus_exp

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
        depth = once(log_one_plus_exp(-raw))
        return raw - depth**2, 1 - 2 * depth * namespace(depth).expm1(-depth)

    def value(self, raw: Array) -> Array:
        return self.knee * namespace(self, raw).exp(self._log_and_slope(raw)[0])

    def with_log_prior(self, raw: Array) -> tuple[Array, Array]:
        xp, (log, slope) = namespace(self, raw), self._log_and_slope(raw)
        value = self.knee * xp.exp(log)
        return value, (log + xp.log(slope) - value / self.mean).sum()

    def log_constant(self) -> float:
        """The normalising constant that `with_log_prior` leaves out."""
        return float(np.log(np.asarray(self.knee) / np.asarray(self.mean)).sum())

    def to_raw(self, value: Array) -> tuple[Array, Array]:
        """The raw value that gives this sd, and the slope of log(sd) in the raw value there."""
        raw = wanted = namespace(self, value).log(value / self.knee)
        for _ in range(30):  # Newton's method cannot overshoot, as the map is concave
            log, slope = self._log_and_slope(raw)
            raw = raw + (wanted - log) / slope
        return raw, slope


def pairs(blocks: tuple[int, ...]) -> list[tuple[int, int, int]]:
    """Each pair of terms that may be correlated: its row, its column, and their block's end."""
    edges = itertools.pairwise(itertools.accumulate(blocks, initial=0))
    return [(i, j, end) for start, end in edges for i in range(start, end) for j in range(start, i)]


def correlation_root(
    raw: Array | None, blocks: tuple[int, ...], concentration: Scalar
) -> tuple[Array, Scalar]:
    """The Cholesky factor for partial correlations tanh(raw), and their log LKJ prior.

    In this vine, of Lewandowski, Kurowicka and Joe (2009), partial correlations are independent.
    """
    identity = np.eye(size := sum(blocks), dtype=np.float32)
    if raw is None:
        return identity, 0.0
    row, column, end = np.transpose(pairs(blocks))
    log_secants = once(math.log(2) - raw - log_one_plus_exp(-2 * raw))
    # Each partial correlation fills one place, and shortens the later places of its row.
    is_in_row = np.arange(size)[:, None, None] == row
    fills, shortens = (
        (is_in_row & compare(np.arange(size)[:, None], column)).astype(raw.dtype)
        for compare in (np.equal, np.greater)
    )
    root = (identity + matmul(fills, jnp.tanh(raw))) * jnp.exp(matmul(shortens, log_secants))
    return root, ((2 * concentration + (end - column - 2).astype(raw.dtype)) * log_secants).sum()


def lkj_constant(blocks: tuple[int, ...], concentration: float) -> float:
    """The constant that the log prior of `correlation_root` leaves out.

    The integral of sechᵃ is the beta function of a/2 and 1/2.
    """
    halves = (concentration + (end - column - 2) / 2 for _, column, end in pairs(blocks))
    return sum(math.lgamma(x + 0.5) - math.lgamma(x) - math.lgamma(0.5) for x in halves)


def raw_correlations(covariance: Array, blocks: tuple[int, ...], limit: float = 0.999) -> Array:
    root = (xp := namespace(covariance)).linalg.cholesky(covariance)
    partial = [root[i, j] / xp.linalg.norm(root[i, j:]) for i, j, _ in pairs(blocks)]
    return xp.arctanh(xp.clip(xp.stack(partial), -limit, limit))


def dot(left: Any, right: Any) -> Any:
    return sum(a * b for a, b in zip(left, right, strict=True))


def cholesky_plus_identity(matrix: Array) -> Matrix:
    """The lower Cholesky factor of I + matrix. Pivots are kept at 1 or more despite rounding."""
    root: Matrix = [[0.0] * len(matrix) for _ in matrix]
    for i, row in enumerate(map(list, matrix)):
        for j in range(i):
            root[i][j] = (row[j] - dot(root[i][:j], root[j][:j])) / root[j][j]
        rest = row[i] - dot(root[i][:i], root[i][:i])
        root[i][i] = jnp.sqrt(1 + (jnp.maximum(rest, 0) if i else rest))
    return root


def solve_lower(root: Matrix, vector: Array | list[Array]) -> list[Array]:
    solution: list[Array] = []
    for i, (row, entry) in enumerate(zip(root, vector, strict=True)):
        solution.append((entry - dot(row[:i], solution)) / row[i])
    return solution


def solve_transposed(root: Matrix, vector: Array) -> list[Array]:
    reverse = [list(column)[::-1] for column in zip(*root, strict=True)][::-1]
    return solve_lower(reverse, list(vector)[::-1])[::-1]
