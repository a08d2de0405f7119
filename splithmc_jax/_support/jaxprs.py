"""A jaxpr as a plain list of steps."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jax.extend.core import Literal

CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}  # and the parameter that holds the body


def is_literal(atom: Any) -> bool:
    return isinstance(atom, Literal)


class Step(NamedTuple):
    equation: Any
    inputs: list[Any]  # literals, or the numbers of earlier values

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """Of its inputs, and then of its outputs."""
        return [x.aval.shape for x in (*self.equation.invars, *self.equation.outvars)]


def flatten(
    jaxpr: Any, keep_whole: Callable[[Any], bool] = lambda equation: False
) -> tuple[list[Step], list[Any]]:
    """The steps, with calls written out, and the outputs. Values are numbered as they arise.

    A call that has constants of its own stays whole.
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
