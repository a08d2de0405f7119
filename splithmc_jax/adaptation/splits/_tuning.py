"""The last stage of warm-up: with the map frozen, choose the steps by exact transitions.

Those also rid the chains of the walkers' bias.
"""

import math

import numpy as np

from ... import _rules as rules
from ...kernels._refinement import FINER
from ...maps._bijections import Sample, pulled_back
from ...maps._gaussian import refit
from ...maps._map import Map
from ...maps._rules import LEARNING
from .._faults import Fault
from .._state import WarmupState
from ..stages._steps import Aims, revised, trajectory
from ..walking._thrift import counted_chains, wanted_ess
from ..walking._walking import scaled
from ._pilots import Pilot, measure, mixing_time
from ._split import Split

_RUINED = 0.5  # an acceptance rate at which a longer trajectory loses more than it gains
_LONG, _LEAST_OVERLAP = 48, 0.4  # chains that stay this far apart with so many steps will not meet
_FINEST = 2048  # steps, at the last level of refinement


def tune_steps(split: Split, state: WarmupState) -> WarmupState:
    """Choose the step size, the step count, the levels of refinement and the thinning.

    The state's step size is a first guess. The returned price is infinite, unless a long trial has
    measured it.
    """
    job, guess, state = split.job, state.price, state._replace(price=math.inf)
    effort = wanted_ess(job) / (rules.LEAST_ESS * counted_chains(job))
    length = max(scaled(rules.PILOT * math.sqrt(effort), job.settings.num_chains), 3)
    state = state._replace(max_refinements=min(_most_levels(split) - 1, rules.FEW_LEVELS))
    state, pilot = _fewest_steps(split, state, length)
    if pilot is None:
        return _refining(split, state)
    if pilot.jump < rules.LEAST_JUMP and _room(split, state) >= 3 * length:
        state, pilot = _lengthened(split, state, 3 * length)
    if pilot.jump < rules.HOPELESS_JUMP or _is_lost(state, pilot):
        state = state.with_fault(Fault.HOPELESS, steps=state.num_steps)
        return state._replace(num_steps=min(state.num_steps, rules.MAX_STEPS), max_refinements=1)
    # Where ever shorter steps were not accepted, as with a noisy density, refining would not help.
    state = _refining(split, state) if pilot.acceptance > _RUINED else state
    is_doubtful = pilot.time > rules.SLOW or guess > rules.WORTH_LAYERS
    is_long_run = job.min_ess is None and job.settings.num_chains <= LEARNING.batch
    is_long_run &= _room(split, state) >= 8 * length
    return _tried(split, state, 8 * length) if is_doubtful and is_long_run else state


def _tried(split: Split, state: WarmupState, length: int) -> WarmupState:
    """Run a long trial, and set the state's price and thinning from its mixing time.

    A long run shows tails in which the chains linger, which short pilots miss.
    """
    state, block = split.run(state, length)
    time = mixing_time(split, state, block.draws)
    thin = math.ceil(time / rules.SLOW)
    # No allowed thinning would mend such slow chains.
    thin = 1 if thin > 3 * rules.MOST_THIN else min(thin, rules.MOST_THIN)
    return state._replace(thin=thin, price=time * float(block.stats["gradient_cost"].mean()))


def refitted(split: Split, state: WarmupState) -> WarmupState | None:
    """The state with its Gaussian refitted to exact draws if its steps are very short, else None.

    Walkers with such steps have seen little, and mostly the stiff places.
    """
    length = scaled(rules.REFIT_TRANSITIONS, split.runner.num_chains)
    is_fixed = split.job.gaussian or state.map.learnt.maps or state.has_wall or state.faults
    if is_fixed or state.num_steps < rules.MAX_STEPS or _room(split, state) < 2 * length:
        return None
    state, block = split.run(state, length)
    (old, layers, _), points = state.map, block.draws.reshape(-1, block.draws.shape[-1])
    vectors = state.map.vectors(points[:: math.ceil(len(points) / rules.REFIT_ROWS)])
    draws = Sample(vectors, split.runner.gradients(split.job.density, vectors)[1])
    new = state._replace(map=Map(refit(old, pulled_back(layers, draws)), layers))
    return new.with_chains_at(state.map.vectors(state.points))


