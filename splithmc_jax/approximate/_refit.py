"""Refit a Gaussian to draws and their gradients, by least Fisher divergence.

The best covariance Σ solves Σ·Cov(gradient)·Σ = Cov(draw) (Seyboldt, Carlson and Carpenter, for
nutpie). For a Gaussian target that is exact from a few draws, however badly they mix. It works in
the coordinates of the Gaussian that it replaces, in float64 NumPy. `refit_whitened` also traces.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._support.arrays import Array, Scalar, matmul, namespace
from .._support.factors import Dense, Diagonal, Product, Stretch, low_rank

MAX_DENSE = 256  # parameters; beyond this, a Gaussian is diagonal plus low rank
RANK = 32
_LEAST_VARIANCE = 1e-4  # of the old Gaussian's, so that chains that have not moved do not end it
_WILD = 4  # times the usual length of a deviation, which no Gaussian's draws reach
_PRIOR_DRAWS = 0.2  # the old Gaussian's worth, for each parameter: enough to keep a fit regular
_LEAST_WEIGHT = 1e-3
_WORTH_A_DIRECTION = np.log(1.3)  # a smaller stretch is left to the diagonal


class Refit(NamedTuple):
    mean: np.ndarray
    factor: Any
    change: float  # the largest change of a log scale


def from_scales(scale: Array) -> Dense | Product:
    """A diagonal factor in the form that a refit keeps, so that its shapes never change."""
    if len(scale) <= MAX_DENSE:
        return Dense(np.diag(scale), np.diag(1 / scale))
    return low_rank(scale, np.zeros((len(scale), RANK)), np.ones(RANK))


def _centred(vectors: Any) -> Any:
    """Deviations from the mean, with the few wild ones drawn in, scaled so that XᵀX is Cov."""
    xp = namespace(vectors)
    middle = np.median if xp is np else xp.mean  # XLA sorts slowly
    vectors = vectors - middle(vectors[:: max(len(vectors) // 64, 1)], axis=0)[None]
    lengths = xp.linalg.norm(vectors, axis=1)
    limit = _WILD * xp.quantile(lengths, 0.9) + xp.finfo(lengths.dtype).tiny
    vectors = vectors * (limit / xp.maximum(lengths, limit))[:, None]
    return (vectors - vectors.mean(0)[None]) / math.sqrt(len(vectors))


def _shrinkage(size: int, num_draws: int) -> float:
    """The weight of the old Gaussian. It also bounds how fast a flat direction can grow."""
    return float(np.clip(_PRIOR_DRAWS * size / num_draws, _LEAST_WEIGHT, 1.0))


def _balance(spread: Array, steepness: Array) -> Dense:
    """A square root of the Σ for which Σ·steepness·Σ = spread."""
    xp = namespace(spread)
    least = 45 * xp.finfo(spread.dtype).eps
    values, axes = xp.linalg.eigh(spread)
    widths = xp.sqrt(xp.maximum(values, least * values[-1]))[None]
    values, turn = xp.linalg.eigh(matmul(matmul((axes * widths).T, steepness), axes * widths))
    scales = xp.maximum(values, least * values[-1])[None] ** -0.25
    return Dense(matmul(axes * widths, turn) * scales, (matmul(axes / widths, turn) / scales).T)


def _solve(draws: np.ndarray, gradients: np.ndarray, prior: np.ndarray) -> Any:
    """A square root of Σ. `prior` is a covariance to shrink towards."""
    weight = _shrinkage(*draws.shape[::-1])
    steepness = gradients.T @ gradients + weight * np.linalg.inv(prior)
    return _balance(draws.T @ draws + weight * prior, steepness).matrix


def _rescaling(draws: Array, gradients: Array, weight: Scalar) -> Array:
    return (((draws**2).sum(0) + weight) / ((gradients**2).sum(0) + weight)) ** 0.25


def refit_whitened(draws: Array, gradients: Array, trust: Scalar) -> tuple[Array, Any]:
    """The new Gaussian's mean and root, where the old one is standard and worth `trust` of these.

    It is diagonal beyond `MAX_DENSE` parameters.
    """
    (count, size), deviations, slopes = draws.shape, _centred(draws), _centred(gradients)
    root: Dense | Diagonal
    if size > MAX_DENSE:
        root = Diagonal(_rescaling(deviations, slopes, trust + _LEAST_WEIGHT))
    else:
        old = (trust + _shrinkage(size, count)) * np.eye(size, dtype=draws.dtype)
        root = _balance(*(matmul(x.T, x) + old for x in (deviations, slopes)))
    return _mean(root, draws, gradients) / (1 + trust), root


def _mean(factor: Any, draws: Array, gradients: Array) -> Any:
    """With this mean, the Gaussian's average force on the draws equals the target's."""
    return draws.mean(0) + factor.color(factor.transpose().color(gradients.mean(0)))


def _refit_dense(factor: Dense, draws: np.ndarray, gradients: np.ndarray) -> tuple[Dense, float]:
    root = _solve(draws, gradients, np.eye(draws.shape[1]))
    axes, scales, _ = np.linalg.svd(root)
    new = Dense(factor.matrix @ (axes * scales), (axes / scales).T @ factor.inverse)
    return new, np.abs(np.log(scales)).max()


def _leading_directions(vectors: np.ndarray, count: int) -> np.ndarray:
    """Roughly the top principal directions, by subspace iteration."""
    directions = vectors[np.linspace(0, len(vectors) - 1, count).astype(int)].T
    for _ in range(3):
        directions = np.linalg.qr(vectors.T @ (vectors @ directions))[0]
    return directions


def _strongest(root: np.ndarray, space: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The directions along which a root within this space stretches most, and by how much."""
    axes, amounts, _ = np.linalg.svd(root)
    order = np.argsort(-np.abs(np.log(amounts)))[:count]
    return space @ axes[:, order], amounts[order]


