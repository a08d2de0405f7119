"""The algebra of a linear mixed model, by sparse products. No indicator matrix is ever dense."""

from typing import Any, NamedTuple

import numpy as np

from ..._support.arrays import Array, matmul, namespace
from ..inputs._factors import GroupFactor

_MAX_STEPS = 60  # of conjugate gradients. Each solve goes on from where the last one ended.
_TOLERANCE = 1e-4  # of a residual, in posterior sds
_LEAST_SHARE = 1e-8  # the least share of a row's curvature that a later factor leaves


class Mixed(NamedTuple):
    design: Array
    curvature: Array  # of each row
    precision: Array  # of the coefficients' prior
    factors: list[GroupFactor]
    covariances: list[Array]  # of each factor's effects


class Solution(NamedTuple):
    coefficients: Array
    root: Array  # of their covariance, with the effects integrated out
    effects: list[Array]  # each (groups, terms)
    solved: list[Array]  # each (groups, terms, p + 1): the design and the pull, as effects
    design: Array  # the design, less the part that the effects take up
    change: Array  # in each row's predictor, from coefficients and effects together

    def distance(self, other: "Solution") -> float:
        change = self.coefficients - other.coefficients
        return abs(namespace(change).linalg.solve(self.root, change)).max()


def _solve_effects(mixed: Mixed, forces: Array, start: Any) -> list[Array]:
    """The effects that balance each column of forces on the rows, by conjugate gradients.

    Each group's own block is the preconditioner, so a single factor takes one step.
    """
    factors, priors = mixed.factors, [np.linalg.inv(x) for x in mixed.covariances]
    matrices = [factor.matrix() for factor in factors]
    grams = [factor.gram(mixed.curvature) for factor in factors]
    inverses = [np.linalg.inv(x + y) for x, y in zip(grams, priors, strict=True)]

    def by_group(forces: Array) -> list[Array]:
        pairs = zip(matrices, factors, strict=True)
        return [(matrix.T @ forces).reshape(*factor.shape, -1) for matrix, factor in pairs]

    def times(effects: list[Array]) -> list[Array]:
        forces = by_group(mixed.curvature[:, None] * _at_rows(matrices, effects))
        return [x + y @ z for x, y, z in zip(forces, priors, effects, strict=True)]

    def inner(left: list[Array], right: list[Array]) -> Any:
        return sum(np.einsum("gqk,gqk->k", x, y) for x, y in zip(left, right, strict=True))

    def plus(left: list[Array], weight: Any, right: list[Array]) -> list[Array]:
        return [x + weight * y for x, y in zip(left, right, strict=True)]

    residual = by_group(forces)
    solved = start or [0 * x for x in residual]
    wanted = _TOLERANCE**2 * inner(residual, [*map(np.matmul, inverses, residual)])
    residual, direction, square = plus(residual, -1, times(solved)), solved, np.inf
    for _ in range(_MAX_STEPS):
        eased = [*map(np.matmul, inverses, residual)]
        previous, square = square, inner(residual, eased)
        if (square <= wanted).all():
            break
        direction = plus(eased, square / (previous + 1e-300), direction)
        product = times(direction)
        length = square / (inner(direction, product) + 1e-300)
        solved, residual = plus(solved, length, direction), plus(residual, -length, product)
    return solved


def _at_rows(matrices: list[Any], effects: list[Array]) -> Any:
    pairs = zip(matrices, effects, strict=True)
    return sum(matrix @ values.reshape(-1, values.shape[-1]) for matrix, values in pairs)


