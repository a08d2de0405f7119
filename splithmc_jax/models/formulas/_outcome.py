"""The left side of a formula."""

import collections
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ._expressions import Expression
from ._functions import OPERATORS, PROPORTIONS, Categories, Counted
from ._syntax import Node
from ._variables import per_row


def _addends(node: Node, sign: int = 1) -> Iterator[tuple[int, Node]]:
    node = node.bare()
    if node.kind == "call" and node.label == "I" and len(node.parts) == 1:
        yield from _addends(node.parts[0], sign)
    elif node.kind == "chain" and node.label[0] in "+-":
        for own, part in zip(("+", *node.label), node.parts, strict=True):
            yield from _addends(part, sign if own == "+" else -sign)
    elif node.kind == "prefix" and node.label == "-":
        yield from _addends(node.parts[0], -sign)
    else:
        yield sign, node


class Outcome:
    """A formula's outcome: an expression, `y[level]`, or successes with failures or trials."""

    def __init__(self, node: Node, bind: Callable[[Node], Expression]) -> None:
        node, self._event = node.bare(), None
        if node.kind == "level":
            node, level = node.parts
            self._event = level.label[1] if level.kind == "value" else level.spell()
        self.expression = bind(node)
        is_counted = node.kind == "call" and node.label in ("cbind", *PROPORTIONS)
        parts = sorted(node.parts, key=lambda x: x.kind == "keyword" and x.label != "successes")
        self._counts = [x.parts[0] if x.kind == "keyword" else x for x in parts] * is_counted
        name = self._counts[0].spell(brackets=False) if self._counts else self.expression.name
        self.name = "y" if "/" in name else name  # ArviZ allows no slash in a name
        self._trials: list[tuple[int, Node]] | None = None

    def fit(self, frame: Any) -> Any:
        """The outcome of each fitted row, or a `Counted` of successes and trials."""
        value = self.expression.compute(frame, is_fit=True)
        if isinstance(value, Counted):
            self._trials = self._find_trials() if self._counts else None
            return value._replace(successes=per_row(value.successes, self.name, len(frame)))
        values = per_row(value, self.expression.name, len(frame))
        if isinstance(value, Categories) and value.levels is not None:
            return _with_levels(values, list(value.levels))
        if self._event is None:
            return values
        if not np.any(flags := OPERATORS["=="](values, self._event)):
            raise ValueError(f"No row has {self.name} = {self._event!r}.")
        return flags

    def _find_trials(self) -> list[tuple[int, Node]]:
        """The (multiplier, node) pairs whose sum is the trials.

        In `cbind(hits, size - hits)` the hits cancel, so new rows need only `size`.
        """
        if self.expression.node.label != "cbind":
            return [(1, self._counts[1])]
        times, nodes = collections.Counter[str](), {}
        for sign, node in (addend for part in self._counts for addend in _addends(part)):
            times[node.spell()] += sign
            nodes[node.spell()] = node
        return [(count, nodes[name]) for name, count in times.items() if count]

    @property
    def trial_columns(self) -> list[str] | None:
        """The columns that give the trials of new rows, or None if the outcome has no trials."""
        if self._trials is None:
            return None
        return [name for _, node in self._trials for name in self.expression.columns(node)]

    def trials(self, frame: Any) -> Any:
        parts = (times * self.expression.compute(frame, node) for times, node in self._trials or ())
        return functools.reduce(OPERATORS["+"], parts, 0)


def _with_levels(values: Any, levels: list[Any]) -> Any:
    import pandas

    for label in set(pandas.unique(values)) - set(levels):
        raise ValueError(f"The outcome has {label!r}, which is not among its levels {levels}.")
    return pandas.Series(pandas.Categorical(np.asarray(values), levels, ordered=True))
