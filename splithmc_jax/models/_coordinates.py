"""A target as a function of one flat vector, in the best coordinates that it knows of."""

from typing import Any, NamedTuple

import numpy as np

from .._support.arrays import Array, Layout, PyTree, cast, is_traced, matmul, namespace, on_host
from .._support.derivatives import gradients
from .._support.factors import Dense, Diagonal, Factor, Leading, Product, densify
from .._support.targets import Flat, Target, as_pytree
from ..gaussian import Gaussian, factor_of
from ._basis import Basis
from ._posterior import Posterior, Working
from ._regression import Regression, coefficients_of, density_of, description_of
from .joint._density import Joint, JointWorking


class Coordinates(NamedTuple):
    density: Target
    basis: Any  # colors a vector of these coordinates into a flat position
    layout: Layout
    names: tuple[str, ...] = ()
    aliases: tuple[tuple[str, str], ...] = ()  # the user's names for the position's leaves
    prior: Target | None = None  # a regression's, as a function of the position
    joint: Joint | None = None  # which knows roughly where its posterior lies

    @classmethod
    def of(cls, target: Target, position: PyTree) -> "Coordinates":
        if not isinstance(target, Regression):
            return cls(
                Flat(as_pytree(target), Layout.of(position)), Diagonal(1.0), Layout.of(position)
            )
        density, names = (
            density_of(target),
            description_of(target).parameter_names(coefficients_of(target)),
        )
        if isinstance(density, Posterior):
            return cls.working(density, Layout.of(position))._replace(names=names)
        flat = Layout.of(np.zeros(density.layout.size, density.layout.dtype))
        working = Flat(JointWorking(density), flat)
        return cls(working, density.working_basis, Layout.of(position), names, joint=density)

    @classmethod
    def working(cls, posterior: Posterior, layout: Layout | None = None) -> "Coordinates":
        layout = layout or posterior.layout
        density = Flat(Working(posterior), Layout.of(np.zeros(layout.size, layout.dtype)))
        return cls(density, posterior.basis, layout, prior=posterior.prior)

    def _apply(self, direction: str, vectors: Array) -> Array:
        """In float64 on the host where that is possible, since the basis may be ill conditioned."""
        if is_traced(self.basis, vectors):
            return getattr(cast(self.basis, self.layout.dtype), direction)(vectors)
        return getattr(on_host(self.basis), direction)(on_host(vectors))

    def color(self, vectors: Array) -> Array:
        return self._apply("color", vectors)

    def whiten(self, vectors: Array) -> Array:
        return self._apply("whiten", vectors)

    def furthest(self, offsets: np.ndarray) -> int:
        """The parameter of the user's that these rows of offsets move most, whatever its units."""
        moves = np.median(np.abs(self.color(offsets)), axis=0)
        if isinstance(self.basis, Basis) and isinstance(self.basis.columns, Dense):
            # With the other parameters held still, this is how far each one moves the rows.
            lengths = np.linalg.norm(self.basis.columns.inverse, axis=0)
            moves = moves * lengths.repeat(self.basis.num_classes)
        return int(np.nan_to_num(moves).argmax())

    def faulty_parameters(self, vector: Array, gradient: np.ndarray) -> np.ndarray:
        """Where a gradient is not finite. A change of basis spreads that, so a prior is asked."""
        if self.prior is not None:
            prior = Flat(self.prior, self.layout)
            own = np.asarray(
                gradients(prior, cast(self.color(vector[None]), self.layout.dtype))[1][0]
            )
            gradient = gradient if np.isfinite(own).all() else own
        return np.flatnonzero(~np.isfinite(gradient))

    def name(self, index: int) -> str:
        """Of an entry of the flat position, as in `coef[age]`."""
        if index < len(self.names):
            return self.names[index]
        leaf, bracket, place = self.layout.name(index).partition("[")
        return dict(self.aliases).get(leaf, leaf) + bracket + place

    def to_vector(self, position: PyTree) -> Array:
        return cast(self.whiten(self.layout.ravel(position)), self.layout.dtype)

    def to_position(self, vector: Array) -> PyTree:
        return self.layout.unravel(self.color(vector))

    def to_gaussian(self, mean: Array, factor: Factor) -> Gaussian:
        """A Gaussian in these coordinates, as one over positions."""
        if isinstance(self.basis, Basis | Leading) and isinstance(factor, Dense):
            identity = namespace(factor).eye(self.layout.size, dtype=self.layout.dtype)
            inverse = matmul(factor.inverse, self.whiten(identity).T)
            factor = Dense(self.color(factor.matrix.T).T, inverse)
        elif isinstance(self.basis, Basis | Leading):
            factor = Product(self.basis, factor)
        return Gaussian(self.to_position(mean), cast(factor, self.layout.dtype))

    def from_gaussian(self, gaussian: Gaussian) -> tuple[Array, Factor]:
        """The reverse of `to_gaussian`, in float64 where the Gaussian is concrete."""
        mean, factor = self.whiten(self.layout.ravel(gaussian.mean)), on_host(factor_of(gaussian))
        if isinstance(self.basis, Basis | Leading):
            dense = densify(factor, self.layout.size, self.layout.dtype)
            identity = namespace(factor).eye(self.layout.size, dtype=self.layout.dtype)
            inverse = matmul(dense.inverse, self.color(identity).T)
            factor = Dense(self.whiten(dense.matrix.T).T, inverse)
        return mean, factor