def solve_mixed(mixed: Mixed, pull: Array, previous: Solution | None) -> Solution:
    """Find the joint mode of the coefficients and effects, under a quadratic likelihood.

    Row i's log likelihood is pullᵢ·η − curvatureᵢ·η²/2 at predictor η.
    """
    design, precision, force = mixed.design, mixed.precision, np.zeros(())
    solved: list[Array] = []
    taken = np.zeros(len(design))
    if mixed.factors:
        forces = np.column_stack([mixed.curvature[:, None] * design, pull])
        solved = _solve_effects(mixed, forces, previous and previous.solved)
        at_rows = _at_rows([factor.matrix() for factor in mixed.factors], solved)
        design, taken = design - at_rows[:, :-1], at_rows[:, -1]
    # These sums of squares stay positive however roughly the effects were solved for.
    for values, covariance in zip(solved, mixed.covariances, strict=True):
        whitening = np.linalg.inv(np.linalg.cholesky(covariance))
        scaled = (whitening @ values).reshape(-1, values.shape[-1])
        gram = scaled[:, :-1].T @ scaled
        precision, force = precision + gram[:, :-1], force + gram[:, -1]
    precision = precision + design.T @ (mixed.curvature[:, None] * design)
    force = force + design.T @ (pull - mixed.curvature * taken)
    xp = namespace(precision)
    scale = xp.sqrt(xp.diagonal(precision))
    values, axes = xp.linalg.eigh(precision / xp.outer(scale, scale))
    least = max(1e-14, 10 * float(np.finfo(values.dtype).eps))
    root = axes / scale[:, None] / xp.sqrt(xp.maximum(values, least))[None]
    coefficients = root @ (root.T @ force)
    effects = [values[..., -1] - values[..., :-1] @ coefficients for values in solved]
    change = matmul(design, coefficients) + taken
    return Solution(coefficients, root, effects, solved, design, change)


class Reduced(NamedTuple):
    """The rows' curvatures as one factor sees them, once the later factors are integrated out."""

    curvature: Array  # for intercepts, a group's sum is the diagonal of the Schur complement
    # For each later factor, the share that it would take up if its sd were huge, and the share that
    # it does take up. The first is 1 if it is nested in this factor.
    absorbed: Array


def reduce_curvatures(mixed: Mixed) -> list[Reduced]:
    results = []
    for place, factor in enumerate(mixed.factors):
        curvature = mixed.curvature
        absorbed: list[Array] = []
        for other in reversed(range(place + 1, len(mixed.factors))):
            later, cells = mixed.factors[other], factor.cells(mixed.factors[other])
            precision = later.gram(curvature) + np.linalg.inv(mixed.covariances[other])
            sums = np.stack([np.bincount(cells, curvature * x)[cells] for x in later.terms.T], 1)
            inverse = np.linalg.inv(precision)[later.index]
            taken = np.einsum("nk,nkl,nl->n", later.terms, inverse, sums).clip(0, 1 - _LEAST_SHARE)
            in_group = np.bincount(later.index, curvature)[later.index] + 1e-300
            most = np.maximum(np.bincount(cells, curvature)[cells] / in_group, taken)
            absorbed.insert(0, np.array([most, taken]) @ curvature / (curvature.sum() + 1e-300))
            curvature = curvature * (1 - taken)
        results.append(Reduced(curvature, np.reshape(absorbed, (-1, 2))))
    return results


def information(factor: GroupFactor, curvature: Array, covariance: Array) -> tuple[Any, Any]:
    """Each group's posterior covariance, and the groups' worth of data on each term's sd."""
    posterior = np.linalg.inv(factor.gram(curvature) + np.linalg.inv(covariance))
    shares = 1 - np.diagonal(posterior, axis1=1, axis2=2) / np.diagonal(covariance)
    return posterior, (shares**2).sum(0)


def updated_covariance(
    factor: GroupFactor,
    effects: Array,
    curvature: Array,
    covariance: Array,
    means: Any,
) -> tuple[Array, Array, float]:
    """A step towards the mode of the log sds, by the MM rule of Zhou, Hu, Zhou and Lange (2019).

    Returns the new covariance, the variance that the effects give each row, and the step's size in
    posterior sds.
    """
    posterior, count = information(factor, curvature, covariance)
    sd, inverse = np.sqrt(np.diagonal(covariance)), np.linalg.inv(covariance)
    weight = len(effects) * inverse - inverse @ posterior.sum(0) @ inverse
    weight = weight + np.diag(1 / (sd * means))
    scatter = effects.T @ effects + covariance
    sets = np.repeat(np.arange(len(factor.blocks)), factor.blocks)
    units = np.outer(sd, sd)
    weight, scatter = (x * (sets[:, None] == sets) for x in (weight * units, scatter / units))
    # The new covariance Σ solves Σ·weight·Σ = scatter.
    root = np.linalg.cholesky(scatter)
    values, axes = np.linalg.eigh(root.T @ weight @ root)
    root = root @ axes * np.maximum(values, 1e-12) ** -0.25
    new = root @ root.T * (sets[:, None] == sets)
    new = new + 1e-9 * np.diag(np.diagonal(new))
    variance = np.einsum("nk,nkl,nl->n", factor.terms, posterior[factor.index], factor.terms)
    return new * units, variance, (np.abs(np.log(np.diagonal(new))) * np.sqrt(count / 2 + 1)).max()
