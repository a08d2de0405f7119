"""The one search for a step: the longest with which enough proposals are accepted."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._support.arrays import Scalar, namespace, select
from .._rules import STEPS


class Aims(NamedTuple):
    """Acceptance rates here count a proposal that had to be refined as lost."""

    acceptance: Scalar = 0.85  # to aim for
    least_acceptance: Scalar = 0.8
    least_steps: Scalar = 1
    most_steps: Scalar = STEPS.most
    length: Scalar = STEPS.lengths[-1]  # of the longest trajectory

    def asked_for(self, rate: float | None) -> "Aims":
        """The aims under the user's `target_acceptance`."""
        if rate is None:
            return self
        return self._replace(acceptance=(1 + 3 * rate) / 4, least_acceptance=rate)


BATCH_AIMS = Aims(0.92, 0.88)  # under `vmap`, where all wait for one that refines


class StepSearch(NamedTuple):
    step_size: Any  # the longest that seems good
    least_steps: Any = np.int32(1)  # fewer have been tried, and failed
    is_done: Any = np.False_


class Trajectory(NamedTuple):
    step_size: Any
    num_steps: Any
    jitter: Any


def usual_cap(size: int) -> float:
    """The cap on a kick's impulse: a little over a typical momentum's length, √d."""
    return 2 + math.sqrt(size)


def first_step(misfit: Any) -> Any:
    """Guess a step size from the walkers' mean of |u + force|², before any pilot has run."""
    return STEPS.lengths[-1] / (1 + 4 * misfit**0.5) ** 0.5


def trajectory(search: StepSearch, aims: Aims) -> Trajectory:
    """The trajectory to try next. It is cut short if `aims` allows too few steps."""
    xp, (one, two, _), dtype = namespace(search, aims), STEPS.lengths, search.step_size.dtype
    is_one = STEPS.slack_of_one * search.step_size >= one
    allowed = search.step_size * xp.where(is_one, STEPS.slack_of_one, STEPS.slack).astype(dtype)
    count = xp.where(allowed >= two / 2, 2 - (allowed >= one), xp.ceil(aims.length / allowed))
    least = xp.maximum(search.least_steps, aims.least_steps)
    count = xp.clip(xp.nan_to_num(count), least, aims.most_steps).astype(dtype)
    length = xp.minimum(one + (two - one) * (count - 1), aims.length).astype(dtype)
    step_size = xp.minimum(length / count, allowed)
    return Trajectory(step_size, count.astype(np.int32), 1 - STEPS.shortest / length)


def retuned(search: StepSearch, aims: Aims, acceptance: Any) -> StepSearch:
    """The search after a pilot of its `trajectory`. Once it is done, it no longer changes.

    The rejection rate grows as the square of the step, until hardly anything is accepted.
    """
    xp, tried = namespace(search, aims, acceptance), trajectory(search, aims)
    ratio = xp.sqrt((1 - aims.acceptance) / xp.maximum(1 - acceptance, (1 - aims.acceptance) / 4))
    step_size = tried.step_size * xp.where(acceptance > 0.05, ratio, 0.2)
    # A pilot of one step says little about three, so try at most two next.
    is_rash = (tried.num_steps == 1) & (acceptance > STEPS.ruined)
    step_size = xp.clip(step_size, is_rash * STEPS.lengths[1] / 2, STEPS.lengths[-1])
    is_enough = acceptance >= aims.least_acceptance
    least_steps = xp.where(is_enough, search.least_steps, tried.num_steps + 1)
    new = StepSearch(step_size.astype(search.step_size.dtype), least_steps)
    gains = trajectory(new, aims).step_size >= STEPS.slack_of_one * tried.step_size
    return select(search.is_done | (is_enough & ~gains), search._replace(is_done=np.True_), new)
