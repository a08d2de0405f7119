"""The warnings about finished draws."""

import math
from collections.abc import Sequence

import jax
import numpy as np

from .._support.arrays import Array, PyTree, leaf_names
from ..diagnostics._checks import MIN_ESS, tables
from ..diagnostics._series import LEAST_DRAWS
from ..execution._pilots import extreme_acceptance, extremes
from ..execution._stopping import Examination
from ..maps.learnt._conditioners import heavy_tailed
from ..targets._names import Names
from ._complex import real_parts

SHORT_CHAIN = 200  # draws; many chains shorter than this are judged by nested R-hat
MAX_KURTOSIS = 9  # an exponential tail gives at most 6
STICKING = 0.25  # an acceptance rate at which visits to a tail become too rare and too long

_EXTREME_SHARE, _EXTREME_DRAWS = 0.005, 50  # as far out as an acceptance rate can be measured
_REPARAMETERISE = "reparameterise, or use NUTS"
_CONSTANT = (
    "Every draw of {name} is the same number. Either the chains are stuck, or {dtype} cannot tell "
    "its values apart. Subtract a large offset from it, or {wider}."
)
_COARSE = (
    "{dtype} rounds {name} to steps of {gap:.2g} standard deviations, so its draws are too coarse. "
    "Narrow or drop any bound that is far beyond them, subtract a large offset, or {wider}."
)
_CUT_OFF = (
    "The draws of {name} come as near to a bound as {dtype} can tell, and miss the mass beyond "
    "that. If its prior is improper there, as 1/x is at zero, give it a proper one. Otherwise "
    "write the density for its logarithm or log odds, or {wider}."
)


def series_names(draws: PyTree, names: Names) -> list[str]:
    """The name of each series in the draws' `tables`."""
    draws, names = real_parts(draws, names)
    return names.entries(draws)


def extreme_share(lp: Array) -> float:
    """The share of draws that counts as a tail. With too few draws, that is all of them."""
    share = max(_EXTREME_SHARE, _EXTREME_DRAWS / math.prod(lp.shape[-2:]))
    return share if share < 0.5 else 1.0


