"""Read the records, and format their figures."""

import json
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from benchmarks.harness import RESULTS

BLOCKS: dict[str, Callable[[], str]] = {}


def record(name: str) -> Any:
    return json.loads((RESULTS / f"{name}.json").read_text())


def results(name: str) -> Any:
    return record(name)["results"]


def markdown(rows: Iterable[list], num_labels: int = 1) -> str:
    """The first row is the header. Columns after the labels hold figures, and align right."""
    header, *body = rows
    lines = [header, ["---"] * num_labels + ["---:"] * (len(header) - num_labels), *body]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def block(text: Callable[[], str]) -> Callable[[], str]:
    """Register a function under its own name, to fill `<!-- report: name -->` in the docs."""
    BLOCKS[text.__name__] = text
    return text


def table(rows: Callable[[], Iterable[list]]) -> Callable[[], Iterable[list]]:
    BLOCKS[rows.__name__] = lambda: markdown(rows())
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
    return f"**{number(ours / theirs)}×**" if ours and theirs else "–"
