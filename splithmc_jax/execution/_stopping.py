"""Decide from the draws alone, and never from a clock, when there are enough of them."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from .._support import hosts
from .._support.series import MAX_RHAT, Series, in_blocks

_FIRST_LOOK = 64  # draws a chain. With fewer, an ESS is too noisy to stop on.
_MARGIN = 1.1  # aim this factor beyond the length at which the draws should just be enough
# The least and most that the length grows between looks. Few looks cost little, and give luck few
# chances to end a run early.
_GROWTH = 1.2, 2.0
_NUM_SUSPECTS = 64
_BLOCK_ENTRIES = 2**19


def _ess_and_rhat(leaves: list[np.ndarray], entries: np.ndarray) -> np.ndarray:
    """The ESS and R-hat of `entries`, which are sorted indices into all the flattened leaves."""
    blocks, first = [], 0
    for leaf in leaves:
        table = leaf.reshape(*leaf.shape[:2], math.prod(leaf.shape[2:]))
        own = entries[(first <= entries) & (entries < first + table.shape[2])] - first
        step = max(_BLOCK_ENTRIES // math.prod(leaf.shape[:2]), 1)
        blocks += [(table, own[start : start + step]) for start in range(0, len(own), step)]
        first += table.shape[2]
    with ThreadPoolExecutor(hosts.num_cores()) as pool:
        is_large = len(entries) * math.prod(leaves[0].shape[:2]) > _BLOCK_ENTRIES
        each = pool.map if is_large else map
        return np.concatenate([*each(lambda block: _of_columns(*block), blocks)], 1)


def _of_columns(table: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The ESS and R-hat of these columns. A complex one is judged by its worse part."""
    draws = np.moveaxis(table.take(columns, axis=2), 2, 0)
    found = in_blocks(_figures, draws.real)
    if not np.iscomplexobj(draws):
        return found
    ess, rhat = in_blocks(_figures, draws.imag)
    return np.stack([np.fmin(found[0], ess), np.fmax(found[1], rhat)])


def _figures(series: Series) -> list[np.ndarray]:
    """The least ESS and the R-hat of each series, or NaN if it is constant or holds a NaN.

    More draws would not help those, and other checks report them.
    """
    can_improve = series.range[0] < series.range[1]
    return [np.where(can_improve, x, np.nan) for x in (series.least_ess(), series.rhat())]


class Watch:
    """Decides when to stop, by looking at the draws at a few lengths.

    The run is long enough when every parameter has `min_ess` and the chains agree.

    Attributes:
        goal: The length for the next look or, if there is none, the last length.
        ess: The least ESS that the latest look found.
    """

    def __init__(self, min_ess: float, num_chains: int, limit: int) -> None:
        self.min_ess, self.limit = min_ess, limit
        self.goal = min(max(math.ceil(min_ess / num_chains), _FIRST_LOOK), limit)
        self.ess = math.nan
        self._suspects = np.zeros(0, int)
        self._fault: tuple[int, float, float] | None = None  # an entry, its ESS and its R-hat

    def look(self, leaves: list[np.ndarray], would_pass: Callable[[], bool]) -> None:
        """Examine the draws, and raise `goal` if they fall short.

        The entries that were worst last time come first. If they still fall short, the rest are
        skipped. The final checks judge R-hat in another way, so `would_pass` must approve too.
        """
        everything = np.arange(sum(math.prod(leaf.shape[2:]) for leaf in leaves))
        can_wait = len(everything) > len(self._suspects) > 0 and self.goal < self.limit
        if not can_wait or (lack := self._examine(leaves, self._suspects)) <= 1:
            lack = self._examine(leaves, everything)
        if lack > 1 or (self.goal < self.limit and not would_pass()):
            growth = np.clip(_MARGIN * lack, *_GROWTH)
            self.goal = min(math.ceil(growth * self.goal), self.limit)

    def _examine(self, leaves: list[np.ndarray], entries: np.ndarray) -> float:
        """The factor by which the worst of `entries` needs the draws to grow.

        This takes R-hat − 1 to fall as one over the number of draws.
        """
        ess, rhat = _ess_and_rhat(leaves, entries)
        lack = np.nan_to_num(np.fmax(self.min_ess / ess, (rhat - 1) / (MAX_RHAT - 1)))
        order = np.argsort(-lack, stable=True)
        self._suspects, worst = np.sort(entries[order[:_NUM_SUSPECTS]]), order[0]
        self._fault = (entries[worst], ess[worst], rhat[worst]) if lack[worst] > 1 else None
        self.ess = float(np.fmin.reduce(ess))
        return float(lack[worst])

    def complaints(self, name: Callable[[int], str]) -> list[str]:
        """A warning if the last look still fell short. `name` gives an entry's name."""
        if self._fault is None:
            return []
        entry, ess, rhat = self._fault
        return [
            f"Sampling stopped at its limit of {self.limit:,} draws a chain, short of "
            f"min_ess={self.min_ess:,.0f} with an R-hat under {MAX_RHAT}: {name(entry)} has an ESS "
            f"of {ess:.0f} and an R-hat of {rhat:.3f}. Raise num_draws or num_chains."
        ]
