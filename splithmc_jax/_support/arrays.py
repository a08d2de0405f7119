"""Array helpers that serve NumPy on the host and JAX in compiled code alike."""

import contextlib
import contextvars
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

Array: TypeAlias = jax.Array | np.ndarray  # a tracer is a jax.Array
Scalar: TypeAlias = float | np.number | Array  # of shape ()
PyTree: TypeAlias = Any  # whatever JAX can flatten, which no static type can say

_Class = TypeVar("_Class", bound=type)
_own_classes: set[type] = set()
_precision = contextvars.ContextVar("precision", default=jax.lax.Precision.HIGHEST)

_ALIGNMENT = 64  # bytes
_LONGEST_SUM = 32  # terms in the longest sum that XLA compiles to one kernel on a CPU

STATIC = {"static": True}  # field metadata: part of the compiled program, not an argument to it


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def pytree(cls: _Class) -> _Class:
    """Make a class a frozen dataclass whose fields JAX can pass to compiled code."""
    dataclasses.dataclass(frozen=True, eq=False)(cls)
    fields = dataclasses.fields(cls)
    data = [field.name for field in fields if field.metadata != STATIC]
    static = [field.name for field in fields if field.metadata == STATIC]

    def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(node, name) for name in data], tuple(getattr(node, name) for name in static)

    def unflatten(code: tuple[Any, ...], children: Any) -> Any:
        return cls(**dict(zip(data + static, (*children, *code), strict=True)))

    # Under `register_dataclass`, two classes with as many fields have equal tree structures, and
    # `jit` can then run the program of one for the other.
    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    _own_classes.add(cls)
    return cls


def is_own(value: Any) -> bool:
    """Whether this is one of the library's pytrees, whose behaviour depends on its fields alone."""
    return type(value) in _own_classes


def is_traced(*trees: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: PyTree) -> Any:
    """`numpy` for host arrays, which keeps float64 and compiles nothing; else `jax.numpy`."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def on_host(tree: PyTree) -> PyTree:
    """Float64 NumPy copies of concrete arrays. A tree with a tracer in it passes through."""
    return tree if is_traced(tree) else jax.tree.map(lambda x: np.asarray(x, np.float64), tree)


def cast(tree: PyTree, dtype: Any) -> PyTree:
    return jax.tree.map(lambda x: namespace(x).asarray(x, dtype), tree)


def with_floats(tree: PyTree, dtype: Any) -> PyTree:
    """Cast a tree's floats to this dtype, and its signed integers to int32."""

    def leaf(x: Any) -> Any:
        wanted = {"f": dtype, "i": np.int32}.get(x.dtype.kind, x.dtype)
        return x if x.dtype == wanted else x.astype(wanted)

    return jax.tree.map(leaf, tree)


def select(condition: Array, new: PyTree, old: PyTree) -> PyTree:
    """`new` if the scalar `condition` is true, and otherwise `old`, leaf by leaf."""
    if not isinstance(condition, jax.Array):
        return new if condition else old

    def leaf(x: Any, y: Any) -> Any:
        if x is y:
            return x
        is_alike = jax.typeof(x) == jax.typeof(y)  # `where` takes several times as long to trace
        return (jax.lax.select if is_alike else jnp.where)(condition, x, y)

    return jax.tree.map(leaf, new, old)


def once(tree: PyTree) -> PyTree:
    """Return `tree` behind an optimisation barrier, so that its values are computed only once.

    XLA would otherwise compile their computation into every kernel that uses them.
    """
    return jax.lax.optimization_barrier(tree) if is_traced(tree) else tree


def entry(array: Array, index: Scalar, axis: int = 0) -> Array:
    """The entry at a traced index known to be in bounds, without the checks of `array[index]`."""
    return jax.lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def with_entry(tree: PyTree, new: PyTree, index: Scalar, axis: int = 0) -> PyTree:
    """`tree` with each leaf's entry at `index` set from `new`. The index must be in bounds.

    NumPy arrays are changed in place, as XLA changes a loop's own buffers.
    """
    if namespace(tree, new, index) is np:
        for whole, part in zip(jax.tree.leaves(tree), jax.tree.leaves(new), strict=True):
            whole.swapaxes(0, axis)[index] = part
        return tree
    update = functools.partial(jax.lax.dynamic_update_index_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda old, x: update(old, x, index, axis), tree, new)


def joined(trees: Sequence[PyTree], axis: int = 0) -> PyTree:
    """Concatenate trees of NumPy arrays leaf by leaf. A single tree is returned without a copy."""
    if len(trees) == 1:
        return trees[0]
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis), *trees)


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An uninitialised array, aligned so that JAX can take it over on a CPU without a copy."""
    if (size := math.prod(shape) * dtype.itemsize) > 2**20:
        jax.device_put(np.float32(0))  # JAX frees an array that it took over only on its next call
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


def default_float() -> np.dtype:
    """float32, or float64 where the user has turned on JAX's x64 mode."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


