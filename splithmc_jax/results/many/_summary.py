"""A table with a row for each set and parameter."""

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ..._support.arrays import leaf_names
from ..._support.extras import require
from .._complex import real_parts
from .._figures import column_names, figures_of, is_parameter
from .._summary import aligned, cells
from ._store import Store

_NUM_PRINTED = 24  # rows
_SETS_AT_ONCE = 32


class ManySummary(Mapping[str, np.ndarray]):
    """A table that maps each column's name to values of shape (set, parameter).

    Printing it shows only the first rows.

    Attributes:
        names: The parameters, such as `coef[age]`.
    """

    def __init__(self, store: Store, labels: Sequence[Any], prob: float, footer: str) -> None:
        self._labels, self._prob, self._footer = labels, prob, footer
        draws, names = real_parts(store.draws, store.form.names)
        leaves = jax.tree.leaves(draws)
        shapes = {name: x.shape[3:] for name, x in zip(leaf_names(draws), leaves, strict=True)}
        self._tables = [x.reshape(*x.shape[:3], -1) for x in leaves]
        self._has_draws = np.isin(np.arange(len(store)), [*store.tunings])
        firsts = (table[self._has_draws.argmax()] for table in self._tables)
        self._is_kept = np.concatenate(
            [*map(is_parameter, firsts, map(names.is_correlation, shapes))]
        )
        self.names = [*itertools.compress(names.entries_of(shapes), self._is_kept)]

    def _of(self, sets: slice) -> np.ndarray:
        """The figures of these sets, with axes (column, set, parameter)."""
        draws = np.concatenate([table[sets] for table in self._tables], 3)[..., self._is_kept]
        series = np.moveaxis(draws, 3, 1).reshape(-1, *draws.shape[1:3])
        figures = figures_of(series, self._prob).reshape(len(self), len(draws), -1)
        return np.where(self._has_draws[sets, None], figures, np.nan)

    @functools.cached_property
    def _columns(self) -> dict[str, np.ndarray]:
        starts = range(0, len(self._labels), _SETS_AT_ONCE)
        parts = [self._of(slice(start, start + _SETS_AT_ONCE)) for start in starts]
        return dict(zip(self, np.concatenate(parts, 1), strict=True))

    def __getitem__(self, column: str) -> np.ndarray:
        return self._columns[column]

    def __iter__(self) -> Iterator[str]:
        return iter(column_names(self._prob))

    def __len__(self) -> int:
        return len(column_names(self._prob))

    def to_frame(self) -> Any:
        """The whole table as a pandas `DataFrame`, indexed by "set" and "parameter"."""
        pandas = require("pandas", "pandas", "to_frame")
        sets = pandas.Index(self._labels, tupleize_cols=False)
        index = pandas.MultiIndex.from_product([sets, self.names], names=["set", "parameter"])
        return pandas.DataFrame({column: x.ravel() for column, x in self.items()}, index=index)

    def __repr__(self) -> str:
        figures = self._of(slice(max(_NUM_PRINTED // len(self.names), 1))).reshape(len(self), -1)
        names = (f"{label}: {name}" for label in self._labels for name in self.names)
        shown = [*itertools.islice(names, min(figures.shape[1], _NUM_PRINTED))]
        lines = aligned([["", *self], *cells(shown, dict(zip(self, figures, strict=True)))])
        total = len(self._labels) * len(self.names)
        note = [f"to_frame() has all {total:,} rows."] * (total > len(shown))
        return "\n".join([*lines, "", *note, self._footer])
