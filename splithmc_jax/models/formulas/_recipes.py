"""How a formula's model reads new rows: as it read the fitted ones."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ..._support import checks
from ..inputs import _frames
from ..inputs._factors import GroupFactor
from ..inputs._outcomes import read_option
from ..inputs._places import row_name
from ..inputs._tables import Table, declared_levels
from ..inputs._text import composed, listed
from ._formula import Formula


class NewRows(NamedTuple):
    table: Table
    factors: list[GroupFactor]
    offset: Any
    trials: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    formula: Formula
    sources: dict[str, str | None]  # for "trials", "exposure" and "offset": a column, or None
    levels: dict[str, list[Any] | None]  # of each column in a computation; None for numbers

    @classmethod
    def of(cls, formula: Formula, per_row: dict[str, Any], frame: Any) -> "Recipe":
        sources = {name: x if isinstance(x, str) else None for name, x in per_row.items()}
        sources.pop("weights", None)
        computed = [name for x in formula.expressions if not x.is_column for name in x.columns()]
        return cls(formula, sources, {name: declared_levels(frame[name]) for name in computed})

    @staticmethod
    def add_offsets(offset: Any, values: dict[str, Any], num_rows: int) -> Any:
        """The formula's own offset, plus the "offset" and the log "exposure" among `values`."""
        parts = [offset, read_option(values.get("offset"), "offset", num_rows)]
        if (exposure := read_option(values.get("exposure"), "exposure", num_rows)) is not None:
            for row in np.flatnonzero(exposure <= 0)[:1]:
                raise ValueError(
                    f"exposure must be positive, but {row_name(row)} is {exposure[row]:g}."
                )
            parts.append(np.log(exposure))
        given = [part for part in parts if part is not None]
        return np.sum(given, axis=0) if given else None

    def read(self, data: Any, offset: Any, trials: Any) -> NewRows:
        """Encode new rows as the fitted ones were.

        An `offset` replaces the offset and the exposure that were given beside the formula.
        """
        expressions, outcome = self.formula.expressions, self.formula.outcome
        if names := dict.fromkeys(x.name for x in expressions if x.depends_on_other_rows):
            checks.warn(
                f"{listed(names)} is computed from all the rows of a frame, so it means "
                "something else for new rows. Use center() or scale(), or make it a column first."
            )
        labels = _frames.column_names(data, "X_new")

        def has(names: Any) -> bool:
            return all(x is not None and _frames.label_of(labels, x) is not None for x in names)

        sources = {k: x for k, x in self.sources.items() if k != "trials" and offset is None}
        if None in sources.values():
            raise ValueError("This model has an offset or exposure, so new rows need an offset.")
        if trials is None and has([self.sources.get("trials")]):
            sources["trials"] = self.sources["trials"]
        counted = outcome.trial_columns
        counted = counted if trials is None and counted is not None and has(counted) else None
        wanted = [name for x in expressions for name in x.columns(x.node)]
        wanted += [*(counted or ()), *filter(None, sources.values())]
        frame = _frames.select(data, wanted, "X_new")
        _frames.refuse_missing(frame, "X_new")
        frame = _frames.typed(frame)
        for name in self.levels.keys() & set(frame):
            frame[name] = _as_fitted(frame[name], self.levels[name], name)
        values = {"offset": offset, "trials": trials} | {k: frame[x] for k, x in sources.items()}
        table, factors, own_offset = self.formula.read(frame, "X_new")
        return NewRows(
            table,
            factors,
            self.add_offsets(own_offset, values, len(frame)),
            values["trials"] if counted is None else outcome.trials(frame),
        )


def _as_fitted(column: Any, levels: list[Any] | None, name: str) -> Any:
    """A column of new rows with the type and order of levels that functions saw in the fit."""
    import pandas

    own = declared_levels(column)
    if isinstance((own or [0])[0], str) != isinstance((levels or [0])[0], str):
        kind = "text" if isinstance((levels or [0])[0], str) else "numbers"
        raise TypeError(f"Column {name!r} of X_new must hold {kind}, as in the fit.")
    if levels is None:
        return column if own is None else pandas.Series(np.asarray(column))
    column = column.astype("category")
    known = {composed(level): level for level in levels}
    column = column.cat.rename_categories(lambda x: known.get(composed(x), x))
    new = [x for x in column.cat.categories if composed(x) not in known]
    return column.cat.set_categories([*levels, *new], ordered=True)
