"""Replace a linear model's rows by a few that have the same sum of squares at every position."""

import numpy as np

from ..._support.arrays import Array
from ...rows._rows import Rows
from ..inputs._factors import GroupFactor
from ._density import Leftover

_TOLERANCE = 1e-13  # an eigenvalue this far below the largest is rounding error
_PERFECT = 1e-12  # residuals this small beside y are the rounding of the design


def _roots(grams: Array) -> tuple[Array, Array]:
    """R with RᵀR = gram, and the pseudo-inverse of Rᵀ, for each matrix on the last two axes."""
    scale = np.sqrt(np.diagonal(grams, axis1=-2, axis2=-1))[..., None, :]
    scale = np.where(scale > 0, scale, 1)
    values, axes = np.linalg.eigh(grams / scale / scale.mT)
    is_kept = values > _TOLERANCE * values.max(-1, keepdims=True, initial=0)
    roots = np.sqrt(np.where(is_kept, values, 1))[..., None]
    kept = is_kept[..., None]
    return kept * roots * axes.mT * scale, kept / roots * axes.mT / scale


def compress(rows: Rows, factors: list[GroupFactor]) -> tuple[Rows, list[GroupFactor], Leftover]:
    """Reduce the rows to one for each group and term, and one for each coefficient.

    There may be at most one factor. Returns the new rows, the factors for those rows, and the count
    and sum of squares that are left over.
    """
    table = np.column_stack([rows.design, rows.offset])
    magnitude, between = rows.weights @ rows.offset**2, table[:0]
    for factor in factors:
        root, inverse = _roots(factor.gram(rows.weights))
        matrix = factor.matrix()
        sums = (matrix.T @ (table * rows.weights[:, None])).reshape(*root.shape[:2], -1)
        between = (inverse @ sums).reshape(-1, table.shape[1])
        table -= matrix @ (inverse.mT @ (inverse @ sums)).reshape(between.shape)
        num_groups, num_terms = root.shape[:2]
        padding = (0, rows.design.shape[1])
        index = np.pad(np.arange(num_groups).repeat(num_terms), padding)
        factors = [factor.at(index, np.pad(root.reshape(-1, num_terms), (padding, (0, 0))))]
    design, offset = table[:, :-1], table[:, -1]
    gram = design.T @ (table * rows.weights[:, None])
    root, inverse = _roots(gram[:, :-1])
    within = np.column_stack([root, inverse @ gram[:, -1]])
    squares = rows.weights @ (offset - design @ (inverse.T @ within[:, -1])) ** 2
    few = np.vstack([between, within])
    leftover = Leftover(rows.weights.sum() - len(few), squares)
    if leftover.num_rows >= 1 and not squares > _PERFECT**2 * magnitude:
        raise ValueError(
            "The model fits y exactly, so sigma has no posterior. Is y among its terms?"
        )
    return Rows(few[:, :-1], None, np.ones(len(few)), few[:, -1]), factors, leftover
