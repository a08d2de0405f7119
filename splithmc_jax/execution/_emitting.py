"""Turn whitened points into the values that are kept as draws."""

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
from ..gaussian import Gaussian
from ..maps._warped import Warped, color_with_jacobian
from ._devices import fetch_first, place

_SMALL_FRAME = 2**15  # numbers, as in a dense Gaussian of 128 parameters

Frame = Gaussian | Warped


class Output(NamedTuple):
    """What is kept of a position: the `size` values that the `transforms` give, applied in turn."""

    transforms: tuple[Callable, ...]
    size: int


def _transformed(transforms: tuple[Callable, ...], position: PyTree) -> PyTree:
    return functools.reduce(lambda value, apply: apply(value), transforms, position)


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
    """The kept values and log Jacobians of `count` rows of whitened points, from `first` on.

    They fill the start of buffers of `capacity` rows. The transforms may be costly, so they are
    applied to no other rows.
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
    """Maps the first `count` rows of a buffer of points to their kept values and log Jacobians.

    It handles `capacity` rows at a time. On a CPU, a small frame with no transforms is not worth
    compiling, and runs in NumPy.
    """

    def __init__(self, frame: Frame, output: Output, capacity: int, mesh: Mesh | None) -> None:
        is_small = sum(np.size(x) for x in jax.tree.leaves(frame)) <= _SMALL_FRAME
        self._on_host = is_small and not output.transforms and not mesh and is_outermost_on_cpu()
        self._capacity, self._transforms = capacity, place(output.transforms, mesh)
        self._frame = hosts.fetch(frame) if self._on_host else place(frame, mesh)

    def expect(self, points: np.ndarray) -> None:
        """Begin to compile for a buffer shaped like `points`, unless the work is done in NumPy."""
        if not self._on_host:
            given = self._frame, self._transforms, points, np.int32(1), np.int32(1)
            emit.ahead(*given, capacity=self._capacity)

    def __call__(self, points: Array, count: int) -> PyTree:
        if self._on_host:
            return _colored(self._frame, np.asarray(points)[:count])
        given = self._frame, self._transforms, points
        program = functools.partial(emit, *given, capacity=self._capacity)
        parts = ((i, min(self._capacity, count - i)) for i in range(0, count, self._capacity))
        return joined([fetch_first(program(np.int32(i), np.int32(n)), n) for i, n in parts])


@np.errstate(all="ignore")
def _colored(frame: Frame, points: np.ndarray) -> PyTree:
    """The positions and log Jacobians of whitened points, in NumPy.

    NumPy makes a separate product for each draw, so no digit depends on where a chunk ends.
    """
    positions, log_jacobian = color_with_jacobian(frame, points)
    return positions, np.full(points.shape[:2], log_jacobian, points.dtype)
