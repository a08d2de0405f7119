"""Tell whether two traced programs compute the same thing. In doubt, they count as different."""

import enum
import functools
import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._support.arrays import PyTree
from .._support.compiled import product_precision
from .._support.jaxprs import is_literal
from . import _internals

_VERSION = 2  # checkpoints store these hashes, so raise this whenever the hashing changes

_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.dtype, enum.Enum)


def fingerprint_version() -> int | str:
    """The hashing's version, with the precision of products. Hashes compare only within one."""
    return f"{_VERSION}, {precision}" if (precision := product_precision()) else _VERSION


def _type_of(aval: Any) -> tuple[Any, ...]:
    return (aval.shape, _name_of(aval.dtype)) if hasattr(aval, "dtype") else (aval,)


_name_of = functools.cache(str)  # NumPy takes microseconds to name a dtype


def local_arrays(tree: PyTree) -> Iterator[np.ndarray]:
    """The values of the arrays that this process holds, each made flat."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        is_placed = isinstance(leaf, jax.Array)
        for part in [shard.data for shard in leaf.addressable_shards] if is_placed else [leaf]:
            yield np.ascontiguousarray(part).reshape(-1)


def digest(tree: PyTree) -> str:
    """A hash of a tree's `local_arrays`."""
    hasher = hashlib.sha256()
    for array in local_arrays(tree):
        hasher.update(array.view(np.uint8).data)
    return hasher.hexdigest()[:32]


class Fingerprint:
    """A hash of a jaxpr's operations and built-in values, ignoring names and source locations.

    Attributes:
        arrays: The arrays that are built into the jaxpr.
        objects: Parts that cannot be hashed by value, such as callbacks. They are compared by `==`.
        has_custom_derivatives: Whether the jaxpr has a user's rules, which only its gradient shows.
    """

    def __init__(self, jaxpr: Any) -> None:
        self._hasher = hashlib.sha256()
        self.arrays: list[Any] = []
        self.objects: list[Any] = []
        self.has_custom_derivatives = False
        self.add(jaxpr)

    @property
    def text(self) -> str:
        """The hash in hexadecimal, equal in every process with the same library versions."""
        return self._hasher.hexdigest()[:32]

    def __hash__(self) -> int:
        return hash(self.text)

    def __eq__(self, other: object) -> bool:
        try:
            is_alike = isinstance(other, Fingerprint) and self.text == other.text
            return is_alike and self.objects == other.objects  # type: ignore[attr-defined]
        except (TypeError, ValueError):  # an object's == gave no plain answer
            return False

    def _write(self, *words: Any) -> None:
        self._hasher.update(repr(words).encode())

    def add(self, value: Any) -> None:
        if isinstance(value, _PLAIN):
            self._write(value)
        elif isinstance(value, tuple | list):
            self._write(len(value))
            for item in value:
                self.add(item)
        elif hasattr(value, "eqns"):
            self.add(list(getattr(value, "consts", ())))
            self._add_equations(getattr(value, "jaxpr", value))
        elif hasattr(value, "__array__") and not isinstance(value, jax.core.Tracer | type):
            self.arrays.append(value)
            self._write(np.shape(value), str(value.dtype), digest(value))
        else:
            self._write(type(value).__name__)
            self.objects.append(id(value) if isinstance(value, jax.core.Tracer) else value)

    def _add_equations(self, jaxpr: Any) -> None:
        numbers: dict[Any, int] = {}

        def add_variables(variables: Any) -> None:
            for variable in variables:
                if is_literal(variable):
                    self.add(np.asarray(variable.val, variable.aval.dtype))
                else:
                    number = numbers.setdefault(variable, len(numbers))
                    self._write(number, *_type_of(variable.aval))
            self._write()

        add_variables([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            name, params = equation.primitive.name, equation.params
            if name in _internals.CUSTOM_DERIVATIVES:
                is_known = _internals.are_known()
                names, are_jaxs_own = _internals.authors(equation) if is_known else ([], False)
                self.has_custom_derivatives |= not are_jaxs_own
                # Rules cannot be hashed, so their names are. That identifies JAX's own rules.
                params = {"body": params.get("call_jaxpr", object()), "functions": names}
            self._write(name)
            self.add([x for x in sorted(params.items()) if (name, x[0]) != ("jit", "name")])
            add_variables(equation.invars)
            add_variables(equation.outvars)
        add_variables(jaxpr.outvars)
