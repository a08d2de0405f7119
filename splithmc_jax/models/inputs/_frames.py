"""Take the columns that a formula uses from a pandas or polars frame, in a few plain types."""

import difflib
import functools
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._support import checks
from ._places import row_name
from ._tables import declared_levels, is_frame
from ._text import composed, difference, explain_levels, explain_text, listed, look_alikes

_EXACT = 2**53  # up to here a float holds every whole number
_MANY_LEVELS = 12


def column_names(data: Any, name: str) -> dict[str, Any]:
    """A dict from each column's name as text, also in Unicode's composed form, to its label."""
    if not is_frame(data):
        raise TypeError(
            f"{name} must be a pandas or polars DataFrame, not a {type(data).__name__}."
        )
    labels = {str(label): label for label in data.columns}
    return {composed(text): label for text, label in labels.items()} | labels


def label_of(labels: dict[str, Any], wanted: str) -> Any:
    """The frame's label for the column named `wanted`, or None if there is no such column."""
    return labels.get(wanted, labels.get(composed(wanted)))


def select(data: Any, names: Iterable[str], name: str = "data") -> Any:
    """A pandas frame of the named columns. Text becomes categories, and blank text is missing."""
    import pandas

    labels, columns = column_names(data, name), {}
    for wanted in dict.fromkeys(names):
        if (label := label_of(labels, wanted)) is None:
            by_case = {label.casefold(): label for label in labels}
            near = difflib.get_close_matches(wanted.casefold(), by_case, 1, 0.5)
            hint = f"Did you mean {by_case[near[0]]!r}?" if near else f"It has {listed(labels)}."
            if len(labels) <= 2 and re.search("[;\t|]|^sep=", next(iter(labels), "")):
                hint = f"It has only {listed(labels)}: read the file with another `sep`."
            raise ValueError(f"{name} has no column {wanted!r}. {hint}")
        if is_frame(column := data[label]):
            raise ValueError(f"{name} has {column.shape[1]} columns named {wanted!r}. Rename them.")
        columns[wanted] = _read(column, wanted)
    if data.shape[0] == 0:
        raise ValueError(f"{name} has no rows.")
    return pandas.DataFrame(columns, index=range(data.shape[0]), copy=False)


def _read(column: Any, name: str) -> Any:
    import pandas

    column = column if isinstance(column, pandas.Series) else _from_polars(column)
    column = column.reset_index(drop=True)
    if declared_levels(column) is not None:
        return _cleaned(column.array.codes, list(column.cat.categories), is_sorted=False)
    if isinstance(column.dtype, pandas.SparseDtype):
        column = column.sparse.to_dense()
    if isinstance(column.dtype, pandas.ArrowDtype) and column.dtype.kind == "f":
        return pandas.Series(column.to_numpy(float, na_value=np.nan))  # Arrow has NaN and null
    if getattr(getattr(column.dtype, "pyarrow_dtype", None), "ordered", False):
        levels = column.array.__arrow_array__().to_pandas()
        return _read(levels, name)
    if column.dtype.kind in "biufcmM":
        return column
    try:
        codes, levels = pandas.factorize(column)
    except (TypeError, NotImplementedError):
        raise TypeError(f"Column {name!r} holds lists or the like, not single values.") from None
    kind = pandas.api.types.infer_dtype(labels := np.asarray(levels, object))
    if kind in ("integer", "boolean", "floating", "mixed-integer-float", "decimal", "datetime"):
        is_exact = kind in ("integer", "boolean", "datetime")
        values = pandas.array(labels.tolist() if is_exact else labels.astype(float))
        if values.dtype.kind != "O":
            return pandas.Series(values.take(codes, allow_fill=True))
    filled = [x for x in labels if not isinstance(x, str) or x.strip()]
    if len({isinstance(x, str) for x in filled}) > 1:
        raise TypeError(f"Column {name!r} holds text {explain_text(column.to_numpy(object))}")
    if len(filled) < len(labels) and filled and not isinstance(filled[0], str):
        return _read(column.where(column.isin(filled)), name)
    return _cleaned(codes, labels.tolist(), is_sorted=True)


def _from_polars(column: Any) -> Any:
    import pandas

    if (levels := declared_levels(column)) is not None:
        codes = column.to_physical().cast(int).fill_null(-1).to_numpy()
        return pandas.Series(pandas.Categorical.from_codes(codes, levels))
    if column.dtype.is_integer() and column.null_count():
        whole = column.fill_null(0).to_numpy()
        if np.abs(whole.astype(float)).max() >= _EXACT:  # as floats, long ids would merge
            return pandas.Series(pandas.arrays.IntegerArray(whole, column.is_null().to_numpy()))
    return pandas.Series(column.to_numpy())


