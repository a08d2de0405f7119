"""The columns' means, spreads and Gram matrix, and warnings about columns that mislead."""

import itertools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._support import checks, hosts
from ..._support.arrays import Array, is_traced, matmul
from ._tables import Table
from ._text import difference, look_alikes

_MAX_NAMED = 8
MAX_COLUMNS = 2048  # beyond this, a Gram matrix costs more than the data do
_WELL_CENTRED = 1e-6  # a variance over a mean square that leaves ten digits of the variance
# A column is suspect, or collinear, if the others leave less than this share of its variance.
_SUSPECT, _COLLINEAR = 1e-8, 1e-13
_MAX_SUSPECTS = 8
_SPOT_CHECK = 1024  # rows
_SEPARATOR = re.compile(r"[_\[=:. ]")  # between a factor and its level, as in `town_Ely`


class Columns(NamedTuple):
    """Weighted figures for each column. Rows of weight zero count for nothing."""

    mean: Array
    sd: Array
    is_binary: np.ndarray  # whether each column holds only 0 and 1
    total: Any = None  # of the weights
    gram: np.ndarray | None = None  # XᵀWX, with the intercept's column; None for very many columns
    scatter: np.ndarray | None = None  # the same for X less its means, without that column

    def centred_gram(self) -> np.ndarray | None:
        if self.scatter is None:
            return None
        gram = np.pad(self.scatter, (0, 1))
        gram[-1, -1] = self.total
        return gram


def _sums(table: Table, weights: Array, intercept: bool, local: bool) -> list[Any]:
    """The total weight, the weighted column sums, and the Gram matrix (if wide, its diagonal)."""
    sums: Any = 0.0
    squares: Any = 0.0
    for block, roots in table.weighted_blocks(intercept, weights):
        sums = sums + roots @ block
        is_wide = block.shape[1] > MAX_COLUMNS
        squares = squares + (np.einsum("nc,nc->c", block, block) if is_wide else block.T @ block)
    return [hosts.total(np.asarray(x)) if local else x for x in (weights.sum(), sums, squares)]


def survey(table: Table, weights: Array, intercept: bool, local: bool) -> Columns:
    """Summarise the columns in one pass, or two if a column's spread is tiny beside its mean."""
    size = table.values.shape[1]
    if is_traced(table.values, weights):
        values = table.values.toarray() if hasattr(table.values, "toarray") else table.values
        origin: Array = jax.numpy.asarray(values)[weights.argmax()] * 1.0
        deviations = jax.numpy.where(weights[:, None] > 0, values - origin[None], 0)
        shift = matmul(weights, deviations) / weights.sum()
        variance = matmul(weights, (deviations - shift[None]) ** 2) / weights.sum()
        return Columns(origin + shift, variance**0.5, np.zeros(size, bool))
    total, sums, gram = _sums(table, weights, intercept, local)
    total = total if total > 0 else 1.0

    def diagonal(squares: np.ndarray) -> np.ndarray:
        return (squares if squares.ndim == 1 else np.diagonal(squares))[:size] / total

    # A column of 0s and 1s is its own square. A look at some rows rules out a coincidence.
    some = table.read(np.flatnonzero(weights[:_SPOT_CHECK]), intercept=False)
    is_binary = np.isclose(diagonal(gram), sums[:size] / total, rtol=1e-9, atol=0)
    is_binary &= np.all(hosts.gather(np.isin(some, (0, 1)).all(0).tolist(), local), axis=0) > 0
    origin, shift, squares = np.zeros(size), sums[:size] / total, gram
    if (diagonal(gram) - shift**2 < _WELL_CENTRED * diagonal(gram)).any():
        # Deviations from one row keep the spread of a timestamp, and are exactly 0 for a constant.
        origin = np.array(hosts.gather(table.read([weights.argmax()], False)[0].tolist(), local)[0])
        _, sums, squares = _sums(table._replace(centre=origin), weights, intercept, local)
        shift = sums[:size] / total
    sd = np.sqrt(np.maximum(diagonal(squares) - shift**2, 0))
    if gram.ndim == 1:
        return Columns(origin + shift, sd, is_binary, total)
    scatter = squares[:size, :size] - total * np.outer(shift, shift)
    return Columns(origin + shift, sd, is_binary, total, gram, scatter)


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


