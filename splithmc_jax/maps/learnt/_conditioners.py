"""Choose the coordinates that a learnt map conditions on, from draws and their gradients alone."""

from typing import Any, NamedTuple

import numpy as np

from ..._support.arrays import Array, matmul, namespace
from ..._support.varying import scan
from .._bijections import Sample, standardised
from .._rules import GAUSSIAN, LEARNING

# A floor on a coordinate's unexplained share of variance. Below it, the coordinate adds little to
# those chosen.
_LEAST_NEWS = 0.2
_MOST_HUBS = 4
_MAX_KURTOSIS = 15  # an exponential tail gives at most 6, and a few thousand draws add noise
# The share of a log size's variance that other columns must explain to set its width.
_EXPLAINED = 0.1


class _Selection(NamedTuple):
    """Forward selection, in a regression of the gradients' log sizes on the coordinates."""

    is_chosen: Array  # (d,)
    loadings: Array  # (d, count): each coordinate's, on the new part of each chosen one
    correlations: Array  # (d, columns): of each coordinate's unexplained part with the log sizes
    num_hubs: Any


def rank_conditioners(draws: Sample, count: int, is_needed: bool = True) -> tuple[Array, Array]:
    """The best `count` coordinates to condition on, in order, and whether each clearly matters.

    First come those that set the others' widths, which show in the sizes of their gradients. Then
    come hubs, on which many others lean: the gradients' correlations are minus the partial ones.
    Unless a map `is_needed`, none are returned if even the best does not matter.
    """
    xp, (length, size) = namespace(draws), draws.vectors.shape
    columns = np.linspace(0, size - 1, min(size, 2 * GAUSSIAN.most_dense)).astype(np.int32)
    places, slots = np.arange(size, dtype=np.int32), np.arange(count, dtype=np.int32)
    vectors, gradients = map(standardised, draws)
    few = np.s_[:: -(-length // 512)]  # rows, which are enough for a median
    sizes = xp.abs(gradients[:, columns] - xp.median(gradients[few, columns], axis=0)[None])
    sizes = xp.log(sizes + xp.median(sizes[few], axis=0)[None] / 10 + xp.finfo(sizes.dtype).tiny)
    links = matmul(gradients.T, gradients[:, columns]) ** 2

    def best(squares: Array, is_chosen: Array, least: float) -> tuple[Any, Any]:
        """The best coordinate not yet chosen, and whether its score stands out from the noise.

        A score is the sum of its squared correlations, beyond chance, with the others not chosen.
        """
        counts = (places[:, None] != columns[None]) & ~is_chosen[columns][None]
        scores = (xp.maximum(squares - 4 / length, 0) * counts).sum(1)
        num_left, index = (~is_chosen).sum(), xp.where(is_chosen, -1, scores).argmax()
        noise = xp.sort(xp.where(is_chosen, np.inf, scores))[num_left // 4]
        return index, (num_left > 2) & (scores[index] > least + LEARNING.stands_out * noise)

    def choose(old: _Selection, slot: Array) -> tuple[_Selection, tuple[Array, Array]]:
        news = xp.maximum(1 - (old.loadings**2).sum(1), _LEAST_NEWS)
        scale, is_scale = best(
            old.correlations**2 / news[:, None], old.is_chosen, LEARNING.scale_score
        )
        hub, is_hub = best(links, old.is_chosen, LEARNING.hub_score)
        is_hub &= ~is_scale & (old.num_hubs < _MOST_HUBS)
        index = xp.where(is_hub, hub, scale)
        shares = matmul(vectors[:, index], vectors) - matmul(old.loadings, old.loadings[index])
        root = xp.sqrt(xp.maximum(shares[index], 1e-6))
        new = _Selection(
            old.is_chosen | (places == index),
            old.loadings + xp.outer(shares / root, (slots == slot).astype(shares.dtype)),
            old.correlations - xp.outer(shares, old.correlations[index]) / root**2,
            old.num_hubs + is_hub.astype(np.int32),
        )
        return new, (index.astype(np.int32), is_scale | is_hub)

    correlations = matmul(vectors.T, standardised(sizes))
    first = _Selection(places < 0, xp.zeros((size, count), sizes.dtype), correlations, np.int32(0))
    if xp is np and not (is_needed or choose(first, slots[0])[1][1]):
        return slots[:0], slots[:0] > 0
    return scan(choose, first, slots)[1]


def choose_conditioners(draws: Sample, scales: list[int], least: int) -> np.ndarray:
    """The conditioners for draws behind layers that follow these `scales`, and at least so many.

    Their number is rounded up, since each new one compiles anew.
    """
    size = draws.vectors.shape[1]
    order, is_clear = rank_conditioners(
        draws,
        min(size, LEARNING.conditioners[-1]),
        bool(scales or least) or size <= LEARNING.all_condition,
    )
    order = np.array([*dict.fromkeys([*order[is_clear], *scales, *order])])
    if size <= LEARNING.all_condition:
        return order
    if not (count := max(is_clear.sum(), len(scales), least)):
        return order[:0]
    rounded = next(x for x in LEARNING.conditioners if x >= count)
    return order[: max(min(rounded, 2 * size // 3), least)]


def heavy_tailed(g: np.ndarray) -> list[int]:
    """The columns whose heavy tails are their own, and not due to another that sets their width."""
    g, found = standardised(g), []
    for column in np.flatnonzero(len(g) * (g**4).sum(0) - 3 > _MAX_KURTOSIS):
        size = standardised(np.log(np.abs(g[:, column] - np.median(g[:, column])) + 1e-12))
        others = np.delete(g, column, axis=1)
        if np.sum((others @ np.linalg.lstsq(others, size)[0]) ** 2) < _EXPLAINED:
            found.append(int(column))
    return found
