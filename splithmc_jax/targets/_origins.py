"""Remember which model made a set of draws, so that another model can refuse them.

Draws are plain arrays, which hold no names. So the record is kept here, under the array that owns
their memory, and covers its slices too. The record is dropped when that array is freed.
"""

import itertools
import weakref
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._support import checks


class Labels(NamedTuple):
    columns: tuple[str, ...] | None = None
    classes: tuple[Any, ...] | None = None


Groups = dict[str, tuple[Sequence[Any], Sequence[str]]]  # each factor's levels, and its terms

_origins: dict[int, tuple[Labels, Groups]] = {}


def _owners(draws: Any) -> Iterator[np.ndarray]:
    if not isinstance(draws, dict):
        return
    for array in jax.tree.leaves([draws.get("coef"), draws.get("effects")]):
        while isinstance(array, np.ndarray) and isinstance(array.base, np.ndarray):
            array = array.base
        if isinstance(array, np.ndarray):
            yield array


def record_origin(draws: Any, labels: Labels, groups: Groups) -> None:
    for owner in _owners(draws):
        _origins[id(owner)] = labels, groups
        weakref.finalize(owner, _origins.pop, id(owner), None)


def check_origin(draws: Any, labels: Labels, groups: Groups) -> None:
    known = (_origins[id(owner)] for owner in _owners(draws) if id(owner) in _origins)
    their_labels, their_groups = next(known, (Labels(), {}))
    for name in their_groups.keys() & groups.keys():
        for what, *pair in zip(("groups", "terms"), their_groups[name], groups[name], strict=True):
            _refuse_other(f"{what} of {name!r}", *pair)
    for what, theirs, ours in zip(Labels._fields, their_labels, labels, strict=True):
        if not (theirs and ours and len(theirs) == len(ours)) or tuple(theirs) == tuple(ours):
            continue
        message = (
            f"These draws are from a model with the {what} {list(theirs)}, but this model has "
            f"{list(ours)}. Use the model that made the draws."
        )
        if any(a != b and a in ours for a, b in zip(theirs, ours, strict=True)):
            raise ValueError(message)
        checks.warn(message)  # the columns or classes may only have been renamed


def _refuse_other(what: str, theirs: Sequence[Any], ours: Sequence[Any]) -> None:
    """Raise if two sequences of labels differ.

    Labels whose text is equal match, since a saved result holds some kinds of label as text.
    """
    for first, second in itertools.zip_longest(theirs, ours):
        if str(first) != str(second) and first != second:
            raise ValueError(
                f"These draws are from a model with other {what}: they have {first!r} where this "
                f"model has {second!r}. Build the model from the rows that made the draws."
            )
