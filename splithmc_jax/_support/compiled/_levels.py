"""How hard LLVM optimises a program on a CPU.

The sampler's loops run as fast at level 1 as at XLA's default level, which is None here. At level 0
they compile in half the time and run three times slower. That suits a program with little to do,
and "by work" chooses level 0 for those. The level changes the last digits of results, so the choice
never depends on a timing.
"""

import functools
from typing import Any, Literal

import jax
from jax.extend.backend import get_compile_options
from jax.extend.core import find_top_trace

from ._work import work

Level = Literal[0, 1, "by work"] | None
LEVEL_OPTION = "xla_backend_optimization_level"

_LITTLE_WORK = 2**18  # additions, which take a few tenths of a millisecond at level 0


def has_little_work(jaxpr: Any) -> bool:
    return work(jaxpr) < _LITTLE_WORK


@functools.cache
def _has_levels() -> bool:
    """Whether this version of XLA has the option for the optimisation level."""
    return hasattr(get_compile_options(1, 1).executable_build_options.debug_options, LEVEL_OPTION)


def is_outermost() -> bool:
    """Whether no JAX transformation is active and `jit` is on. Only then can options be passed."""
    return type(find_top_trace(())).__name__ == "EvalTrace" and not jax.config.jax_disable_jit


def is_outermost_on_cpu() -> bool:
    return is_outermost() and jax.default_backend() == "cpu"


def may_choose_level() -> bool:
    is_off = jax.config.read("jax_disable_most_optimizations")
    return not is_off and is_outermost_on_cpu() and _has_levels()
