"""Square roots A of a covariance AAᵀ. Each factor acts on the last axis, in NumPy or in JAX."""

import dataclasses
from typing import Any, Protocol

import jax
import numpy as np

from . import checks
from .arrays import (
    STATIC,
    Array,
    Layout,
    PyTree,
    cast,
    dot_rows,
    is_traced,
    matmul,
    namespace,
    on_host,
    pytree,
    rescale,
)


class Factor(Protocol):
    def color(self, vectors: Array) -> Array:
        """A·v."""

    def whiten(self, vectors: Array) -> Array:
        """A⁻¹·v."""

    def transpose(self) -> "Factor": ...

    def log_determinant(self) -> Array: ...


@pytree
class Diagonal:
    scale: Any  # (d,), or () for a multiple of the identity

    def color(self, vectors: Array) -> Array:
        return rescale(vectors, self.scale)

    def whiten(self, vectors: Array) -> Array:
        return rescale(vectors, 1 / self.scale)

    def transpose(self) -> "Diagonal":
        return self

    def log_determinant(self) -> Array:
        return namespace(self).log(self.scale).sum()


@pytree
class _ShapedDiagonal(Diagonal):
    """A diagonal factor that was given as a pytree, and fits only positions of that layout."""

    layout: Layout = dataclasses.field(metadata=STATIC)


@pytree
class Dense:
    """A dense factor with its inverse, so that both directions are products, which batch well."""

    matrix: Array
    inverse: Array

    def color(self, vectors: Array) -> Array:
        return dot_rows(vectors, self.matrix)

    def whiten(self, vectors: Array) -> Array:
        return dot_rows(vectors, self.inverse)

    def transpose(self) -> "Dense":
        return Dense(self.matrix.T, self.inverse.T)

    def log_determinant(self) -> Array:
        return namespace(self).linalg.slogdet(self.matrix)[1]


@pytree
class Stretch:
    """I + U·diag(amounts − 1)·Uᵀ: a stretch along a few orthonormal directions U."""

    directions: Array  # (d, rank)
    amounts: Array  # (rank,)

    def color(self, vectors: Array) -> Array:
        along = rescale(matmul(vectors, self.directions), self.amounts - 1)
        return vectors + dot_rows(along, self.directions)

    def whiten(self, vectors: Array) -> Array:
        return Stretch(self.directions, 1 / self.amounts).color(vectors)

    def transpose(self) -> "Stretch":
        return self

    def log_determinant(self) -> Array:
        return namespace(self).log(self.amounts).sum()


@pytree
class Product:
    outer: Any
    inner: Any

    def color(self, vectors: Array) -> Array:
        return self.outer.color(self.inner.color(vectors))

    def whiten(self, vectors: Array) -> Array:
        return self.inner.whiten(self.outer.whiten(vectors))

    def transpose(self) -> "Product":
        return Product(self.inner.transpose(), self.outer.transpose())

    def log_determinant(self) -> Array:
        return self.outer.log_determinant() + self.inner.log_determinant()


@pytree
class Leading:
    """A factor on the first `size` coordinates, and the identity on the rest."""

    block: Any
    size: int = dataclasses.field(metadata=STATIC)

    def _apply(self, function: Any, vectors: Array) -> Array:
        first, rest = function(vectors[..., : self.size]), vectors[..., self.size :]
        return namespace(first, rest).concatenate([first, rest], axis=-1)

    def color(self, vectors: Array) -> Array:
        return self._apply(self.block.color, vectors)

    def whiten(self, vectors: Array) -> Array:
        return self._apply(self.block.whiten, vectors)

    def transpose(self) -> "Leading":
        return Leading(self.block.transpose(), self.size)

    def log_determinant(self) -> Array:
        return self.block.log_determinant()


def low_rank(scale: Array, directions: Array, amounts: Array) -> Product:
    return Product(Diagonal(scale), Stretch(directions, amounts))


def check_dense_fits(size: int, advice: str = "Use a diagonal or low-rank Gaussian.") -> None:
    """Refuse a dense matrix too large to factorise, which takes about four float64 copies of it."""
    checks.fits_in_memory(f"A dense {size:,} × {size:,} matrix", 32 * size**2, advice)


def densify(factor: Any, size: int, dtype: Any) -> Dense:
    if isinstance(factor, Dense):
        return factor
    check_dense_fits(size)
    identity = namespace(factor).eye(size, dtype=dtype)
    return Dense(factor.color(identity).T, factor.whiten(identity).T)


