"""Count the gradients in an integration step of another library's kernel, from its program."""

import collections
import math
from collections.abc import Iterator
from typing import Any

import jax
from jax.extend import source_info_util

from .._support.arrays import PyTree
from ..kernels import Kernel


def _backward(jaxpr: Any, loop: Any = None, is_backward: bool = False) -> Iterator[tuple[Any, Any]]:
    """Each operation of a backward pass, by its name and source, and the loop that it stands in."""
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        name, source = equation.primitive.name, equation.source_info
        is_own = is_backward or "transpose(" in str(source.name_stack)
        values = (x if isinstance(x, tuple) else [x] for x in equation.params.values())
        for inner in (x for own in values for x in own if hasattr(x, "eqns")):
            is_loop = name in ("while", "scan", "cond") and not is_own
            yield from _backward(inner, object() if is_loop else loop, is_own)
        if is_own:
            yield (name, source_info_util.summarize(source)), loop


def gradients_in_a_step(kernel: Kernel, position: PyTree) -> float:
    """How often the kernel's loop repeats the one gradient that its `init` takes, or NaN."""
    key = jax.random.key(0)
    first, state = jax.make_jaxpr(lambda x: kernel.init(x, key), return_shape=True)(position)
    once = collections.Counter(operation for operation, _ in _backward(first))
    found = [x for x in _backward(jax.make_jaxpr(kernel.step)(key, state)) if x[0] in once]
    counts = collections.Counter(operation for operation, _ in found)
    ratios = {count / once[operation] for operation, count in counts.items()}
    is_clear = len(ratios) == len({loop for _, loop in found}) == 1
    return ratios.pop() if is_clear else math.nan
