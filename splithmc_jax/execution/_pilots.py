"""The statistics of each draw, and what a short run shows about a kernel."""

from typing import Any, NamedTuple

import numpy as np

from .._support.arrays import Array, Layout, namespace
from .._support.varying import when
from ..diagnostics._checks import diagnose
from ..kernels._metropolis import Metropolis

STATS = ("acceptance_rate", "diverging", "gradient_cost", "n_steps", "energy", "lp", "step_size")
NOTHING, MOMENTS, RANKS = range(3)  # how deeply a run is measured

_MOST_CHAINS = 256  # whose points are measured
_EXTREME_SHARE = 0.1


class Pilot(NamedTuple):
    """A jump is a mean square move over a variance: 2 for independent draws, less if they lag."""

    acceptance: Any  # counting a proposal that had to be refined as lost
    divergence: Any
    cost: Any  # of a transition, in gradients
    extreme_acceptance: Any  # from the tenth of states with the lowest, or highest, density
    jump: Any  # of the slowest parameter
    density_jump: Any
    rhat: Any  # the highest. This and the next are NaN unless the draws are ranked.
    time: Any  # transitions for each effective draw


def named_stats(table: Array) -> dict[str, Any]:
    """The `STATS` along a table's last axis, by name and in their own dtypes."""
    stats: dict[str, Any] = {name: table[..., index] for index, name in enumerate(STATS)}
    return stats | {"diverging": stats["diverging"] > 0, "n_steps": stats["n_steps"].astype("i4")}


def extremes(lp: Array, share: float) -> list[Any]:
    """Masks of the states of lowest density, and of those of highest. NaN is in neither.

    Here and in `extreme_acceptance`, the last two axes are (chain, draw).
    """
    xp = namespace(lp)
    ordered = xp.sort(lp.reshape(*lp.shape[:-2], -1))
    last = (~xp.isnan(ordered)).sum(-1, keepdims=True) - 1
    rank = xp.round(share * last).astype(last.dtype)
    low, high = (xp.take_along_axis(ordered, x, -1)[..., None] for x in (rank, last - rank))
    return [lp <= low, lp >= high]


def extreme_acceptance(lp: Array, acceptance: Array, share: float) -> list[Any]:
    """The acceptance rate from each of the `extremes`."""
    xp, later = namespace(lp), acceptance[..., 1:]
    masks = [mask & (later >= 0) for mask in extremes(lp[..., :-1], share)]
    return [xp.where(x, later, 0).sum((-2, -1)) / x.sum((-2, -1), later.dtype) for x in masks]


def _least_jump(series: Array) -> Array:
    xp = namespace(series)
    moves, variances = xp.nanmean(xp.diff(series) ** 2, (1, 2)), xp.nanvar(series, (1, 2))
    return xp.where(variances > 0, moves / variances, 0).min()


def measure(metropolis: Metropolis, points: Array, stats: Array, count: Any, depth: Any) -> Pilot:
    """Measure the first `count` rows of two buffers, where they are, and to this depth."""
    xp, dtype = namespace(points), points.dtype

    def drawn(table: Array) -> Array:
        """The table with its axes reversed, and NaN for the draws that were not made."""
        return xp.where(np.arange(len(table))[:, None, None] < count, table, np.nan).T

    def parameters() -> Array:
        assert metropolis.frame is not None
        positions = metropolis.frame.color(points[:, :_MOST_CHAINS])
        return drawn(Layout.of(metropolis.frame.mean).ravel(positions))

    def with_moments(pilot: Pilot) -> Pilot:
        rates, diverging, costs, num_steps, _, lp, _ = drawn(stats)
        unrefined = xp.where(num_steps > metropolis.num_steps, 0, rates)
        acceptance, divergence, cost = xp.nanmean(xp.stack([unrefined, diverging, costs]), (1, 2))
        pilot = pilot._replace(acceptance=acceptance, divergence=divergence, cost=cost)
        if len(points) < 3:  # too few to show a move
            return pilot._replace(extreme_acceptance=pilot.acceptance)
        extreme = xp.minimum(*extreme_acceptance(lp, rates, _EXTREME_SHARE))
        jumps = _least_jump(parameters()), _least_jump(lp[None])
        jump, density_jump = (xp.where(count < 3, np.nan, x) for x in jumps)
        return pilot._replace(extreme_acceptance=extreme, jump=jump, density_jump=density_jump)

    def with_ranks(pilot: Pilot) -> Pilot:
        figures = diagnose(table := parameters(), None if xp is np else count)
        time = xp.nan_to_num(table.shape[1] * count / figures.ess, nan=np.inf).max()
        return pilot._replace(rhat=figures.rhat.max(), time=time.astype(dtype))

    pilot = when(depth >= MOMENTS, with_moments, Pilot(*np.full(len(Pilot._fields), np.nan, dtype)))
    return when(depth >= RANKS, with_ranks, pilot)
