"""Decide from the draws alone, and never from a clock, when there are enough of them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._support.arrays import PyTree
from ..diagnostics._checks import MAX_RHAT, Diagnostics, diagnose_draws, disagree, shortfall

_FIRST_LOOK = 64  # draws a chain. With fewer, an ESS is too noisy to stop on.
_MARGIN = 1.1  # aim this factor beyond the length at which the draws should just be enough
# The least and most that the length grows between looks. Few looks cost little, and give luck few
# chances to end a run early.
_GROWTH = 1.2, 2.0
_NUM_SUSPECTS = 64


class Examination(NamedTuple):
    """The diagnostics of a run. The series of `kept` are in the order of the draws' `tables`."""

    kept: Diagnostics
    density: Diagnostics
    dropped: Diagnostics | None = None  # of every parameter, if `keep` stores only a function
    num_dropped: int = 0  # the draws of each chain behind `dropped`, which may be thinned

    @classmethod
    def on_host(cls, draws: PyTree, lp: np.ndarray) -> "Examination":
        figures = diagnose_draws((draws, lp))
        return cls(figures.of(np.s_[:-1]), figures.of(np.s_[-1:]))

    def dropped_shortfall(self, min_ess: float, num_chains: int) -> np.ndarray:
        """By what factor each parameter's ESS falls short, as far as thinned draws can show."""
        if self.dropped is None:
            return np.zeros(1)
        return np.nan_to_num(min(min_ess, num_chains * self.num_dropped / 3) / self.dropped.ess)

    def chains_disagree(self, num_chains: int, length: int) -> list[bool]:
        """Whether they do so on what is kept, on the log density, and on what is dropped."""
        parts = (self.kept, length), (self.density, length), (self.dropped, self.num_dropped)
        return [x is not None and bool(disagree(x, num_chains, n).any()) for x, n in parts]


class Watch:
    """Decides when to stop, by looking at the draws at a few lengths.

    The run is long enough when every parameter has `min_ess` and the chains agree.

    Attributes:
        goal: The length for the next look or, if there is none, the last length.
        ess: The least ESS that the latest look found.
        suspects: The series that were worst in that look.
    """

    def __init__(self, min_ess: float, num_chains: int, limit: int) -> None:
        self.min_ess, self._num_chains, self.limit = min_ess, num_chains, limit
        self.goal = min(max(math.ceil(min_ess / num_chains), _FIRST_LOOK), limit)
        self.ess, self.suspects = math.nan, np.zeros(0, int)
        self._fault: tuple[int, float, float] | None = None  # a series, its ESS and its R-hat

    def _grow(self, factor: float) -> None:
        growth = np.clip(_MARGIN * factor, *_GROWTH)
        self.goal = min(math.ceil(growth * self.goal), self.limit)

    def _shortfalls(self, figures: Diagnostics) -> np.ndarray:
        """More draws would not help a constant or a NaN, so those get 0."""
        self.ess = float(np.fmin.reduce(figures.ess))
        return np.nan_to_num(shortfall(figures.ess, figures.rhat, self.min_ess))

    def glance(self, suspects: Diagnostics) -> bool:
        """Raise `goal` if the `suspects` alone show that it must rise, and say whether it did."""
        factor = self._shortfalls(suspects).max()
        if factor <= 1 or self.goal == self.limit:
            return False
        self._grow(factor)
        return True

    def look(self, examination: Examination) -> None:
        """Raise `goal` if the draws fall short."""
        kept = examination.kept
        factors = self._shortfalls(kept)
        order = np.argsort(-factors, stable=True)
        self.suspects, worst = np.sort(order[:_NUM_SUSPECTS]), order[0]
        self._fault = (worst, kept.ess[worst], kept.rhat[worst]) if factors[worst] > 1 else None
        factor = max(factors[worst], *examination.dropped_shortfall(self.min_ess, self._num_chains))
        if factor > 1 or any(examination.chains_disagree(self._num_chains, self.goal)):
            self._grow(factor)

    def complaints(self, name: Callable[[int], str]) -> list[str]:
        """A warning if the last look still fell short. `name` gives a series' name."""
        if self._fault is None:
            return []
        series, ess, rhat = self._fault
        return [
            f"Sampling stopped at its limit of {self.limit:,} draws a chain, short of "
            f"min_ess={self.min_ess:,.0f} with an R-hat under {MAX_RHAT}: {name(series)} has an "
            f"ESS of {ess:.0f} and an R-hat of {rhat:.3f}. Raise num_draws or num_chains."
        ]
