"""Choose a few rows, and weights for them, to stand in for what all the lines miss.

Rows with similar covariates have similar errors in their linear forces. One of them, weighted up,
can then do the work of many. Under the Gaussian, what row i's line misses of its log likelihood is
Σₘ hᵢₘ·Heₘ(uᵢ·z)/√m! for m ≥ 3, with uᵢ its unit direction. Two such terms have covariance
Σₘ hᵢₘhⱼₘ(uᵢ·uⱼ)ᵐ, so forward selection can regress the sum over all rows on a few, with no draws.
The weights touch only the force, so they cannot bias the chain.
"""

from typing import NamedTuple

import numpy as np

_MAX_CANDIDATES = 1536
_RIDGE = 0.03  # pulls each weight towards 1
_BLOCK = 256


class StandIns(NamedTuple):
    rows: np.ndarray  # in the order chosen
    root: np.ndarray  # the Cholesky factor of their covariance, transposed
    explained: np.ndarray

    def weights(self, count: int) -> np.ndarray:
        """The regression weights when only the first `count` of the chosen rows are used."""
        weights = np.zeros(count)
        for i in reversed(range(count)):
            later = self.root[i, i + 1 : count] @ weights[i + 1 :]
            weights[i] = (self.explained[i] - later) / self.root[i, i]
        return weights


def choose_stand_ins(
    units: np.ndarray, hermite_terms: np.ndarray, count: int, along: np.ndarray
) -> StandIns:
    """Choose `count` rows by forward selection, from each row's unit direction, h₃ and h₄.

    `along` is each unit's component in the direction whose cubic terms a `Skew` accounts for.
    """
    units, hermite_terms, along = (x.astype(np.float32) for x in (units, hermite_terms, along))
    squares = hermite_terms.astype(np.float64) ** 2
    variances = squares[:, 0] * np.maximum(1 - along**2, 0) ** 3 + squares[:, 1]
    candidates = np.argsort(-variances)[: max(min(len(units) // 2, _MAX_CANDIDATES), count)]
    own_units, own_terms = np.ascontiguousarray(units[candidates].T), hermite_terms[candidates].T
    own_along = along[candidates]

    unexplained = _RIDGE * variances[candidates]  # each candidate's covariance with the whole sum
    for start in range(0, len(units), _BLOCK):
        cosines = units[start : start + _BLOCK] @ own_units
        across = cosines - np.outer(along[start : start + _BLOCK], own_along)
        cosines *= cosines
        third, fourth = hermite_terms[start : start + _BLOCK].T
        unexplained += own_terms[0] * (third @ (across * across * across))
        unexplained += own_terms[1] * (fourth @ (cosines * cosines))

    padding = _RIDGE * variances[candidates] + 1e-9 * variances.max() + 1e-30
    left = variances[candidates] + padding  # each candidate's variance, given those chosen
    root = np.zeros((count, len(candidates)), np.float32)
    chosen, explained = np.zeros(count, int), np.zeros(count)
    for i in range(count):
        gains = unexplained**2 / np.maximum(left, padding)
        gains[chosen[:i]] = -1
        j = chosen[i] = gains.argmax()
        cosines, scale = own_units[:, j] @ own_units, np.sqrt(max(left[j], padding[j]))
        third, fourth = own_terms * own_terms[:, j, None]
        across, cosines = cosines - own_along[j] * own_along, cosines * cosines
        covariance = third * across * across * across + fourth * cosines * cosines
        root[i] = (covariance - root[:i, j] @ root[:i]) / scale
        root[i, j], explained[i] = scale, unexplained[j] / scale
        unexplained, left = unexplained - root[i] * explained[i], left - root[i] ** 2
    return StandIns(candidates[chosen], root[:, chosen], explained)
