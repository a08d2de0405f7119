"""Turn any callable into a pytree, so that its arrays reach compiled code as arguments."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, TypeAlias

import jax
import numpy as np

from ._arrays import STATIC, Array, Layout, PyTree, Scalar, pytree

Target: TypeAlias = Callable[[PyTree], Scalar]


class _ByIdentity:
    """Makes an unhashable object a cache key."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


@pytree
class _Closure:
    """A callable taken apart: arrays and floats are data; functions, sizes and flags are code."""

    data: tuple[Array | None, ...]
    code: tuple[Any, ...] = dataclasses.field(metadata=STATIC)
    structure: Any = dataclasses.field(metadata=STATIC)

    def __call__(self, *args: Any) -> Any:
        code = [part.value if isinstance(part, _ByIdentity) else part for part in self.code]
        leaves = [c if d is None else d for d, c in zip(self.data, code, strict=True)]
        return self.structure.unflatten(leaves)(*args)


def as_pytree(function: Callable[..., Any], name: str = "target") -> Callable[..., Any]:
    """The same callable, as a pytree whose every leaf can be an argument of `jit`."""
    if not callable(function):
        raise TypeError(f"{name} must be callable, but it is a {type(function).__name__}.")
    leaves, structure = jax.tree.flatten(function)
    is_data = [isinstance(leaf, jax.Array | np.ndarray | np.floating | float) for leaf in leaves]
    if all(is_data):
        return function
    keys = [leaf if isinstance(leaf, Hashable) else _ByIdentity(leaf) for leaf in leaves]
    data = tuple(leaf if keep else None for leaf, keep in zip(leaves, is_data, strict=True))
    code = tuple(None if keep else key for key, keep in zip(keys, is_data, strict=True))
    return _Closure(data, code, structure)


def evaluate(target: Target, position: PyTree) -> Array:
    """The log density, in the position's dtype. The shape check runs when tracing, at no cost."""
    try:
        value = target(position)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            "JAX cannot trace the target. Use jax.numpy in place of NumPy and math, and "
            "jnp.where in place of `if` on a parameter. The error above shows the place."
        ) from error
    if not isinstance(value, jax.Array | np.ndarray | np.number | float | int) or np.ndim(value):
        found = f"shape {value.shape}" if hasattr(value, "shape") else f"a {type(value).__name__}"
        raise TypeError(
            f"The target must return a scalar log density, but it returned {found}. "
            "If these are terms of the density, sum them."
        )
    return jax.numpy.asarray(value, Layout.of(position).dtype)


def gradient_cost(target: Target) -> Scalar:
    """What a gradient of this target costs: its share of the rows, or 1 where that is unknown."""
    return getattr(target, "_share", 1.0)


@pytree
class Flat:
    """A target as a function of one flat vector."""

    target: Target
    layout: Layout = dataclasses.field(metadata=STATIC)

    def __call__(self, vector: Array) -> Array:
        return evaluate(self.target, self.layout.unravel(vector))
