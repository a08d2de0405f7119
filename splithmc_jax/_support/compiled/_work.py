"""Estimate the work of a traced function, in units of one addition."""

import math
from typing import Any

from jax.extend.core import jaxprs_in_params

_FREE = "broadcast_in_dim dynamic_update_slice optimization_barrier reshape squeeze stop_gradient"
_PLAIN = """abs add add_any and concatenate convert_element_type copy div dot_general dynamic_slice
    eq gather ge gt integer_pow iota is_finite le lt max min mul ne neg not or pad reduce_and
    reduce_max reduce_min reduce_or reduce_sum rev scatter-add select_n sign slice split sqrt square
    stack sub transpose unstack"""
_ELEMENTARY = "exp expm1 log log1p logistic pow rsqrt tanh"
_COSTS = {
    x: cost for cost, kind in ((0, _FREE), (1, _PLAIN), (8, _ELEMENTARY)) for x in kind.split()
}
_OTHER_COST = 200  # such as lgamma, or a Cholesky factor
_PRODUCTS_AT_ONCE = 4


def work(jaxpr: Any) -> float:
    """The estimated work of a jaxpr.

    A `while` loop, a callback or a foreign call may run for any time, so its work is infinite.
    """
    total = 0.0
    for equation in jaxpr.eqns:
        name, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
        if name == "while" or name.endswith(("callback", "ffi_call")):
            return math.inf
        if inner and name not in _COSTS:
            total += equation.params.get("length", 1) * sum(map(work, inner))
        else:
            total += _COSTS.get(name, _OTHER_COST) * _size(equation)
    return total


def _size(equation: Any) -> float:
    name = equation.primitive.name
    arrays = equation.invars if name.startswith(("reduce", "dot")) else equation.outvars
    size = sum(math.prod(getattr(x.aval, "shape", ())) for x in arrays)
    if name != "dot_general":
        return size
    summed = (arrays[0].aval.shape[axis] for axis in equation.params["dimension_numbers"][0][0])
    return max(size, math.prod(summed) * equation.outvars[0].aval.size / _PRODUCTS_AT_ONCE)
