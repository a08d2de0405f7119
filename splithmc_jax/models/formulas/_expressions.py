"""Compute an expression from the rows of a frame, with what it learnt from the fitted ones."""

import copy
import difflib
import functools
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..inputs import _frames
from . import _foreign, _functions
from ._functions import OPERATORS, PREFIXES, RESERVED, STATEFUL, USUAL, State
from ._syntax import Node, refuse

_ABSENT = object()
_MODULES = {"np": np, "pi": np.pi}
_DECIMAL = re.compile(r"-?\d+\.\d*(e[-+]\d+)?")


def _look_up(name: str, scope: Mapping[str, Any]) -> Any:
    head, *attributes = name.split(".")
    found = scope.get(head, _MODULES.get(head, _ABSENT))
    found = np if head == "np" and not callable(found) else found
    return functools.reduce(lambda x, name: getattr(x, name, _ABSENT), attributes, found)


def _method(name: str, column: Any, *arguments: Any, **keywords: Any) -> Any:
    return functools.reduce(getattr, name.split("."), column)(*arguments, **keywords)


class Expression:
    """One expression of a formula, such as `log(x)`, bound to its columns and functions.

    A name is a column if the fitted frame has one, and otherwise a variable of the caller's. That
    is settled once, so a variable of the caller's never stands in for a column later. A part that
    is not a value for each row, such as `mean(x)`, is computed once, from the fitted rows.
    """

    def __init__(
        self, node: Node, text: str, data: Any, labels: dict[str, Any], scope: Mapping[str, Any]
    ) -> None:
        self.node, self.name = node, node.spell(brackets=False)
        self.depends_on_other_rows = False
        # These four dicts are keyed by a node's place in the text.
        self._columns: dict[int, str] = {}
        self._functions: dict[int, Callable[..., Any]] = {}
        self._constants: dict[int, Any] = {}
        self._states: dict[int, State] = {}
        for part in node.walk():
            if part.kind == "level":
                refuse(text, part.place, "Only the outcome takes a level, as in y['dead'] ~ x.")
            if part.kind == "call":
                self._bind_function(part, text, labels, scope)
            elif part.kind == "name":
                is_column = part is node or _frames.label_of(labels, part.label) is not None
                own = _ABSENT if is_column else self._own(part.label, scope)
                if own is _ABSENT or own is None or _has_length(own, len(data)):
                    self._columns[part.place] = part.label
                else:
                    is_mutable = isinstance(own, np.ndarray | list | dict)
                    self._constants[part.place] = copy.copy(own) if is_mutable else own

    @staticmethod
    def _own(name: str, scope: Mapping[str, Any]) -> Any:
        return RESERVED[name] if name in ("Treatment", "Sum") else _look_up(name, scope)

    def _bind_function(
        self, node: Node, text: str, labels: dict[str, Any], scope: Mapping[str, Any]
    ) -> None:
        name, own = node.label, _look_up(node.label, scope)
        head, _, method = name.partition(".")
        function = RESERVED.get(name, own if callable(own) else USUAL.get(name))
        if function is not None:
            self._functions[node.place] = function
        elif method and _frames.label_of(labels, head) is not None:
            self._functions[node.place] = functools.partial(_method, method)
            self._columns[node.place] = head
        else:
            near = difflib.get_close_matches(name, [*RESERVED, *USUAL], 1, 0.7)
            hint = f"Did you mean {near[0]}?" if near else "Define it where you call formula."
            refuse(text, node.place, f"The function {name!r} is unknown. {hint}")

    @property
    def is_column(self) -> bool:
        return self.node.kind == "name"

    def columns(self, node: Node | None = None) -> list[str]:
        """The columns that the expression reads or, given `node`, that it needs for new rows."""
        if node is None:
            return list(self._columns.values())
        if node.place in self._constants:
            return []
        own = [self._columns[node.place]] if node.place in self._columns else []
        return own + [name for part in node.parts for name in self.columns(part)]

    def learnt(self) -> str:
        """What the expression learnt from the fitted rows, such as a mean, as text to six digits.

        Most expressions learn nothing, and give "".
        """
        nodes = (x for x in self.node.walk() if any(y.place in self._columns for y in x.walk()))
        learnt = [self._constants[x.place] for x in nodes if x.place in self._constants]
        learnt += [*filter(None, self._states.values()), *[id(self)] * self.depends_on_other_rows]
        text = repr(learnt) if learnt else ""
        return _DECIMAL.sub(lambda x: f"{round(float(x[0]), 12) + 0:.6g}", text)

    def compute(self, frame: Any, node: Node | None = None, *, is_fit: bool = False) -> Any:
        """Evaluate the expression, or only its part `node`, on the rows of a frame."""
        try:
            with np.errstate(all="ignore"):  # what is not finite is refused later, with its row
                return self._value(node or self.node, frame, is_fit)
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"Cannot compute {self.name!r} in the formula. {error}") from error

    def _value(self, node: Node, frame: Any, is_fit: bool) -> Any:
        if node.place in self._constants:
            return self._constants[node.place]
        parts = [self._value(part, frame, is_fit) for part in node.parts]
        match node.kind:
            case "name":
                return frame[node.label]
            case "value":
                return node.label[1]
            case "list":
                value: Any = parts
            case "prefix":
                value = PREFIXES[node.label](*parts)
            case "chain":
                value = parts[0]
                for sign, part in zip(node.label, parts[1:], strict=True):
                    value = OPERATORS[sign](value, part)
            case "call":
                value = _as_column(self._call(node, parts, frame, is_fit), frame)
            case _:
                value = parts[0]
        if is_fit and not (self.columns(node) and _holds_rows(value, len(frame))):
            self._constants[node.place] = value
        return value

    def _call(self, node: Node, values: list[Any], frame: Any, is_fit: bool) -> Any:
        function, state = self._functions[node.place], self._states.setdefault(node.place, {})
        is_method = node.place in self._columns
        arguments: dict[Any, Any] = {0: frame[self._columns[node.place]]} if is_method else {}
        columns: list[Any] = [0] * is_method
        for part, value in zip(node.parts, values, strict=True):
            key = part.label if part.kind == "keyword" else len(arguments)
            arguments[key] = value
            columns += [key] * (bool(self.columns(part)) and _foreign.is_per_row(value, len(frame)))
        _functions.check_arguments(node.label, function, arguments)
        if any(function is own for own in STATEFUL):
            return _foreign.Call(function, arguments | {"_state": state}, columns)()
        call = _foreign.Call(function, arguments, columns)
        if not columns or _functions.is_own(function):
            return call()
        if _foreign.cuts_by_the_data(call):
            return _foreign.cut(call, state)
        value = call(floats=(floats := call.needs_floats()))
        if is_fit and _foreign.is_per_row(value, len(frame)):
            self.depends_on_other_rows |= call.depends_on_other_rows(value, floats)
        return value


def _has_length(value: Any, num_rows: int) -> bool:
    """Whether a caller's variable has a value for each row, which new rows would then lack."""
    is_array = hasattr(value, "__len__") and not isinstance(value, str | type)
    return is_array and np.size(value) == num_rows > 1


def _holds_rows(value: Any, num_rows: int) -> bool:
    if isinstance(value, tuple | list):
        return any(_holds_rows(part, num_rows) for part in value)
    return _foreign.is_per_row(value, num_rows)


def _as_column(value: Any, frame: Any) -> Any:
    """A function's per-row result without its index, so that rows are paired by position."""
    import pandas

    if not _foreign.is_per_row(value, len(frame)):
        return value
    if np.ndim(value) > 1:
        return np.asarray(value)
    is_pandas = hasattr(value, "array") or hasattr(value, "codes")
    return pandas.Series(getattr(value, "array", value) if is_pandas else np.asarray(value))
