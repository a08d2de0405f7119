"""Check the sets' draws, and say how much longer their chains need to run."""

from typing import Any, NamedTuple

import numpy as np

from .._support.arrays import Array, namespace
from .._support.compiled import portable
from ..diagnostics._checks import MAX_RHAT, Diagnostics, allowed_rhat, diagnose, shortfall, tables
from ..execution._pilots import extreme_acceptance, named_stats
from ..results._health import MAX_KURTOSIS, STICKING, extreme_share

# ESS as a share of the draws. Independent draws exceed the first, so a `min_ess` above it is out of
# reach, and the second is aimed for instead.
_REACHABLE, _PLENTY = 0.75, 0.4
_CHANCE = 4  # independent draws seldom show the R-hat of a longer autocorrelation time than this


class Verdict(NamedTuple):
    """Each field has a value for each set."""

    ess: Any
    rhat: Any
    is_finite: Any
    num_divergent: Any
    is_odd: Any  # its tails or its rounding may deserve a warning
    means: Any  # of the `STATS`


@portable
def judge(leaves: list[Array], stats: Array, is_real: Any = None) -> Verdict:
    """Judge draws with the leading axes (set, chain, draw), where they are.

    `is_real` has the axes (series, set), and tells a set's own series from its padding.
    """
    xp, named = namespace(leaves, stats), named_stats(stats)
    table = xp.concatenate([x.astype(stats.dtype) for x in tables(leaves, 3)])
    flat = diagnose(table.reshape(-1, *table.shape[2:]))
    figures = Diagnostics(*(x.reshape(table.shape[:2]) for x in flat))
    ess, rhat = figures.ess, figures.rhat
    is_odd = (figures.kurtosis > MAX_KURTOSIS) | figures.is_coarse | figures.is_cut_off
    is_real = True if is_real is None else is_real
    moves = (is_real & (rhat > 0)).any(0)
    rates = extreme_acceptance(named["lp"], named["acceptance_rate"], extreme_share(named["lp"]))
    return Verdict(
        ess=xp.where(moves, xp.where(is_real & (ess > 0), ess, np.inf).min(0), np.nan),
        rhat=xp.where(moves, xp.where(is_real & (rhat > 0), rhat, 0).max(0), np.nan),
        is_finite=xp.where(is_real, xp.isfinite(figures.mean), True).all(0),
        num_divergent=named["diverging"].sum((1, 2)),
        is_odd=(is_real & is_odd).any(0) | (xp.minimum(*rates) < STICKING),
        means=stats.mean((1, 2)),
    )


class Standard(NamedTuple):
    min_ess: float
    num_chains: int
    num_draws: int

    def shortfall(self, verdict: Verdict) -> Any:
        """How many times as long the chains should run. Under 1 if a longer run would not help."""
        total = self.num_chains * self.num_draws
        ess = self.min_ess if self.min_ess <= _REACHABLE * total else _PLENTY * total
        factor = shortfall(verdict.ess, verdict.rhat, ess, allowed_rhat(self.num_draws, _CHANCE))
        return np.where((verdict.num_divergent > 0) | np.isnan(verdict.rhat), np.inf, factor)

    def is_met(self, verdict: Verdict) -> Any:
        is_sound = verdict.is_finite & (verdict.num_divergent == 0)
        return is_sound & (verdict.ess >= self.min_ess) & (verdict.rhat < MAX_RHAT)

    def fault(self, verdict: Verdict) -> str | None:
        advice = " Raise num_draws." if self.shortfall(verdict) < 1 else ""
        if not verdict.is_finite:
            return "Some of its draws are not finite."
        if verdict.num_divergent:
            return f"{verdict.num_divergent} of its draws had a transition that diverged.{advice}"
        if not verdict.ess >= self.min_ess:
            return f"Its ESS is {verdict.ess:.0f}, under {self.min_ess:g}.{advice}"
        if not verdict.rhat < MAX_RHAT:
            return f"Its R-hat is {verdict.rhat:.3f}, over {MAX_RHAT}.{advice}"
        return None
