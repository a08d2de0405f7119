"""A table of every parameter's draws, which stays on the device to be diagnosed there."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as Spec

from .._support import hosts
from .._support.arrays import Array
from .._support.compiled import compiled, on_accelerator, portable
from ..diagnostics._checks import Diagnostics, diagnose
from ._runner import Runner

_LEAST_ROWS = 64  # of a record, however many parameters there are
_WIDTHS = 4  # each program that diagnoses is for this many times the draws of the one before


@compiled
def _empty(*, shape: tuple[int, ...], dtype: Any, mesh: Mesh | None) -> Array:
    table = jnp.zeros(shape, dtype)
    if mesh is None or "chains" not in mesh.axis_names:
        return table
    return jax.lax.with_sharding_constraint(table, NamedSharding(mesh, Spec(None, "chains")))


@portable
def _diagnose(table: Array, slots: Array, length: Any, *, num_chains: int) -> Diagnostics:
    return diagnose(table[slots, :num_chains].T, length)


class Record:
    """Holds up to `most_entries` numbers. When it is full, every other draw makes room.

    Attributes:
        table: Its axes are (slot, chain, series). The last slot takes the draws that are skipped.
    """

    def __init__(self, runner: Runner, num_series: int, num_draws: int, most_entries: int) -> None:
        fitting = max(most_entries // (runner.width * num_series), _LEAST_ROWS)
        self._runner, self._capacity, self._stride = runner, min(num_draws, fitting), 1
        shape = self._capacity + 1, runner.width, num_series
        self.table = _empty(shape=shape, dtype=runner.dtype, mesh=runner.mesh)
        self._slots: dict[int, int] = {}  # by the index of the draw
        self._free = [*reversed(range(self._capacity))]

    def __len__(self) -> int:
        return len(self._slots)

    def slot_for(self, draw: int) -> int:
        """The slot for the draw of this index. A negative one is not recorded."""
        if draw < 0:
            return self._capacity
        if draw % self._stride == 0 and not self._free:
            self._stride *= 2
            self._free = [self._slots.pop(x) for x in [*self._slots] if x % self._stride]
        if draw % self._stride:
            return self._capacity
        self._slots[draw] = self._free.pop()
        return self._slots[draw]

    def _arguments(self, length: int) -> tuple[Array, np.ndarray, np.int32]:
        width = _WIDTHS ** math.ceil(math.log(max(length, _LEAST_ROWS * _WIDTHS), _WIDTHS))
        slots = np.resize(
            np.array([*self._slots.values()], "i4"), max(min(width, self._capacity), 1)
        )
        return self.table, slots, np.int32(length)

    def expect(self, length: int) -> None:
        """Begin to compile the program that diagnoses this many draws."""
        if on_accelerator():
            _diagnose.ahead(*self._arguments(length), num_chains=self._runner.num_chains)

    def diagnose(self) -> Diagnostics:
        given: tuple[Any, ...] = self._arguments(len(self))
        if not on_accelerator():
            given = hosts.fetch(self.table), np.array([*self._slots.values()], int), None
        return hosts.fetch(_diagnose(*given, num_chains=self._runner.num_chains))
