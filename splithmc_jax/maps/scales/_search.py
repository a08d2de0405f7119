"""Find the parameters that set the others' widths, and fit a layer that follows each.

A scale g enters a density through e^{rg}, so the Hessian in the other coordinates is A + B·e^{rg}.
Hessians here are differences of gradients. So they serve any target, and compile nothing.
All of this is float64 NumPy on the host.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._support.factors import Dense, Diagonal
from .._bijections import Sample, standardised
from .._gaussian import from_scales, refit
from .._rules import GAUSSIAN, SCALES
from ._layers import Centring, ScaleLayer

GradientsAt = Callable[[Any], Any]  # of the log density, at each row

_NUM_PROBES, _NUM_DIAGONAL_PROBES = 4, 32  # directions, for a Hessian's size and its diagonal
# The least and most length of a finite difference, in sds. It is long only where float32 would blur
# it.
_REACHES = 0.1, 10
_NUM_PARENTS = 3
_NUM_REFITS = 3  # far down a neck, widths differ by more than a single refit can find
_STANDS_OUT = 20  # a parent's coupling over the usual one. A mean of n effects gives n.
_LEAST_RATE = 0.25  # an sd grows at a rate of 1 in a log sd, and of 0.5 in a log variance
# A curvature's rate of growth over its gradient's is 2 for an effect that an sd multiplies, and 1
# for a noise precision. This parts the two.
_SQUARED = 1.5
_RATE_TOLERANCE = 0.1
# The least ratio of widening to narrowing, or the reverse, for both to count. A correlation
# parameter does about as much of each.
_BOTH_WAYS = 0.4
_WIDTH_ERROR = 0.15  # relative, in a precision that is taken from the gradients' spread
_LEAST_SHARE = 1e-3  # a smaller share is rounding error, and so is its rate


def _candidates(draws: Sample, rng: np.random.Generator) -> list[int]:
    """The coordinates that best predict the size of the other coordinates' gradients."""
    size = draws.vectors.shape[1]
    columns = (
        np.arange(size)
        if size <= GAUSSIAN.most_dense
        else rng.choice(size, GAUSSIAN.most_dense, False)
    )
    sizes = np.abs(draws.gradients[:, columns])
    sizes = np.log(sizes + 1e-3 * np.median(sizes, axis=0) + 1e-300)
    correlations = standardised(draws.vectors).T @ standardised(sizes)
    correlations[columns, np.arange(len(columns))] = 0
    scores = (correlations**2).sum(1)
    best = np.argsort(-scores)[: SCALES.most]
    return best[scores[best] > SCALES.least_correlation**2].tolist() + _least_linear(draws)