@contextlib.contextmanager
def for_a_cpu() -> Iterator[None]:
    """A context for tracing code that only a CPU will run, with products at default precision.

    On a CPU the default is already full precision, and is faster than asking for the highest.
    """
    token = _precision.set(jax.lax.Precision.DEFAULT)
    try:
        yield
    finally:
        _precision.reset(token)


def matmul(left: Array, right: Array) -> Array:
    """A product at full precision, which GPUs and TPUs do not give by default."""
    if namespace(left, right) is np:
        return left @ right
    return jnp.matmul(left, right, precision=_precision.get())


def dot_rows(vectors: Array, matrix: Array) -> Array:
    """The product vectors·matrixᵀ, without a transpose, which XLA makes slow for one vector."""
    if namespace(vectors, matrix) is np:
        return vectors @ matrix.T
    return jnp.inner(vectors, matrix, precision=_precision.get())


def total(values: Array) -> Array:
    """The sum along the last axis.

    A sum of 33 to 1,024 terms is written as a product, since XLA would split it into three kernels.
    """
    if namespace(values) is np or not _LONGEST_SUM < (size := values.shape[-1]) <= _LONGEST_SUM**2:
        return values.sum(-1)
    return matmul(values, np.ones(size, values.dtype))


def along_last(values: Array, like: Array) -> Array:
    """Give `values` leading axes up to the rank of `like`, since JAX may forbid rank promotion."""
    return values.reshape((1,) * (like.ndim - values.ndim) + values.shape)


def rescale(vectors: Array, scale: Array) -> Array:
    """Multiply along the last axis, without implicit rank promotion."""
    return vectors * namespace(scale).broadcast_to(scale, vectors.shape)


@dataclasses.dataclass(frozen=True)
class Layout:
    """How a pytree maps to a flat vector, in `ravel_pytree`'s order. Leading axes pass through."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        shapes = tuple(np.shape(leaf) for leaf in leaves)
        return cls(structure, shapes, tuple(np.dtype(jnp.result_type(leaf)) for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def dtype(self) -> np.dtype:
        return max(self.dtypes, key=lambda dtype: dtype.itemsize)

    def ravel(self, tree: PyTree) -> Array:
        xp = namespace(tree)
        parts = []
        for leaf, shape in zip(self.structure.flatten_up_to(tree), self.shapes, strict=True):
            batch = np.shape(leaf)[: np.ndim(leaf) - len(shape)]
            parts.append(xp.asarray(leaf, self.dtype).reshape(*batch, math.prod(shape)))
        return parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=-1)

    def unravel(self, flat: Array) -> PyTree:
        edges = itertools.accumulate((math.prod(shape) for shape in self.shapes), initial=0)
        leaves = [
            namespace(flat).asarray(flat[..., start:stop].reshape(flat.shape[:-1] + shape), dtype)
            for (start, stop), shape, dtype in zip(
                itertools.pairwise(edges), self.shapes, self.dtypes, strict=True
            )
        ]
        return self.structure.unflatten(leaves)

    def name(self, index: Any) -> str:
        """The name of one entry of the flat vector, such as `coef[2]`."""
        names = leaf_names(self.structure.unflatten(range(len(self.shapes))))
        for name, shape in zip(names, self.shapes, strict=True):
            if index < math.prod(shape):
                place = ", ".join(str(i) for i in np.unravel_index(index, shape))
                return f"{name}[{place}]" if shape else name
            index -= math.prod(shape)
        raise IndexError("the index lies beyond the flat vector")


def ravel(tree: PyTree) -> Array:
    return Layout.of(tree).ravel(tree)


def distinct(names: Sequence[str], taken: Iterable[str] = ()) -> list[str]:
    """The names, each with underscores added if it is taken or an earlier one has it."""
    used, wanted, result = set(taken), set(names), []
    for given in names:
        name = given
        while name in used or (name != given and name in wanted):
            name += "_"
        used.add(name)
        result.append(name)
    return result


def leaf_names(tree: PyTree) -> list[str]:
    """A dotted name for each leaf, and no two alike.

    A bare array is `x`, and the items of a tuple `x.0`, `x.1`.
    """
    paths = [path for path, _ in jax.tree_util.tree_leaves_with_path(tree)]
    names = [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]
    names = [f"x.{name}" if name.partition(".")[0].isdigit() else name for name in names]
    unnamed = iter(distinct(["x"] * names.count(""), names))
    return distinct([name or next(unnamed) for name in names])
