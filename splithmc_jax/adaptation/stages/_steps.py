"""The step rule: derive a trajectory from the longest step that is accepted often enough."""

import math
from typing import Any, NamedTuple

import numpy as np

from ... import _rules as rules
from ..._support.arrays import Scalar, namespace


class Aims(NamedTuple):
    acceptance: Scalar  # without refinement
    least_steps: Scalar
    most_steps: Scalar


def usual_cap(size: int) -> float:
    """The cap on a kick's impulse: a little over a typical momentum's length, √d."""
    return 2 + math.sqrt(size)


def first_step(misfit: Scalar) -> Scalar:
    """Guess a step size from the walkers' mean of |u + force|², before any pilot has run."""
    return rules.LENGTHS[-1] / (1 + 4 * misfit**0.5) ** 0.5


def trajectory(step_size: Any, aims: Aims) -> tuple[Any, Any, Any]:
    """The step size, step count and jitter of a trajectory, given the longest good step.

    If `aims` allows too few steps for the full length, the trajectory is cut short.
    """
    xp, (one, two, more) = namespace(step_size), rules.LENGTHS
    slack, for_one = rules.SLACKS
    allowed = step_size * xp.where(for_one * step_size >= one, for_one, slack)
    allowed = allowed.astype(step_size.dtype)
    count = xp.where(allowed >= two / 2, 2 - (allowed >= one), xp.ceil(more / allowed))
    count = xp.clip(xp.nan_to_num(count), aims.least_steps, aims.most_steps).astype(step_size.dtype)
    length = xp.minimum(one + (two - one) * (count - 1), more)
    return xp.minimum(length / count, allowed), count.astype(np.int32), 1 - rules.SHORTEST / length


def revised(step_size: Any, acceptance: Any, aims: Aims, trust: Scalar) -> Any:
    """The step size after a pilot. The old size has `trust` times the weight of the pilot's.

    The rejection rate grows as the square of the step, until hardly anything is accepted.
    """
    xp = namespace(step_size, acceptance)
    ratio = xp.sqrt((1 - aims.acceptance) / xp.maximum(1 - acceptance, (1 - aims.acceptance) / 4))
    ratio = xp.where(acceptance > 0.05, ratio, 0.2)
    ideal = xp.minimum(trajectory(step_size, aims)[0] * ratio, rules.LENGTHS[-1])
    return step_size * (ideal / step_size) ** (1 / (1 + trust))