def _shape(value: Any) -> tuple[int, ...] | None:
    """The shape of an array, or of lists and tuples that stack into one. None for other pytrees."""
    if type(value) not in (list, tuple):
        return np.shape(value) if jax.tree_util.all_leaves([value]) else None
    shape, *others = {*map(_shape, value)} or {None}
    return None if others or shape is None else (len(value), *shape)


def _is_square(shape: tuple[int, ...]) -> bool:
    """Whether `shape` is that of a square matrix, of a diagonal, or of one number."""
    return len(shape) <= 2 and len(set(shape)) <= 1


def factorize(matrix: Any, name: str, *, invert: bool = False) -> Diagonal | Dense:
    """A square root of a positive definite matrix, or of its inverse. A vector is a diagonal."""
    if (shape := _shape(matrix)) is None or not _is_square(shape):
        found = jax.tree.map(np.shape, checks.position(matrix, name))
        raise ValueError(f"{name} must be a square matrix or its diagonal, not shape {found}.")
    if any(map(np.iscomplexobj, jax.tree.leaves(matrix))):
        raise TypeError(f"{name} must hold real numbers only, but it holds complex ones.")
    if len(shape) == 2:
        check_dense_fits(shape[0], f"Pass the diagonal of {name} alone.")
    if is_traced(matrix):
        matrix = jax.numpy.asarray(matrix)
    else:
        matrix = np.asarray(matrix, np.float64)
        _check_definite(matrix, name)
    xp = namespace(matrix)
    if matrix.ndim < 2:
        return Diagonal(matrix ** (-0.5 if invert else 0.5))
    lower = xp.linalg.cholesky((matrix + matrix.T) / 2)
    # Rows of unit size keep the inverse accurate when scales differ by many orders.
    scale = xp.sqrt(xp.diagonal(matrix))
    inverse = xp.linalg.inv(lower / scale[:, None]) / scale[None, :]
    return Dense(inverse.T, lower.T) if invert else Dense(lower, inverse)


def _check_definite(matrix: np.ndarray, name: str) -> None:
    diagonal = np.diagonal(matrix) if matrix.ndim == 2 else np.atleast_1d(matrix)
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} must be finite, but it holds NaN or infinity.")
    if diagonal.min() <= 0:
        raise ValueError(
            f"{name} is not positive definite: entry {diagonal.argmin()} of its diagonal "
            f"is {diagonal.min():g}."
        )
    if matrix.ndim < 2:
        return
    scaled = matrix / np.sqrt(np.outer(diagonal, diagonal))
    if np.abs(scaled - scaled.T).max() > 1e-3:
        raise ValueError(f"{name} must be symmetric and positive definite: it is not symmetric.")
    try:
        np.linalg.cholesky((scaled + scaled.T) / 2)
    except np.linalg.LinAlgError:
        smallest = np.linalg.eigvalsh(matrix)[0]
        raise ValueError(
            f"{name} is not positive definite: its smallest eigenvalue is {smallest:.3g}."
        ) from None


def check_size(factor: Any, size: int, name: str) -> None:
    shape = np.shape(jax.tree.leaves(factor)[0])
    if shape and shape[0] != size:
        raise ValueError(f"{name} has shape {shape}, but the position has {size} parameters.")


def inverse_mass_factor(inverse_mass_matrix: Any) -> Factor:
    """A square root of the inverse mass matrix, or the identity for None.

    A square matrix, a vector or a number is read as such. Anything else is read as a diagonal that
    is shaped like a position.
    """
    name = "inverse_mass_matrix"
    if inverse_mass_matrix is None:
        return Diagonal(on_host(1.0))
    if (shape := _shape(inverse_mass_matrix)) is not None and _is_square(shape):
        return factorize(inverse_mass_matrix, name)
    tree = checks.position(inverse_mass_matrix, name)
    layout = Layout.of(tree)
    diagonal: Any = factorize(layout.ravel(tree), name)
    return _ShapedDiagonal(diagonal.scale, layout)


def check_mass(factor: Factor, position: PyTree) -> None:
    name = "inverse_mass_matrix"
    if isinstance(factor, _ShapedDiagonal):
        checks.same_shapes(factor.layout.unravel(factor.scale), name, position, "the position")
    check_size(factor, Layout.of(position).size, name)


def fitted(factor: Factor, vector: Array, name: str = "inverse_mass_matrix") -> Factor:
    """Check that the factor's size matches `vector`, and cast the factor to the vector's dtype."""
    check_size(factor, vector.shape[-1], name)
    return cast(factor, vector.dtype)
