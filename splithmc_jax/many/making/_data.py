"""The data sets, from stacked arrays, a list, a dict of frames or a `groupby`."""

import collections
import contextlib
import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._support.arrays import PyTree, is_traced, leaf_names

_FORMS = "arrays with a leading axis of sets, a list of sets, or a pandas or polars groupby"


class Stack(NamedTuple):
    """Sets of the same shapes."""

    indexes: list[int]
    arrays: PyTree  # with a leading axis of sets; None unless every leaf is numeric


class DataSets(NamedTuple):
    labels: Sequence[Any]
    get: Callable[[int], Any]
    stacks: list[Stack]
    empty: list[int]  # the sets that have no rows, and are in no stack
    is_stacked: bool = False

    def has_nan(self, index: int) -> bool:
        arrays = (x for x in jax.tree.leaves(self.get(index)) if _is_numeric(x))
        return not all(np.isfinite(x).all() for x in arrays)


def _is_frame(value: Any) -> bool:
    return hasattr(value, "columns") and hasattr(value, "shape")


def _is_numeric(leaf: Any) -> bool:
    is_array = isinstance(leaf, np.ndarray | np.generic | jax.Array)
    is_plain = is_array and not isinstance(leaf, np.ma.MaskedArray)
    return isinstance(leaf, numbers.Real) or (is_plain and leaf.dtype.kind in "biuf")


def _groups(data: Any) -> Iterator[tuple[Any, Any]]:
    """The (key, frame) pairs of a `groupby`, sorted where polars would give a random order."""
    groups = [(key[0] if isinstance(key, tuple) and len(key) == 1 else key, x) for key, x in data]
    if not getattr(data, "maintain_order", True):
        groups.sort(key=lambda group: repr(group[0]))
        with contextlib.suppress(TypeError):  # a null key cannot be compared with the others
            groups = sorted(groups, key=lambda group: group[0])
    return ((key.item() if isinstance(key, np.number) else key, x) for key, x in groups)


def _from_stacked(data: PyTree) -> DataSets:
    leaves, structure = jax.tree.flatten(data)
    lengths: set[Any] = {x.shape[:1] if hasattr(x, "shape") else () for x in leaves}
    if len(lengths) != 1 or () in lengths or any(map(_is_frame, leaves)):
        kinds = (getattr(x, "shape", type(x).__name__) for x in leaves)
        found = ", ".join(
            f"{name}: {kind}" for name, kind in zip(leaf_names(data), kinds, strict=True)
        )
        raise ValueError(
            f"data must be {_FORMS}, but it holds {found[:300] or 'nothing'}. Put what all sets "
            "share inside make_target."
        )
    indexes, arrays = list(range(lengths.pop()[0])), [np.asanyarray(x) for x in leaves]

    def get(index: int) -> PyTree:
        pairs = zip(leaves, arrays, strict=True)
        own = (jax.device_put(x[index]) if isinstance(y, jax.Array) else x[index] for y, x in pairs)
        return jax.tree.unflatten(structure, own)

    whole = jax.tree.unflatten(structure, arrays) if all(map(_is_numeric, arrays)) else None
    if not any(x.size for x in arrays):
        return DataSets(range(len(indexes)), get, [], indexes)
    return DataSets(range(len(indexes)), get, [Stack(indexes, whole)], [], is_stacked=True)


def _without_rows(sets: list[Any]) -> set[int]:
    """The indexes of the sets that have no rows.

    A set's rows are taken to be in the array or frame whose total size over all sets is largest.
    """
    sizes = [{k: np.size(x) for k, x in enumerate(jax.tree.leaves(y)) if np.ndim(x)} for y in sets]
    totals: collections.Counter[int] = collections.Counter()
    for own in sizes:
        totals.update(own)
    main = max(totals, key=totals.__getitem__, default=-1)
    return {i for i, own in enumerate(sizes) if own.get(main) == 0 or not jax.tree.leaves(sets[i])}


def _from_list(labels: Sequence[Any], sets: list[Any]) -> DataSets:
    alike, empty = collections.defaultdict(list), _without_rows(sets)
    for index in (index for index in range(len(sets)) if index not in empty):
        leaves, structure = jax.tree.flatten(sets[index])
        is_numeric = all(map(_is_numeric, leaves))
        types = [(np.shape(x), np.result_type(x)) for x in leaves] if is_numeric else ()
        alike[(structure, *types) if is_numeric else None].append(index)

    def stacked(indexes: list[int]) -> PyTree:
        return jax.tree.map(lambda *x: np.stack(x), *(sets[index] for index in indexes))

    stacks = [Stack(indexes, kind and stacked(indexes)) for kind, indexes in alike.items()]
    return DataSets(labels, sets.__getitem__, stacks, sorted(empty))


def read_sets(data: Any) -> DataSets:
    if is_traced([*data.values()] if isinstance(data, dict) else data):  # keys may be unsortable
        raise TypeError("sample_many runs on the host. Inside jit or vmap, use adapt.")
    if isinstance(data, dict) and data and all(map(_is_frame, data.values())):
        sets = _from_list(list(data), list(data.values()))
    elif type(data).__name__.endswith("GroupBy") or hasattr(data, "maintain_order"):
        groups = list(_groups(data))
        sets = _from_list([key for key, _ in groups], [frame for _, frame in groups])
    elif isinstance(data, list):
        sets = _from_list(range(len(data)), data)
    elif _is_frame(data):
        raise TypeError(f"data must be {_FORMS}. Pass the frame's groups: frame.groupby(column).")
    else:
        sets = _from_stacked(data)
    if not len(sets.labels):
        raise ValueError("data holds no sets.")
    return sets