def _room(split: Split, state: WarmupState) -> float:
    """The transitions that may still go on pilots. A quarter of `max_gradients` is kept to draw."""
    gradients = 0.75 * split.job.max_gradients - split.runner.spent
    price = split.runner.num_chains * state.num_steps * FINER  # since some refine
    return min(split.remaining(state), gradients / price)


def _pilot(split: Split, state: WarmupState, length: int) -> tuple[WarmupState, Pilot]:
    state, block = split.run(state, int(max(min(length, _room(split, state)), 1)))
    return state, measure(split, state, block)


def _fewest_steps(
    split: Split, state: WarmupState, length: int
) -> tuple[WarmupState, Pilot | None]:
    """Find the fewest steps with which enough proposals are accepted.

    Returns the state and its last pilot, which is None if the budget runs out.
    """

    def with_trajectory(state: WarmupState) -> WarmupState:
        size, count, jitter = trajectory(step_size, aims)
        return state._replace(step_size=float(size), num_steps=int(count), jitter=float(jitter))

    step_size, wanted = np.float64(state.step_size), split.job.settings.target_acceptance
    aims = Aims((1 + 3 * wanted) / 4 if wanted else rules.ACCEPTANCE, 1, rules.MAX_STEPS)
    state, least = with_trajectory(state), wanted or rules.LEAST_ACCEPTANCE
    for _ in range(rules.MOST_PILOTS):
        if _room(split, state) < 1:
            return state, None
        state, pilot = _pilot(split, state, length)
        if pilot.acceptance < least:  # never try this few steps again
            aims = aims._replace(least_steps=min(state.num_steps + 1, rules.MAX_STEPS))
        step_size = revised(step_size, pilot.acceptance, aims, 0)
        # A pilot of one step says little about three, so try at most two next.
        if state.num_steps == 1 and pilot.acceptance > _RUINED:
            step_size = np.maximum(step_size, rules.LENGTHS[1] / 2)
        new = with_trajectory(state)
        if pilot.acceptance >= least and new.step_size < rules.SLACKS[1] * state.step_size:
            break
        state = new
    return state, pilot


def _lengthened(split: Split, state: WarmupState, length: int) -> tuple[WarmupState, Pilot]:
    """Multiply the steps by 1.5 while some parameter lags and more steps move it further."""
    state, pilot = _pilot(split, state, length)
    while pilot.jump < rules.LEAST_JUMP and not _is_lost(state, pilot):
        num_steps = math.ceil(1.5 * state.num_steps)
        if num_steps > rules.MOST_LENGTHENED or _room(split, state) < length:
            break
        tried, longer = _pilot(split, state._replace(num_steps=num_steps), length)
        if longer.acceptance < _RUINED or longer.jump < rules.SLACKS[0] * pilot.jump:
            return tried._replace(num_steps=state.num_steps), pilot
        state, pilot = tried, longer
    return state, pilot


def _is_lost(state: WarmupState, pilot: Pilot) -> bool:
    return state.num_steps >= _LONG and pilot.overlap < _LEAST_OVERLAP


def _most_levels(split: Split) -> int:
    """The most levels of refinement to allow, which falls as the number of chains grows.

    Among thousands of chains, a few that stick cost less than a wait for one that refines.
    """
    fewer = round(math.log(split.runner.num_chains / 16, 6))
    return int(np.clip(rules.MOST_LEVELS - fewer, 1, rules.MOST_LEVELS))


def _refining(split: Split, state: WarmupState) -> WarmupState:
    levels = min(int(math.log(_FINEST / state.num_steps, FINER)), _most_levels(split))
    return state._replace(max_refinements=levels)
