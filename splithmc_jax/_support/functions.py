"""The user's functions: as pytrees, and as densities of one flat vector."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeAlias

import jax
import numpy as np

from .arrays import STATIC, Array, Layout, PyTree, Scalar, is_own, pytree
from .compiled import precise_products

Target: TypeAlias = Callable[[PyTree], Array]

UNTRACEABLE = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)
TRACING_ADVICE = (
    "JAX cannot trace the {}. Use jax.numpy in place of NumPy and math, and jnp.where in place "
    "of `if` on a parameter. The error above shows the place."
)


class _ByIdentity:
    """Makes an unhashable object a cache key."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


@pytree
class Closure:
    """A callable as a pytree: arrays and floats are leaves, and all else is static."""

    data: tuple[Array | None, ...]
    code: tuple[Any, ...] = dataclasses.field(metadata=STATIC)
    structure: Any = dataclasses.field(metadata=STATIC)
    name: str = dataclasses.field(metadata=STATIC)
    arguments: tuple[Any, ...] | None = dataclasses.field(metadata=STATIC)

    def __call__(self, *args: Any) -> Any:
        code = [part.value if isinstance(part, _ByIdentity) else part for part in self.code]
        leaves = [c if d is None else d for d, c in zip(self.data, code, strict=True)]
        return self.structure.unflatten(leaves)(*args)


def as_pytree(
    function: Callable[..., Any], name: str = "target", arguments: tuple[Any, ...] | None = None
) -> Callable[..., Any]:
    """Wrap a callable as a pytree whose every leaf can be an argument of `jit`.

    `arguments` holds the shapes that `freeze` traces the function with. None stands for one
    position. An empty tuple means that sampling never calls the function, so it is not traced.
    """
    if not callable(function):
        raise TypeError(f"{name} must be callable, but it is a {type(function).__name__}.")
    if is_own(function):
        return function
    leaves, structure = jax.tree.flatten(function)
    is_data = [isinstance(leaf, jax.Array | np.ndarray | np.floating | float) for leaf in leaves]
    keys = [leaf if isinstance(leaf, Hashable) else _ByIdentity(leaf) for leaf in leaves]
    data = tuple(leaf if keep else None for leaf, keep in zip(leaves, is_data, strict=True))
    code = tuple(None if keep else key for key, keep in zip(keys, is_data, strict=True))
    return Closure(data, code, structure, name, arguments)


def evaluate(target: Target, position: PyTree) -> Array:
    """The target's log density, in the position's dtype.

    The result is checked to be a scalar while tracing, so the check costs nothing at run time.
    """
    try:
        with precise_products():
            value = target(position)
    except UNTRACEABLE as error:
        raise TypeError(TRACING_ADVICE.format("target")) from error
    if not isinstance(value, jax.Array | np.ndarray | np.number | float | int) or np.ndim(value):
        found = f"shape {value.shape}" if hasattr(value, "shape") else f"a {type(value).__name__}"
        raise TypeError(
            f"The target must return a scalar log density, but it returned {found}. "
            "If these are terms of the density, sum them."
        )
    return jax.numpy.asarray(value, Layout.of(position).dtype)


@functools.singledispatch
def gradient_cost(target: Target) -> Scalar:
    """What a gradient of this target costs: its share of the rows, or 1 where that is unknown."""
    return target.row_share if is_own(target) and hasattr(target, "row_share") else 1.0


@pytree
class Flat:
    """A target as a function of one flat vector."""

    target: Target
    layout: Layout = dataclasses.field(metadata=STATIC)

    def __call__(self, vector: Array) -> Array:
        return evaluate(self.target, self.layout.unravel(vector))
