"""Choose the bijection behind which a posterior is most nearly Gaussian.

Each map is fitted to half of the draws, and is kept only if it helps on the other half.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._support.arrays import Array
from .._bijections import Composition, Sample, Straightening, pulled_back
from .._rules import GAUSSIAN, SCALES
from ._layers import Centring
from ._search import GradientsAt, find_centring, find_effects, find_scales, fit_layer

_NOISE = 0.1  # in a misfit that is summed over many coordinates
_LEAST_SKEWNESS = 0.4
_MAX_STRAIGHTENED = 16
_MAX_DRAWS = 1024  # enough to fit the three parameters of a straightening
_CENTRES, _WIDTHS = (-1.0, -0.5, 0.0, 0.5), (0.25, 0.5, 1.0)  # in sds, towards the long tail
# Warm-up's draws understate a scale's long tail. So for a scale, each unit of skew adds this bonus
# to the mean log likelihood.
_FAVOUR = 0.06
_SKEWS = (0.0, 0.2, 0.4, 0.55, 0.7, 0.85)


def misfit(draws: Sample, scales: Sequence[int] | None = None) -> float:
    """Half the Fisher divergence that the best Gaussian leaves: 0 for any draws of a Gaussian.

    That is Σ√λ + tr Cov(draw, gradient), for the eigenvalues λ of Cov(draw)·Cov(gradient). In
    high dimension it is summed coordinate by coordinate. There the correlations between all the
    others would drown it, so it is for the `scales` alone, if they are given.
    """
    own = _own_misfits(draws)
    if not np.isfinite(own).all():
        return np.inf
    if len(own) > GAUSSIAN.most_dense:
        return float(own.sum() if scales is None else own[list(scales)].sum())
    vectors, gradients = (x - x.mean(0) for x in draws)
    whitened = gradients @ np.linalg.qr(vectors, mode="r").T
    squares = np.linalg.eigvalsh(np.nan_to_num(whitened.T @ whitened))
    return float(np.sqrt(np.maximum(squares, 0)).sum() + (vectors * gradients).sum()) / len(vectors)


def halves(draws: Sample) -> tuple[Sample, Sample]:
    """Split the draws in two. They are ordered by chain, so the halves share at most one chain."""
    middle = len(draws.vectors) // 2
    return Sample(*(x[:middle] for x in draws)), Sample(*(x[middle:] for x in draws))


def _through(bijection: Composition, gradients: GradientsAt) -> GradientsAt:
    def pulled(points: Array) -> Array:
        vectors = bijection.forward(points)[0]
        return pulled_back(bijection, Sample(vectors, gradients(vectors))).gradients

    return pulled


def best_layers(
    gradients: GradientsAt, draws: Sample, old: Composition, rng: np.random.Generator
) -> Composition:
    """The layers that fit held-out draws best: new ones, the `old` ones, or none."""
    test, unexplained, found = halves(draws)[1], pulled_back(old, draws), old.scales
    if not found or misfit(halves(unexplained)[1], found) > SCALES.enough_misfit:
        found = find_scales(gradients, draws, unexplained, found, rng)
    new = fit_bijection(gradients, draws, found, rng)
    if not (scales := sorted({*old.scales, *new.scales})):
        return old
    share = SCALES.share_to_keep if old.maps else SCALES.share_to_adopt
    options = {x: misfit(pulled_back(x, test), scales) for x in (old, new) if x.scales}
    options[Composition()] = share * misfit(test, scales)
    return min(options, key=options.__getitem__)


def fit_bijection(
    gradients: GradientsAt, draws: Sample, scales: Sequence[int], rng: np.random.Generator
) -> Composition:
    """Fit a centring, a layer for each scale that proves useful, and a straightening, in order."""
    test = halves(draws)[1]
    if not scales:
        return Composition()

    def left_by(maps: tuple[Any, ...]) -> float:
        return misfit(pulled_back(Composition(maps), test), scales)

    def better_kind(*, centres: bool) -> tuple[Any, ...]:
        """Fit layers that share effects and layers that keep them apart, and return the better.

        Draws do not show how far the necks go, so layers that keep apart are favoured.
        """
        centring = find_centring(gradients, draws, scales if centres else [])
        effects = _effects_of_necks(gradients, draws, scales, centring, rng)
        joined = _fit_layers(gradients, draws, scales, {}, rng, centres=centres)
        if not any(one - other for one, other in itertools.permutations(effects.values(), 2)):
            return joined
        apart = _fit_layers(gradients, draws, scales, effects, rng, centres=centres)
        return apart if left_by(apart) < 2 * left_by(joined) else joined

    maps = better_kind(centres=True)
    if maps[0].rates.any() and not left_by(maps) < SCALES.share_to_adopt * left_by(()):
        maps = min(better_kind(centres=False), maps, key=left_by)
    if len(maps) == 1:
        return Composition()
    scales = [int(layer.index) for layer in maps[1:]]
    return Composition((*maps, _fit_straightening(pulled_back(Composition(maps), draws), scales)))


def _effects_of_necks(
    gradients: GradientsAt,
    draws: Sample,
    scales: Sequence[int],
    centring: Centring,
    rng: np.random.Generator,
) -> dict[int, set[int]]:
    """The effects of each scale that may have a neck. Empty unless there are several."""
    necks = [index for index in scales if draws.vectors[:, index].std() > SCALES.wide]
    given = _through(Composition((centring,)), gradients), pulled_back(centring, draws)
    return {index: find_effects(*given, index, scales, rng) for index in necks if necks[1:]}


def _fit_layers(
    gradients: GradientsAt,
    draws: Sample,
    scales: Sequence[int],
    effects: dict[int, set[int]],
    rng: np.random.Generator,
    *,
    centres: bool,
) -> tuple[Any, ...]:
    """Fit the centring and the layers. With `centres` false, the effects stay as they are written.

    An outer layer moves an inner one's effects a little, by an amount that does not shrink with
    their sd. Far down that funnel's neck, this stalls a chain. So the least certain scale, whose
    neck is the longest, goes outermost. Where several necks are long, each layer can be told to
    leave the inner ones' `effects` alone, at the price of ignoring how they follow its own.
    """
    centring = find_centring(gradients, draws, scales if centres else [])
    centred = centring.indices[centring.rates.any(1)].tolist()
    train, test = halves(pulled_back(centring, draws))
    maps: tuple[Any, ...] = (centring,)
    kept, spread = [], draws.vectors.std(0)
    order = sorted(scales, key=lambda index: (index not in centred, -spread[index]))
    for place, index in enumerate(order, 1):
        inner = set[int]().union(*(effects.get(x, ()) for x in order[place:]))
        held = sorted({*scales} | (inner - effects.get(index, inner)))
        layer = fit_layer(_through(Composition(maps), gradients), train, index, held, rng)
        if layer is None:
            continue
        trial = pulled_back(layer, test)
        if index in centred or _helps(test, trial, scales):  # centring needs the layer after it
            maps, train, test = (*maps, layer), pulled_back(layer, train), trial
            kept.append(index)
    # Fit again without the dropped scales, which were held fixed but may be effects.
    if len(kept) < len(scales) and (kept or centred):
        return _fit_layers(gradients, draws, kept, effects, rng, centres=centres)
    return maps


def _helps(before: Sample, after: Sample, scales: Sequence[int]) -> bool:
    is_better = misfit(after, scales) < (1 - SCALES.least_gain) * misfit(before, scales)
    is_dense = before.vectors.shape[1] <= GAUSSIAN.most_dense
    return is_better and (is_dense or misfit(after) < (1 + _NOISE) * misfit(before))


def _no_straightening(size: int) -> Straightening:
    return Straightening(np.zeros(size), np.ones(size), np.zeros(size))


def _most_likely(columns: Array, is_scale: Array) -> Straightening:
    """For each column, the map on a grid under which it is most likely to come from a normal."""
    columns = columns[:: -(-len(columns) // _MAX_DRAWS)]
    mean, sd = columns.mean(0), columns.std(0)
    side = np.where((((columns - mean) / sd) ** 3).mean(0) > 0, 1, -1)
    standard = ((columns - mean) / sd * side).T.astype(np.float32)
    grid = np.array([*itertools.product(_CENTRES, _WIDTHS, _SKEWS)], np.float32)
    maps, best = Straightening(*grid.T), []
    for column, favour in zip(standard, _FAVOUR * is_scale, strict=True):
        u = maps.inverse(column[:, None])
        loss = np.log(u.std(0)) + np.log(maps.with_derivatives(u)[1]).mean(0)
        best.append((loss - favour * maps.skew).argmin())
    centre, width, skew = grid[best].T
    return Straightening(mean + side * sd * centre, sd * width, side * skew)


def _fit_straightening(draws: Sample, scales: Sequence[int]) -> Straightening:
    """Fit a straightening for the scales and the most skewed other coordinates, where it helps.

    The layers leave each scale with one exponential tail.
    """
    (train, test), result = halves(draws), _no_straightening(draws.vectors.shape[1])
    centred = train.vectors - train.vectors.mean(0)
    skewness = np.nan_to_num(np.abs((centred**2 * centred).mean(0)) / centred.std(0) ** 3)
    skewness[list(scales)] = np.inf
    chosen = np.argsort(-skewness)[:_MAX_STRAIGHTENED]
    chosen = chosen[skewness[chosen] > _LEAST_SKEWNESS]
    if not len(chosen):
        return result
    before = Sample(*(x[:, chosen] for x in test))
    after = pulled_back(_most_likely(train.vectors[:, chosen], np.isin(chosen, scales)), before)
    chosen = chosen[_own_misfits(after) < (1 - SCALES.least_gain) * _own_misfits(before)]
    if len(chosen):
        fitted = _most_likely(draws.vectors[:, chosen], np.isin(chosen, scales))
        result.centre[chosen], result.width[chosen] = fitted.centre, fitted.width
        result.skew[chosen] = fitted.skew
    return result


def _own_misfits(draws: Sample) -> Array:
    """`misfit` for each coordinate by itself."""
    vectors, gradients = (x - x.mean(0) for x in draws)
    return vectors.std(0) * gradients.std(0) + (vectors * gradients).mean(0)
