"""Put chains and rows on the devices, and bring draws back.

On a mesh, the compiler works out the communication from the placement.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._support import hosts
from .._support.arrays import Array, PyTree
from ..rows._rows import Rows
from ..targets._problem import Problem


def check_mesh(mesh: Any, problem: Problem) -> Mesh | None:
    """Check `mesh`, and return a copy that leaves intermediate values' sharding to the compiler."""
    is_local = problem.is_local and jax.process_count() > 1
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must come from jax.make_mesh, not be a {type(mesh).__name__}.")
    if is_local and (mesh is None or "rows" not in mesh.axis_names):
        raise ValueError('A model with local_rows=True needs a mesh with a "rows" axis.')
    if mesh is None:
        return None
    if unknown := [name for name in mesh.axis_names if name not in ("chains", "rows")]:
        raise ValueError(f'The axes of a mesh must be "chains" or "rows", but it has {unknown}.')
    if mesh.shape.get("rows", 1) > 1 and not problem.num_rows:
        raise ValueError(
            "Only a model from shmc.models has rows to shard, and only if it has no group effects. "
            'Use a "chains" axis.'
        )
    return Mesh(mesh.devices, mesh.axis_names)


def place(tree: PyTree, mesh: Mesh | None, axis: str | None = None) -> PyTree:
    """Put host arrays on the devices: split along their first axis, or else copied to each."""
    if mesh is None:
        return jax.device_put(tree)
    sharding = NamedSharding(mesh, PartitionSpec(axis if axis in mesh.axis_names else None))
    copied = NamedSharding(mesh, PartitionSpec())

    def put(leaf: Any) -> jax.Array:
        if isinstance(leaf, jax.Array) and len(leaf.sharding.device_set) > 1:
            return leaf
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            data = put(jax.random.key_data(leaf))
            return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))
        array = np.asarray(leaf, jax.numpy.result_type(leaf))
        how = sharding if axis and array.ndim else copied
        return jax.make_array_from_callback(array.shape, how, lambda index: array[index])

    return jax.tree.map(put, tree)


def place_rows(rows: Rows, mesh: Mesh | None, is_local: bool) -> Rows:
    if mesh is None or (mesh.shape.get("rows", 1) == 1 and not is_local):
        return place(rows, mesh)
    return _shard_rows(rows, mesh, is_local)


def _shard_rows(rows: Rows, mesh: Mesh, is_local: bool) -> Rows:
    """Shard the rows round-robin, so that sorted data spreads evenly. Padding has no weight."""
    num_shards = mesh.shape.get("rows", 1)
    sharding = NamedSharding(mesh, PartitionSpec("rows" if "rows" in mesh.axis_names else None))
    own = list(range(num_shards))
    if is_local:
        slices = sharding.addressable_devices_indices_map((num_shards,)).values()
        own = sorted({index[0].start or 0 for index in slices if index})
        if sum(hosts.gather(len(own))) != num_shards or not all(hosts.gather(len(own))):
            raise ValueError(
                'With local_rows=True, each slice of the "rows" axis must lie within one process. '
                'Make "rows" the first axis, with a size that is a multiple of the process count.'
            )
    length = math.ceil(rows.length / len(own))
    length = max(hosts.gather(length)) if is_local else length
    rows = jax.device_get(rows)

    def spread(leaf: Array, is_weight: bool = False) -> Array:
        def shard(index: Any) -> Array:
            numbers = own.index(index[0].start or 0) + len(own) * np.arange(length)
            values = leaf[np.minimum(numbers, rows.length - 1)]
            return (values * (numbers < rows.length) if is_weight else values)[None]

        return jax.make_array_from_callback((num_shards, length, *leaf.shape[1:]), sharding, shard)

    placed = jax.tree.map(spread, rows)
    return placed._replace(weights=spread(rows.weights, is_weight=True))


@contextlib.contextmanager
def memory_advice(unit: str) -> Iterator[None]:
    """Add advice to a device's out-of-memory error: lower `batch_size`, which counts `unit`."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:  # JAX raises either
        if not str(error).startswith("RESOURCE_EXHAUSTED"):
            raise
        raise type(error)(
            f"The device ran out of memory. Set batch_size, or lower it, to run fewer {unit} at a "
            f"time. {error}"
        ) from error
