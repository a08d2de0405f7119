"""Refit a Gaussian to draws and their gradients, by least Fisher divergence.

The best covariance Σ solves Σ·Cov(gradient)·Σ = Cov(draw) (Seyboldt, Carlson and Carpenter, for
nutpie). For a Gaussian target that is exact from a few draws, wherever they lie. So far from the
posterior's mass, a refit is a step of Newton's method. It works in the coordinates of the Gaussian
that it replaces, in NumPy or in JAX.
"""

import math
from typing import Any

import numpy as np

from .._support.arrays import Array, cast, matmul, namespace, rescale
from .._support.factors import Dense, Diagonal, Product, Stretch, low_rank
from ._bijections import Affine, Sample
from ._rules import GAUSSIAN


def from_scales(mean: Array, scales: Array) -> Affine:
    """A diagonal Gaussian in the form that a refit keeps, so that its shapes never change."""
    xp, size = namespace(scales), len(scales)
    if size <= GAUSSIAN.most_dense:
        return Affine(mean, Dense(xp.diag(scales), xp.diag(1 / scales)))
    none = np.zeros((size, GAUSSIAN.rank), scales.dtype)
    return Affine(mean, low_rank(scales, none, 1 + none[0]))


def _centred(points: Array, forces: Array) -> tuple[Array, Array, Array, Array]:
    """The means of the points and the forces, then their deviations X, with XᵀX the covariance.

    A row with an extreme point or force gets less weight.
    """
    xp = namespace(points, forces)
    offsets, changes = points - points[-1:], forces - forces[-1:]  # exactly 0 if nothing moved
    squares = xp.stack([((offsets - offsets.mean(0)[None]) ** 2).sum(1), (forces**2).sum(1)])
    logs = xp.log(squares + xp.finfo(squares.dtype).tiny)
    excess = (logs - logs.mean(1, keepdims=True)).max(0) - 2 * math.log(GAUSSIAN.wild)
    weights = xp.exp(-xp.maximum(excess, 0))
    weights = weights / weights.sum()
    middle = matmul(weights, offsets)
    pull = matmul(weights, changes)
    roots = weights[:, None] ** 0.5
    deviations = (offsets - middle[None]) * roots, (changes - pull[None]) * roots
    return points[-1] + middle, forces[-1] + pull, *deviations


def _balance(points: Array, forces: Array, wide: Array, steep: Array) -> Dense:
    """A square root of the best covariance Σ for these deviations of the points and the forces.

    `wide` is first added to the points' covariance, and `steep` to that of the forces.
    """
    xp = namespace(points, wide)
    least = 45 * xp.finfo(points.dtype).eps
    values, axes = xp.linalg.eigh(matmul(points.T, points) + wide)
    widths = xp.sqrt(xp.maximum(values, least * values[-1]))[None]
    steepness = matmul(forces.T, forces) + steep
    values, turn = xp.linalg.eigh(matmul(matmul((axes * widths).T, steepness), axes * widths))
    scales, back = xp.maximum(values, least * values[-1])[None] ** -0.25, matmul(axes, turn).T
    matrix, inverse = matmul(axes * widths, turn) * scales, matmul(axes / widths, turn) / scales
    # Rotated back to stay near the old axes.
    return Dense(matmul(matrix, back), matmul(inverse, back).T)


