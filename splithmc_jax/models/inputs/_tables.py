"""Read covariates as people bring them: lists, arrays, sparse matrices, pandas and polars."""

import collections
import math
import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._support import checks
from ..._support.arrays import Array, is_traced
from ..._support.progress import watched
from ._places import row_name
from ._text import ENCODE, explain_text

_BLOCK_ENTRIES = 2**20


class Table(NamedTuple):
    """Covariates in their own dtype and storage, to be read in float64 a block at a time."""

    values: Any
    names: tuple[str, ...] | None = None
    centre: Array | None = None  # subtracted as they are read

    @property
    def num_rows(self) -> int:
        return self.values.shape[0]

    def slices(self, task: str = "reading X") -> Iterator[slice]:
        num_rows, num_columns = self.values.shape
        step = max(_BLOCK_ENTRIES // (num_columns + 1), 1)
        return (slice(start, start + step) for start in watched(range(0, num_rows, step), task))

    def read(self, rows: Any, intercept: bool) -> np.ndarray:
        part, num_columns = self.values[rows], self.values.shape[1]
        block = np.empty((part.shape[0], num_columns + intercept))
        block[:, :num_columns] = part.toarray() if hasattr(part, "toarray") else part
        block[:, num_columns:] = 1
        if self.centre is not None:
            block[:, :num_columns] -= self.centre
        return block

    def blocks(self, intercept: bool, task: str = "reading X") -> Iterator[tuple[slice, Any]]:
        return ((rows, self.read(rows, intercept)) for rows in self.slices(task))

    def weighted_blocks(
        self, intercept: bool, weights: Array, matrix: Array | None = None
    ) -> Iterator[tuple[Array, Array]]:
        """Yield each block, times `matrix` and with its rows scaled by √weight, and those roots."""
        for rows, block in self.blocks(intercept, "surveying X"):
            if is_weighted := (weights[rows] != 1).any():
                block[weights[rows] == 0] = 0
            block, roots = block if matrix is None else block @ matrix, np.sqrt(weights[rows])
            yield (block * roots[:, None] if is_weighted else block), roots

    def column(self, index: int) -> str:
        return repr(self.names[index]) if self.names else str(index)


def is_frame(data: Any) -> bool:
    return hasattr(data, "columns") and hasattr(data, "shape")


def is_missing(item: Any) -> bool:
    """Whether an item is None, NaN, or pandas' NA or NaT."""
    return item is None or type(item).__name__ in ("NAType", "NaTType") or item != item


def to_numpy(data: Any, name: str) -> np.ndarray:
    """Any array-like as a NumPy array in which a missing value is None or NaN."""
    if np.ma.isMaskedArray(data) and np.ma.is_masked(data):
        return np.array(data.tolist(), object)
    if hasattr(data, "toarray"):
        return data.toarray()
    try:
        array = np.asarray(data.to_numpy() if hasattr(data, "to_numpy") else data)
    except ValueError:
        lengths = [np.size(row) for row in data]
        row = next((i for i, length in enumerate(lengths) if length != lengths[0]), 0)
        raise ValueError(
            f"{name} is ragged: row 0 has {lengths[0]} values and row {row} has {lengths[row]}."
        ) from None
    if array.ndim == 0:
        raise TypeError(f"{name} must hold a value for each row, not one {type(data).__name__}.")
    # NumPy turns a list that mixes numbers and words into words throughout.
    return np.array(data, object) if array.dtype.kind in "US" else array


def is_real(array: Any) -> bool:
    return array.dtype.kind in "biuf" or jax.numpy.issubdtype(array.dtype, np.floating)


def to_numbers(array: np.ndarray, name: str) -> np.ndarray:
    """The array as real numbers, with NaN for missing values. Anything else raises a TypeError."""
    if is_real(array):
        return array
    if array.dtype.kind in "mM":
        raise TypeError(f"{name} holds dates or times. Convert it to numbers, such as days.")
    result = np.full(array.shape, np.nan)
    for place, item in np.ndenumerate(array):
        if isinstance(item, str | bytes):
            raise TypeError(f"{name} holds text {explain_text(array)}")
        if is_missing(item):
            continue
        if isinstance(item, complex | np.complexfloating) or not _is_number(item):
            raise TypeError(
                f"{name} must hold real numbers, but {row_name(place[0])} holds {item!r}."
            )
        result[place] = item
    return result


def declared_levels(data: Any) -> list[Any] | None:
    """The categories of a pandas categorical or a polars enum, in their declared order."""
    if is_frame(data) and data.shape[1] == 1:
        data = data[data.columns[0]]
    dtype = getattr(data, "dtype", None)
    is_declared = type(dtype).__name__ in ("CategoricalDtype", "Enum")
    return list(dtype.categories) if dtype is not None and is_declared else None


def unused_flags(data: Any, used: tuple[str, ...] | None) -> dict[str, np.ndarray]:
    """A frame's columns outside `used` that hold only 0 and 1, with at least one 1, as masks."""
    labels = [x for x in data.columns if str(x) not in used] if is_frame(data) and used else []
    flags = {}
    for label in labels:
        values = to_numpy(data[label], "X_new")
        if is_real(values) and np.isin(values, (0, 1)).all() and values.any():
            flags[str(label)] = values.astype(bool)
    return flags


def warn_of_categories(data: Any) -> None:
    """Warn of categorical columns whose labels are numbers, and so are used with one slope.

    With only two levels that is the same model, so there is no warning.
    """
    labels = data.columns if is_frame(data) else [getattr(data, "name", 0)]
    named = [(label, data[label] if is_frame(data) else data) for label in labels]
    for label, column in named:
        if len(declared_levels(column) or ()) > 2:
            checks.warn(
                f"Column {label!r} of X is categorical, but its labels are used as numbers, with "
                f"one slope. {ENCODE} If one slope is meant, convert it with astype(float)."
            )


def _is_number(item: Any) -> bool:
    return isinstance(item, numbers.Number | np.bool_)


def describe_fault(value: float) -> str:
    return "a missing value (NaN)" if np.isnan(value) else f"an infinite value ({value})"


def read_table(data: Any, name: str = "X", columns: tuple[str, ...] | None = None) -> Table:
    """Check covariates. With `columns`, a frame's columns are picked out by those names."""
    if type(data).__module__.startswith("jax.experimental.sparse"):
        size = math.prod(data.shape) * data.dtype.itemsize
        checks.fits_in_memory(f"{name}, held densely,", 2 * size, "Use fewer columns.")
        data = data.todense()
    if is_traced(data):
        table = Table(_as_matrix(jax.numpy.asarray(data), name))
    elif is_frame(data):
        table = _read_frame(data, name, columns)
    elif hasattr(data, "tocsr") and data.ndim == 2:
        table = Table(data.tocsr())
    else:
        table = _read_array(data, name)
    if table.values.shape[0] == 0:
        raise ValueError(f"{name} has no rows.")
    if not is_traced(data):
        check_finite(table, name)
    return table


def _as_matrix(array: Any, name: str) -> Any:
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} must have shape (rows, columns) or (rows,), not {array.shape}.")
    return array[:, None] if array.ndim == 1 else array


