"""Checks on finished draws. They use batch moments alone, so they cost little beside sampling."""

import functools
import math
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

from .._support.arrays import PyTree
from .._support.series import MAX_RHAT
from ..adaptation.splits._pilots import extreme_acceptance, extremes
from ..maps.learnt._conditioners import heavy_tailed
from ..targets._names import Names
from ._complex import real_parts

MIN_ESS = 400
SHORT_CHAIN = 200  # draws; many chains shorter than this are judged by nested R-hat

_TOLERABLE_TIME = 10  # transitions for each effective draw
_LEAST_CONTRAST = 2  # short batches understate the variance within a chain, by less than this
_FALSE_ALARMS = 1e-6  # for each parameter
_MAX_KURTOSIS = 9  # an exponential tail gives at most 6
_NUM_BATCHES, _SHORTEST_BATCH = 256, 10  # over all chains, which gives an ESS to about 10%
_EXTREME_SHARE, _EXTREME_DRAWS = 0.005, 50  # as far out as an acceptance rate can be measured
_STICKING = 0.25  # an acceptance rate at which visits to a tail become too rare and too long
_BLOCK_ENTRIES, _MOST_THREADS = 2**22, 8  # each thread holds a few copies of a block

_REPARAMETERISE = "reparameterise, or use NUTS"


class Screen(NamedTuple):
    """Quick diagnostics for each parameter.

    `rhat`, `contrast` and `ess` are each the worse of the figures for the parameter and for its
    distance from the mean.
    """

    rhat: np.ndarray
    contrast: np.ndarray  # the F ratio of the variance between half chains to that within them
    ess: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    kurtosis: np.ndarray  # in excess of a Gaussian's


