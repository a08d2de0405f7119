"""Choose a few rows, and weights for them, to stand in for what all the lines miss.

Rows with similar covariates have similar errors in their linear forces. One of them, weighted up,
can then do the work of many. Under the Gaussian, what row i's line misses of its log likelihood is
Σₘ hᵢₘ·Heₘ(uᵢ·z)/√m! for m ≥ 3, with uᵢ its unit direction. Two such terms have covariance
Σₘ hᵢₘhⱼₘ(uᵢ·uⱼ)ᵐ, so forward selection can regress the sum over all rows on a few, with no draws.
The weights touch only the force, so they cannot bias the chain.
"""

import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._support.arrays import Array, cast, matmul, namespace, with_entry
from ..._support.varying import scan

_MAX_CANDIDATES = 1536
_RIDGE = 0.03  # pulls each weight towards 1
_BLOCK = 32


class StandIns(NamedTuple):
    rows: Array  # in the order chosen
    root: Array  # the Cholesky factor of their covariance, transposed
    explained: Array

    def weights(self, count: Any) -> Array:
        """The regression weights when only the first `count` of the chosen rows are used."""
        xp, is_used = namespace(self), np.arange(len(self.rows)) < count
        return xp.linalg.solve(xp.triu(self.root), xp.where(is_used, self.explained, 0))


def _covariances(rows: Sequence[Array], others: Sequence[Array]) -> Any:
    """The covariance of one row, or of the sum over several, with each of the `others`.

    The rows of those are on the last axis.
    """
    units, terms, along = rows
    cosines = matmul(units, others[0])
    across, squares = cosines - along[..., None] * others[2], cosines * cosines
    times = matmul if units.ndim > 1 else operator.mul
    third, fourth = times(terms[..., 0], across * across * across), times(terms[..., 1], squares**2)
    return others[1][0] * third + others[1][1] * fourth


def choose_stand_ins(units: Array, hermite_terms: Any, count: int, along: Array) -> StandIns:
    """Choose `count` rows by forward selection, from each row's unit direction, h₃ and h₄.

    `along` is each unit's component in the direction whose cubic terms a `Skew` accounts for.
    """
    xp, terms = namespace(units), hermite_terms / (abs(hermite_terms).max() + 1e-30)
    rows = units, terms, along = cast((units, terms, along), np.float32)
    variances: Any = terms[:, 0] ** 2 * xp.maximum(1 - along**2, 0) ** 3 + terms[:, 1] ** 2
    candidates = xp.argsort(-variances)[: max(min(len(units) // 2, _MAX_CANDIDATES), count)]
    own, variances = tuple(x[candidates].T.copy() for x in rows), variances[candidates]
    block = _BLOCK if xp is np else len(units)  # which stays in a CPU's cache
    parts = ([x[start : start + block] for x in rows] for start in range(0, len(units), block))
    with_all = _RIDGE * variances + sum(_covariances(part, own) for part in parts)
    padding = _RIDGE * variances + 1e-9 * variances.max() + 1e-30

    def choose(carry: tuple[Array, ...], number: Array) -> tuple[Any, Any]:
        """`left` is each candidate's variance given those chosen, or infinity if it is one."""
        unexplained, left, root = carry
        best = (xp.abs(unexplained) / xp.sqrt(xp.maximum(left, padding)) - xp.isinf(left)).argmax()
        is_best, scale = np.arange(len(left)) == best, xp.sqrt(xp.maximum(left, padding)[best])
        earlier = root[:number] if xp is np else root  # the later rows are zero
        covariance = _covariances([x[..., best] for x in own], own)
        row = xp.where(is_best, scale, (covariance - matmul(earlier[:, best], earlier)) / scale)
        explained, left = unexplained[best] / scale, xp.where(is_best, np.inf, left - row**2)
        carry = unexplained - row * explained, left, with_entry(root, row, number)
        return carry, (best, explained)

    first = with_all, variances + padding, xp.zeros((count, len(candidates)), np.float32)
    (*_, root), (chosen, explained) = scan(choose, first, np.arange(count))
    return StandIns(candidates[chosen], root[:, chosen], explained)
