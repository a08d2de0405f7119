"""Remember which model made a set of draws, so that another model can refuse them.

Draws are plain arrays, which hold no names. So the record is kept here, under the array that owns
their memory, and covers its slices too. It goes when that array does.
"""

import weakref
from typing import Any, NamedTuple

import numpy as np

from ..._support import checks


class Labels(NamedTuple):
    columns: tuple[str, ...] | None = None
    classes: tuple[Any, ...] | None = None


_origins: dict[int, Labels] = {}


def _owner(draws: Any) -> Any:
    array = draws.get("coef") if isinstance(draws, dict) else None
    while isinstance(array, np.ndarray) and isinstance(array.base, np.ndarray):
        array = array.base
    return array


def record_origin(draws: Any, labels: Labels) -> None:
    if isinstance(owner := _owner(draws), np.ndarray):
        _origins[id(owner)] = labels
        weakref.finalize(owner, _origins.pop, id(owner), None)


def check_origin(draws: Any, labels: Labels) -> None:
    origin = _origins.get(id(_owner(draws)), Labels())
    for what, theirs, ours in zip(Labels._fields, origin, labels, strict=True):
        if not (theirs and ours and len(theirs) == len(ours)) or tuple(theirs) == tuple(ours):
            continue
        message = (
            f"These draws are from a model with the {what} {list(theirs)}, but this model has "
            f"{list(ours)}. Use the model that made the draws."
        )
        if any(a != b and a in ours for a, b in zip(theirs, ours, strict=True)):
            raise ValueError(message)
        checks.warn(message)  # they may only have been renamed
