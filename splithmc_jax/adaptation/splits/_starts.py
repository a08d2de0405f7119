"""Start the chains behind a map that was fitted without walkers."""

import numpy as np

from ...execution._job import Stream
from .._state import WarmupState
from ..walking._arrival import set_out, settle
from ..walking._walking import Walking
from ._split import Split

_MAX_HALVINGS = 60  # enough to cross the whole range of a float's scales


def with_chains(split: Split, state: WarmupState) -> WarmupState:
    """Give the state its chains, by default at draws from the map.

    The user's starts or Gaussian may lie anywhere, so with either, walkers bring the chains in.
    """
    job = split.job
    if job.starts is None and job.gaussian is None:
        return scattered(split, state)
    split.expect(state)
    walking = Walking(job, split.runner, refits=False)
    state = state._replace(trail=set_out(walking, state.map.gaussian.shift))
    state = settle(walking, state) if job.settings.num_warmup != 0 else state
    return state.with_chains_at(state.trail.walkers.vectors[: split.runner.num_chains])


def scattered(split: Split, state: WarmupState) -> WarmupState:
    """Start the chains at draws from the map, pulled inwards where the density is far too low."""
    split.expect(state)
    metropolis, groups = split.tuned(state), split.job.superchains()
    shape = split.runner.num_chains, len(split.job.start)
    at_mean = split.runner.chains_at(metropolis, np.zeros(shape)).logdensity[0]
    if not np.isfinite(at_mean):
        raise ValueError("The log density is not finite at the mean of the Gaussian.")
    points = split.job.rng(Stream.STARTS).normal(size=shape)
    points = points if groups is None else points[groups]
    # A Gaussian's log density at a draw is about d/2 below that at its mean.
    lowest = at_mean - 10 - 2 * points.shape[1]
    for _ in range(_MAX_HALVINGS):
        is_low = split.runner.chains_at(metropolis, points).logdensity < lowest
        if not is_low.any():
            return state._replace(points=points)
        points[is_low] /= 2
    return state._replace(points=np.where(is_low[:, None], 0, points))
