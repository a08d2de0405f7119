"""Small exchanges between the processes of a `jax.distributed` job. One process needs none."""

import contextlib
import json
import os
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from .arrays import PyTree, is_traced

_STACK_DEPTH = "jax_traceback_in_locations_limit"


def num_cores() -> int:
    """The number of CPU cores that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


def are_involved(mesh: Mesh | None) -> bool:
    """Whether a run on this mesh spans several processes."""
    return mesh is not None and mesh.is_multi_process


@contextlib.contextmanager
def same_programs() -> Iterator[None]:
    """Compile without Python's call stack, which is otherwise part of a program's fingerprint.

    On CPUs, collectives wait for ever if the processes' fingerprints differ. JAX has no context
    manager for this setting, so it is changed and put back, and only in a distributed job.
    """
    if not jax.distributed.is_initialized():
        yield
        return
    limit = jax.config.values[_STACK_DEPTH]
    jax.config.update(_STACK_DEPTH, 0)
    try:
        yield
    finally:
        if limit != 0:  # at 0, an enclosing call or another thread will restore the setting
            jax.config.update(_STACK_DEPTH, limit)


def _all_gather(array: Any, *, tiled: bool = False) -> np.ndarray:
    with same_programs():
        return multihost_utils.process_allgather(array, tiled=tiled)


def gather(value: Any, together: bool = True) -> list[Any]:
    """Every process's value, in process order. Values are sent as JSON, so float64 stays exact."""
    if not together or jax.process_count() == 1:
        return [value]
    message = json.dumps(value).encode()
    length = _all_gather(np.int32(len(message))).max()
    padded = np.frombuffer(message.ljust(length), np.uint8)
    return [json.loads(row.tobytes()) for row in _all_gather(padded)]


def gather_bytes(message: bytes) -> list[bytes]:
    lengths = gather(len(message))
    padded = np.frombuffer(message.ljust(max(*lengths, 1)), np.uint8)
    return [row[:n].tobytes() for row, n in zip(_all_gather(padded), lengths, strict=True)]


def total(array: np.ndarray) -> np.ndarray:
    return np.sum(gather(array.tolist()), axis=0)


def fetch(tree: PyTree) -> PyTree:
    """Whole NumPy copies of arrays, even if they span several hosts. Tracers pass through."""
    if is_traced(tree):
        return tree

    def whole(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
            return _all_gather(leaf, tiled=True)
        return np.asarray(leaf)

    for leaf in jax.tree.leaves(tree):  # all copies begin at once, so there is only one wait
        if isinstance(leaf, jax.Array) and leaf.is_fully_addressable:
            leaf.copy_to_host_async()
    return jax.tree.map(whole, tree)
