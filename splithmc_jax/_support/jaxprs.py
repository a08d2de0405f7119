"""A jaxpr as a plain list of steps."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jax.extend.core import Literal

# For each primitive that calls a function, the parameter that holds the function's body.
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


def is_literal(atom: Any) -> bool:
    return isinstance(atom, Literal)


class Step(NamedTuple):
    equation: Any
    inputs: list[Any]  # literals, or the indexes that `flatten` gave to earlier values

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """The shapes of the step's inputs, followed by those of its outputs."""
        return [x.aval.shape for x in (*self.equation.invars, *self.equation.outvars)]


def flatten(
    jaxpr: Any, keep_whole: Callable[[Any], bool] = lambda equation: False
) -> tuple[list[Step], list[Any]]:
    """The jaxpr's steps, with calls inlined, and its outputs.

    Values are numbered in order of definition, starting with the jaxpr's inputs. A call is not
    inlined if it has constants of its own, or if `keep_whole` is true of it.
    """
    steps: list[Step] = []
    counter = itertools.count(len(jaxpr.invars))

    def visit(jaxpr: Any, inputs: Sequence[Any]) -> list[Any]:
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        for equation in jaxpr.eqns:
            own = [x if is_literal(x) else known[x] for x in equation.invars]
            body = equation.params.get(CALLS.get(equation.primitive.name))
            if body is None or body.consts or keep_whole(equation):
                steps.append(Step(equation, own))
                results = [next(counter) for _ in equation.outvars]
            else:
                results = visit(body.jaxpr, own)
            known.update(zip(equation.outvars, results, strict=True))
        return [x if is_literal(x) else known[x] for x in jaxpr.outvars]

    return steps, visit(jaxpr, range(len(jaxpr.invars)))
