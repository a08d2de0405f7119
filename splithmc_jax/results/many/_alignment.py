"""Sets need not have the same parameters. Their draws are lined up by label in one array."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...targets._names import Names

_MOST_SPARE = 2  # labels in all, over those of the largest set. Beyond it they are each set's own.


class Form(NamedTuple):
    """Of one set's draws."""

    shapes: dict[str, tuple[int, ...]]  # of one draw, by the name of the leaf
    names: Names

    def labels(self, leaf: str) -> list[Sequence[Any]]:
        """Along each axis."""
        names, shape = self.names.fitting(self.shapes), self.shapes[leaf]
        axes = names.dims.get(leaf, [""] * len(shape))
        return [names.coords.get(a, range(n)) for a, n in zip(axes, shape, strict=True)]


def _merged(lists: list[Sequence[Any]]) -> Sequence[Any]:
    longest = max(lists, key=len)
    labels = [*dict.fromkeys(label for x in (longest, *lists) for label in x)]
    is_usable = len(set(longest)) == len(longest) and len(labels) <= _MOST_SPARE * len(longest)
    return labels if is_usable and not isinstance(longest, range) else range(len(longest))


def align(forms: list[Form]) -> tuple[Form, list[list[Any]]]:
    """A form with room for all these, and for each of them the index of each leaf within it."""
    if len(forms) == 1:
        return forms[0], [[(...,)] * len(forms[0].shapes)]
    first = forms[0].names.fitting(forms[0].shapes)
    shapes = {}
    coords: dict[str, list[Any]] = {}
    places: list[list[Any]] = [[] for _ in forms]
    for leaf in forms[0].shapes:
        own = [form.labels(leaf) for form in forms]
        whole = [_merged(list(lists)) for lists in zip(*own, strict=True)]
        shapes[leaf] = tuple(map(len, whole))
        pairs = zip(first.dims.get(leaf, ()), whole, strict=False)
        coords |= {axis: labels for axis, labels in pairs if isinstance(labels, list)}
        for found, lists in zip(places, own, strict=True):
            found.append((..., *np.ix_(*map(_places, lists, whole))))
    classes = [form.names.classes for form in forms]
    is_shared = all(x == classes[0] for x in classes)
    return Form(shapes, Names(first.dims, coords, classes[0] if is_shared else None)), places


def _places(labels: Sequence[Any], among: Sequence[Any]) -> np.ndarray:
    if isinstance(among, range):
        return np.arange(len(labels))
    numbers = {label: number for number, label in enumerate(among)}
    return np.array([numbers[label] for label in labels], int)
