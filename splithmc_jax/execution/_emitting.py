"""Turn whitened points into the values that are kept as draws, and into series to diagnose."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._support import hosts
from .._support.arrays import Array, Layout, PyTree, entry, with_entry
from .._support.compiled import compiled, on_accelerator
from ..diagnostics._checks import tables
from ..gaussian import Gaussian
from ..maps._warped import Warped, color_with_jacobian
from ._devices import place
from ._pilots import STATS, named_stats
from ._programs import Buffers
from ._record import Record
from ._runner import Runner

_PIECE_ENTRIES = 2**21  # numbers that are emitted, and copied to the host, at a time
_SMALL_FRAME = 2**15  # numbers, as in a dense Gaussian of 128 parameters

Frame = Gaussian | Warped


class Output(NamedTuple):
    """The functions that lead from a position to its draw, and from that to what is kept."""

    constrain: Callable[[PyTree], PyTree] | None
    keep: Callable[[PyTree], PyTree] | None


class Piece(NamedTuple):
    """Some consecutive draws, with the leading axes (chain, draw)."""

    leaves: list[Any]
    stats: dict[str, Any]


def _mapped(function: Callable | None, draws: PyTree) -> PyTree:
    return draws if function is None else jax.vmap(lambda x: function(x))(draws)


def _kept(frame: Frame, output: Output, points: Array, table: Array) -> tuple[Piece, PyTree]:
    """What is kept of some points with these `STATS`, and the draws before `keep`."""
    draws, log_jacobian = color_with_jacobian(frame, points)
    kept = _mapped(output.keep, draws := _mapped(output.constrain, draws))
    stats = named_stats(table)
    return Piece(jax.tree.leaves(kept), stats | {"lp": stats["lp"] - log_jacobian}), draws


@functools.partial(compiled, donates=True)
def emit(
    record: Array,
    slots: Array,
    frame: Frame,
    output: Output,
    buffers: tuple[Array, Array],
    first: Array,
    count: Array,
) -> tuple[Array, Piece]:
    """Emit `count` rows of the buffers, from `first` on, and put them in a record's `slots`.

    The piece has room for as many rows as there are slots. The output's functions may be costly, so
    they are applied to no other rows. An empty record is left alone.
    """
    kept = jax.jit(functools.partial(_kept, frame, output))  # so that it is traced only once

    def fill(row: Array, carry: tuple[Array, Piece]) -> tuple[Array, Piece]:
        record, piece = carry
        new, draws = kept(*(entry(x, first + row) for x in buffers))
        if record.size:
            series = [x.astype(record.dtype) for x in tables((draws, new.stats["lp"]), 1)]
            record = with_entry(record, jnp.concatenate(series).T, entry(slots, row))
        return record, with_entry(piece, new, row, 1)

    def room(x: Any) -> Array:
        return jnp.zeros((x.shape[0], len(slots), *x.shape[1:]), x.dtype)

    empty = jax.tree.map(room, kept.eval_shape(*(x[0] for x in buffers))[0])
    return jax.lax.fori_loop(jnp.int32(0), count, fill, (record, empty))


class Emitter:
    """Emits a block's draws in pieces, which may have room for more rows than they fill.

    On a CPU, a small frame with no function to apply is not worth compiling, and runs in NumPy.
    """

    def __init__(self, runner: Runner, output: Output, size: int) -> None:
        self._runner, self._output = runner, place(output, runner.mesh)
        fitting = _PIECE_ENTRIES // (runner.width * (size + len(STATS)))
        self._length = int(np.clip(fitting, 1, runner.capacity))
        self.record: Record | None = None

    def _runs_in_numpy(self, frame: Frame) -> bool:
        is_small = sum(np.size(x) for x in jax.tree.leaves(frame)) <= _SMALL_FRAME
        return is_small and self._output == (None, None) and not on_accelerator()

    def _call(
        self, call: Callable, frame: Frame, buffers: Any, first: int, slots: list[int]
    ) -> Any:
        if not on_accelerator():  # where the buffers are cut to their draws, and so vary in shape
            buffers = [np.resize(x[first:], (self._length, *x.shape[1:])) for x in buffers]
            buffers, first = place(buffers, self._runner.mesh), 0
        table = np.zeros(0, "f4") if self.record is None else self.record.table
        given = np.resize(np.array(slots, "i4"), self._length), frame, self._output, tuple(buffers)
        return call(table, *given, np.int32(first), np.int32(len(slots)))

    def expect(self, frame: Frame) -> None:
        """Begin to compile for a frame like this one."""
        if not (self._runs_in_numpy(frame) or self._runner.mesh):
            lead = self._runner.capacity if on_accelerator() else 1, self._runner.width
            sizes = Layout.of(frame.mean).size, len(STATS)
            buffers = [np.empty((*lead, size), self._runner.dtype) for size in sizes]
            self._call(emit.ahead, frame, buffers, 0, [0])

    def __call__(self, frame: Any, block: Buffers, draws: range) -> Iterator[tuple[range, Piece]]:
        """Yield the pieces of a block that holds these draws, each with its own draws' indices."""
        buffers, record = (block.points, block.stats), self.record
        if self._runs_in_numpy(frame):
            # NumPy makes a separate product for each draw, so no digit depends on a block's length.
            with np.errstate(all="ignore"):
                piece, _ = _kept(hosts.fetch(frame), self._output, *buffers)
            yield draws, jax.tree.map(lambda x: x.swapaxes(0, 1), piece)
            return
        for first in range(0, len(draws), self._length):
            own = draws[first : first + self._length]
            slots = [0 if record is None else record.slot_for(draw) for draw in own]
            table, piece = self._call(emit, frame, buffers, first, slots)
            if record is not None:
                record.table = table
            yield own, piece
