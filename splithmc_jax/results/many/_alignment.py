"""Line up the draws of all sets by label in one array, though their parameters may differ."""

import collections
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...targets._names import Names

# A merged axis may have `_MOST_SPARE` times the labels of the largest set, or `_MOST_LABELS` if
# that is more and the sets share labels.
_MOST_SPARE, _MOST_LABELS = 2, 256

Shapes = dict[str, tuple[int, ...]]  # of one draw, by the name of the leaf


class Form(NamedTuple):
    """The shapes and names of one set's draws."""

    shapes: Shapes
    names: Names

    def labels(self, leaf: str) -> list[Sequence[Any]]:
        """The labels along each axis of a leaf, or a range where an axis has none."""
        names, shape = self.names.fitting(self.shapes), self.shapes[leaf]
        axes = names.dims.get(leaf, [""] * len(shape))
        return [names.coords.get(a, range(n)) for a, n in zip(axes, shape, strict=True)]


class Alignment(NamedTuple):
    form: Form  # the merged form, with room for every set
    places: list[list[Any]]  # for each form, the index of each leaf within the merged one
    unaligned: list[str]  # the leaves whose labels had to be dropped


class _Axis:
    """One axis of a leaf, with the labels that all the sets have along it."""

    def __init__(self, name: str, lists: Sequence[Sequence[Any]]) -> None:
        self.longest = longest = max(lists, key=len)
        counts = collections.Counter(label for x in lists for label in x)
        self.labels = [*dict.fromkeys([*longest, *counts])]
        self.has_labels = not isinstance(longest, range) and all(len({*x}) == len(x) for x in lists)
        # An axis that is not shared has different levels in each set, such as a school's pupils.
        self.is_shared = name == "covariate" or max(counts.values(), default=0) > 1

    def merged(self, stored: int | None) -> Sequence[Any]:
        room = max(_MOST_SPARE * len(self.longest), _MOST_LABELS * self.is_shared)
        fits = len(self.labels) <= room if stored is None else len(self.labels) == stored
        return self.labels if self.has_labels and fits else range(len(self.longest))


def align(forms: list[Form], stored: Shapes | None = None) -> Alignment:
    """Merge the sets' forms into one, and find where each set's entries go in it.

    `stored` has the shapes of arrays that are lined up already, perhaps by another version's rule.
    """
    if len(forms) == 1:
        return Alignment(forms[0], [[(...,)] * len(forms[0].shapes)], [])
    first = forms[0].names.fitting(forms[0].shapes)
    shapes, unaligned = {}, []
    coords: dict[str, list[Any]] = {}
    places: list[list[Any]] = [[] for _ in forms]
    for leaf, shape in forms[0].shapes.items():
        own, dims = [form.labels(leaf) for form in forms], first.dims.get(leaf, [""] * len(shape))
        axes = [*map(_Axis, dims, zip(*own, strict=True))]
        whole = [*map(_Axis.merged, axes, stored[leaf] if stored else [None] * len(axes))]
        shapes[leaf] = tuple(map(len, whole))
        for name, axis, labels in zip(dims, axes, whole, strict=True):
            if isinstance(labels, list):
                coords[name] = labels
            elif axis.has_labels and axis.is_shared:
                unaligned.append(leaf)
        for found, lists in zip(places, own, strict=True):
            found.append((..., *np.ix_(*map(_places, lists, whole))))
    classes = [form.names.classes for form in forms]
    is_shared = all(x == classes[0] for x in classes)
    names = Names(first.dims, coords, classes[0] if is_shared else None)
    return Alignment(Form(shapes, names), places, [*dict.fromkeys(unaligned)])


def _places(labels: Sequence[Any], among: Sequence[Any]) -> np.ndarray:
    if isinstance(among, range):
        return np.arange(len(labels))
    numbers = {label: number for number, label in enumerate(among)}
    return np.array([numbers[label] for label in labels], int)
