"""The last stage of warm-up: with the map frozen, choose the steps by exact transitions.

Those also rid the chains of the walkers' bias.
"""

import math

import numpy as np

from ...execution._pilots import RANKS, Pilot
from ...kernels._refinement import FINER
from .._faults import Fault
from .._rules import PASSES, STEPS, scaled
from .._state import Status
from ..stages._steps import Aims, StepSearch, retuned, trajectory
from ..walking._thrift import ess_of_each_chain
from ._split import Split


def fewest_steps(
    split: Split, status: Status, aims: Aims, length: int, least_gain: float = -1
) -> tuple[Status, Pilot | None]:
    """Search from the status's step size. Return the status, and its pilot if one could be run.

    More steps are taken back if they raise the acceptance rate by less than `least_gain`.
    """
    search, pilot = StepSearch(np.float64(status.step_size)), None
    aims = aims.asked_for(split.job.settings.target_acceptance)
    for _ in range(STEPS.most_pilots):
        before, status = status, status.with_steps(trajectory(search, aims))
        if not (count := split.room(status, length)):
            break
        earlier, (status, pilot) = pilot, split.run(status, count)
        is_finer = earlier is not None and status.step_size < before.step_size
        if earlier and is_finer and pilot.acceptance < earlier.acceptance + least_gain:
            return status.with_steps(before.steps), earlier
        search = retuned(search, aims, pilot.acceptance)
        if search.is_done:
            break
    return status, pilot


def tune_steps(split: Split, status: Status, wants_price: bool) -> Status:
    """Choose the step size, the step count, the levels of refinement and the thinning.

    The status's price is the walkers' guess. The one returned is 0, unless a trial has measured it.
    A trial is run if that guess is high, and the draws may be thinned or the caller `wants_price`.
    """
    job, is_doubtful = split.job, status.price > PASSES.worth_layers
    usual = STEPS.pilot * math.sqrt(ess_of_each_chain(job) / PASSES.least_ess)
    length, levels = max(scaled(usual, job.settings.num_chains), 3), _most_levels(split)
    status = status._replace(price=0.0, max_refinements=min(levels - 1, STEPS.few_levels))
    aims = Aims(most_steps=min(STEPS.most, status.most_steps + 1))
    status, pilot = fewest_steps(split, status, aims, length)
    if pilot and pilot.jump < STEPS.least_jump and split.room(status, 3 * length) > 2 * length:
        is_doubtful = True
        status, pilot = _lengthened(split, status, 3 * length)
    if status.num_steps > status.most_steps:
        return status
    if pilot and (pilot.jump < STEPS.hopeless_jump or _are_apart(status, pilot)):
        status = status.with_fault(Fault.HOPELESS, steps=status.num_steps)
        return status._replace(num_steps=min(status.num_steps, STEPS.most), max_refinements=1)
    # Where ever shorter steps were not accepted, as with a noisy density, refining would not help.
    if pilot is None or pilot.acceptance > STEPS.ruined:
        finest = int(math.log(STEPS.most_refined / status.num_steps, FINER))
        status = status._replace(max_refinements=min(finest, levels))
    if pilot is None or not is_doubtful or not (wants_price or job.min_ess is None):
        return status
    return _tried(split, status, pilot, scaled(STEPS.trial * usual, job.settings.num_chains))


def _tried(split: Split, status: Status, pilot: Pilot, length: int) -> Status:
    """The status with its price and thinning, from a trial of this length.

    A trial shows tails in which the chains linger, which short pilots miss. Among very many chains
    it would be too short for that, and the last pilot's jump must do.
    """
    time = 4 / pilot.jump - 1
    if length >= STEPS.slow * STEPS.most_thin and split.room(status, length) >= STEPS.most_thin:
        status, pilot = split.run(status, split.room(status, length), RANKS)
        time = pilot.time
    thin = np.ceil(time / STEPS.slow)
    # Where even the most thinning would leave a warning, it would only make the user wait for that.
    thins = split.job.min_ess is None and 1 < thin <= 3 * STEPS.most_thin
    thin = int(min(thin, STEPS.most_thin)) if thins else 1
    return status._replace(thin=thin, price=float(np.nan_to_num(time * pilot.cost)))


def _lengthened(split: Split, status: Status, length: int) -> tuple[Status, Pilot]:
    """Multiply the steps by 1.5 while some parameter lags and more steps move it further."""
    status, pilot = split.run(status, split.room(status, length), RANKS)
    while pilot.jump < STEPS.least_jump and not _are_apart(status, pilot):
        tried = status._replace(num_steps=math.ceil(1.5 * status.num_steps))
        if status.num_steps > status.most_steps:
            break
        if tried.num_steps > STEPS.most_lengthened or (count := split.room(tried, length)) < 3:
            break
        tried, longer = split.run(tried, count, RANKS)
        if longer.acceptance < STEPS.ruined or longer.jump < STEPS.slack * pilot.jump:
            return tried._replace(num_steps=status.num_steps), pilot
        status, pilot = tried, longer
    return status, pilot


def _are_apart(status: Status, pilot: Pilot) -> bool:
    return status.num_steps >= 3 * STEPS.most and pilot.rhat > STEPS.apart


def _most_levels(split: Split) -> int:
    """The most levels of refinement to allow, which falls as the number of chains grows.

    Among thousands of chains, a few that stick cost less than a wait for one that refines.
    """
    fewer = round(math.log(split.runner.num_chains / 16, 6))
    return int(np.clip(STEPS.most_levels - fewer, 1, STEPS.most_levels))
