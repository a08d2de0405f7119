"""A table of posterior summaries that prints well, without needing pandas."""

import html
import math
from collections.abc import Iterator, Mapping

import jax
import numpy as np

from .. import diagnostics
from .._support.arrays import PyTree

_MAX_ROWS = 120


class Summary(Mapping[str, np.ndarray]):
    """A mapping from each column's name to its values, in the order of `names`.

    `pandas.DataFrame(dict(summary), index=summary.names)` makes a frame of it.
    """

    def __init__(self, names: list[str], columns: dict[str, np.ndarray], footer: str) -> None:
        self.names, self._columns, self._footer = names, columns, footer

    def __getitem__(self, column: str) -> np.ndarray:
        return self._columns[column]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def _cells(self) -> list[list[str]]:
        rows = [["", *self]]
        for index, name in enumerate(self.names):
            if index < _MAX_ROWS - 10 or index >= len(self.names) - 10:
                sd = self["sd"][index]
                rows.append([name, *(_format(c, self[c][index], sd) for c in self)])
            elif index == _MAX_ROWS - 10:
                rows.append([f"… {len(self.names) - _MAX_ROWS} more", *[""] * len(self)])
        return rows

    def __repr__(self) -> str:
        rows = self._cells()
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = (
            "  ".join([name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in rows
        )
        return "\n".join([*lines, "", self._footer])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def _format(column: str, value: float, sd: float) -> str:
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


def summarize(
    draws: PyTree, names: list[str], prob: float, superchains: np.ndarray | None, footer: str
) -> Summary:
    leaves = jax.tree.leaves(draws)
    tables = [x.reshape(*x.shape[:2], math.prod(x.shape[2:])) for x in leaves]
    table = np.concatenate(tables, axis=2, dtype=np.float64)
    tails = ((1 - prob) / 2, (1 + prob) / 2)
    columns = {"mean": table.mean((0, 1)), "sd": table.std((0, 1), ddof=1)}
    columns |= {f"{100 * tail:g}%": np.quantile(table, tail, axis=(0, 1)) for tail in tails}
    columns |= {f"mcse_{moment}": diagnostics.mcse(table, moment) for moment in ("mean", "sd")}
    columns |= {f"ess_{part}": diagnostics.ess(table, part) for part in ("bulk", "tail")}
    columns["r_hat"] = diagnostics.rhat(table)
    if superchains is not None:
        columns["nested_r_hat"] = diagnostics.nested_rhat(table, superchains)
    return Summary(names, columns, footer)
