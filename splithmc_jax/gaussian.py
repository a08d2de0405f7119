"""The Gaussian that stands for the predictable part of a posterior."""

import math
from typing import Any

import numpy as np

from ._support import checks, factors
from ._support.arrays import (
    Array,
    Layout,
    PyTree,
    Scalar,
    cast,
    is_traced,
    matmul,
    namespace,
    on_host,
    pytree,
    ravel,
)
from ._support.factors import Factor
from ._support.functions import Target, evaluate, gradient_cost

__all__ = ["Gaussian"]


@pytree
class Gaussian:
    """A dense, diagonal or diagonal plus low-rank Gaussian over a pytree of parameters.

    Build one with a `from_` method, `laplace` or `variational`. Matrices and whitened vectors
    follow `ravel_pytree`'s order. Calling it gives its log density, so it is also a target.

    Attributes:
        mean: A position.
        repaired: Whether `laplace` had to mend a Hessian that was not positive definite.

    >>> gaussian = shmc.Gaussian.from_covariance({"a": 1.0, "b": 2.0}, [4.0, 9.0])
    >>> print(gaussian.whiten({"a": 3.0, "b": 2.0}))
    [1. 0.]
    """

    mean: PyTree
    _factor: Factor
    repaired: Array | np.bool_ = np.False_

    @classmethod
    def from_covariance(cls, mean: PyTree, covariance: Any) -> "Gaussian":
        """Build a Gaussian from a d×d covariance, its diagonal, or one shared variance."""
        return _assemble(mean, factors.factorize(covariance, "covariance"), "covariance")

    @classmethod
    def from_precision(cls, mean: PyTree, precision: Any) -> "Gaussian":
        """Build a Gaussian from a d×d precision, its diagonal, or one shared precision."""
        return _assemble(mean, factors.factorize(precision, "precision", invert=True), "precision")

    @classmethod
    def from_low_rank(cls, mean: PyTree, variances: Any, loadings: Any) -> "Gaussian":
        """Build a Gaussian whose covariance, never formed, is diag(variances) + LLᵀ.

        L is `loadings`, of shape (d, rank).
        """
        if np.ndim(variances) != 1 or np.shape(loadings)[:-1] != np.shape(variances):
            raise ValueError(
                "variances must have shape (d,) and loadings shape (d, rank), "
                f"not {np.shape(variances)} and {np.shape(loadings)}."
            )
        loadings = on_host(namespace(loadings).asarray(loadings))
        checks.finite(loadings, "loadings")
        diagonal = factors.factorize(variances, "variances")
        scaled = diagonal.whiten(loadings.T).T
        directions, lengths, _ = namespace(scaled).linalg.svd(scaled, full_matrices=False)
        stretch = factors.Stretch(directions, (1 + lengths**2) ** 0.5)
        return _assemble(mean, factors.Product(diagonal, stretch), "variances")

    @property
    def covariance(self) -> Array:
        """The d×d covariance matrix, for d parameters."""
        root = self._dense().matrix
        return matmul(root, root.T)

    @property
    def precision(self) -> Array:
        """The inverse of the covariance."""
        root = self._dense().inverse
        return matmul(root.T, root)

    def whiten(self, position: PyTree) -> Array:
        """The vector z for which position = mean + Az, where AAᵀ is the covariance."""
        layout = Layout.of(self.mean)
        flat = layout.ravel(position)
        mean = layout.ravel(self.mean)
        return self._factor.whiten(flat - namespace(mean).broadcast_to(mean, flat.shape))

    def color(self, whitened: Array) -> PyTree:
        """The position mean + Az. Standard normal z gives a draw."""
        layout = Layout.of(self.mean)
        offset = self._factor.color(whitened)
        mean = layout.ravel(self.mean)
        return layout.unravel(offset + namespace(mean).broadcast_to(mean, offset.shape))

    def logdensity(self, position: PyTree) -> Array:
        """The log density at `position`, including the normalising constant."""
        whitened = self.whiten(position)
        constant = whitened.shape[-1] * math.log(2 * math.pi) / 2
        return -(whitened**2).sum(-1) / 2 - self._factor.log_determinant() - constant

    def __call__(self, position: PyTree) -> Array:
        return self.logdensity(position)

    def _dense(self) -> factors.Dense:
        layout = Layout.of(self.mean)
        return factors.densify(self._factor, layout.size, layout.dtype)


def _assemble(mean: PyTree, factor: Any, name: str) -> Gaussian:
    mean = checks.position(mean, "mean")
    checks.finite(mean, "mean")
    layout = Layout.of(mean)
    if isinstance(factor, factors.Diagonal) and factor.scale.ndim == 0:
        factor = factors.Diagonal(namespace(factor).full(layout.size, factor.scale))
    factors.check_size(factor, layout.size, name)
    return Gaussian(mean, cast(factor, layout.dtype))


def factor_of(gaussian: Gaussian) -> Factor:
    """A square root of the Gaussian's covariance."""
    return gaussian._factor


def check_gaussian(gaussian: Any, target: Any = None) -> None:
    if not isinstance(gaussian, Gaussian):
        raise TypeError(f"gaussian must be a Gaussian, not a {type(gaussian).__name__}.")
    if (own := getattr(target, "initial_position", None)) is not None:
        checks.same_shapes(gaussian.mean, "The Gaussian's mean", own, "the target's position")


def eigenframe(gaussian: Gaussian) -> tuple[Gaussian, Array]:
    """The Gaussian's principal axes, as an orthonormal frame, and the frequency along each.

    The frequencies are those at which the Gaussian's dynamics oscillate under unit mass.
    """
    dtype = ravel(gaussian.mean).dtype
    factor = gaussian._factor
    if isinstance(factor, factors.Diagonal):
        unit = factors.Diagonal(np.ones(factor.scale.shape, dtype))
        return Gaussian(gaussian.mean, unit), 1 / factor.scale
    exact = gaussian if is_traced(gaussian) else Gaussian(on_host(gaussian.mean), on_host(factor))
    precision = exact.precision
    xp = namespace(precision)
    squares, axes = xp.linalg.eigh(precision)
    frame = Gaussian(gaussian.mean, cast(factors.Dense(axes, axes.T), dtype))
    return frame, xp.sqrt(xp.maximum(squares, 0)).astype(dtype)


@pytree
class Whitened:
    """A target as a function of a Gaussian's whitened coordinates."""

    target: Target
    frame: Gaussian

    @property
    def row_share(self) -> Scalar:
        return gradient_cost(self.target)

    def __call__(self, whitened: Array) -> Array:
        return evaluate(self.target, self.frame.color(whitened))
