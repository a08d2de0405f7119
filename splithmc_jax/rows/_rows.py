"""A model's rows, and the one way to pass over them: in blocks, and on each shard apart."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._support.arrays import Array, PyTree, Scalar, matmul
from .._support.varying import axes_of, vary

_LEAST_PADDED, _MOST_PADDED = 32, 2048  # rows
_LARGER = 4  # on an accelerator, a whole pass uses blocks this many times larger


class Rows(NamedTuple):
    """Arrays with a leading axis of rows. On a mesh, an axis of shards comes before it."""

    design: Array  # (rows, columns), in the model's basis
    y: PyTree
    weights: Array
    offset: PyTree = None  # (rows,), (rows, K) for K predictors a row, or None
    extra: PyTree = None

    @property
    def is_sharded(self) -> bool:
        return self.weights.ndim == 2

    @property
    def length(self) -> int:
        """The number of rows in each shard."""
        return self.weights.shape[-1]

    def take(self, indices: Array | slice) -> "Rows":
        return jax.tree.map(lambda x: x[indices], self)

    def change(self, coefficients: Array) -> Array:
        """design·coefficients: (rows,) from a vector, and (K, rows) from a (K, columns) matrix."""
        coefficients = coefficients.astype(self.design.dtype)
        if coefficients.ndim == 1:  # under vmap this is rows × chains, the faster layout
            return matmul(self.design, coefficients).astype(self.weights.dtype)
        return matmul(coefficients, self.design.T).astype(self.weights.dtype)

    def predictor(self, coefficients: Array) -> Array:
        change = self.change(coefficients)
        return change if self.offset is None else self.offset.T + change

    def total(self, values: Array) -> Array:
        """The weighted sum of `values`, as a product, which XLA runs faster than a reduction."""
        return matmul(self.weights, values)


def on_each_shard(function: Callable[[Rows], PyTree], rows: Rows) -> PyTree:
    return jax.vmap(function)(rows) if rows.is_sharded else function(rows)


def even_blocks(length: int, largest: int) -> int:
    """The size of equal blocks that cover `length` rows."""
    return math.ceil(length / math.ceil(length / largest)) if length else 1


def scan_rows(
    function: Callable[[Rows], tuple[PyTree, PyTree]],
    rows: Rows,
    block_size: int,
    num_blocks: Scalar | None = None,
    stride: Scalar = 1,
) -> tuple[PyTree, PyTree]:
    """Apply `function(block) -> (sums, per_row)` to all rows, or to `num_blocks` blocks.

    With `num_blocks`, every `stride`th block from the first is visited, and each has exactly
    `block_size` rows. Memory holds one block at a time. Shards communicate only to add their sums,
    in one reduction a pass.
    """
    size = max(min(block_size, rows.length), 1)
    if num_blocks is None:
        size = even_blocks(
            rows.length, block_size * (1 if jax.default_backend() == "cpu" else _LARGER)
        )

    def scan(shard: Rows) -> tuple[PyTree, PyTree]:
        if num_blocks is None and shard.length <= size:
            return function(shard)

        def block_at(index: Scalar) -> tuple[Rows, Scalar]:
            # The last block backs up to fit, and rows that it repeats get no weight.
            start = jnp.minimum(index * size, shard.length - size)
            block = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, size), shard)
            is_new = start + jnp.arange(size) >= index * size
            return block._replace(weights=jnp.where(is_new, block.weights, 0)), start

        def visit(index: Scalar, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            block, start = block_at(index * stride)
            sums, per_row = function(block)
            return jax.tree.map(jnp.add, carry[0], sums), jax.tree.map(
                lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new, start, 0),
                carry[1],
                per_row,
            )

        sums, per_row = jax.eval_shape(lambda: function(block_at(0)[0]))
        empty = (
            jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), sums),
            jax.tree.map(lambda x: jnp.zeros((shard.length, *x.shape[1:]), x.dtype), per_row),
        )
        empty = vary(empty, axes_of(sums, per_row))
        count = math.ceil(shard.length / size) if num_blocks is None else num_blocks
        return jax.lax.fori_loop(0, count, jax.checkpoint(visit, prevent_cse=False), empty)

    sums, per_row = on_each_shard(scan, rows)
    return (jax.tree.map(lambda x: x.sum(0), sums) if rows.is_sharded else sums), per_row


def sum_rows(
    function: Callable[[Rows], Array], rows: Rows, block_size: int, num_blocks: Scalar | None = None
) -> Array:
    return scan_rows(lambda block: (function(block), None), rows, block_size, num_blocks)[0]


def padded(rows: Rows) -> Rows:
    """Pad a small table with rows of zero weight, so that nearby sizes share one program.

    From 128 rows on there are four sizes to a doubling, which wastes under a fifth of a pass. Large
    tables are not padded, since the waste would soon cost more than compiling does.
    """
    step = max(2 ** (rows.length.bit_length() - 3), _LEAST_PADDED)
    if rows.length > _MOST_PADDED or rows.length % step == 0:
        return rows
    return jax.device_put(lengthened(rows, math.ceil(rows.length / step) * step))


def lengthened(rows: Rows, length: int) -> Rows:
    """`rows` on the host, extended to `length` by copies of the last row with zero weight."""
    numbers = np.arange(length)
    longer = jax.tree.map(np.asarray, rows).take(np.minimum(numbers, rows.length - 1))
    return longer._replace(weights=longer.weights * (numbers < rows.length))