def _refit_low_rank(
    factor: Product, draws: np.ndarray, gradients: np.ndarray, stretch: bool
) -> tuple[Product, float]:
    old, rescaling = factor.inner, _rescaling(draws, gradients, _LEAST_WEIGHT)
    diagonal = Diagonal(factor.outer.scale * rescaling)
    change = np.abs(np.log(rescaling)).max()
    if not stretch:
        return Product(diagonal, old), change
    draws, gradients = old.color(draws) / rescaling, old.whiten(gradients) * rescaling
    # Draw + gradient vanishes where the diagonal fits, so it points along what the diagonal misses.
    missed = _leading_directions(draws + gradients, RANK)
    kept = old.directions[:, old.amounts != 1]
    space = np.linalg.qr(np.concatenate([kept, missed], axis=1))[0]
    prior_root = old.color(space.T)
    root = _solve(draws @ space, gradients @ space, prior_root @ prior_root.T)
    directions, amounts = _strongest(root, space, RANK)
    amounts = np.where(np.abs(np.log(amounts)) > _WORTH_A_DIRECTION, amounts, 1.0)
    new = Stretch(directions, amounts)
    moved = np.linalg.svd(old.whiten(new.color(space.T)), compute_uv=False)
    return Product(diagonal, new), max(change, np.abs(np.log(moved)).max())


def principal_axes(draws: np.ndarray, gradients: np.ndarray, rank: int) -> tuple[Array, ...]:
    """A fresh fit, as `low_rank`'s scales, directions and amounts: at most `rank` of those."""
    draws, gradients = _centred(draws), _centred(gradients)
    scales = np.sqrt(np.linalg.norm(draws, axis=0) / np.linalg.norm(gradients, axis=0))
    draws, gradients = draws / scales, gradients * scales
    if not len(scales):
        return scales, np.zeros((0, 0)), scales
    if len(scales) <= rank:
        return scales, *np.linalg.svd(_solve(draws, gradients, np.eye(len(scales))))[:2]
    space = np.linalg.qr(np.hstack([_leading_directions(x, rank) for x in (draws, gradients)]))[0]
    wide, steep = (np.linalg.norm(x - x @ space @ space.T) for x in (draws, gradients))
    usual = np.sqrt(wide / steep)  # in all other directions
    root = _solve(draws @ space / usual, gradients @ space * usual, np.eye(space.shape[1]))
    return scales * usual, *_strongest(root, space, rank)


def match_moments(factor: Any, draws: np.ndarray) -> Refit:
    """Fit the draws alone. Gradients say nothing of a wall, and point straight through it."""
    whitened = _centred(factor.whiten(draws - draws[0]))
    new: Dense | Product
    if isinstance(factor, Dense):
        values, axes = np.linalg.eigh(whitened.T @ whitened)
        scales = np.sqrt(np.maximum(values, _LEAST_VARIANCE))
        new = Dense(factor.matrix @ (axes * scales), (axes / scales).T @ factor.inverse)
    else:
        scales = np.sqrt(np.maximum((whitened**2).sum(0), _LEAST_VARIANCE))
        new = Product(Diagonal(factor.outer.scale * scales), factor.inner)
    return Refit(draws.mean(0), new, float(np.abs(np.log(scales)).max()))


def refit(factor: Any, draws: np.ndarray, gradients: np.ndarray, *, stretch: bool = True) -> Refit:
    """Draws and gradients are (n, d). Without `stretch`, a low-rank factor keeps its directions."""
    deviations, slopes = factor.whiten(draws - draws[0]), factor.transpose().color(gradients)
    whitened = _centred(deviations), _centred(slopes)
    new: Dense | Product
    if isinstance(factor, Dense):
        new, change = _refit_dense(factor, *whitened)
    else:
        new, change = _refit_low_rank(factor, *whitened, stretch)
    return Refit(_mean(new, draws, gradients), new, float(change))
