"""Watch the walkers for an improper density, and for a mode that replacing one would hide."""

import numpy as np

from ... import _rules as rules
from ..._support.arrays import Array
from ...execution._job import Job
from .._faults import Fault
from .._state import WarmupState
from ..stages._walk import Evaluate, Walkers

_IMPROPER = (
    "The chains ran off without bound in warm-up, furthest in {name}: the density looks improper. "
    "Check the sign: the target must return a log density, not an energy or a loss. "
    "If the sign is right, give every parameter a proper prior."
)


def furthest(job: Job, offsets: Array) -> str:
    """The name of the parameter that these rows of offsets move most."""
    return job.coordinates.name(job.coordinates.furthest(offsets))


def with_bounds_checked(job: Job, evaluate: Evaluate, state: WarmupState) -> WarmupState:
    """Refuse a density that grows without bound, and note a direction in which it is flat."""
    walkers = state.trail.walkers
    offsets, level = walkers.vectors - job.start, np.median(walkers.logdensity)
    is_far = np.median(np.abs(offsets), axis=0).max() > rules.UNBOUNDED
    if not (is_far or level > rules.UNBOUNDED):
        return state
    nearby = job.start + np.cos(np.arange(len(job.start)))
    first, second = evaluate(np.stack([job.start, nearby]))[0]
    if level > max(first, 0) + rules.LOST_GAP or (is_far and first == second):
        raise ValueError(_IMPROPER.format(name=furthest(job, offsets)))
    return state.with_fault(Fault.FLAT, name=furthest(job, offsets)) if is_far else state


def with_moves_noted(
    job: Job, evaluate: Evaluate, state: WarmupState, walkers: Walkers, sources: Array
) -> WarmupState:
    """Record `Fault.MOVED` if a chain that is about to be replaced may be in a mode of its own.

    Such a chain has stopped climbing, and a dip in the density parts it from its replacement in
    `sources`. The state is from before the round that brought the `walkers` to where they are.
    """
    size, noticeable = len(job.start), rules.LOST_GAP / 4
    gaps = walkers.logdensity[sources] - walkers.logdensity
    gains = walkers.logdensity - state.trail.walkers.logdensity
    is_moved = (gaps > rules.LOST_GAP) & (gains < noticeable + np.sqrt(size))
    if not len(movers := np.flatnonzero(is_moved[: job.settings.num_chains])[: rules.SCOUTS]):
        return state
    starts, ends = walkers.vectors[movers], walkers.vectors[sources[movers]]
    line = starts + np.r_[0, np.geomspace(0.01, 1, 15)][:, None, None] * (ends - starts)
    values = np.nan_to_num(evaluate(line.reshape(-1, size))[0], nan=-np.inf).reshape(len(line), -1)
    if not (is_apart := (values < np.maximum.accumulate(values) - noticeable).any(0)).any():
        return state
    name = furthest(job, (starts - ends)[is_apart])
    return state.with_fault(Fault.MOVED, chains=movers[is_apart].tolist(), name=name)
