"""What a term is made of: an expression that gives numbers, or the levels of a factor."""

from typing import Any

import numpy as np

from ..inputs._frames import warn_of_rounded
from ..inputs._places import row_name
from ..inputs._tables import declared_levels
from ..inputs._text import composed, explain_text, listed
from ._expressions import Expression
from ._functions import Categories, Counted, Sum, Treatment


def factorize(values: Any, name: str, *, by_value: bool = False) -> tuple[np.ndarray, list[Any]]:
    """Each row's index among the levels, and the levels: in declared order, or else sorted."""
    import pandas

    if getattr(values.dtype, "ordered", False) and not by_value:
        codes, levels = pandas.Categorical(values).codes, values.dtype.categories
    elif declared_levels(values) is not None:
        own = pandas.Categorical(values).remove_unused_categories()
        own = own.reorder_categories(own.categories.sort_values())
        codes, levels = own.codes, own.categories
    else:
        codes, levels = pandas.factorize(values, sort=True)
    for row in np.flatnonzero(codes < 0)[:1]:
        raise ValueError(f"{name!r} gives a missing value in {row_name(row)}.")
    return codes, pandas.Index(levels).tolist()


def per_row(value: Any, name: str, num_rows: int) -> Any:
    """An expression's values, unwrapped from any `C()`. Raises unless there is one for each row."""
    if isinstance(value, Counted):
        raise ValueError(f"{name!r} can only be the outcome.")
    values = value.data if isinstance(value, Categories) else value
    if getattr(values, "shape", ())[:1] != (num_rows,) or values.ndim > 2:
        raise ValueError(f"{name!r} must give a value for each of the {num_rows:,} rows.")
    return values


class Variable:
    """A variable of a term. `fit` finds its `levels` if it is a factor, or else its `width`."""

    def __init__(self, expression: Expression) -> None:
        self.expression, self.name = expression, expression.name
        self.levels: list[Any] | None = None
        self.width, self.is_flag = 1, False
        self._contrast: Treatment | Sum = Treatment()
        self._left_out, self._holds_times = 0, False

    def fit(self, frame: Any) -> np.ndarray:
        """Learn the variable's kind and levels from the fitted rows. Return what `read` would."""
        value = self.expression.compute(frame, is_fit=True)
        values = per_row(value, self.name, len(frame))
        if not isinstance(value, Categories) and values.dtype.kind not in "OUS":
            self.is_flag = values.dtype.kind == "b" and values.ndim == 1
            self.width = values.shape[1] if values.ndim == 2 else 1
            return self._numbers(values, "data")
        codes, self.levels = factorize(values, self.name)
        self._holds_times = values.dtype.kind in "mM" and isinstance(values.dtype, np.dtype)
        warn_of_rounded(self.name, self.levels)
        if isinstance(value, Categories):
            codes = self._follow(value, codes, self.levels)
        if len(self.levels) < 2:
            raise ValueError(f"{self.name!r} has only one level, {self.levels[0]!r}. Leave it out.")
        return codes

    def _follow(self, factor: Categories, codes: np.ndarray, found: list[Any]) -> np.ndarray:
        """Take the order of levels and the contrast that the formula asks for."""
        self.levels = found if factor.levels is None else list(factor.levels)
        places = {composed(level): place for place, level in enumerate(self.levels)}
        if len(self.levels) != len(found) or places.keys() != set(map(composed, found)):
            raise ValueError(f"{self.name!r} must list each of these levels once: {listed(found)}.")
        self._contrast = factor.contrast or Treatment()
        (named,) = self._contrast
        if named is not None and composed(named) not in places:
            raise ValueError(f"{self.name!r} has no level {named!r}. It has {listed(self.levels)}.")
        usual = len(found) - 1 if isinstance(self._contrast, Sum) else 0
        self._left_out = places.get(composed(named), usual)
        return np.array([places[composed(level)] for level in found])[codes]

    def read(self, frame: Any, name: str) -> np.ndarray:
        """The variable's values: each row's level index for a factor, or else (width, rows)."""
        values = per_row(self.expression.compute(frame), self.name, len(frame))
        if self.levels is None:
            return self._numbers(values, name)
        codes, found = factorize(values, self.name, by_value=declared_levels(values) is None)
        places = {composed(level): place for place, level in enumerate(self.levels)}
        known = np.array([places.get(composed(level), -1) for level in found])
        if new := [found[code] for code in np.unique(codes[known[codes] < 0])]:
            raise ValueError(
                f"Column {self.name!r} of {name} has {listed(new)}, which the fit has not seen. "
                f"Its levels are {listed(self.levels)}."
            )
        return known[codes]

    def _numbers(self, values: Any, name: str) -> np.ndarray:
        if values.dtype.kind in "mM":
            raise TypeError(
                f"Column {self.name!r} holds {values.dtype}. Convert it to numbers, such as days."
            )
        if values.dtype.kind not in "biuf":
            array = np.asarray(values)
            cause = f" It has text {explain_text(array)}" if isinstance(array.flat[0], str) else ""
            raise TypeError(f"Column {self.name!r} of {name} must hold real numbers.{cause}")
        return np.asarray(values, float).reshape(len(values), self.width).T

    def size(self, is_reduced: bool) -> int:
        """The number of the variable's columns. A reduced factor has one fewer than its levels."""
        return self.width if self.levels is None else len(self.levels) - is_reduced

    def baseline(self) -> str:
        """What a factor's levels are compared with."""
        levels = self.levels or []
        is_sum = isinstance(self._contrast, Sum)
        return f"the mean over {levels}" if is_sum else repr(composed(levels[self._left_out]))

    def _kept(self, is_reduced: bool) -> list[int | None]:
        """The level of each column, or None for a column of ones."""
        places: list[int | None] = list(range(self.size(False)))
        if self.levels is None or not (is_reduced or isinstance(self._contrast, Sum)):
            return places
        del places[self._left_out]
        return places if is_reduced else [None, *places]

    def labels(self, is_reduced: bool) -> list[str]:
        if self.levels is None and self.width == 1:
            return [self.name]
        levels: Any = self.levels or range(self.width)
        levels = [getattr(x, "asm8", x) for x in levels] if self._holds_times else levels
        kept = ["mean" if x is None else levels[x] for x in self._kept(is_reduced)]
        return [f"{self.name}[{level!s}]" for level in kept]

    def columns(self, values: np.ndarray, is_reduced: bool) -> Any:
        """Yield the variable's design columns, from the values that `fit` or `read` returned."""
        for place in self._kept(is_reduced):
            if self.levels is None:
                yield values[place]
            elif place is None:
                yield np.ones(len(values), np.int8)
            elif isinstance(self._contrast, Sum):
                yield (values == place).view(np.int8) - (values == self._left_out)
            else:
                yield (values == place).view(np.int8)
