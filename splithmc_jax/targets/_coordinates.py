"""A target as a function of one flat vector, in the best coordinates that it knows of."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._support.arrays import (
    Array,
    Layout,
    PyTree,
    cast,
    is_traced,
    leaf_names,
    matmul,
    namespace,
    on_host,
)
from .._support.derivatives import gradients
from .._support.factors import Dense, Diagonal, Factor, Product, densify
from .._support.functions import Flat, Target
from ..gaussian import Gaussian, factor_of


class Coordinates(NamedTuple):
    density: Target
    basis: Any  # the factor whose `color` maps a vector in these coordinates to a flat position
    layout: Layout
    names: tuple[str, ...] = ()
    aliases: tuple[tuple[str, str], ...] = ()  # the user's names for the position's leaves
    prior: Target | None = None  # a regression's log prior, as a function of the position

    @property
    def has_basis(self) -> bool:
        return not isinstance(self.basis, Diagonal)

    def _apply(self, direction: str, vectors: Array) -> Array:
        """Apply the basis's "color" or "whiten" to `vectors`.

        Concrete values are handled in float64 on the host, since the basis may be ill conditioned.
        """
        if is_traced(self.basis, vectors):
            return getattr(cast(self.basis, self.layout.dtype), direction)(vectors)
        return getattr(on_host(self.basis), direction)(on_host(vectors))

    def color(self, vectors: Array) -> Array:
        return self._apply("color", vectors)

    def whiten(self, vectors: Array) -> Array:
        return self._apply("whiten", vectors)

    def furthest(self, offsets: Array) -> int:
        """The index of the user's parameter that the rows of `offsets` move most, in any units."""
        moves = np.median(np.abs(self.color(offsets)), axis=0)
        return int(np.nan_to_num(moves * getattr(self.basis, "lengths", 1)).argmax())

    def faulty_parameters(self, vector: Array, gradient: np.ndarray) -> np.ndarray:
        """The indexes of the parameters whose gradient is not finite.

        A change of basis spreads a NaN to other entries. So if the prior's gradient, which needs no
        basis, is not finite either, its entries are reported instead.
        """
        if self.prior is not None:
            prior = Flat(self.prior, self.layout)
            position = cast(self.color(vector[None]), self.layout.dtype)
            own = np.asarray(gradients(prior, position)[1][0])
            gradient = gradient if np.isfinite(own).all() else own
        return np.flatnonzero(~np.isfinite(gradient))

    def name(self, index: int) -> str:
        """The name of an entry of the flat position, such as `coef[age]`."""
        if index < len(self.names):
            return self.names[index]
        leaf, bracket, place = self.layout.name(index).partition("[")
        return dict(self.aliases).get(leaf, leaf) + bracket + place

    def free_leaves(self, draw: PyTree) -> list[str]:
        """The names of a draw's leaves that are leaves of the position, moved entry by entry."""
        names = leaf_names(self.layout.structure.unflatten(range(len(self.layout.shapes))))
        aliases = dict(self.aliases)
        own = {aliases.get(x, x): y for x, y in zip(names, self.layout.shapes, strict=True)}
        leaves = zip(leaf_names(draw), jax.tree.leaves(draw), strict=True)
        return [name for name, leaf in leaves if own.get(name) == leaf.shape]

    def to_vector(self, position: PyTree) -> Array:
        return cast(self.whiten(self.layout.ravel(position)), self.layout.dtype)

    def to_position(self, vector: Array) -> PyTree:
        return self.layout.unravel(self.color(vector))

    def to_gaussian(self, mean: Array, factor: Factor) -> Gaussian:
        """Convert a mean and factor in these coordinates to a Gaussian over positions."""
        if self.has_basis and isinstance(factor, Dense):
            identity = namespace(factor).eye(self.layout.size, dtype=self.layout.dtype)
            inverse = matmul(factor.inverse, self.whiten(identity).T)
            factor = Dense(self.color(factor.matrix.T).T, inverse)
        elif self.has_basis:
            factor = Product(self.basis, factor)
        return Gaussian(self.to_position(mean), cast(factor, self.layout.dtype))

    def from_gaussian(self, gaussian: Gaussian) -> tuple[Array, Factor]:
        """The reverse of `to_gaussian`, in float64 where the Gaussian is concrete."""
        mean, factor = self.whiten(self.layout.ravel(gaussian.mean)), on_host(factor_of(gaussian))
        if self.has_basis:
            dense = densify(factor, self.layout.size, self.layout.dtype)
            identity = namespace(factor).eye(self.layout.size, dtype=self.layout.dtype)
            inverse = matmul(dense.inverse, self.color(identity).T)
            factor = Dense(self.whiten(dense.matrix.T).T, inverse)
        return mean, factor