class Inspection:
    """The checks on one run's draws. Each returns the text of a warning, or None.

    Args:
        whole: A tree with the shapes of the draws before `keep`, to name what that dropped.
        free: The names of that tree's leaves in which every entry is a continuous parameter.
    """

    def __init__(
        self,
        draws: PyTree,
        stats: dict[str, np.ndarray],
        names: Names,
        examination: Examination | None = None,
        whole: PyTree = None,
        free: Sequence[str] = (),
    ) -> None:
        self._free = free
        self._draws, self._stats, self._names, self._whole = draws, stats, names, whole
        self._examination = examination or Examination.on_host(draws, stats["lp"])
        self._figures = self._examination.kept

    def _name(self, scores: np.ndarray) -> str:
        return series_names(self._draws, self._names)[np.nan_to_num(scores).argmax()]

    def _dropped_name(self, scores: np.ndarray) -> str:
        name = series_names(self._whole, self._names)[np.nan_to_num(scores).argmax()]
        return f"{name} (which keep drops)"

    def _most_unusual(self, mask: np.ndarray) -> str:
        """The parameter whose mean over some of the draws is furthest from its usual one."""
        chains, draws = (index[:1000] for index in np.nonzero(mask))
        means = [x[:, chains, draws].mean(1, dtype=np.float64) for x in tables(self._draws)]
        sd = np.where(self._figures.sd > 0, self._figures.sd, np.inf)
        return self._name(np.abs(np.concatenate(means) - self._figures.mean) / sd)

    def divergences(self) -> str | None:
        diverging = self._stats["diverging"]
        if not diverging.any():
            return None
        return (
            f"{diverging.sum()} of {diverging.size} transitions diverged and were rejected, at "
            f"unusual values of {self._most_unusual(diverging)}. The draws may miss a narrow "
            "region. If the density is NaN or −∞ in places, put bounded parameters on an "
            f"unconstrained scale. Otherwise raise target_acceptance, {_REPARAMETERISE}."
        )

    def finiteness(self) -> str | None:
        is_faulty = ~np.isfinite(self._figures.mean)
        return f"Some draws of {self._name(is_faulty)} are not finite." if is_faulty.any() else None

    def resolution(self) -> str | None:
        """Warn of a parameter whose draws its dtype cannot tell apart, or from a bound."""
        if not self._free:
            return None
        tree = self._draws if self._whole is None else self._whole
        figures = self._examination.dropped or self._figures
        leaves = zip(leaf_names(tree), jax.tree.leaves(tree), strict=True)
        is_free = np.hstack([[x in self._free] * sum(map(len, tables(y))) for x, y in leaves]) > 0
        dtype = self._stats["lp"].dtype
        wider = "use float64 (set JAX_ENABLE_X64=1)" if dtype == "f4" else "change its units"
        for series in np.flatnonzero(is_free & (figures.is_cut_off | figures.is_coarse))[:1]:
            name = series_names(tree, self._names)[series]
            template = _COARSE if figures.is_coarse[series] else _CUT_OFF
            template = _CONSTANT if figures.sd[series] == 0 else template
            return template.format(name=name, dtype=dtype, wider=wider, gap=figures.grain[series])
        return None

    def rhat(self) -> str | None:
        kept, density, dropped, _ = self._examination
        on_kept, on_density, on_dropped = self._examination.chains_disagree(
            *self._stats["lp"].shape
        )
        if not (on_kept or on_density or on_dropped):
            return None
        rhats, name = kept.rhat, self._name
        if dropped is not None and on_dropped and not on_kept:
            rhats, name = dropped.rhat, self._dropped_name
        own, of_density = np.nan_to_num(rhats).max(), density.rhat[0]
        also = f" and {of_density:.3f} for the log density" if of_density > own else ""
        return (
            f"R-hat is {own:.3f} for {name(rhats)}{also}: the chains disagree. "
            "They may be in different modes, or a parameter may be unidentified or improper. "
            f"Raise num_draws or num_warmup, {_REPARAMETERISE}."
        )

    def ess(self, min_ess: float | None = None) -> str | None:
        """With a `min_ess`, what is kept has been judged already."""
        least, dropped = min_ess or MIN_ESS, self._examination.dropped
        factors = self._examination.dropped_shortfall(least, len(self._stats["lp"]))
        if min_ess is None and (self._figures.ess < least).any():
            ess, name = np.nanmin(self._figures.ess), self._name(1 / self._figures.ess)
        elif dropped is not None and factors.max() > 1:
            ess, name = np.nanmin(dropped.ess), self._dropped_name(factors)
        else:
            return None
        return (
            f"The effective sample size (ESS) is about {ess:.0f} for {name}, under {least:.0f}. "
            "Raise num_draws or num_chains."
        )

    def sticking(self) -> str | None:
        lp, share = self._stats["lp"], extreme_share(self._stats["lp"])
        rates = extreme_acceptance(lp, self._stats["acceptance_rate"], share)
        if share == 1 or not min(rates) < STICKING:
            return None
        mask = extremes(lp, share)[np.argmin(rates)]
        return (
            f"The chains stick at extreme values of {self._most_unusual(mask)}, where only "
            f"{min(rates):.0%} of proposals are accepted. The draws may cut off a heavy tail or "
            f"the neck of a funnel. Raise target_acceptance, {_REPARAMETERISE}."
        )

    def _heavy_scales(self, scales: tuple[str, ...], is_raw: bool) -> np.ndarray:
        """The indices, among all series, of those `scales` that have heavy tails of their own.

        Unless the draws are raw, a scale that is always positive is taken to have been sampled as
        its logarithm, and is left out.
        """
        places = np.flatnonzero(np.isin(series_names(self._draws, self._names), scales))
        series = [own for table in tables(self._draws) for own in table]
        g = np.array([series[x] for x in places], np.float64).reshape(-1, series[0].size)
        is_positive = (g > 0).all(1) & (not is_raw)
        g[is_positive] = np.log(g[is_positive])
        return places[[x for x in heavy_tailed(g.T) if not is_positive[x]]]

    def tails(self, scales: tuple[str, ...], is_raw: bool) -> str | None:
        """Warn of a parameter with heavy tails. `is_raw` says that the draws are as sampled.

        If there are `scales`, only they count: a funnel's effects have heavy tails too, but the map
        follows those.
        """
        kurtosis = np.nan_to_num(self._figures.kurtosis, posinf=0) * (is_raw or bool(scales))
        if scales and kurtosis.max() > MAX_KURTOSIS:
            kurtosis *= np.isin(np.arange(len(kurtosis)), self._heavy_scales(scales, is_raw))
        if kurtosis.max() <= MAX_KURTOSIS:
            return None
        return (
            f"{self._name(kurtosis)} has heavy tails (excess kurtosis {kurtosis.max():.0f}). "
            "The draws may cut off their far ends, so trust quantiles over the mean and sd. "
            "Sample it on a scale with lighter tails, or use NUTS."
        )

    def warnings(self, scales: tuple[str, ...], is_raw: bool, min_ess: float | None) -> list[str]:
        if (length := self._stats["lp"].shape[1]) < LEAST_DRAWS:
            return [f"{length} draws a chain are too few to check R-hat or ESS. Raise num_draws."]
        found = self.divergences(), self.finiteness(), self.resolution(), self.rhat()
        later = self.ess(min_ess), self.sticking(), self.tails(scales, is_raw)
        return [*filter(None, (*found, *later))]
