"""A target as a function of one flat vector, in the best coordinates that it knows of."""

from typing import Any, NamedTuple

from .._arrays import Array, Layout, PyTree, cast, is_traced, on_host
from .._factors import Diagonal
from .._targets import Flat, Target, as_pytree
from ..models._regression import Regression, Working


class Coordinates(NamedTuple):
    density: Target
    basis: Any  # colors a vector of these coordinates into a flat position
    layout: Layout

    @classmethod
    def of(cls, target: Target, position: PyTree) -> "Coordinates":
        layout = Layout.of(position)
        if isinstance(target, Regression):
            return cls(
                Flat(Working(target), Layout.of(layout.ravel(position))), target._basis, layout
            )
        return cls(Flat(as_pytree(target), layout), Diagonal(1.0), layout)

    def _apply(self, direction: str, vectors: Array) -> Array:
        """In float64 on the host where that is possible, since the basis may be ill conditioned."""
        if is_traced(self.basis, vectors):
            return getattr(cast(self.basis, self.layout.dtype), direction)(vectors)
        return getattr(on_host(self.basis), direction)(on_host(vectors))

    def color(self, vectors: Array) -> Array:
        return self._apply("color", vectors)

    def whiten(self, vectors: Array) -> Array:
        return self._apply("whiten", vectors)

    def to_vector(self, position: PyTree) -> Array:
        return cast(self.whiten(self.layout.ravel(position)), self.layout.dtype)

    def to_position(self, vector: Array) -> PyTree:
        return self.layout.unravel(self.color(vector))
