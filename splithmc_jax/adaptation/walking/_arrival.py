"""Bring the walkers from the start to the posterior's mass, and look for other modes."""

import math
from collections.abc import Iterator

import numpy as np

from ... import _rules as rules
from ..._support.arrays import Array
from ...approximate._mode import check_start
from ...execution._job import Stream
from ...maps._gaussian import change
from .._faults import Fault
from .._state import Trail, WarmupState
from ..stages._checks import position_rounding
from ..stages._scouts import (
    Home,
    Scouts,
    climb,
    is_climbing,
    is_near,
    real_homes,
    send_out,
    sightings,
)
from ..stages._walk import Walkers, find_lost
from ._walking import Walking


def set_out(walking: Walking, start: Array) -> Trail:
    """Start walkers at the user's starts, or else all at `start`.

    A start whose log density or gradient is not finite raises a ValueError.
    """
    starts = start[None] if walking.job.starts is None else walking.job.starts
    walkers = (trail := walking.set_out(starts)).walkers
    for chain in np.flatnonzero(~np.isfinite(np.c_[walkers.logdensity, walkers.gradients]).all(1)):
        where = "the start" if walking.job.starts is None else f"the start of chain {chain}"
        vector, gradient, value = (x[chain] for x in walkers[:3])
        check_start(walking.job.coordinates, vector, value, gradient, where)
    return trail


def _rounds(walking: Walking, state: WarmupState) -> Iterator[WarmupState]:
    """Walk and refit, yielding each round's state, until the log density and Gaussian settle."""
    for _ in range(rules.MOST_SETTLING // walking.round):
        old, state = state.map.gaussian, walking.refit(walking.advance(state))
        yield state
        trail = state.trail
        is_moving = np.median(trail.walkers.step_sizes) > rules.MOVING_STEP
        is_moving |= trail.num_rounds * walking.round >= rules.PATIENCE
        is_calm = len(trail.rounds) >= rules.CALM_ROUNDS and not find_lost(trail.walkers).any()
        new = state.map.gaussian
        has_fitted = new is old or change(old, new) < math.log(rules.SETTLED)
        if (is_moving and is_calm and has_fitted) or Fault.FLAT in state.faults:
            return


def settle(walking: Walking, state: WarmupState) -> WarmupState:
    *_, last = _rounds(walking, state)
    return last


def _home(state: WarmupState) -> Home:
    """The state's Gaussian, and the walkers' latest mean log density, both behind the layers."""
    layers, (vectors, _, values, *_) = state.map.layers, state.trail.rounds[-1]
    return Home(state.map.gaussian, np.mean(values + layers.forward(layers.inverse(vectors))[1]))


def without_slight_modes(state: WarmupState) -> WarmupState:
    """Drop the recorded modes whose mass is negligible beside that of the walkers' own mode.

    When the modes were found, the walkers may have seen little of their own mode's mass.
    """
    if not state.modes:
        return state
    least = _home(state).log_mass + math.log(rules.REAL_MASS)
    return state._replace(modes=tuple(mode for mode in state.modes if mode[0] > least))


def _scout(walking: Walking, home: Home) -> list[Array]:
    shape = rules.SCOUTS * rules.PROBES, walking.size
    noise = walking.job.rng(Stream.MODES).normal(size=shape).astype(walking.runner.dtype)
    scouts = send_out(walking.evaluate, home, walking.job.start, noise)
    for _ in range(rules.MOST_CLIMBING):
        if not len(rows := np.flatnonzero(is_climbing(scouts))):
            break
        moved = climb(walking.evaluate, home.gaussian, Scouts(*(x[rows] for x in scouts)))
        for whole, part in zip(scouts, moved, strict=True):
            whole[rows] = part
    return sightings(home, scouts)


def find_modes(walking: Walking, state: WarmupState) -> WarmupState:
    """Record other modes, by settling walkers wherever a scout saw a peak.

    Warm-up moves to a mode with far more mass than the first, unless the user gave the starts.
    """
    job, first = walking.job, _home(state)
    if job.problem.num_rows or job.gaussian or walking.size > rules.MOST_SCOUTED or state.faults:
        return state

    def values(vectors: np.ndarray) -> np.ndarray:
        return walking.evaluate(vectors)[0].astype(walking.runner.dtype)

    states = [state]
    # From far down a funnel's neck, rounding hides the way out. So also try the origin, which is
    # seldom in a neck.
    rounding = position_rounding(first.gaussian, float(np.finfo(walking.runner.dtype).eps))
    is_blurred = rounding > rules.MAX_ROUNDING**2 and job.start.any()
    for vector in [0 * job.start] * int(is_blurred) + _scout(walking, first):
        if is_near(first, vector, values) or not np.isfinite(values(np.array([vector]))):
            continue
        for there in _rounds(walking, state._replace(trail=walking.set_out(vector[None]))):
            if is_near(first, there.trail.walkers.vectors.mean(0), values):
                break
        else:
            states.append(there)
    others = [_home(there) for there in states[1:]]
    best, *_ = homes = real_homes(first, others, values)
    if job.starts is None:
        state = next(x for x in states if x.map.gaussian is best.gaussian)
    elif best is not first:  # the chains stay where the user put them, and a warning follows
        homes.append(first)
    modes = tuple([home.log_mass, *home.gaussian.shift.tolist()] for home in homes)
    return state._replace(modes=modes if len(modes) > 1 else ())


def in_superchains(walking: Walking, state: WarmupState) -> WarmupState:
    """Put the walkers of each superchain at one point, as nested R-hat requires of the starts."""
    if (groups := walking.job.superchains()) is None or walking.job.starts is not None:
        return state
    walkers = Walkers(*(x[np.resize(groups, len(x))] for x in state.trail.walkers))
    return state._replace(trail=state.trail._replace(walkers=walkers))
