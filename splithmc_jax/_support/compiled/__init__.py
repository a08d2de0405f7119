"""Compile functions: each shape once, no harder than pays, and ahead of need."""

from ._programs import bound_eager_programs, compiled
from ._threads import current_settings
from ._work import work_of

__all__ = ["bound_eager_programs", "compiled", "current_settings", "work_of"]
