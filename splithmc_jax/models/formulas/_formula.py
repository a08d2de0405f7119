"""A whole formula. It learns from the fitted rows, and then reads new rows in the same way."""

import collections
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._support.extras import require
from ..inputs import _frames
from ..inputs._factors import GroupFactor
from ..inputs._outcomes import read_option
from ..inputs._tables import Table
from ._design import Design
from ._expressions import Expression
from ._groups import GroupTerms
from ._outcome import Outcome
from ._syntax import parse
from ._terms import Bar, RightSide, Term
from ._variables import Variable

_OWN_SCALE = (
    "It computes {} from its own rows, so its coefficients are not in the units of other sets. "
    "Make that a column of the whole frame first."
)
_OWN_BASELINE = (
    "Its baseline is {} for the levels of NAME, unlike that of other sets, so its coefficients "
    "mean something else."
)


class Encoded(NamedTuple):
    table: Table
    factors: list[GroupFactor]
    offset: np.ndarray | None


class Formula:
    """A parsed formula. `data` says which names are columns, and `scope` holds the caller's."""

    def __init__(self, text: str, data: Any, scope: Mapping[str, Any]) -> None:
        require("formulaic", "formula", "models.formula")
        left, right = parse(text)
        expansion, labels = RightSide(text, right), _frames.column_names(data, "data")
        bind = functools.partial(Expression, text=text, data=data, labels=labels, scope=scope)
        self.text, self.outcome, whole = text, Outcome(left, bind), expansion.whole
        self.terms, self.has_intercept = tuple(whole.terms.values()), whole.intercept is not False

        varying = [term for bar in whole.bars for term in bar.terms]
        keys = dict.fromkeys(key for term in (*self.terms, *varying) for key in term)
        self.variables = {key: Variable(bind(expansion.variables[key])) for key in keys}
        _tell_apart(list(self.variables.values()))
        self._offsets = [bind(expansion.variables[key]) for key in whole.offsets]
        bars: dict[Term, list[Bar]] = collections.defaultdict(list)
        for bar in whole.bars:
            bars[bar.groups].append(bar)
        self.groupings = [
            GroupTerms([bind(expansion.variables[key]) for key in groups], own)
            for groups, own in bars.items()
        ]
        # A term that is taken away must still be spelt right.
        unused = (node for key, node in expansion.variables.items() if key not in keys)
        if named := [x for node in unused for x in bind(node).columns()]:
            _frames.select(data[:1], named)

    @property
    def expressions(self) -> list[Expression]:
        """The expressions on the right side: variables, offsets and grouping factors."""
        groups = [part for grouping in self.groupings for part in grouping.parts]
        return [*(x.expression for x in self.variables.values()), *self._offsets, *groups]

    def meanings(self) -> dict[str, str]:
        """The scales and baselines that the data decided, for `Problem.meanings`. Needs `fit`."""
        expressions = *self.expressions, self.outcome.expression
        found = {_OWN_SCALE.format(x.name): x.learnt() for x in expressions}
        for key, variable in self.variables.items():
            if variable.levels is not None and not self._design.has_every_level(key):
                found[_OWN_BASELINE.replace("NAME", variable.name)] = variable.baseline()
        return {message: meaning for message, meaning in found.items() if meaning}

    def fit(self, frame: Any) -> tuple[Encoded, dict[str, np.ndarray]]:
        """Learn from the fitted rows. Return them encoded, and each variable's values."""
        values = {key: variable.fit(frame) for key, variable in self.variables.items()}
        self._design = Design(self.terms, self.has_intercept, self.variables, len(frame))
        factors = [grouping.fit(frame, self.variables, values) for grouping in self.groupings]
        table = self._design.table(values, len(frame), "data")
        return Encoded(table, factors, self._offset(frame, is_fit=True)), values

    def read(self, frame: Any, name: str) -> Encoded:
        values = {key: variable.read(frame, name) for key, variable in self.variables.items()}
        factors = [grouping.read(frame, values, name) for grouping in self.groupings]
        table = self._design.table(values, len(frame), name)
        return Encoded(table, factors, self._offset(frame, is_fit=False))

    def _offset(self, frame: Any, is_fit: bool) -> np.ndarray | None:
        values = [(x.compute(frame, is_fit=is_fit), x.name) for x in self._offsets]
        parts = [read_option(value, name, len(frame)) for value, name in values]
        return np.sum(parts, axis=0) if parts else None


def _tell_apart(variables: list[Variable]) -> None:
    """Rename variables whose names clash: a column gets backquotes, others keep their brackets."""
    counts = collections.Counter(variable.name for variable in variables)
    for variable in (x for x in variables if counts[x.name] > 1):
        is_column = variable.expression.is_column
        variable.name = f"`{variable.name}`" if is_column else variable.expression.node.spell()
