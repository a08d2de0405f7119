"""Small exchanges between the processes of a `jax.distributed` job. Alone, they cost nothing."""

import json
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from ._arrays import PyTree


def are_involved(mesh: Mesh | None) -> bool:
    """Whether a run on this mesh spans several processes."""
    return mesh is not None and mesh.is_multi_process


def gather(value: Any, together: bool = True) -> list[Any]:
    """Every process's value, in process order. It travels as JSON, which keeps float64 whole."""
    if not together or jax.process_count() == 1:
        return [value]
    message = json.dumps(value).encode()
    length = multihost_utils.process_allgather(np.int32(len(message))).max()
    padded = np.frombuffer(message.ljust(length), np.uint8)
    return [json.loads(row.tobytes()) for row in multihost_utils.process_allgather(padded)]


def total(array: np.ndarray) -> np.ndarray:
    return np.sum(gather(array.tolist()), axis=0)


def fetch(tree: PyTree) -> PyTree:
    """Whole NumPy copies of arrays, even of those spread over several hosts."""

    def whole(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
            return multihost_utils.process_allgather(leaf, tiled=True)
        return np.asarray(leaf)

    return jax.tree.map(whole, tree)
