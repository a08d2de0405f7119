"""Call a function that is not the formula's own, such as NumPy's or the user's.

Nothing is known of it, so it is tried on a few rows: do whole numbers overflow in it, and does its
value for a row depend on the other rows?
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._support.checks import muted_warnings
from ._functions import State, kind_of

_NUM_TRIED = 32
_EXACT = 2**53


def is_per_row(values: Any, num_rows: int) -> bool:
    return getattr(values, "shape", ())[:1] == (num_rows,)


class Call:
    """A function with its arguments, which can be called on a subset of the rows.

    `columns` holds the positions or keywords of the arguments that have a value for each row.
    """

    def __init__(
        self, function: Callable[..., Any], arguments: dict[Any, Any], columns: list[Any]
    ) -> None:
        self.function, self.arguments, self.columns = function, arguments, columns

    def __call__(self, rows: Any = None, *, floats: bool = False) -> Any:
        given = dict(self.arguments)
        for key in self.columns:
            values = given[key]
            if rows is not None:
                is_series = hasattr(values, "iloc")
                values = values.iloc[rows].reset_index(drop=True) if is_series else values[rows]
            given[key] = values * 1.0 if floats and _is_whole(values) else values
        keywords = {key: given.pop(key) for key in self.arguments if isinstance(key, str)}
        return self.function(*given.values(), **keywords)

    def _tried(self, rows: Any, floats: bool) -> np.ndarray | None:
        """The result for these rows, or None if the call fails, as it may on a single row."""
        with contextlib.suppress(Exception), muted_warnings():
            return np.asarray(self(rows, floats=floats))
        return None

    def _spread(self) -> np.ndarray:
        num_rows = len(self.arguments[self.columns[0]])
        return np.unique(np.linspace(0, num_rows - 1, _NUM_TRIED).astype(int))

    def needs_floats(self) -> bool:
        """Whether whole numbers or flags give another answer than the same values as floats."""
        whole = [self.arguments[key] for key in self.columns if _is_whole(self.arguments[key])]
        sizes = [np.abs(np.asarray(x, float)) for x in whole]
        if not sizes or max(x.max() for x in sizes) >= _EXACT:
            return False
        largest = [x.argmax() for x in (*sizes, np.prod(sizes, 0), np.sum(sizes, 0))]
        rows = np.r_[self._spread(), largest]
        plain, floats = self._tried(rows, False), self._tried(rows, True)
        if floats is None or floats.dtype.kind != "f":
            return False
        return plain is None or (plain.dtype.kind in "biuf" and not _agree(plain, floats, 1e-12))

    def depends_on_other_rows(self, values: Any, floats: bool) -> bool:
        if isinstance(self.function, np.ufunc):
            return False
        whole, spread = np.asarray(values), self._spread()
        first = np.asarray(self.arguments[self.columns[0]])[spread]
        ordered = spread[np.argsort(first.reshape(len(spread), -1)[:, 0])]
        third = len(spread) // 3 + 1
        for rows in (spread[::-1], ordered[:third], ordered[-third:], ordered[:1], ordered[-1:]):
            part = self._tried(rows, floats)
            if part is not None and not _agree(part, whole[rows], 1e-6):
                return True
        return False


def _is_whole(values: Any) -> bool:
    return np.ndim(values) == 1 and kind_of(values) in "biu"


def _agree(found: np.ndarray, right: np.ndarray, tolerance: float) -> bool:
    if found.shape != right.shape:
        return False
    if found.dtype.kind not in "biuf" or right.dtype.kind not in "biuf":
        return bool((found == right).all())
    found, right = found.astype(float), right.astype(float)
    floor = 1e-3 * tolerance * np.abs(right[np.isfinite(right)]).max(initial=0)
    return np.allclose(found, right, tolerance, floor, equal_nan=True)


def cuts_by_the_data(call: Call) -> bool:
    """Whether the call takes its bins from the data: pandas' `qcut`, or `cut` with a count."""
    import pandas

    bins: Any = call.arguments.get(1, call.arguments.get("bins"))
    is_cut = call.function is pandas.qcut or (call.function is pandas.cut and np.ndim(bins) == 0)
    return is_cut and call.columns == [0]


def cut(call: Call, state: State) -> Any:
    """Bin values by the fitted rows' edges. A new row beyond them gets the first or last bin."""
    import pandas

    if not state:
        values, edges = Call(call.function, call.arguments | {"retbins": True}, call.columns)()
        state["edges"] = edges[1:-1]
        state["dtype"] = values.dtype
        return values
    is_right = call.function is pandas.qcut or call.arguments.get("right", call.arguments.get(2, 1))
    codes = np.searchsorted(state["edges"], call.arguments[0], "left" if is_right else "right")
    if not isinstance(state["dtype"], pandas.CategoricalDtype):
        return codes
    return pandas.Categorical.from_codes(codes, dtype=state["dtype"])
