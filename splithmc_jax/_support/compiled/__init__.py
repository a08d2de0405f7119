"""Compile functions: each shape once, no harder than pays, and ahead of need."""

from ._programs import bound_eager_programs, compiled
from ._threads import current_settings

__all__ = ["bound_eager_programs", "compiled", "current_settings"]
