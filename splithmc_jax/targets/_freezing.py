"""Freeze the user's functions as they stand at the start of a call."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from .._support.arrays import PyTree, is_traced
from .._support.checks import warn
from .._support.functions import TRACING_ADVICE, UNTRACEABLE, Closure, as_pytree
from .._support.varying import axes_of
from ._tracing import Traced, trace


class Snapshotted:
    """A function that supplies its own `Traced` snapshot, in place of the one from `snapshot`."""

    name: str

    def snapshot_for(self, position: PyTree) -> Traced:
        raise NotImplementedError


def loses_precision(array: Any) -> bool:
    """Whether JAX's own dtype for this array would lose the differences between its values."""
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "iuf":
        return False
    if jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype:
        return False
    values = array[np.isfinite(array)]
    with np.errstate(over="ignore"):
        error = np.abs(values.astype(jax.dtypes.canonicalize_dtype(array.dtype)) - values)
    if array.dtype.kind != "f":
        return bool(error.any())
    return bool(error.any() and error.max() > 1e-3 * values.std() > 0)


def _versions(closure: Closure) -> Iterator[tuple[Callable[..., Any], bool]]:
    """Yield versions of the closure to try, each with whether its data have lost precision.

    Each version has more of its NumPy data converted to JAX arrays. NumPy keeps 64 bits, but only a
    JAX array has `.at` or can be indexed by a parameter.
    """

    def converted(wanted: list[bool]) -> Callable[..., Any]:
        pairs = [*zip(closure.data, wanted, strict=True)]
        return lambda *args: dataclasses.replace(
            closure, data=tuple(jax.numpy.asarray(x) if convert else x for x, convert in pairs)
        )(*args)

    yield closure, False
    is_numpy = [x is not None and not isinstance(x, jax.Array) for x in closure.data]
    if any(is_numpy):
        is_spoilt = [*map(loses_precision, closure.data)]
        yield converted([a and not b for a, b in zip(is_numpy, is_spoilt, strict=True)]), False
        if any(is_spoilt):
            yield converted(is_numpy), True


def _shape_of(leaf: Any) -> Any:
    if axes_of(leaf):
        return jax.typeof(leaf) if is_traced(leaf) else leaf
    dtype = leaf.dtype if hasattr(leaf, "dtype") else jax.numpy.result_type(leaf)
    return jax.ShapeDtypeStruct(np.shape(leaf), dtype)


def snapshot(function: Callable[..., Any], *args: PyTree, name: str = "target") -> Traced:
    """Trace a function of the user's, with its current data, for arguments shaped like `args`."""
    closure = as_pytree(function, name)
    args = jax.tree.map(_shape_of, args)
    if not isinstance(closure, Closure):
        return trace(closure, args, name)
    for version, is_spoilt in _versions(closure):
        try:
            traced = trace(version, args, closure.name)
        except Exception as error:
            failure = error
            continue
        if is_spoilt:
            warn(
                f"The {closure.name} needs its data as JAX arrays, but 32 bits cannot tell some of "
                "their values apart. Centre or recode large values first, or use float64."
            )
        return traced
    if isinstance(failure, UNTRACEABLE):
        raise TypeError(TRACING_ADVICE.format(closure.name)) from failure
    raise failure


def _map_nodes(kind: Any, function: Callable[[Any], Any], tree: PyTree) -> PyTree:
    def is_node(node: Any) -> bool:
        return isinstance(node, kind)

    return jax.tree.map(lambda x: function(x) if is_node(x) else x, tree, is_leaf=is_node)


def snapshots(tree: PyTree, position: PyTree) -> PyTree:
    """The tree with a `snapshot` in place of each of the user's functions."""

    def replace(function: Closure | Snapshotted) -> Traced | None:
        if isinstance(function, Snapshotted):
            return function.snapshot_for(position)
        args = (position,) if function.arguments is None else function.arguments
        return snapshot(function, *args) if args else None

    return _map_nodes(Closure | Snapshotted, replace, tree)


def prepare(tree: PyTree) -> PyTree:
    return _map_nodes(Traced, Traced.prepared, tree)


def freeze(tree: PyTree, position: PyTree) -> PyTree:
    """Replace the user's functions in `tree` with prepared snapshots, for use in compiled code.

    Compiled programs are then keyed on what those functions compute now.
    """
    return prepare(snapshots(tree, position))


def thaw(tree: PyTree, original: PyTree) -> PyTree:
    """Put the functions of `original` back in `tree`, which was built from a frozen copy of it."""
    closures: dict[str, Any] = {}
    _map_nodes(Closure | Snapshotted, lambda x: closures.setdefault(x.name, x), original)
    return _map_nodes(Traced, lambda traced: closures.get(traced.name, traced), tree)
