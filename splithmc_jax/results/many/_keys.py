"""Find a set by its key, even a NaN, which is unequal to itself, or an unhashable nested key."""

import math
import numbers
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np


def plain(key: Any, none: Any = None) -> Any:
    """A comparable key: nested parts become tuples, and NaN, NaT and NA the one `math.nan`."""
    if isinstance(key, dict):
        key = tuple(key.values())
    if isinstance(key, tuple | list) or np.ndim(key):
        return tuple(plain(part, none) for part in key)
    if key is None:
        return none
    return math.nan if type(key).__name__ == "NAType" or key != key else key


class Keys:
    def __init__(self, labels: Sequence[Any]) -> None:
        self.keys = labels if isinstance(labels, range) else [*map(plain, labels)]
        self.hashable = [x if isinstance(x, Hashable) else plain(x) for x in labels]
        self.has_numbers = not isinstance(labels, range) and any(
            isinstance(x, numbers.Number) and x is not math.nan for x in self.keys
        )

    def find(self, key: Any) -> int | None:
        """The index of the set with this key, or None.

        polars tells a null from NaN. Where only one of the two is a key, either finds it.
        """
        if (own := plain(key)) in self.keys:
            return self.keys.index(own)
        keys, own = [plain(x, math.nan) for x in self.keys], plain(key, math.nan)
        return keys.index(own) if own in keys else None
