"""A snapshot that outlives the call which took it, as an imported model's functions do.

A jaxpr has one precision and cannot be pickled. So the original function is kept beside it, and is
traced again for another precision or on unpickling, after a check that it still gives the same
program.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from .._support import checks
from .._support.arrays import STATIC, Array, Layout, PyTree, cast, default_float, is_traced, pytree
from .._support.compiled import pinned_precision
from .._support.varying import axes_of
from ..targets._fingerprint import digest
from ..targets._freezing import Snapshotted, snapshot
from ..targets._tracing import Traced

CHANGED = "The model or its data have changed since the import. Import it again."
_IN_SHARD_MAP = (
    "This model has changed since its import, or was passed in as an argument. Import it inside "
    "shard_map, or give shard_map check_vma=False."
)


class Aside:
    """A value in a pytree's structure that takes no part in comparing structures."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Aside)

    def __hash__(self) -> int:
        return 0

    def __deepcopy__(self, memo: Any) -> "Aside":
        return self


@dataclasses.dataclass(frozen=True)
class _Origin:
    function: Callable[[PyTree], PyTree]
    example: PyTree
    name: str
    has_x64: bool

    def trace(self) -> Traced:
        with jax.enable_x64(self.has_x64):
            return snapshot(self.function, self.example, name=self.name)

    def codes_elsewhere(self) -> Iterator[str]:
        """Yield the hash of the function's operations as traced for a CPU, then an accelerator."""
        for precision in (None, "highest"):
            with pinned_precision(precision):
                code = self.trace().code
            yield code


@pytree
class Kept(Snapshotted):
    """A traced function of one argument. It maps over any leading axes that all leaves share."""

    traced: Traced
    name: str = dataclasses.field(metadata=STATIC)
    origin: Aside = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, function: Callable[[PyTree], PyTree], example: PyTree, name: str) -> "Kept":
        example = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), example)
        origin = _Origin(function, example, name, jax.config.values["jax_enable_x64"])
        return cls(origin.trace(), name, Aside(origin))

    def __call__(self, value: PyTree) -> PyTree:
        own, found = Layout.of(self.origin.value.example), Layout.of(value)
        lead = found.shapes[0][: max(len(found.shapes[0]) - len(own.shapes[0]), 0)]
        if lead and found.shapes == tuple(lead + shape for shape in own.shapes):
            return jax.vmap(lambda x: self(x))(jax.tree.map(jax.numpy.asarray, value))
        return self.snapshot_for(value)(value)

    def snapshot_for(self, position: PyTree) -> Traced:
        origin = self.origin.value
        if axes_of(position):  # inside `shard_map`, where the same program has other types
            pairs = itertools.zip_longest(origin.trace().constants, self.traced.constants)
            if any(x is not y and (is_traced(x, y) or digest(x) != digest(y)) for x, y in pairs):
                raise ValueError(_IN_SHARD_MAP)
            return snapshot(origin.function, position, name=self.name)
        has_x64, dtype = jax.config.values["jax_enable_x64"], Layout.of(origin.example).dtype
        is_wider = Layout.of(position).dtype.itemsize > dtype.itemsize
        if has_x64 == origin.has_x64 or (has_x64 and not is_wider):
            return self.traced
        if is_traced(self.traced):
            message = "This model was imported in another precision. Import it again in this one."
            if not has_x64:
                raise ValueError(message)
            checks.warn(message)
            return self.traced
        again = origin.trace()
        if (again.code, digest(again)) != (self.traced.code, digest(self.traced)):
            raise ValueError(CHANGED)
        return snapshot(origin.function, cast(origin.example, default_float()), name=self.name)

    def __deepcopy__(self, memo: Any) -> "Kept":
        return dataclasses.replace(self)  # its arrays never change

    def __reduce__(self) -> tuple[Any, ...]:
        constants = jax.device_get(self.traced.constants)
        return _restore, (self.origin.value, constants, self.traced.code)


def _restore(origin: _Origin, constants: tuple[Array, ...], code: str) -> Kept:
    """Unpickle a `Kept` with the data that it was pickled with, whatever its function reads now."""
    if (traced := origin.trace()).code != code and code not in origin.codes_elsewhere():
        raise ValueError(f"{CHANGED} Another version of JAX or of its library may be the cause.")
    with jax.enable_x64(origin.has_x64):
        constants = jax.device_put(constants)
    return Kept(dataclasses.replace(traced, constants=constants), origin.name, Aside(origin))
