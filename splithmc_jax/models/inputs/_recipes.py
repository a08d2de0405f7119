"""How a formula's model reads new rows: as it read the fitted ones."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ..._support import checks
from . import _frames
from ._factors import Factor
from ._formulas import Formula
from ._outcomes import read_option
from ._tables import Table


class NewRows(NamedTuple):
    table: Table
    factors: list[Factor]
    offset: Any
    trials: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    formula: Formula
    sources: dict[str, str | None]  # for "trials", "exposure" and "offset": a column, or None

    @classmethod
    def of(cls, formula: Formula, per_row: dict[str, Any]) -> "Recipe":
        sources = {name: x if isinstance(x, str) else None for name, x in per_row.items()}
        return cls(formula, {name: x for name, x in sources.items() if name != "weights"})

    @staticmethod
    def add_offsets(offset: Any, values: dict[str, Any], num_rows: int) -> Any:
        """The formula's own offset, plus the "offset" and the log "exposure" among `values`."""
        parts = [offset, read_option(values.get("offset"), "offset", num_rows)]
        if (exposure := read_option(values.get("exposure"), "exposure", num_rows)) is not None:
            for row in np.flatnonzero(exposure <= 0)[:1]:
                raise ValueError(f"exposure must be positive, but row {row} is {exposure[row]:g}.")
            parts.append(np.log(exposure))
        given = [part for part in parts if part is not None]
        return np.sum(given, axis=0) if given else None

    def read(self, data: Any, offset: Any, trials: Any) -> NewRows:
        """An `offset` replaces the offset and the exposure that were given beside the formula."""
        if names := self.formula.context_bound:
            checks.warn(
                f"{_frames.listed(names)} is computed from all the rows of a frame, so it means "
                "something else for new rows. Use center() or scale(), or make it a column first."
            )
        labels = _frames.column_names(data, "X_new")
        sources = {
            name: x for name, x in self.sources.items() if name != "trials" and offset is None
        }
        if None in sources.values():
            raise ValueError(
                "This model has an offset or exposure, so the new rows need an offset."
            )
        if trials is None and self.sources.get("trials") in labels:
            sources["trials"] = self.sources["trials"]
        names = self.formula.term_columns
        counted = self.formula.trial_columns if trials is None else set()
        counted = counted if counted <= set(labels) else set()
        frame = _frames.select(data, [*names, *counted, *filter(None, sources.values())], "X_new")
        _frames.refuse_missing(frame, "X_new")
        frame = _frames.typed(frame)
        values = {"offset": offset, "trials": trials} | {k: frame[x] for k, x in sources.items()}
        table, own_offset = self.formula.covariates(frame, "X_new")
        return NewRows(
            table,
            self.formula.factors(frame, "X_new"),
            self.add_offsets(own_offset, values, len(frame)),
            self.formula.trials(frame) if counted else values["trials"],
        )
