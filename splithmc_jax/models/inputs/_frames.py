"""Take the columns that a formula uses from a pandas or polars frame, and drop incomplete rows."""

import difflib
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._support import checks
from ._tables import declared_levels, explain_text, is_frame, look_alikes, reads_as_number

_MAX_NAMED = 8
_MANY_LEVELS = 12  # with fewer, numbers as text may well be the names of levels


def listed(items: Iterable[Any]) -> str:
    items = [item.item() if isinstance(item, np.generic) else item for item in items]
    return ", ".join(map(repr, items[:_MAX_NAMED])) + (", …" if len(items) > _MAX_NAMED else "")


def column_names(data: Any, name: str) -> dict[str, Any]:
    if not is_frame(data):
        raise TypeError(
            f"{name} must be a pandas or polars DataFrame, not a {type(data).__name__}."
        )
    return {str(label): label for label in data.columns}


def select(data: Any, names: Iterable[str], name: str = "data") -> Any:
    """A pandas frame of these columns, in which blank text is missing too."""
    import pandas

    labels, columns = column_names(data, name), {}
    for wanted in names:
        if wanted not in labels:
            by_case = {label.casefold(): label for label in labels}
            near = difflib.get_close_matches(wanted.casefold(), by_case, 1, 0.5)
            hint = f"Did you mean {by_case[near[0]]!r}?" if near else f"It has {listed(labels)}."
            raise ValueError(f"{name} has no column {wanted!r}. {hint}")
        column = data[labels[wanted]]
        if is_frame(column):
            raise ValueError(f"{name} has {column.shape[1]} columns named {wanted!r}. Rename them.")
        columns[wanted] = _as_series(column).reset_index(drop=True)
    if data.shape[0] == 0:
        raise ValueError(f"{name} has no rows.")
    return pandas.DataFrame(columns, index=range(data.shape[0]))


def _as_series(column: Any) -> Any:
    import pandas

    if not isinstance(column, pandas.Series):
        levels, column = declared_levels(column), pandas.Series(column.to_numpy())
        column = column if levels is None else column.astype(pandas.CategoricalDtype(levels))
    if column.dtype.kind == "O":
        blanks = [x for x in column.dropna().unique() if isinstance(x, str) and not x.strip()]
        column = column.mask(column.isin(blanks)) if blanks else column
    return column


def complete_rows(frame: Any, data: Any) -> np.ndarray:
    """A mask of the rows to keep. It warns of the others."""
    missing = frame.isna()
    is_complete = ~missing.any(axis=1).to_numpy()
    if is_complete.all():
        return is_complete
    counts = ", ".join(f"{count:,} in {name!r}" for name, count in missing.sum().items() if count)
    if not is_complete.any():
        raise ValueError(f"Every row has a missing value: {counts}.")
    message = (
        f"Dropped {(~is_complete).sum():,} of {len(frame):,} rows for missing values: {counts}."
    )
    if frame.shape[1] > 1 and (empty := np.flatnonzero(missing.all(axis=1))).size:
        labels = data.index[empty] if hasattr(data, "index") else empty
        message += f" These rows are empty in every column that the model uses: {listed(labels)}."
    checks.warn(message)
    return is_complete


def refuse_missing(frame: Any, name: str) -> None:
    for column, missing in frame.isna().items():
        for row in np.flatnonzero(missing)[:1]:
            raise ValueError(f"{name} has a missing value in row {row}, column {column!r}.")


def typed(frame: Any) -> Any:
    """Plain NumPy numbers, and ordered categories of the levels that occur, for complete rows."""
    import pandas

    columns = {}
    for name, column in frame.reset_index(drop=True).items():
        if declared_levels(column) is not None:
            column = column.cat.remove_unused_categories().cat.as_ordered()
        elif (column := column.infer_objects()).dtype.kind in "biuf":
            kind = {"b": bool, "f": np.float64}.get(column.dtype.kind, np.int64)
            column = pandas.Series(column.to_numpy(kind))
        elif pandas.api.types.infer_dtype(column) == "decimal":
            column = column.astype(float)
        elif column.dtype.kind == "O":
            if len({isinstance(x, str) for x in column.unique()}) > 1:
                raise TypeError(f"Column {name!r} holds text {explain_text(column.to_numpy())}")
            column = pandas.Series(pandas.Categorical(column, sorted(column.unique()), True))
        columns[name] = column
    return pandas.DataFrame(columns, index=range(len(frame)))


def warn_of_levels(frame: Any, covariates: set[str], declared: set[str]) -> None:
    """Of levels that look alike, and of covariates that are numbers spoilt by a little text."""
    for name, column in frame.items():
        levels = declared_levels(column) or []
        if pair := look_alikes(levels):
            checks.warn(
                f"The levels {pair[0]!r} and {pair[1]!r} of {name!r} differ only by case or "
                "spaces, and are taken as two. Clean the column if they are one."
            )
        if name in covariates - declared and len(levels) > _MANY_LEVELS:
            is_number = [reads_as_number(str(level).replace(",", "")) for level in levels]
            if np.mean(is_number) > 0.8:
                checks.warn(
                    f"Column {name!r} is taken as a factor of {len(levels)} levels, since it holds "
                    f"text {explain_text(column.to_numpy())} If a factor is meant, write C({name})."
                )
