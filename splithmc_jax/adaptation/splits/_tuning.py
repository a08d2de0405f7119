"""The last stage of warm-up: with the map frozen, choose the steps by exact transitions.

Those also rid the chains of the walkers' bias.
"""

import math

import numpy as np

from ... import _rules as rules
from ...kernels._refinement import FINER
from .._faults import Fault
from .._state import WarmupState
from ..stages._steps import Aims, revised, trajectory
from ..walking._thrift import wanted_ess
from ..walking._walking import scaled
from ._pilots import MAX_CORRELATION, Pilot, measure, mixing_time
from ._split import Split

_MAX_TRAJECTORY = 256  # steps
_GROWTH = 1.5  # of the step count, at each try
_LEAST_GAIN = 1.15  # in the mean square move. It is 2.25 while only the length holds it back.
_HOPELESS_JUMP = 0.02  # over 200 transitions for an effective draw
_LONG, _LEAST_OVERLAP = 48, 0.4  # chains that stay this far apart with so many steps will not meet
_RUINED = 0.5  # an acceptance rate at which a longer trajectory loses more than it gains
_MOST_LEVELS, _FINEST = 4, 2048  # of refinement, and the most steps at the last
_SLOW, _STUCK, _MOST_THIN = 4, 100, 8


def _with_trajectory(state: WarmupState, step_size: np.floating, aims: Aims) -> WarmupState:
    size, count, jitter = trajectory(step_size, aims)
    return state._replace(step_size=float(size), num_steps=int(count), jitter=float(jitter))


def _pilot(split: Split, state: WarmupState, length: int) -> tuple[WarmupState, Pilot]:
    state, block = split.run(state, length)
    return state, measure(split, state, block)


def tune_steps(split: Split, state: WarmupState) -> WarmupState:
    """Take the fewest steps that are accepted often enough, and then add to them if that pays."""
    job, num_chains = split.job, split.runner.num_chains
    aims = Aims(job.settings.target_acceptance or rules.ACCEPTANCE, 1, rules.MAX_STEPS)
    effort = wanted_ess(job) / (rules.LEAST_ESS * min(num_chains, math.sqrt(16 * num_chains)))
    length = max(scaled(rules.PILOT * math.sqrt(effort), num_chains), 3)
    step_size, least = np.float64(state.step_size), job.settings.target_acceptance or rules.LEAST_ACCEPTANCE
    state = _with_trajectory(state, step_size, aims)._replace(max_refinements=2)
    if split.remaining(state) < 1:
        return _refining(state)
    for _ in range(rules.MOST_PILOTS):
        state, pilot = _pilot(split, state, length)
        step_size = revised(step_size, pilot.acceptance, aims, 0)
        print('pilot',state.num_steps,f"{state.step_size:.2f} acc {pilot.acceptance:.2f} corr {pilot.correlation:.2f} jump {pilot.jump:.2f} time {pilot.time:.1f}") if rules.DEBUG else 0
        if pilot.acceptance < least:  # so few steps are not tried again
            aims = aims._replace(least_steps=min(state.num_steps + 1, rules.MAX_STEPS))
        new = _with_trajectory(state, step_size, aims)
        if pilot.acceptance >= least and new.step_size < rules.SLACKS[1] * state.step_size:
            break
        state = new
        if split.remaining(state) < 1:
            return _refining(state)
    state, pilot = _lengthen(split, state, pilot, length)
    if pilot.jump < _HOPELESS_JUMP or _is_lost(state, pilot):
        state = state.with_fault(Fault.HOPELESS, steps=state.num_steps)
        return state._replace(num_steps=min(state.num_steps, rules.MAX_STEPS), max_refinements=1)
    # Where ever shorter steps were not accepted, as with a noisy density, refining would not help.
    state = _refining(state) if pilot.acceptance > _RUINED else state
    if job.min_ess is None and pilot.time > _SLOW and split.remaining(state) >= 8 * length:
        state, block = split.run(state, 8 * length)
        time = mixing_time(split, state, block.draws)
        print('time',time) if rules.DEBUG else 0
        state = state._replace(thin=min(math.ceil(time / _SLOW), _MOST_THIN) if time < _STUCK else 1)
    return state


def _refining(state: WarmupState) -> WarmupState:
    levels = min(int(math.log(_FINEST / state.num_steps, FINER)), _MOST_LEVELS)
    return state._replace(max_refinements=levels)


def _is_lost(state: WarmupState, pilot: Pilot) -> bool:
    return state.num_steps >= _LONG and pilot.overlap < _LEAST_OVERLAP


def _lengthen(
    split: Split, state: WarmupState, pilot: Pilot, length: int
) -> tuple[WarmupState, Pilot]:
    """Add steps while some parameter lags, and while they carry it further."""
    while pilot.jump < 2 * (1 - MAX_CORRELATION) and not _is_lost(state, pilot):
        num_steps = math.ceil(_GROWTH * state.num_steps)
        if num_steps > _MAX_TRAJECTORY or split.remaining(state) < length:
            break
        tried, longer = _pilot(split, state._replace(num_steps=num_steps), length)
        print('longer',num_steps,f"acc {longer.acceptance:.2f} corr {longer.correlation:.2f} jump {longer.jump:.2f} time {longer.time:.1f}") if rules.DEBUG else 0
        if longer.acceptance < _RUINED or longer.jump < _LEAST_GAIN * pilot.jump:
            return tried._replace(num_steps=state.num_steps), pilot
        state, pilot = tried, longer
    return state, pilot
