"""Whether JAX's 32 bits may change what NumPy would compute from the sets, in 64."""

from collections.abc import Sequence

import numpy as np

from ..._support.arrays import default_float
from ..._support.jaxprs import flatten, is_literal
from ...targets._freezing import loses_precision
from ...targets._tracing import Traced

_NUM_CHECKED = 16  # about this many sets of a stack are checked singly, as well as all together
_PRODUCTS = (
    "mul",
    "square",
    "integer_pow",
    "pow",
    "dot_general",
    "reduce_prod",
    "cumprod",
    "shift_left",
)


def blurs(data: Sequence[np.ndarray]) -> bool:
    """Whether narrowing these arrays to 32 bits would lose the differences between their values."""
    some = (row for x in data for row in x[:: max(len(x) // _NUM_CHECKED, 1)])
    return default_float() != np.float64 and any(map(loses_precision, (*data, *some)))


def may_overflow(function: Traced) -> bool:
    """Whether the function multiplies 32-bit integers that depend on its arguments."""
    jaxpr = function.program.jaxpr
    is_own = [place >= len(function.constants) for place in range(len(jaxpr.invars))]
    for step in flatten(jaxpr)[0]:
        reads_own = any(not is_literal(x) and is_own[x] for x in step.inputs)
        types = [getattr(x.aval, "dtype", None) for x in step.equation.outvars]
        if reads_own and step.name in _PRODUCTS and types == [np.int32]:
            return True
        is_own += [reads_own] * len(types)
    return False