def _batches_per_half(num_chains: int, length: int) -> int:
    return max(min(math.ceil(_NUM_BATCHES / 2 / num_chains), length // (2 * _SHORTEST_BATCH)), 1)


def _disagree(figures: Screen, num_chains: int, length: int) -> np.ndarray:
    """Whether each R-hat is too high, and higher than short chains give by chance.

    Chains that agree have R-hat² ≈ 1 + 2τ/length, for an autocorrelation time τ. So under 1,000
    draws, an R-hat a little over 1.01 counts only if the half chains differ more than their own
    batches can explain.
    """
    is_high = figures.rhat > max(MAX_RHAT, math.sqrt(1 + 2 * _TOLERABLE_TIME / length))
    is_doubtful = (figures.rhat > MAX_RHAT) & (figures.contrast > _LEAST_CONTRAST) & ~is_high
    if is_doubtful.any():
        from scipy.special import fdtrc  # it is slow to import, and seldom needed

        within = 2 * num_chains * (_batches_per_half(num_chains, length) - 1)
        is_doubtful &= fdtrc(2 * num_chains - 1, within, figures.contrast) < _FALSE_ALARMS
    return is_high | is_doubtful


def _screen_columns(draws: np.ndarray) -> Screen:
    num_chains, length, size = draws.shape
    per_half = _batches_per_half(num_chains, length)
    batch = length // (2 * per_half)
    draws = draws[:, length - 2 * per_half * batch :]
    draws = draws.astype(np.result_type(draws, "f4"), copy=False)
    centre = draws[:, :: max(length // 64, 1)].mean((0, 1), dtype=np.float64).astype(draws.dtype)
    deviations = (draws - centre).reshape(num_chains * 2, per_half, batch, size)

    def batch_means(subscripts: str, *operands: np.ndarray) -> np.ndarray:
        return np.einsum(subscripts, *operands).astype(np.float64) / batch

    squares = batch_means("hbnk,hbnk->hbk", deviations, deviations)
    signed = batch_means("hbnk->hbk", deviations)
    folded = batch_means("hbnk->hbk", np.abs(deviations, out=deviations))
    rhat, ess, half = np.zeros(size), np.full(size, np.inf), per_half * batch
    contrast = np.zeros(size)
    for means in (signed, folded):
        total = squares.mean((0, 1)) - means.mean((0, 1)) ** 2
        varies = total > 1e-5 * squares.mean((0, 1))  # not so for a constant, or a folded ±1
        within = np.maximum((squares.mean(1) - means.mean(1) ** 2).mean(0), 1e-12 * total)
        ratio = (half - 1) / half * (1 + means.mean(1).var(0, ddof=1) / within)
        rhat = np.maximum(rhat, np.where(varies, np.sqrt(ratio), 1))
        if per_half > 1:
            ratio = per_half * means.mean(1).var(0, ddof=1) / means.var(1, ddof=1).mean(0)
            contrast = np.fmax(contrast, np.where(varies, ratio, 0))
        effective = means[..., 0].size * total / means.var((0, 1), ddof=1)
        ess = np.minimum(ess, np.where(varies, effective, np.inf))
    shift, square = signed.mean((0, 1)), squares.mean((0, 1))
    np.square(deviations, out=deviations)
    kurtosis = batch_means("hbnk,hbnk->hbk", deviations, deviations).mean((0, 1)) / square**2 - 3
    return Screen(rhat, contrast, ess, centre + shift, np.sqrt(np.abs(square - shift**2)), kurtosis)


@np.errstate(all="ignore")
def _screen_robustly(draws: np.ndarray) -> Screen:
    """Screen the columns, and redo on ranks those that look poor and have heavy tails.

    A few huge values can make the moments of sound chains disagree.
    """
    figures = _screen_columns(draws)
    is_poor = (figures.rhat > MAX_RHAT) | (figures.ess < MIN_ESS)
    if len(columns := np.flatnonzero(is_poor & (figures.kurtosis > _MAX_KURTOSIS))):
        from scipy.special import ndtri

        flat = draws[..., columns].reshape(-1, len(columns))
        ranks = [np.searchsorted(np.sort(x), x) for x in flat.T]  # the same for equal values
        scores = ndtri((np.stack(ranks, 1) + 0.5) / len(flat)).reshape(*draws.shape[:2], -1)
        for figure, robust in zip(figures[:3], _screen_columns(scores), strict=False):
            figure[columns] = robust
    return figures


def screen(draws: PyTree) -> Screen:
    """Split R-hat and batch-means ESS for every entry of every leaf."""
    blocks = []
    for leaf in jax.tree.leaves(draws):
        table = leaf.reshape(*leaf.shape[:2], math.prod(leaf.shape[2:]))
        step = max(_BLOCK_ENTRIES // math.prod(leaf.shape[:2]), 1)
        blocks += [table[..., i : i + step] for i in range(0, table.shape[2], step)]
    with ThreadPoolExecutor(_MOST_THREADS) as pool:
        is_large = sum(block.size for block in blocks) > _BLOCK_ENTRIES
        parts = [*(pool.map if is_large else map)(_screen_robustly, blocks)]
    return Screen(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def chains_agree(draws: PyTree, lp: np.ndarray) -> bool:
    """Whether these draws would pass with no warning about R-hat."""
    draws, _ = real_parts(draws, Names({}, {}))
    return not any(_disagree(screen(x), *lp.shape).any() for x in (lp, draws))


class _Inspection:
    """The checks on one run's draws. Each returns the text of a warning, or None."""

    def __init__(self, draws: PyTree, stats: dict[str, np.ndarray], names: Names) -> None:
        (self.draws, self.names), self.stats = real_parts(draws, names), stats

    @functools.cached_property
    def figures(self) -> Screen:
        return screen(self.draws)

    def _name(self, scores: np.ndarray) -> str:
        return self.names.entries(self.draws)[np.nan_to_num(scores).argmax()]

    def _most_unusual(self, mask: np.ndarray) -> str:
        """The parameter whose mean over some of the draws is furthest from its usual one."""
        rows = tuple(index[:1000] for index in np.nonzero(mask))
        means = [x[rows].mean(0, dtype=np.float64).ravel() for x in jax.tree.leaves(self.draws)]
        sd = np.where(self.figures.sd > 0, self.figures.sd, np.inf)
        return self._name(np.abs(np.concatenate(means) - self.figures.mean) / sd)

    def divergences(self) -> str | None:
        diverging = self.stats["diverging"]
        if not diverging.any():
            return None
        return (
            f"{diverging.sum()} of {diverging.size} transitions diverged and were rejected, at "
            f"unusual values of {self._most_unusual(diverging)}. The draws may miss a narrow "
            "region. If the density is NaN or −∞ in places, put bounded parameters on an "
            f"unconstrained scale. Otherwise raise target_acceptance, {_REPARAMETERISE}."
        )

    def finiteness(self) -> str | None:
        is_faulty = ~np.isfinite(self.figures.mean)
        return f"Some draws of {self._name(is_faulty)} are not finite." if is_faulty.any() else None

    def rhat(self) -> str | None:
        both = self.figures, screen(self.stats["lp"])
        if not any(_disagree(figures, *self.stats["lp"].shape).any() for figures in both):
            return None
        own, density = (np.nan_to_num(figures.rhat).max() for figures in both)
        also = f" and {density:.3f} for the log density" if density > own else ""
        return (
            f"R-hat is {own:.3f} for {self._name(self.figures.rhat)}{also}: the chains disagree. "
            "They may be in different modes, or a parameter may be unidentified or improper. "
            f"Raise num_draws or num_warmup, {_REPARAMETERISE}."
        )

    def ess(self) -> str | None:
        ess = np.nan_to_num(self.figures.ess, nan=np.inf)
        if ess.min() >= MIN_ESS:
            return None
        return (
            f"The effective sample size (ESS) is about {ess.min():.0f} for {self._name(-ess)}, "
            f"under {MIN_ESS}. Raise num_draws or num_chains."
        )

    def sticking(self) -> str | None:
        share = max(_EXTREME_SHARE, _EXTREME_DRAWS / self.stats["lp"].size)
        if (
            share > 0.5
            or (rate := min(rates := extreme_acceptance(self.stats, share))) >= _STICKING
        ):
            return None
        mask = extremes(self.stats["lp"], share)[rates.index(rate)]
        return (
            f"The chains stick at extreme values of {self._most_unusual(mask)}, where only "
            f"{rate:.0%} of proposals are accepted. The draws may cut off a heavy tail or the neck "
            f"of a funnel. Raise target_acceptance, {_REPARAMETERISE}."
        )

    def _heavy_scales(self, scales: tuple[str, ...], is_raw: bool) -> np.ndarray:
        """The indices, among all entries, of those `scales` that have heavy tails of their own.

        Unless the draws are raw, a scale that is always positive is taken to have been sampled as
        its logarithm, and is left out.
        """
        places = np.flatnonzero(np.isin(self.names.entries(self.draws), scales))
        tables = [x.reshape(self.stats["lp"].size, -1) for x in jax.tree.leaves(self.draws)]
        columns = [column for table in tables for column in table.T]
        g = np.array([columns[x] for x in places], np.float64).reshape(-1, len(columns[0]))
        is_positive = (g > 0).all(1) & (not is_raw)
        g[is_positive] = np.log(g[is_positive])
        return places[[x for x in heavy_tailed(g.T) if not is_positive[x]]]

    def tails(self, scales: tuple[str, ...], is_raw: bool = True) -> str | None:
        """Warn of a parameter with heavy tails.

        If there are `scales`, only they count: a funnel's effects have heavy tails too, but the map
        follows those.
        """
        kurtosis = np.nan_to_num(self.figures.kurtosis, posinf=0)
        if scales and kurtosis.max() > _MAX_KURTOSIS:
            kurtosis = kurtosis * np.isin(
                np.arange(len(kurtosis)), self._heavy_scales(scales, is_raw)
            )
        if kurtosis.max() <= _MAX_KURTOSIS:
            return None
        return (
            f"{self._name(kurtosis)} has heavy tails (excess kurtosis {kurtosis.max():.0f}). "
            "The draws may cut off their far ends, so trust quantiles over the mean and sd. "
            "Sample it on a scale with lighter tails, or use NUTS."
        )


def doubts_of_tails(
    draws: PyTree, stats: dict[str, np.ndarray], names: Names, is_raw: bool
) -> list[str]:
    """`diagnose`'s warnings about sticking and heavy tails, which R-hat and the ESS can miss."""
    inspect = _Inspection(draws, stats, names)
    is_suspect = is_raw and any(map(_may_be_heavy, jax.tree.leaves(inspect.draws)))
    return [*filter(None, [inspect.sticking(), inspect.tails(()) if is_suspect else None])]


def doubt_of_ess(draws: PyTree, stats: dict[str, np.ndarray], names: Names) -> str | None:
    """`diagnose`'s warning about the ESS, for a caller that has a standard of its own."""
    return _Inspection(draws, stats, names).ess()


@np.errstate(all="ignore")
def _may_be_heavy(leaf: np.ndarray) -> bool:
    """Whether any entry may have heavy tails, by a kurtosis that is nearly that of `screen`.

    For small arrays this is far quicker than `screen`.
    """
    columns = np.ascontiguousarray(leaf.reshape(math.prod(leaf.shape[:2]), -1).T, float)
    squares = (columns - columns.mean(1, keepdims=True)) ** 2
    return bool(
        (np.vecdot(squares, squares) * squares.shape[1] > _MAX_KURTOSIS * squares.sum(1) ** 2).any()
    )


def diagnose(
    draws: PyTree,
    stats: dict[str, np.ndarray],
    names: Names,
    is_raw: bool,
    scales: tuple[str, ...] = (),
    has_min_ess: bool = False,
) -> list[str]:
    """The warnings about a run. `is_raw` says that the draws are on the scale that was sampled."""
    if (length := stats["lp"].shape[1]) < 4:
        return [f"{length} draws a chain are too few to check R-hat or ESS. Raise num_draws."]
    inspect = _Inspection(draws, stats, names)
    checks = [inspect.divergences, inspect.finiteness, inspect.rhat]
    checks += [inspect.ess] * (not has_min_ess) + [inspect.sticking]
    checks += [lambda: inspect.tails(scales, is_raw)] * (is_raw or bool(scales))
    return [message for check in checks if (message := check())]
