"""A grouping factor of a formula: number its groups, and recognise them in new rows."""

import datetime
import decimal
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._support import checks
from ..inputs._factors import GroupFactor
from ..inputs._frames import warn_of_rounded
from ..inputs._text import composed, listed, skeleton
from ._design import Design, Variables
from ._expressions import Expression
from ._functions import Categories
from ._terms import Bar
from ._variables import factorize, per_row

MAX_VARYING = 100  # columns whose effects vary with one factor


class GroupTerms:
    """All that a formula says of one grouping factor, which may be a product such as `a:b`."""

    def __init__(self, parts: Sequence[Expression], bars: Sequence[Bar]) -> None:
        self.parts, self.bars = parts, bars
        self.name = ":".join(part.name for part in parts)

    def fit(
        self, frame: Any, variables: Variables, values: Mapping[str, np.ndarray]
    ) -> GroupFactor:
        self.designs = [Design(x.terms, x.has_intercept, variables, len(frame)) for x in self.bars]
        names, blocks = list[str](), list[int]()
        for bar, design in zip(self.bars, self.designs, strict=True):
            own = ["Intercept"] * design.has_intercept + list(design.names)
            names += own
            blocks += [len(own)] if bar.is_correlated else [1] * len(own)
        self._check(names)
        self._names, self._blocks = tuple(names), tuple(blocks)
        index, keys = self._keys(frame, is_fit=True)
        size = 8 * (len(frame) + len(keys) * len(names)) * len(names)
        checks.fits_in_memory(f"The effects of {self.name!r}", size, "Let fewer terms vary.")
        self._keys_in_fit = keys
        self._levels = tuple(key[0] if len(key) == 1 else ":".join(map(str, key)) for key in keys)
        return self._factor(index, values, "data")

    def _check(self, names: list[str]) -> None:
        if len(names) > MAX_VARYING:
            raise ValueError(
                f"{len(names):,} columns vary with {self.name!r}, over the limit of {MAX_VARYING}."
            )
        for term in (term for term in names if names.count(term) > 1):
            raise ValueError(
                f"The formula lets {term!r} vary with {self.name!r} twice. A bar has an intercept "
                "unless it starts with 0, as in (0 + x | g)."
            )

    def read(self, frame: Any, values: Mapping[str, np.ndarray], name: str) -> GroupFactor:
        import pandas

        index, keys = self._keys(frame, is_fit=False)
        known = {tuple(map(_plain, key)): place for place, key in enumerate(self._keys_in_fit)}
        places = np.array([known.get(tuple(map(_plain, key)), -1) for key in keys])
        if new := [key for key, place in zip(keys, places, strict=True) if place < 0]:
            self._refuse_retyped(new)
            is_new = places[index] < 0  # new groups are numbered as they first occur
            places[pandas.unique(index[is_new])] = len(known) + np.arange(len(new))
        return self._factor(places[index], values, name)

    def _factor(
        self, index: np.ndarray, values: Mapping[str, np.ndarray], name: str
    ) -> GroupFactor:
        columns = []
        for design in self.designs:
            columns += [np.ones(len(index))] * design.has_intercept
            columns += list(design.table(values, len(index), name).values.T)
        terms = np.column_stack(columns)
        return GroupFactor(self.name, self._levels, self._names, self._blocks, index, terms)

    def _keys(self, frame: Any, is_fit: bool) -> tuple[np.ndarray, list[tuple[Any, ...]]]:
        """Each row's group number, and the labels of the groups that occur, in order."""
        import pandas

        index, labels = np.zeros(len(frame), np.int64), list[np.ndarray]()
        for part in self.parts:
            value = part.compute(frame, is_fit=is_fit)
            if (values := per_row(value, part.name, len(frame))).ndim > 1:
                raise ValueError(f"The groups {part.name!r} must be one column.")
            codes, levels = factorize(values, part.name, by_value=isinstance(value, Categories))
            warn_of_rounded(part.name, levels)
            index, cells = index * len(levels) + codes, np.arange(len(levels))
            if labels or not np.bincount(index, minlength=len(levels)).all():
                index, cells = pandas.factorize(index, sort=True)
            earlier, own = np.divmod(cells, len(levels))
            labels = [*(x[earlier] for x in labels), np.fromiter(levels, object)[own]]
        return index.astype(np.int64), list(zip(*labels, strict=True))

    def _refuse_retyped(self, new: list[tuple[Any, ...]]) -> None:
        """Refuse a new group that is a fitted one in another spelling or type, as "308" for 308."""
        pairs = list(zip(self._keys_in_fit[0], new[0], strict=True))
        for fitted, label in pairs:
            if len(kinds := {_kind(fitted), _kind(label)}) > 1 and kinds != {"text", "numbers"}:
                raise ValueError(
                    f"The groups of {self.name!r} were {_kind(fitted)} in the fit, such as "
                    f"{fitted!r}, but now are {_kind(label)}, such as {label!r}. Convert them."
                )
        as_numbers = ["numbers" in map(_kind, pair) for pair in pairs]
        spellings = {tuple(map(_spelling, key, as_numbers)): key for key in self._keys_in_fit}
        for key in new:
            if (fitted := spellings.get(tuple(map(_spelling, key, as_numbers)))) is not None:
                raise ValueError(
                    f"The group {listed(key)} of {self.name!r} is new, but looks like the fitted "
                    f"group {listed(fitted)}. Spell it the same, or give it another name."
                )


def _plain(label: Any) -> Any:
    """A label in one form for matching: text is composed, and a date becomes its midnight.

    pandas and polars may read the same day as a datetime and as a date.
    """
    if type(label) is datetime.date:
        return datetime.datetime.combine(label, datetime.time())
    return composed(label)


def _kind(label: Any) -> str:
    if isinstance(label, datetime.date):
        return "times in a zone" if getattr(label, "tzinfo", None) else "dates"
    if isinstance(label, str | numbers.Number):
        return "text" if isinstance(label, str) else "numbers"
    return f"{type(label).__name__} objects"


def _spelling(label: Any, as_number: bool) -> Any:
    text = skeleton(str(label)).removesuffix(".0")
    try:
        number = decimal.Decimal({"true": "1", "false": "0"}.get(text, text))
    except decimal.InvalidOperation:
        return text
    if not as_number or not number.is_finite():
        return text
    # A fraction is compared in float32, since one of the two labels may have been stored so.
    return number if number == number.to_integral() else np.float32(number)
