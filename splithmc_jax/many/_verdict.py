"""Check a set's draws, and say how much longer its chains need to run."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._support.series import MAX_RHAT, in_blocks
from ..results._complex import real_parts
from ..targets._names import Names

# ESS as a share of the draws. Independent draws exceed the first, so a `min_ess` above it is out of
# reach, and the second is aimed for instead.
_REACHABLE, _PLENTY = 0.75, 0.4
_CHANCE = 4  # for independent draws, R-hat² − 1 is seldom over this / a half chain's length


class Verdict(NamedTuple):
    ess: float
    rhat: float
    num_divergent: int
    is_finite: bool


def judge(leaves: Sequence[Sequence[np.ndarray]], diverging: Sequence[np.ndarray]) -> list[Verdict]:
    """A `Verdict` for each of several sets. A set's leaves have the leading axes (chain, draw)."""
    leaves = [jax.tree.leaves(real_parts(list(own), Names({}, {}))[0]) for own in leaves]
    tables = [[np.moveaxis(x.reshape(*x.shape[:2], -1), 2, 0) for x in own] for own in leaves]
    *cuts, count = np.cumsum([sum(map(len, own)) for own in tables])
    series = np.empty((count, *diverging[0].shape))
    np.concatenate([x for own in tables for x in own], out=series, casting="unsafe")
    figures = in_blocks(lambda x: (x.least_ess(), x.rhat(), np.isfinite(x.range).all(0)), series)
    return [
        Verdict(np.fmin.reduce(ess), np.fmax.reduce(rhat), int(own.sum()), bool(is_finite.all()))
        for (ess, rhat, is_finite), own in zip(np.split(figures, cuts, 1), diverging, strict=True)
    ]


class Standard(NamedTuple):
    min_ess: float
    num_chains: int
    num_draws: int

    def shortfall(self, verdict: Verdict) -> float:
        """How many times as long the chains should run. Under 1 if a longer run would not help."""
        total = self.num_chains * self.num_draws
        ess = self.min_ess if self.min_ess <= _REACHABLE * total else _PLENTY * total
        spread = max(MAX_RHAT**2 - 1, _CHANCE / (self.num_draws // 2))
        if verdict.num_divergent or math.isnan(verdict.rhat):  # NaN R-hat: nothing moved
            return math.inf
        return max(ess / verdict.ess, (verdict.rhat**2 - 1) / spread)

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