def warn_of_dummies(table: Table, columns: Columns, num_rows: int) -> bool:
    """Look for 0/1 columns that add up to the intercept's, by regressing that column on them."""
    dummies = np.flatnonzero(columns.is_binary & (columns.sd > 0))
    # With nearly as many columns as rows, any column is a sum of the others.
    if columns.gram is None or not 2 <= len(dummies) < num_rows / 2:
        return False
    counts, total = columns.gram[-1, dummies], columns.gram[-1, -1]
    shares = np.linalg.lstsq(columns.gram[np.ix_(dummies, dummies)], counts, rcond=1e-11)[0]
    if is_full := total - shares @ counts < 1e-10 * total:
        checks.warn(
            f"Columns {_named(table, dummies[np.abs(shares) > 1e-5])} of X are a full set of "
            "dummies: they add up to the intercept, so only their differences are identified. "
            "Drop one level of each factor (drop_first=True), or pass intercept=False."
        )
    return is_full


def warn_of_collinear(table: Table, columns: Columns, weights: Array, intercept: bool) -> None:
    """Look for a column that is a weighted sum of the earlier ones and the intercept's.

    The Gram matrix holds too few digits to tell that from a high polynomial, so it only finds the
    suspects, and the rows decide.
    """
    gram = columns.scatter if intercept else columns.gram
    used = np.flatnonzero((columns.sd > 0) | (not intercept and columns.mean != 0))
    # With as many columns as rows, the user knows that the prior does the work.
    if gram is None or not 2 <= len(used) < np.count_nonzero(weights) - intercept:
        return
    norms = np.sqrt(np.diagonal(gram)[used])
    for suspect, earlier, shares in _suspects(gram[np.ix_(used, used)] / np.outer(norms, norms)):
        direction = np.zeros((len(columns.sd), 1))
        direction[used[earlier], 0] = -shares / norms[earlier]
        direction[used[suspect]] = 1 / norms[suspect]
        centred = table._replace(centre=columns.mean if intercept else None)
        left = sum((x**2).sum() for x, _ in centred.weighted_blocks(False, weights, direction))
        if left < _COLLINEAR:
            sources = used[earlier][np.abs(shares) > 1e-5]
            checks.warn(
                f"Column {table.column(used[suspect])} is collinear with {_named(table, sources)}"
                f"{' and the intercept' * intercept}: it adds nothing to them, so only the prior "
                "divides the effect between their coefficients. Drop one of these columns."
            )
            return


def _suspects(correlation: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield each column that earlier ones nearly span, with their indices and coefficients."""
    from scipy.linalg import cho_solve, lapack

    kept = np.arange(len(correlation))
    for _ in range(_MAX_SUSPECTS):
        root, failed = lapack.dpotrf(correlation[np.ix_(kept, kept)], lower=True)
        pivots = np.diagonal(root)[: failed - 1 if failed else None] ** 2
        if (first := np.r_[pivots < _SUSPECT, True].argmax()) == len(kept):
            return
        earlier = kept[:first]
        shares = cho_solve((root[:first, :first], True), correlation[earlier, kept[first]])
        yield kept[first], earlier, shares
        kept = np.delete(kept, first)


def warn_of_look_alikes(table: Table, columns: Columns) -> None:
    dummies = list(itertools.compress(table.names or (), columns.is_binary))
    if pair := look_alikes([name for name in dummies if _SEPARATOR.search(name)]):
        checks.warn(
            f"The dummy columns {pair[0]!r} and {pair[1]!r} {difference(pair)}. If they "
            "are one level, clean the labels before encoding them."
        )


def warn_of_new_levels(table: Table, others: dict[str, np.ndarray]) -> None:
    """Warn of a dummy column in new rows that looks like a level which the model has not seen.

    `others` holds the frame's 0/1 columns that the model does not use. One of them counts as a
    level if it shares a prefix with dummies that are 0 wherever it is 1.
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
