"""Turn whitened points into what is kept of them: in NumPy if that is little work."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from .._support import hosts
from .._support.arrays import Array, PyTree, Scalar, entry, joined, with_entry
from .._support.compiled import compiled, is_outermost_on_cpu
from .._support.interpreted import for_rows
from ..dynamics._warped import Warped, color_with_jacobian
from ..gaussian import Gaussian
from ._devices import fetch_first, place

_SMALL_FRAME = 2**15  # numbers, as in a dense Gaussian of 128 parameters

Frame = Gaussian | Warped


class Output(NamedTuple):
    """What is kept of a position: `size` values, from these functions in turn."""

    transforms: tuple[Callable, ...]
    size: int


def _transformed(transforms: tuple[Callable, ...], position: PyTree) -> PyTree:
    return functools.reduce(lambda value, apply: apply(value), transforms, position)


_transform_one = compiled(_transformed)


@compiled.at_level("by work")
def emit(
    frame: Frame,
    transforms: tuple[Callable, ...],
    points: Array,
    first: Array,
    count: Scalar,
    *,
    capacity: int,
) -> PyTree:
    """What is kept of `count` rows of whitened points, from `first` on, in `capacity` rows.

    Beside it comes the frame's log Jacobian. The transforms may be costly, so they see only those
    rows.
    """

    @jax.jit  # so that it is traced only once
    def kept(point: Array) -> tuple[PyTree, Array]:
        position, log_jacobian = color_with_jacobian(frame, point)
        return _transformed(transforms, position), jnp.asarray(log_jacobian, point.dtype)

    if not transforms and capacity == len(points):
        return jax.vmap(jax.vmap(kept))(points)

    def fill(row: Array, buffers: PyTree) -> PyTree:
        return with_entry(buffers, jax.vmap(kept)(entry(points, first + row)), row)

    shapes = jax.eval_shape(jax.vmap(kept), points[0])
    empty = jax.tree.map(lambda x: jnp.zeros((capacity, *x.shape), x.dtype), shapes)
    return jax.lax.fori_loop(jnp.int32(0), count, fill, empty)


class Emitter:
    """From the first `count` rows of a buffer of points to their values and log Jacobians.

    Compiled, it makes `capacity` rows at a time.
    """

    def __init__(self, frame: Frame, output: Output, capacity: int, mesh: Mesh | None) -> None:
        self._capacity, self._in_numpy = capacity, None
        if mesh is None and is_outermost_on_cpu():
            self._in_numpy = _in_numpy(frame, output.transforms)
        self._first = None if self._in_numpy else place((frame, output.transforms), mesh)

    def expect(self, points: np.ndarray) -> None:
        """Begin to compile for a buffer like this, if there is any need."""
        if self._first:
            emit.ahead(*self._first, points, np.int32(1), np.int32(1), capacity=self._capacity)

    def __call__(self, points: Array, count: int) -> PyTree:
        if self._in_numpy:
            return self._in_numpy(np.asarray(points)[:count])
        program = functools.partial(emit, *self._first or (), points, capacity=self._capacity)
        parts = ((i, min(self._capacity, count - i)) for i in range(0, count, self._capacity))
        return joined([fetch_first(program(np.int32(i), np.int32(n)), n) for i, n in parts])


def _in_numpy(frame: Frame, transforms: tuple[Callable, ...]) -> Callable[[Array], PyTree] | None:
    """NumPy multiplies the chains of each draw apart, so no digit depends on where a chunk ends."""
    if sum(np.size(x) for x in jax.tree.leaves(frame)) > _SMALL_FRAME:
        return None
    frame = hosts.fetch(frame)
    transform = for_rows(_transform_one, transforms, frame.mean) if transforms else lambda x: x
    if transform is None:
        return None

    def kept(points: Array) -> PyTree:
        lead, count = points.shape[:2], points.shape[0] * points.shape[1]
        with np.errstate(all="ignore"):
            positions, log_jacobian = color_with_jacobian(frame, points)
        values = transform(jax.tree.map(lambda x: x.reshape(count, *x.shape[2:]), positions))
        values = jax.tree.map(lambda x: x.reshape(*lead, *x.shape[1:]), values)
        return values, np.full(lead, log_jacobian, points.dtype)

    return kept