def _shrinkage(points: Array, forces: Array, count: Any) -> Array:
    """The weight of a prior that keeps the fit regular where the draws are few and noisy.

    The products of points and forces are symmetric as far as the target is Gaussian.
    """
    xp, stride = namespace(points), -(-len(points) // 32)
    products = matmul(points[::stride], forces[::stride].T)
    odd, even = (xp.abs(products + sign * products.T).sum() for sign in (-1, 1))
    noise = xp.clip(xp.nan_to_num(3 * odd / even, nan=1), 0.01, 1) ** 2
    return noise * xp.minimum(GAUSSIAN.prior_draws * points.shape[1] / cast(count, noise.dtype), 1)


def _rescaling(points: Array, forces: Array) -> tuple[Array, Array]:
    """The best diagonal fit's scales, and the variances that rescaled points and forces share."""
    xp = namespace(points)
    tiny = xp.finfo(points.dtype).tiny ** 0.25
    wide, steep = ((x * x).sum(0) + tiny for x in (points, forces))
    scales = xp.minimum((wide / steep) ** 0.25, GAUSSIAN.most_widening)
    return scales, wide / scales**2


def _leading_directions(vectors: Array, count: int) -> Array:
    """Roughly the top principal directions, by subspace iteration."""
    directions = vectors[np.linspace(0, len(vectors) - 1, count).astype(int)].T
    for _ in range(3):
        directions = namespace(vectors).linalg.qr(matmul(vectors.T, matmul(vectors, directions)))[0]
    return directions


def _strongest(root: Array, space: Array, count: int) -> tuple[Array, Array]:
    """The `count` directions in `space` that `root` stretches or shrinks most, and by how much."""
    xp = namespace(root)
    axes, amounts, _ = xp.linalg.svd(root)
    order = xp.argsort(-xp.abs(xp.log(amounts)))[:count]
    return matmul(space, axes[:, order]), amounts[order]


def _refit_dense(old: Dense, points: Array, forces: Array, count: Any) -> Dense:
    xp, (scales, variances) = namespace(points), _rescaling(points, forces)
    prior = xp.diag(_shrinkage(points, forces, count) * variances)
    root = _balance(rescale(points, 1 / scales), rescale(forces, scales), prior, prior)
    matrix = matmul(rescale(old.matrix, scales), root.matrix)
    return Dense(matrix, matmul(root.inverse, old.inverse / scales[:, None]))


def _refit_low_rank(old: Product, points: Array, forces: Array, count: Any) -> Product:
    xp, (scales, variances) = namespace(points), _rescaling(points, forces)
    points, forces = old.inner.color(points), old.inner.whiten(forces)
    points, forces = rescale(points, 1 / scales), rescale(forces, scales)
    # Point + force vanishes where the diagonal fits, so it lies along what the diagonal misses.
    missed = _leading_directions(points + forces, GAUSSIAN.rank)
    space = xp.linalg.qr(xp.concatenate([old.inner.directions, missed], axis=1))[0]
    points, forces = matmul(points, space), matmul(forces, space)
    weight = _shrinkage(points, forces, count) * variances.mean()
    root = old.inner.color(space.T)
    prior = matmul(root, root.T)
    root = _balance(points, forces, weight * prior, weight * xp.linalg.inv(prior)).matrix
    directions, amounts = _strongest(root, space, GAUSSIAN.rank)
    amounts = xp.where(xp.abs(xp.log(amounts)) > math.log(GAUSSIAN.least_stretch), amounts, 1)
    return Product(Diagonal(old.outer.scale * scales), Stretch(directions, amounts))


def refit(old: Affine, draws: Sample, count: Any = None) -> Affine:
    """Refit a Gaussian to these draws. If they repeat, `count` says how many are distinct."""
    middle, pull, points, forces = _centred(*old.pull_back(*draws))
    fit: Any = _refit_dense if isinstance(old.factor, Dense) else _refit_low_rank
    factor = fit(old.factor, points, forces, len(points) if count is None else count)
    # With this mean, the Gaussian's average force on the draws equals the target's.
    pull = factor.transpose().color(old.factor.transpose().whiten(pull))
    return Affine(old.shift + old.factor.color(middle) + factor.color(pull), factor)


def change(old: Affine, new: Affine) -> Array:
    """The most that a refit moved a log scale, along the old Gaussian's axes."""
    xp = namespace(old, new)
    if isinstance(old.factor, Dense):
        widths = xp.linalg.norm(matmul(old.factor.inverse, new.factor.matrix), axis=1)
        depths = xp.linalg.norm(matmul(new.factor.inverse, old.factor.matrix), axis=0)
        return xp.log(xp.maximum(widths, depths).max())
    axes = new.factor.inner.directions.T
    along = xp.linalg.norm(old.factor.inner.whiten(new.factor.inner.color(axes)), axis=1)
    ratios = xp.concatenate([new.factor.outer.scale / old.factor.outer.scale, along])
    return xp.abs(xp.log(ratios)).max()


def at_a_wall(old: Affine, draws: Sample) -> Sample:
    """The draws with the gradients of their own Gaussian, for a posterior that presses on a wall.

    True gradients say nothing of a wall, and point straight through it. Draws that cover only part
    of the posterior would shrink the fit to nothing, so the old fit has some weight. It has less
    where the density is steep, since a straight slope may have widened it without bound.
    """
    xp, (points, forces) = namespace(old, draws), old.pull_back(*draws)
    points, prior = points - points.mean(0)[None], 1 / (GAUSSIAN.wild + (forces**2).mean(0))
    if isinstance(old.factor, Dense):
        covariance = matmul(points.T, points) / len(points) + xp.diag(prior)
        forces = -xp.linalg.solve(covariance, points.T).T
    else:
        forces = -rescale(points, 1 / (points.var(0) + prior))
    return Sample(draws.vectors, old.factor.transpose().whiten(forces))


def principal_axes(draws: Sample, rank: int) -> tuple[Array, Array, Array]:
    """Fit a Gaussian afresh. Return `low_rank`'s scales, up to `rank` directions and amounts."""
    xp, (*_, points, forces) = namespace(draws), _centred(*draws)
    scales = xp.sqrt(xp.linalg.norm(points, axis=0) / xp.linalg.norm(forces, axis=0))
    points, forces = rescale(points, 1 / scales), rescale(forces, scales)
    space, usual = xp.eye(len(scales), dtype=scales.dtype), 1.0
    if len(scales) > rank:
        leading = [_leading_directions(x, rank) for x in (points, forces)]
        space = xp.linalg.qr(xp.concatenate(leading, axis=1))[0]
        rests = (x - matmul(matmul(x, space), space.T) for x in (points, forces))
        usual = xp.sqrt(xp.divide(*map(xp.linalg.norm, rests)))  # the width in all other directions
    points, forces = matmul(points, space) / usual, matmul(forces, space) * usual
    prior = _shrinkage(points, forces, len(points)) * xp.eye(space.shape[1], dtype=scales.dtype)
    return scales * usual, *_strongest(_balance(points, forces, prior, prior).matrix, space, rank)
