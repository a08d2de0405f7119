"""A jaxpr's operations, one at a time."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, Var, jaxpr_as_fun

from ..._support.arrays import Array
from ...targets._fingerprint import is_literal
from ...targets._tracing import jaxpr_like

_NAMES = """abs add add_any and atan atan2 atanh ceil clamp convert_element_type cos cosh digamma
div eq erf erf_inv erfc exp exp2 expm1 floor ge gt integer_pow is_finite le lgamma log log1p
logistic lt max min mul ne neg not or pow rem round rsqrt select_n shift_left shift_right_logical
sign sin sinh sqrt square sub tan tanh xor"""
ELEMENTWISE = frozenset(_NAMES.split())
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}  # and the parameter that holds the body


@functools.cache
def _any_jaxpr() -> Any:
    return jax.make_jaxpr(lambda: None)().jaxpr


def bind(equation: Any, arrays: Sequence[Array]) -> list[Array]:
    """Apply an operation of any kind to other arrays of the same shapes."""
    inputs = [Var(x.aval) for x in equation.invars]
    outputs = [Var(x.aval) for x in equation.outvars]
    alone = equation.replace(invars=inputs, outvars=outputs)
    jaxpr = jaxpr_like(_any_jaxpr(), inputs, outputs, [alone])
    return jaxpr_as_fun(ClosedJaxpr(jaxpr, []))(*arrays)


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
    """The steps, with calls written out, and the outputs. Values are numbered as they arise."""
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
