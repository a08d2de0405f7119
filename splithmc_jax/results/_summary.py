"""A table of posterior summaries that prints well, without needing pandas."""

import collections
import html
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._support.arrays import PyTree
from .._support.extras import require
from ..targets._names import Names
from ._complex import real_parts
from ._figures import Figures

_MAX_ROWS = 60  # a longer table prints only its main rows and its worst
_NUM_MAIN, _NUM_WORST = 30, 5
_MAX_LISTED = 6  # variables, in the note of what is left out
_NAME = '<th colspan="{}" style="text-align: left">{}</th>'


class Summary(Mapping[str, np.ndarray]):
    """A table with a row for each parameter. It maps each column's name to its values.

    With over 60 parameters it prints the main ones and the worst of the rest, and says what it
    left out. The columns and `to_frame` always hold them all. A complex variable `z` has rows for
    `z.real` and for `z.imag`.

    Attributes:
        names: The parameters, such as `coef[age]`, in the order of each column's values.
    """

    def __init__(
        self, draws: PyTree, names: Names, prob: float, superchains: np.ndarray | None, footer: str
    ) -> None:
        draws, names = real_parts(draws, names)
        self._figures, self._footer = Figures(draws, names, prob, superchains), footer
        self.names = self._figures.names
        variables, rows = self._figures.variables, np.arange(len(self.names))
        is_effect = np.isin(variables, [x for x in set(variables) if names.is_effects(x)])
        if len(rows) <= _MAX_ROWS:
            self._main, self._worst = np.argsort(is_effect, stable=True), rows[:0]
        else:
            self._main = _main_rows(variables, rows[~is_effect])
            rest = np.setdiff1d(rows, self._main)
            self._worst = self._figures.worst(rest, _NUM_WORST)
        self._figures.of(self._main)

    def __getitem__(self, column: str) -> np.ndarray:
        if column not in self:
            raise KeyError(column)
        return self._figures.of(np.arange(len(self.names)))[column]

    def __contains__(self, column: object) -> bool:
        return column in self._figures.columns

    def __iter__(self) -> Iterator[str]:
        return iter(self._figures.columns)

    def __len__(self) -> int:
        return len(self._figures.columns)

    def to_frame(self) -> Any:
        """The whole table as a pandas `DataFrame`, indexed by the parameters' names."""
        return require("pandas", "pandas", "to_frame").DataFrame(dict(self), index=self.names)

    def _cells(self, rows: np.ndarray) -> list[list[str]]:
        figures = self._figures.of(rows)
        return cells([self.names[row] for row in rows], figures)

    def _heading(self) -> str:
        return f"The worst of the other {len(self.names) - len(self._main):,}, by R-hat and ESS:"

    def _notes(self) -> list[str]:
        hidden = np.delete(self._figures.variables, np.r_[self._main, self._worst])
        if not len(hidden):
            return self._footer.splitlines()
        counts = collections.Counter(hidden.tolist()).most_common()
        parts = [f"{count:,} of {name}" for name, count in counts[:_MAX_LISTED]]
        if others := sum(count for _, count in counts[_MAX_LISTED:]):
            parts.append(f"{others:,} of other variables")
        note = f"Left out: {', '.join(parts)}. to_frame() has all {len(self.names):,} parameters."
        return [note, *self._footer.splitlines()]

    def __repr__(self) -> str:
        rows = [["", *self], *self._cells(self._main), *self._cells(self._worst)]
        lines = aligned(rows)
        if len(self._worst):
            lines.insert(-len(self._worst), self._heading())
        return "\n".join([*lines, "", *self._notes()])

    def _repr_html_(self) -> str:
        def row(cells: list[str], tag: str = "td") -> str:
            name, *rest = map(html.escape, cells)
            return f"<tr>{_NAME.format(1, name)}{''.join(f'<{tag}>{x}</{tag}>' for x in rest)}</tr>"

        body = [row(cells) for cells in self._cells(self._main)]
        if len(self._worst):
            body.append(f"<tr>{_NAME.format(len(self) + 1, f'<em>{self._heading()}</em>')}</tr>")
            body += [row(cells) for cells in self._cells(self._worst)]
        head, notes = row(["", *self], "th"), "<br>".join(map(html.escape, self._notes()))
        return f"<table><thead>{head}</thead><tbody>{''.join(body)}</tbody></table><p>{notes}</p>"


def cells(names: list[str], figures: Mapping[str, np.ndarray]) -> list[list[str]]:
    return [
        [name, *(_format(column, x[i], figures["sd"][i]) for column, x in figures.items())]
        for i, name in enumerate(names)
    ]


def aligned(rows: list[list[str]]) -> list[str]:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join([name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in rows]


def _main_rows(variables: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Choose which of `rows` to print.

    The variables share the room equally, so a small one is shown whole and a large one is cut.
    """
    taken: collections.Counter[str] = collections.Counter()
    places = []
    for variable in variables[rows].tolist():
        places.append(taken[variable])
        taken[variable] += 1
    return np.sort(rows[np.argsort(places, stable=True)[:_NUM_MAIN]])


def _format(column: str, value: float, sd: float) -> str:
    if math.isnan(value) and sd == 0:  # a constant has no diagnostics
        return "–"
    if column.startswith("ess"):
        return f"{value:.0f}"
    if column.endswith("r_hat"):
        return f"{value:.3f}"
    if column.startswith("mcse"):
        return f"{value:.2g}"
    if not (0 < sd < math.inf and math.isfinite(value)):
        return f"{value:.4g}"
    decimals = 2 - math.floor(math.log10(sd))  # three significant figures of the sd
    if -3 <= decimals <= 6:
        return f"{value:.{max(decimals, 0)}f}"
    return f"{value:.{max(math.floor(math.log10(abs(value) or sd)) + decimals, 1)}e}"