def _read_array(data: Any, name: str) -> Table:
    array = _as_matrix(to_numpy(data, name), name)
    label = getattr(data, "name", None)
    table = Table(array, (label,) if isinstance(label, str) and label else None)
    if is_real(array) or array.size == 0:
        return table
    parts = [to_numbers(x, f"Column {table.column(j)} of {name}") for j, x in enumerate(array.T)]
    return table._replace(values=np.stack(parts, axis=1))


def _read_frame(frame: Any, name: str, wanted: tuple[str, ...] | None) -> Table:
    labels = {str(label): label for label in frame.columns}
    for label, repeats in collections.Counter(map(str, frame.columns)).items():
        if repeats > 1:
            raise ValueError(f"{name} has {repeats} columns named {label!r}. Rename them.")
    if absent := [label for label in wanted or () if label not in labels]:
        raise ValueError(f"{name} lacks the columns {absent}, which the model was built with.")
    names = wanted or tuple(labels)
    values = np.empty((frame.shape[0], len(names)), order="F")
    for j, label in enumerate(names):
        where = f"Column {label!r} of {name}"
        values[:, j] = to_numbers(to_numpy(frame[labels[label]], where), where)
    return Table(values, names)


def check_finite(table: Table, name: str) -> None:
    if table.values.dtype.kind == "c":
        raise TypeError(f"{name} must hold real numbers, not complex ones.")
    if hasattr(table.values, "tocsr") and np.isfinite(table.values.data).all():
        return
    is_plain = isinstance(table.values, np.ndarray) and table.values.dtype.kind in "biuf"
    for rows in table.slices("checking X"):
        block = table.values[rows] if is_plain else table.read(rows, intercept=False)
        if not (finite := np.isfinite(block)).all():
            row, column = np.argwhere(~finite)[0]
            raise ValueError(
                f"{name} has {describe_fault(block[row, column])} in {row_name(rows.start + row)}, "
                f"column {table.column(column)} (rows count from 0). Drop or fill it."
            )


def check_indexes(**inputs: Any) -> None:
    """Refuse pandas inputs whose indexes disagree, since rows are paired by position."""
    indexes = {name: getattr(data, "index", None) for name, data in inputs.items()}
    indexed: Any = {name: index for name, index in indexes.items() if hasattr(index, "equals")}
    for name, index in indexed.items():
        first, expected = next(iter(indexed.items()))
        if len(index) == len(expected) and not index.equals(expected):
            pairs = enumerate(zip(expected, index, strict=True))
            row = next((i for i, (a, b) in pairs if a != b), 0)
            raise ValueError(
                f"The indexes of {first} and {name} disagree: row {row} is {expected[row]} in one "
                f"and {index[row]} in the other. Align them, as in {name}.loc[{first}.index]."
            )
