"""Choose the bijection behind which a posterior is most nearly Gaussian.

Each map is fitted to half of the draws, and is kept only if it helps on the other half.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._support.arrays import Array
from .._bijections import Composition, Sample, Straightening, pulled_back
from .._rules import GAUSSIAN, SCALES
from ._layers import Centring
from ._search import GradientsAt, find_centring, find_effects, find_scales, fit_layer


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


class LayerFit:
    """Fits layers to some draws, with `gradients` to probe the target. Maps are outermost first."""

    def __init__(self, gradients: GradientsAt, draws: Sample, rng: np.random.Generator) -> None:
        self._gradients, self._rng = gradients, rng
        self._draws = draws
        self.behind = functools.lru_cache(2 * SCALES.most)(self._pulled_back)

    def _pulled_back(self, maps: tuple[Any, ...]) -> Sample:
        return pulled_back(maps[-1], self.behind(maps[:-1])) if maps else self._draws

    def _left_by(self, maps: tuple[Any, ...], scales: Sequence[int]) -> float:
        return misfit(halves(self.behind(maps))[1], scales)

    def _gradients_behind(self, maps: tuple[Any, ...]) -> GradientsAt:
        def pulled(points: Array) -> Array:
            vectors = Composition(maps).forward(points)[0]
            return pulled_back(
                Composition(maps), Sample(vectors, self._gradients(vectors))
            ).gradients

        return pulled

    def best(self, old: Composition) -> Composition:
        """The layers that fit held-out draws best: new ones, the `old` ones, or none."""
        found = old.scales
        if not found or self._left_by(old.maps, found) > SCALES.enough_misfit:
            draws = self._draws, self.behind(old.maps)
            effects = find_scales(self._gradients, *draws, found, self._rng)
            # A weak scale explains a misfit of about its effect squared.
            found, strongest = [*effects], max(effects.values(), default=0)
            explained = SCALES.most * strongest**2 / (1 - SCALES.share_to_adopt)
            if not old.maps and strongest < 1 and explained < self._left_by((), found):
                return old
        new = self.for_scales(found)
        if not (scales := sorted({*old.scales, *new.scales})):
            return old
        share = SCALES.share_to_keep if old.maps else SCALES.share_to_adopt
        options = {x: self._left_by(x.maps, scales) for x in (old, new) if x.scales}
        options[Composition()] = share * self._left_by((), scales)
        return min(options, key=options.__getitem__)

    def for_scales(self, scales: Sequence[int]) -> Composition:
        """Fit a centring, a layer for each scale that proves useful, and a straightening."""
        if not scales:
            return Composition()
        left_by = functools.partial(self._left_by, scales=scales)
        maps = self._better_kind(scales, centres=True)
        if maps[0].rates.any() and not left_by(maps) < SCALES.share_to_adopt * left_by(()):
            maps = min(self._better_kind(scales, centres=False), maps, key=left_by)
        if len(maps) == 1:
            return Composition()
        return Composition((*maps, _fit_straightening(self.behind(maps), Composition(maps).scales)))

    def _centring(self, scales: Sequence[int], centres: bool) -> tuple[Centring]:
        """With `centres` false, the effects stay as they are written."""
        return (find_centring(self._gradients, self._draws, scales if centres else []),)

    def _better_kind(self, scales: Sequence[int], *, centres: bool) -> tuple[Any, ...]:
        """Fit layers that share effects and layers that keep them apart, and return the better.

        Draws do not show how far the necks go, so layers that keep apart are favoured.
        """
        joined = self._layers(scales, {}, centres)
        necks = [x for x in scales if self._draws.vectors[:, x].std() > SCALES.wide]
        if len(necks) < 2:
            return joined
        centring = self._centring(scales, centres)
        given = self._gradients_behind(centring), self.behind(centring)
        effects = {index: find_effects(*given, index, scales, self._rng) for index in necks}
        if not any(one - other for one, other in itertools.permutations(effects.values(), 2)):
            return joined
        apart = self._layers(scales, effects, centres)
        return apart if self._left_by(apart, scales) < 2 * self._left_by(joined, scales) else joined

    def _layers(
        self, scales: Sequence[int], effects: dict[int, set[int]], centres: bool
    ) -> tuple[Any, ...]:
        """Fit the centring and the layers.

        An outer layer moves an inner one's effects a little, by an amount that does not shrink with
        their sd. Far down that funnel's neck, this stalls a chain. So the least certain scale, with
        the longest neck, goes outermost. Where several necks are long, each layer can be told to
        leave the inner ones' `effects` alone, at the price of ignoring how they follow its own.
        """
        maps: tuple[Any, ...] = self._centring(scales, centres)
        centred = maps[0].indices[maps[0].rates.any(1)].tolist()
        spread = self._draws.vectors.std(0)
        order = sorted(scales, key=lambda index: (index not in centred, -spread[index]))
        for place, index in enumerate(order, 1):
            inner = set[int]().union(*(effects.get(x, ()) for x in order[place:]))
            held = sorted({*scales} | (inner - effects.get(index, inner)))
            train, test = halves(self.behind(maps))
            layer = fit_layer(self._gradients_behind(maps), train, index, held, self._rng)
            # A centring needs the layer after it.
            if layer and (
                index in centred or _helps(test, halves(self.behind((*maps, layer)))[1], scales)
            ):
                maps += (layer,)
        # Fit again without the dropped scales, which were held fixed but may be effects.
        kept = Composition(maps).scales
        return (
            self._layers(kept, effects, centres)
            if len(kept) < len(scales) and (kept or centred)
            else maps
        )


def _helps(before: Sample, after: Sample, scales: Sequence[int]) -> bool:
    is_better = misfit(after, scales) < (1 - SCALES.least_gain) * misfit(before, scales)
    is_dense = before.vectors.shape[1] <= GAUSSIAN.most_dense
    return is_better and (is_dense or misfit(after) < (1 + SCALES.noise) * misfit(before))


def _no_straightening(size: int) -> Straightening:
    return Straightening(np.zeros(size), np.ones(size), np.zeros(size))


def _most_likely(columns: Array, is_scale: Array) -> Straightening:
    """For each column, the map on a grid under which it is most likely to come from a normal."""
    columns = columns[:: -(-len(columns) // SCALES.most_draws)]
    mean, sd = columns.mean(0), columns.std(0)
    side = np.where((((columns - mean) / sd) ** 3).mean(0) > 0, 1, -1)
    standard = ((columns - mean) / sd * side).T.astype(np.float32)
    grid = np.array([*itertools.product(SCALES.centres, SCALES.widths, SCALES.skews)], np.float32)
    maps, best = Straightening(*grid.T), []
    for column, favour in zip(standard, SCALES.favour * is_scale, strict=True):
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
    chosen = np.argsort(-skewness)[: SCALES.most_straightened]
    chosen = chosen[skewness[chosen] > SCALES.least_skewness]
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
