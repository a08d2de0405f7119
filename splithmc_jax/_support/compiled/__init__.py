"""Compile functions once for each shape, with fitting options, and ahead of use."""

from ._bundles import Bundle
from ._options import on_accelerator, options_at
from ._precision import pinned_precision, precise_products, product_precision
from ._programs import accelerated, bound_eager_programs, compiled, forget_programs, portable
from ._threads import current_settings, in_threads
from ._work import work

__all__ = [
    "Bundle",
    "accelerated",
    "bound_eager_programs",
    "compiled",
    "current_settings",
    "forget_programs",
    "in_threads",
    "on_accelerator",
    "options_at",
    "pinned_precision",
    "portable",
    "precise_products",
    "product_precision",
    "work",
]
