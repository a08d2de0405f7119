"""Start the chains behind a map that was fitted without walkers."""

import numpy as np

from ...execution._job import Stream
from .._state import Status
from ..walking._arrival import set_out, settle
from ._split import Split

_MAX_HALVINGS = 60  # enough to cross the whole range of a float's scales


def with_chains(split: Split, status: Status) -> Status:
    """Give the status its chains, by default at draws from the map.

    The user's starts or Gaussian may lie anywhere, so with either, walkers bring the chains in.
    """
    job, walking = split.job, split.walking
    if job.starts is None and job.gaussian is None:
        return scattered(split, status)
    split.expect(status)
    walked = set_out(walking, status, status.map.gaussian.shift)
    walked = settle(walking, walked, refits=False) if job.settings.num_warmup != 0 else walked
    return walking.with_chains(walked._replace(map=status.map))


def scattered(split: Split, status: Status) -> Status:
    """Start the chains at draws from the map, pulled inwards where the density is far too low."""
    split.expect(status)
    kernel, groups = split.tuned(status), split.job.superchains()
    count, size = split.runner.num_chains, split.walking.size
    at_mean = split.runner.chains_at(kernel, np.zeros((count, size), np.float32))[1][0]
    if not np.isfinite(at_mean):
        raise ValueError("The log density is not finite at the mean of the Gaussian.")
    groups = np.arange(count) if groups is None else groups
    points = split.job.rng(Stream.STARTS).normal(size=(groups[-1] + 1, size))[groups]
    lowest = at_mean - 10 - 2 * size  # a Gaussian's draws are about d/2 below its mean
    for _ in range(_MAX_HALVINGS):
        if not (is_low := split.runner.chains_at(kernel, points)[1] < lowest).any():
            break
        points[is_low] /= 2
    return status._replace(points=np.where(is_low[:, None], 0, points))
