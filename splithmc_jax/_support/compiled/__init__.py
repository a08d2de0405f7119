"""Compile functions once for each shape, at a fitting optimisation level, and ahead of use."""

from ._gpu import gpu_options
from ._levels import is_outermost_on_cpu
from ._precision import pinned_precision, precise_products, product_precision
from ._programs import bound_eager_programs, compiled, forget_programs
from ._threads import current_settings
from ._work import work

__all__ = [
    "bound_eager_programs",
    "compiled",
    "current_settings",
    "forget_programs",
    "gpu_options",
    "is_outermost_on_cpu",
    "pinned_precision",
    "precise_products",
    "product_precision",
    "work",
]
