"""Name a row in a message as the user knows it, though other rows have been dropped since."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import numpy as np

_rows = contextvars.ContextVar[tuple[Any, Any]]("rows", default=(None, None))


@contextlib.contextmanager
def rows_of(data: Any, is_kept: np.ndarray | None = None) -> Iterator[None]:
    """A context in which `row_name(n)` names the nth kept row of `data`."""
    index = getattr(data, "index", None)
    token = _rows.set((is_kept, index if hasattr(index, "equals") else None))
    try:
        yield
    finally:
        _rows.reset(token)


def row_name(row: Any) -> str:
    """A row's name for a message: its position from 0, and its pandas label if that differs."""
    is_kept, index = _rows.get()
    row = int(row if is_kept is None or row >= is_kept.sum() else np.flatnonzero(is_kept)[row])
    label = row if index is None or row >= len(index) else index[row]
    return f"row {row}" if str(label) == str(row) else f"row {row} (labelled {label})"
