"""Read the records, and format their figures."""

import json
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from benchmarks.harness import RESULTS

REGRESSIONS = ("statlog", "ctg", "chess", "simulated")
TABLES: dict[str, Callable[[], str]] = {}


def results(name: str) -> Any:
    return json.loads((RESULTS / f"{name}.json").read_text())["results"]


def table(rows: Callable[[], Iterable[list]]) -> Callable[[], Iterable[list]]:
    """Register a generator of rows, header first, under its own name."""

    def markdown() -> str:
        header, *body = rows()
        lines = [header, ["---", *["---:"] * (len(header) - 1)], *body]
        return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)

    TABLES[rows.__name__] = markdown
    return rows


def number(value: float) -> str:
    rounded = float(f"{value:.3g}" if abs(value) >= 10 else f"{value:.2g}")
    return f"{rounded:,.0f}" if abs(rounded) >= 10 else f"{rounded:#.2g}"


def spread(values: list[float], total: int = 0) -> str:
    """The median and the range, and how many runs count if some do not."""
    if not values:
        return "failed"
    text = number(np.median(values))
    text += f" ({number(min(values))}–{number(max(values))})" if len(values) > 1 else ""
    return text + (f" [{len(values)}/{total}]" if len(values) < total else "")


def ratio(ours: float, theirs: float) -> str:
    return f"**{number(ours / theirs)}×**" if theirs else "–"