def _least_linear(draws: Sample) -> list[int]:
    """The coordinates whose gradients are furthest from linear, as candidates for scales.

    A scale's own gradient is a sum of squares, which no linear force explains. For a Gaussian, a
    coordinate's variance given the rest is the inverse of its gradient's variance.
    """
    vectors = standardised(draws.vectors)
    excess = draws.vectors.var(0) * draws.gradients.var(0)
    if vectors.shape[1] <= GAUSSIAN.most_dense:
        excess /= np.diagonal(np.linalg.inv(vectors.T @ vectors + 1e-12 * np.eye(len(excess))))
    return np.argsort(-excess)[: SCALES.most // 2].tolist()


class _Probe:
    """Hessian products around the middle of the draws, at three values of one coordinate."""

    def __init__(self, gradients: GradientsAt, draws: Sample) -> None:
        self._gradients = gradients
        self.origin = np.median(draws.vectors, axis=0)
        self.spread = draws.vectors.std(0)
        # A coordinate's sd given the others is about the inverse of its gradient's size.
        typical = 1.5 * np.median(np.abs(draws.gradients - np.median(draws.gradients, 0)), axis=0)
        self.widths = np.minimum(1 / np.maximum(typical, 1e-300), self.spread) + 1e-150
        blur = np.finfo(np.float32).eps * np.max(np.abs(self.origin) / self.widths)
        self._reach = np.clip(1000 * blur, *_REACHES)

    def step(self, index: Any) -> Any:
        """How far to move this coordinate: its sd, but at most 1.

        A move of 1 in a log sd already changes precisions sevenfold.
        """
        return np.minimum(self.spread[index], 1.0)

    def slopes(self, index: Any, offsets: np.ndarray) -> np.ndarray:
        """Gradients at each offset, a step below, at and above the middle: (3, n, d).

        `index` may be one for each offset.
        """
        points = np.tile(self.origin + offsets, (3, 1, 1))
        points[:, np.arange(len(offsets)), index] += np.array([[-1], [0], [1]]) * self.step(index)
        return self._gradients(points.reshape(-1, len(self.origin))).reshape(points.shape)

    def products(self, index: int, directions: np.ndarray) -> np.ndarray:
        """Minus the Hessian times each direction, a step below, at and above the middle."""
        slopes = self.slopes(index, np.vstack([0 * directions[:1], self._reach * directions]))
        return (slopes[:, :1] - slopes[:, 1:]) / self._reach

    def effects(self, indices: list[int], held: list[int], rng: np.random.Generator) -> np.ndarray:
        """How much one sd of each such coordinate changes the Hessian in all but the `held`."""
        signs = np.array([self.signs(1 + _NUM_PROBES, [*held, index], rng) for index in indices])
        signs[:, 0] = 0
        offsets = self._reach * self.widths * signs.reshape(-1, len(self.origin))
        slopes = self.slopes(np.repeat(indices, signs.shape[1]), offsets).reshape(3, *signs.shape)
        is_free = signs[:, 1:] != 0
        below, middle, above = np.where(
            is_free, (slopes[:, :, :1] - slopes[:, :, 1:]) * self.widths, 0
        )
        size = np.sqrt(((abs(below) + abs(above)) ** 2).sum((1, 2)) / is_free.sum((1, 2))) / 2
        change = np.linalg.norm(above - below, axis=(1, 2)) / (2 * size * _NUM_PROBES**0.5)
        effects = change * self.spread[indices] / self.step(indices)
        return np.where(np.isfinite(middle.sum((1, 2)) + effects), effects, 0)

    def signs(self, count: int, held: Sequence[int], rng: np.random.Generator) -> np.ndarray:
        signs = rng.choice([-1.0, 1.0], (count, len(self.origin)))
        signs[:, held] = 0
        return signs


def find_scales(
    gradients: GradientsAt,
    draws: Sample,
    unexplained: Sample,
    known: Sequence[int],
    rng: np.random.Generator,
) -> dict[int, float]:
    """The coordinates that change the others' curvature enough to matter, and each one's effect.

    The strongest comes first. `unexplained` holds the same draws behind the `known` scales' layers.
    """
    probe, found = _Probe(gradients, draws), dict[int, float]()
    suspects = [*dict.fromkeys([*known, *_candidates(unexplained, rng)])]
    # An effect changes the curvature along its own scale, so the scales so far are held.
    for index, effect in zip(suspects, probe.effects(suspects, [*known], rng), strict=True):
        if effect > SCALES.least_effect and found.keys() - known:
            (effect,) = probe.effects([index], [*found, *known], rng)
        if effect > SCALES.least_effect:
            found[index] = effect
    return dict(sorted(found.items(), key=lambda pair: -pair[1])[: SCALES.most])


def find_effects(
    gradients: GradientsAt,
    draws: Sample,
    index: int,
    scales: Sequence[int],
    rng: np.random.Generator,
) -> set[int]:
    """The coordinates whose row of the Hessian changes with this one of the `scales`."""
    probe = _Probe(gradients, draws)
    below, _, above = probe.products(index, probe.signs(2, scales, rng) * probe.widths)
    is_effect = np.abs(above - below).sum(0) > 10 * _LEAST_SHARE * np.abs(above).sum(0)
    return set(np.flatnonzero(is_effect).tolist())


def find_centring(gradients: GradientsAt, draws: Sample, scales: Sequence[int]) -> Centring:
    """Find the effects that a model multiplies by a scale.

    With every other coordinate at zero, the gradient in those effects grows as the sd does, and
    their curvature as its square. No other coordinate's gradient changes.
    """
    size, middle = draws.vectors.shape[1], np.median(draws.vectors, axis=0)
    zeros = np.zeros(SCALES.most)
    centring = Centring(zeros.astype(np.int32), zeros, np.zeros((len(zeros), size)))
    for place, index in enumerate(scales):
        points = np.zeros((3, size))
        points[:, index] = middle[index] + np.array([-1, 0, 1]) / 2
        slopes = gradients(points)
        early, late = 2 * np.log(slopes[1:] / slopes[:-1])
        is_effect = (np.minimum(early, late) > _LEAST_RATE) & (np.abs(late - early) < _LEAST_RATE)
        is_effect[list(scales)] = False
        if not is_effect.any():
            continue
        rate = np.median(rates := (early + late)[is_effect] / 2)
        if rates.std() > _RATE_TOLERANCE or rate > 1 + _RATE_TOLERANCE:  # as with a log link
            continue
        shift = np.where(is_effect, np.sign(slopes[1]) * draws.vectors.std(0), 0) / 10
        rises = np.diff((slopes - gradients(points + shift)) @ shift)
        if 2 * np.log(rises[1] / rises[0]) > _SQUARED * rate:
            centring.indices[place], centring.centres[place] = index, middle[index]
            centring.rates[place, is_effect] = rate
    return centring


def _dense_directions(
    probe: _Probe, draws: Sample, index: int, held: Sequence[int]
) -> tuple[Dense, np.ndarray] | None:
    """Find directions that are independent at every value of the scale.

    Returns them, and their precisions a step below and a step above the middle, where they are 1.
    Returns None if a Hessian is not finite.
    """
    size = len(probe.origin)
    free = np.delete(np.arange(size), held)
    # Differences along roughly whitened axes resolve strongly correlated parameters.
    gaussian = from_scales(probe.origin[free], probe.widths[free])
    for _ in range(_NUM_REFITS):
        gaussian = refit(gaussian, Sample(*(x[:, free] for x in draws)))
    root = gaussian.factor.matrix
    directions = np.zeros((len(free), size))
    directions[:, free] = root.T
    hessians = probe.products(index, directions)[..., free] @ root
    if not np.isfinite(hessians).all():
        return None
    hessians = (hessians + hessians.swapaxes(1, 2)) / 2
    values, axes = np.linalg.eigh(hessians[1])
    whitening = axes / np.sqrt(np.maximum(np.abs(values), 1e-8 * np.abs(values).max() + 1e-300))
    below, _, above = whitening.T @ hessians @ whitening
    axes = np.linalg.eigh(above - below)[1]
    matrix, inverse = np.eye(size), np.eye(size)
    block = root @ whitening @ axes
    scaled = np.linalg.inv(block / probe.widths[free, None])
    matrix[np.ix_(free, free)], inverse[np.ix_(free, free)] = block, scaled / probe.widths[free]
    precisions = np.ones((2, size))
    precisions[:, free] = [((side @ axes) * axes).sum(0) for side in (below, above)]
    return Dense(matrix, inverse), precisions


def _coordinate_directions(
    probe: _Probe, index: int, held: Sequence[int], rng: np.random.Generator
) -> tuple[Diagonal, np.ndarray, np.ndarray] | None:
    """Like `_dense_directions`, but the directions are the coordinates, and parents are returned.

    The precisions are Hutchinson's estimates of the Hessian's diagonal. The parents are the few
    coordinates on which many others lean, such as their mean.
    """
    signs = probe.signs(_NUM_DIAGONAL_PROBES, held, rng)
    estimates = probe.products(index, signs * probe.widths) * probe.widths * signs
    if not np.isfinite(estimates).all():
        return None
    change = np.delete(estimates[2] - estimates[0], held, axis=1)
    coupling = change.var(0)  # the off-diagonal part of the change
    strongest = np.argsort(-coupling)[:_NUM_PARENTS]
    least = max(_STANDS_OUT * np.median(coupling), np.mean(change**2) / _STANDS_OUT)
    parents = np.delete(np.arange(signs.shape[1]), held)[strongest[coupling[strongest] > least]]
    signs[:, parents] = 0
    estimates = probe.products(index, signs * probe.widths) * probe.widths * signs
    below, middle, above = estimates.mean(1)
    # Strong correlations blur the estimate, so shrink it towards the 1 that the gradients' spread
    # implies.
    noise = estimates[1].var(0) / _NUM_DIAGONAL_PROBES
    level = (np.abs(middle) * _WIDTH_ERROR**2 + noise + 1e-12) / (_WIDTH_ERROR**2 + noise)
    precisions = 1 + (np.array([below, above]) - middle) / level
    return Diagonal(probe.widths / np.sqrt(level)), precisions, parents


def _shares_and_rates(below: np.ndarray, above: np.ndarray, step: float) -> tuple[np.ndarray, ...]:
    """Each direction's share ρ and rate r, from its precisions a step below and above the middle.

    Those precisions are 1 − ρ + ρ·e^{∓r·step}, and the precision at the middle is 1.
    """
    low, high = np.maximum(np.sort([below, above], axis=0), 1e-6)
    sign, fall, rise = np.where(above > below, 1, -1), 1 - low, high - 1
    steepest = np.log(high / low) / 2  # the exponent at which the whole precision must follow
    exponent = np.log(np.maximum(rise, 1e-12) / np.maximum(fall, 1e-12))
    exponent = np.maximum(np.minimum(exponent, SCALES.steepest_rate * step), steepest) + 1e-9
    share = np.clip((high - low) / (2 * np.sinh(exponent)), 0, 1)
    # A scale either widens what it governs or narrows it. A stray direction that goes the other way
    # comes from a rotation of the axes, which would not carry on into the tail, so it is dropped.
    # Only a correlation parameter does much of both.
    narrowing, widening = (steepest[sign == side].sum() for side in (1, -1))
    if min(narrowing, widening) < _BOTH_WAYS * max(narrowing, widening):
        share[sign == (1 if narrowing < widening else -1)] = 0
    return share, sign * exponent / step


def fit_layer(
    gradients: GradientsAt, draws: Sample, index: int, held: Sequence[int], rng: np.random.Generator
) -> ScaleLayer | None:
    """Fit the layer for the scale at `index`, or return None if none can be fitted.

    The layer leaves the `held` coordinates as they are. They must include the scale itself.
    """
    probe, held = _Probe(gradients, draws), list(held)
    if len({*held}) == len(probe.origin):
        return None
    basis: Dense | Diagonal
    if len(probe.origin) <= GAUSSIAN.most_dense:
        if not (dense := _dense_directions(probe, draws, index, held)):
            return None
        (basis, precisions), parents = dense, np.zeros(0, int)
    elif diagonal := _coordinate_directions(probe, index, held, rng):
        basis, precisions, parents = diagonal
    else:
        return None
    share, rate = _shares_and_rates(precisions[0], precisions[1], probe.step(index))
    held += parents.tolist()
    share[held] = 0
    share[share < _LEAST_SHARE] = 0
    rate[share == 0] = 0
    layer = ScaleLayer(
        index=np.asarray(index, np.int32),
        width=np.asarray(2 * probe.spread[index]),
        parents=parents.astype(np.int32),
        origin=probe.origin,
        basis=basis,
        share=share,
        rate=rate,
        steady=np.zeros(0),
        growing=np.zeros(0),
    )
    growing = _growing_pull(layer, probe)
    steady = _steady_pull(layer, growing, draws)
    steady[:, held] = 0
    # Pad with parents of zero weight, so that all layers share one shape and one program.
    idle = np.full(_NUM_PARENTS - len(parents) if isinstance(basis, Diagonal) else 0, 1)
    steady, growing = (np.insert(weights, idle, 0, axis=0) for weights in (steady, growing))
    parents = np.r_[idle * index, parents].astype(np.int32)
    return dataclasses.replace(layer, parents=parents, steady=steady, growing=growing)


def _growing_pull(layer: ScaleLayer, probe: _Probe) -> np.ndarray:
    """The weights of the part of each direction's pull that grows with the scale's precision.

    They decide where the neck ends and must hold no noise, so they come from gradients at fixed
    points, not from the draws.
    """
    index, size = int(layer.index), len(probe.origin)
    offsets = np.zeros((len(layer.parents) + 1, size))
    offsets[np.arange(1, len(offsets)), layer.parents] = spread = probe.spread[layer.parents]
    below, _, above = layer.basis.transpose().color(probe.slopes(index, offsets))
    change = (above - below) / (2 * np.sinh(layer.rate * probe.step(index)))
    change[1:] = (change[1:] - change[0]) / spread[:, None]
    return np.where(np.abs(layer.rate) * probe.step(index) > _LEAST_SHARE, change, 0)


def _steady_pull(layer: ScaleLayer, growing: np.ndarray, draws: Sample) -> np.ndarray:
    """The weights of the rest of each direction's pull, by weighted regression on the draws.

    Along a direction v of precision P, the gradient is h − P·v, with noise of variance P. The pull
    h, less its `growing` part, is regressed on the layer's features.
    """
    features, (growth, precision) = layer.features(draws.vectors), layer.growth(draws.vectors)
    pulls = layer.basis.transpose().color(draws.gradients)
    pulls = pulls + precision * layer.directions(draws.vectors)
    pulls -= growth * (features[:, :-1] @ growing)
    sizes = np.linalg.norm(features, axis=0) + 1e-150
    features, count = features / sizes, len(sizes)
    products = (features[:, :, None] * features[:, None, :]).reshape(-1, count**2)
    grams = ((1 / precision).T @ products).reshape(-1, count, count)
    grams += 1e-9 * grams[:, :1, :1] * np.eye(count)
    return (np.linalg.solve(grams, ((pulls / precision).T @ features)[..., None])[..., 0] / sizes).T
