"""How hard LLVM optimises a program on a CPU.

The sampler's loops run as fast at level 1 as at XLA's own, which is None here. At level 0 they
compile in half the time and run three times slower. That suits a program with little to do, and
"by work" chooses it for those. The choice never depends on a clock, since it moves the last digits.
"""

import functools
import math
from typing import Any, Literal

import jax
from jax.extend.backend import get_compile_options
from jax.extend.core import find_top_trace, jaxprs_in_params

Level = Literal[0, 1, "by work"] | None
LEVEL_OPTION = "xla_backend_optimization_level"

_LITTLE_WORK = 2**18  # additions, which take a few tenths of a millisecond at level 0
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


def _work(jaxpr: Any, is_in_loop: bool = False) -> float:
    """In one pass of its loop, if it has one. A loop within that may run for any time."""
    total = 0.0
    for equation in jaxpr.eqns:
        name, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
        if (is_loop := name in ("while", "scan")) and is_in_loop:
            return math.inf
        if inner and name not in _COSTS:
            total += sum(_work(part, is_in_loop or is_loop) for part in inner)
        else:
            arrays = equation.invars if name.startswith(("reduce", "dot")) else equation.outvars
            size = sum(math.prod(getattr(x.aval, "shape", ())) for x in arrays)
            total += _COSTS.get(name, _OTHER_COST) * size
    return total


def has_little_work(jaxpr: Any) -> bool:
    return _work(jaxpr) < _LITTLE_WORK


@functools.cache
def _has_levels() -> bool:
    """XLA's options come and go."""
    options = get_compile_options(1, 1).executable_build_options.debug_options
    return jax.default_backend() == "cpu" and hasattr(options, LEVEL_OPTION)


def may_choose_level() -> bool:
    """JAX takes options only outside all transformations."""
    is_outermost = type(find_top_trace(())).__name__ == "EvalTrace"
    is_off = jax.config.jax_disable_jit or jax.config.read("jax_disable_most_optimizations")
    return is_outermost and not is_off and _has_levels()
