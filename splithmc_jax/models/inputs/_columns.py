"""What one pass shows about the columns: their centres and spreads, and those that mislead."""

import re
from typing import NamedTuple

import jax
import numpy as np

from ..._support import checks, hosts
from ..._support.arrays import Array, is_traced, matmul
from ._tables import Table, look_alikes

_MAX_NAMED = 8
_MAX_DUMMIES = 2048  # a search among more would cost more than the fit
_SEPARATOR = re.compile(r"[_\[=:. ]")  # between a factor and its level, as in `town_Ely`


class Columns(NamedTuple):
    """Weighted figures for each column. Rows of weight zero count for nothing."""

    mean: Array
    sd: Array
    is_binary: np.ndarray  # it holds only 0 and 1


def survey(table: Table, weights: Array, local: bool) -> Columns:
    size = table.values.shape[1]
    if is_traced(table.values, weights):
        values = table.values.toarray() if hasattr(table.values, "toarray") else table.values
        origin: Array = jax.numpy.asarray(values)[weights.argmax()] * 1.0
        deviations = jax.numpy.where(weights[:, None] > 0, values - origin[None], 0)
        shift = matmul(weights, deviations) / weights.sum()
        mean, variance = (
            origin + shift,
            matmul(weights, (deviations - shift[None]) ** 2) / weights.sum(),
        )
        return Columns(mean, variance**0.5, np.zeros(size, bool))
    # Deviations from one row keep the spread of a timestamp, and are exactly 0 for a constant.
    first = table._replace(values=table.values[(row := weights.argmax()) : row + 1])
    origin = next(first.blocks(intercept=False))[1][0]
    origin = np.array(hosts.gather(origin.tolist(), local)[0])
    sums = np.zeros((4, size))
    for rows, block in table.blocks(intercept=False):
        block[weights[rows] == 0] = origin
        candidates = block[:, sums[3] == 0] if rows.start else block
        sums[3, sums[3] == 0] = ((candidates != 0) & (candidates != 1)).any(0)
        block -= origin
        sums[0] += weights[rows].sum()
        sums[1] += weights[rows] @ block
        sums[2] += weights[rows] @ np.square(block, out=block)
    total, deviations, squares, others = hosts.total(sums) if local else sums
    shift, square = np.array([deviations, squares]) / np.where(total > 0, total, 1)
    return Columns(origin + shift, np.sqrt(np.maximum(square - shift**2, 0)), others == 0)


def _named(table: Table, indices: np.ndarray) -> str:
    names = ", ".join(table.column(int(index)) for index in indices[:_MAX_NAMED])
    return names + (", …" if len(indices) > _MAX_NAMED else "")


def warn_of_constants(table: Table, columns: Columns) -> None:
    if (found := np.flatnonzero((columns.sd == 0) & (columns.mean != 0))).size:
        checks.warn(
            f"Column {_named(table, found)} of X is constant, so it is a second intercept, and "
            "only the prior divides the effect between the two. Drop it, or pass intercept=False."
        )
    if (found := np.flatnonzero((columns.sd == 0) & (columns.mean == 0))).size:
        checks.warn(
            f"Column {_named(table, found)} of X is constant at zero, so its coefficient will be "
            "drawn from the prior alone. Drop it."
        )


def warn_of_dummies(table: Table, columns: Columns, weights: np.ndarray, local: bool) -> None:
    """Look for 0/1 columns that add up to the intercept's, by regressing that column on them."""
    dummies = np.flatnonzero(columns.is_binary & (columns.sd > 0))
    if not 2 <= len(dummies) <= _MAX_DUMMIES:
        return
    gram = np.zeros((len(dummies) + 1,) * 2)
    for rows, block in table.blocks(intercept=True):
        block = block[weights[rows] > 0][:, [*dummies, -1]].astype(np.float32)
        gram += block.T @ block  # counts within a block are exact in float32
    gram = hosts.total(gram) if local else gram
    counts, num_rows = gram[-1, :-1], gram[-1, -1]
    shares = np.linalg.lstsq(gram[:-1, :-1], counts, rcond=1e-11)[0]
    # With nearly as many columns as rows, any column is a sum of the others.
    if num_rows - shares @ counts < 1e-3 and num_rows > 2 * len(dummies):
        checks.warn(
            f"Columns {_named(table, dummies[np.abs(shares) > 1e-5])} of X are a full set of "
            "dummies: they add up to the intercept, so only their differences are identified. "
            "Drop one level of each factor (drop_first=True), or pass intercept=False."
        )


def warn_of_look_alikes(table: Table, columns: Columns) -> None:
    dummies = [
        name for name, flag in zip(table.names or (), columns.is_binary, strict=False) if flag
    ]
    if pair := look_alikes([name for name in dummies if _SEPARATOR.search(name)]):
        checks.warn(
            f"The dummy columns {pair[0]!r} and {pair[1]!r} differ only by case or spaces. If they "
            "are one level, clean the labels before encoding them."
        )


def warn_of_new_levels(table: Table, others: dict[str, np.ndarray]) -> None:
    """`others` holds the 0/1 columns of a frame that the model does not use.

    One is a level of a factor if it shares a prefix with dummies that are 0 wherever it is 1.
    """
    names = table.names or ()
    for name, flags in others.items():
        prefixes = [name[: match.end()] for match in _SEPARATOR.finditer(name)] or [""]
        for prefix in prefixes:
            levels = table.values[:, [known.startswith(prefix) for known in names]]
            if levels.size and np.isin(levels, (0, 1)).all() and not levels[flags].any():
                checks.warn(
                    f"X_new has the dummy column {name!r}, which the model has not seen. Its "
                    f"{flags.sum()} rows are predicted as the baseline level. If it is the "
                    "baseline, drop the column. Otherwise drop those rows, or fit again with it."
                )
                break
