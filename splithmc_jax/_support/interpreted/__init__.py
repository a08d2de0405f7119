"""Run a small traced function in NumPy, where compiling it would take longer than all its work."""

from ._interpreter import for_rows, run_once
from ._steps import CALLS, Step, flatten, is_literal

__all__ = ["CALLS", "Step", "flatten", "for_rows", "is_literal", "run_once"]
