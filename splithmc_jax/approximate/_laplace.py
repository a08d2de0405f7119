"""The Gaussian that matches a target's curvature at a point."""

from .._support import checks
from .._support.arrays import Array, PyTree, namespace, on_host
from .._support.compiled import compiled
from .._support.derivatives import hessian
from .._support.factors import Dense, check_dense_fits
from .._support.functions import Target
from ..gaussian import Gaussian, factor_of
from ..targets._problem import coordinates_of


def inverse_root(precision: Array) -> tuple[Dense, Array]:
    """A square root of a matrix's inverse, and whether the matrix needed repair.

    Scaling to a unit diagonal first makes the repair independent of the parameters' units. A
    negative curvature changes sign, and a vanishing one is raised to the size of rounding error.
    """
    xp = namespace(precision)
    is_finite = xp.isfinite(precision)
    precision = xp.where(is_finite, precision, 0)
    diagonal = xp.abs(xp.diagonal(precision))
    scale = xp.sqrt(xp.where(diagonal > 0, diagonal, 1))
    scaled = precision / scale[:, None] / scale[None, :]
    values, vectors = xp.linalg.eigh(scaled + xp.diag(~scaled.any(axis=0)).astype(scale.dtype))
    floor = 4 * xp.finfo(precision.dtype).eps * xp.abs(values).max()
    repaired = (values[0] < floor) | (diagonal == 0).any() | ~is_finite.all()
    roots = xp.sqrt(xp.maximum(xp.abs(values), floor))[None, :]
    return Dense(vectors / scale[:, None] / roots, (vectors * scale[:, None] * roots).T), repaired


@compiled
def root_at(density: Target, vector: Array) -> tuple[Dense, Array]:
    return inverse_root(-hessian(density, vector))


def laplace(target: Target, position: PyTree) -> Gaussian:
    """The Gaussian with this mean whose precision is minus the target's Hessian there.

    A Hessian that is not positive definite is repaired, and the result's `repaired` says so.

    >>> print(shmc.laplace(lambda x: -x**2 / 8, 0.0).covariance)
    [[4.]]
    """
    position = checks.start(target, position, "position")
    coordinates = coordinates_of(target, position)
    vector = coordinates.to_vector(position)
    check_dense_fits(len(vector), "`sample` and `warmup` fit a low-rank Gaussian instead.")
    root, repaired = root_at(coordinates.density, vector)
    return Gaussian(position, factor_of(coordinates.to_gaussian(vector, on_host(root))), repaired)
