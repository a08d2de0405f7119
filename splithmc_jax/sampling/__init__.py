"""Sampling with nothing to tune: warm-up, the driver, results, checkpoints and devices."""

from ._api import sample, warmup
from ._load import load
from ._result import Result

__all__ = ["Result", "load", "sample", "warmup"]