def _cleaned(codes: np.ndarray, labels: list[Any], *, is_sorted: bool) -> Any:
    """An ordered categorical column in which blank labels are missing.

    Labels that differ only in Unicode form become one level, spelt in the composed form if that
    occurs.
    """
    import pandas

    twins: dict[Any, Any] = {}
    for label in sorted(labels, key=lambda x: composed(x) != x):
        twins.setdefault(composed(label), label)
    labels = [twins[composed(label)] for label in labels]
    levels = [x for x in dict.fromkeys(labels) if not isinstance(x, str) or x.strip()]
    places = {level: i for i, level in enumerate(sorted(levels) if is_sorted else levels)}
    codes = np.array([*(places.get(label, -1) for label in labels), -1])[codes]
    is_text = all(type(level) is str for level in places)  # the cache would take 1 for True
    dtype = (_ordered if is_text else _ordered.__wrapped__)(tuple(places))
    return pandas.Series(pandas.Categorical.from_codes(codes, dtype=dtype), copy=False)


@functools.lru_cache(8)
def _ordered(levels: tuple[Any, ...]) -> Any:
    """An ordered categorical dtype, cached since it is slow to make and groups often share one."""
    import pandas

    return pandas.CategoricalDtype(list(levels), ordered=True)


def complete_rows(frame: Any, data: Any) -> np.ndarray:
    """A mask of the rows with no missing value. Warns that the others are dropped."""
    missing = frame.isna()
    is_complete = ~missing.to_numpy().any(1)
    if is_complete.all():
        return is_complete
    counts = ", ".join(f"{count:,} in {name!r}" for name, count in missing.sum().items() if count)
    if not is_complete.any():
        raise ValueError(f"Every row has a missing value: {counts}.")
    num_dropped = np.count_nonzero(~is_complete)
    message = f"Dropped {num_dropped:,} of {len(frame):,} rows for missing values: {counts}."
    if frame.shape[1] > 1 and (empty := np.flatnonzero(missing.all(axis=1))).size:
        labels = data.index[empty] if hasattr(data, "index") else empty
        message += f" These rows are empty in every column that the model uses: {listed(labels)}."
    checks.warn(message)
    return is_complete


def refuse_missing(frame: Any, name: str) -> None:
    for column, missing in frame.isna().items():
        for row in np.flatnonzero(missing)[:1]:
            raise ValueError(f"{name} has a missing value in {row_name(row)}, column {column!r}.")


def typed(frame: Any) -> Any:
    """Convert complete rows to plain NumPy numbers, and ordered categories of the levels in use."""
    import pandas

    columns = {}
    for name, column in frame.reset_index(drop=True).items():
        if (levels := declared_levels(column)) is not None:
            is_used = np.bincount(column.array.codes, minlength=len(levels)) > 0
            if not is_used.all():
                column = column.cat.set_categories(column.cat.categories[is_used])
        elif (kind := column.dtype.kind) in "biuf":
            is_long = kind == "u" and column.max() > np.iinfo(np.int64).max
            dtype = np.uint64 if is_long else {"b": bool, "f": np.float64}.get(kind, np.int64)
            column = column.to_numpy(dtype)
        elif kind == "M" and isinstance(column.dtype, pandas.ArrowDtype):
            column = pandas.to_datetime(column.astype(object))
        columns[name] = column
    return pandas.DataFrame(columns, index=range(len(frame)), copy=False)


def warn_of_levels(frame: Any, doubtful: set[str]) -> None:
    """Warn of levels that look alike, and of `doubtful` columns that hardly seem to be factors."""
    for name, column in frame.items():
        levels = declared_levels(column) or []
        if pair := look_alikes(levels):
            checks.warn(
                f"The levels {pair[0]!r} and {pair[1]!r} of {name!r} {difference(pair)}, and are "
                "taken as two. Clean the column if they are one."
            )
        if name not in doubtful or not levels:
            continue
        taken = f"Column {name!r} is taken as a factor of {len(levels):,} levels"
        if cause := explain_levels(levels, column.array.codes):
            kind = "text" if isinstance(levels[0], str) else f"{type(levels[0]).__name__} objects"
            checks.warn(
                f"{taken}, since it holds {kind} {cause} If a factor is meant, write C({name})."
            )
        elif len(levels) > max(_MANY_LEVELS, 0.9 * len(column)):
            checks.warn(
                f"{taken}, nearly one for each of its {len(column):,} rows: {listed(levels)}. "
                f"Convert it to numbers, or leave it out. If a factor is meant, write C({name})."
            )


def warn_of_rounded(name: str, levels: list[Any]) -> None:
    """Warn of float labels too long to be exact. pandas reads integers with a gap as floats."""
    if levels and isinstance(levels[0], float) and max(-min(levels), max(levels)) >= _EXACT:
        checks.warn(
            f"The labels of {name!r} are floats too long to be exact, such as {max(levels):.0f}, "
            "so different ones may have merged. Read the column with dtype='Int64' or as text."
        )
