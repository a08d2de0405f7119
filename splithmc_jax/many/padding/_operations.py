"""A jaxpr's operations, one at a time."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Var, jaxpr_as_fun

from ..._support.arrays import Array
from ...targets._tracing import jaxpr_like

_NAMES = """abs add add_any and atan atan2 atanh ceil clamp convert_element_type cos cosh digamma
div eq erf erf_inv erfc exp exp2 expm1 floor ge gt integer_pow is_finite le lgamma log log1p
logistic lt max min mul ne neg not or pow rem round rsqrt select_n shift_left shift_right_logical
sign sin sinh sqrt square sub tan tanh xor"""
ELEMENTWISE = frozenset(_NAMES.split())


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
