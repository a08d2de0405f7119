"""The last part of warm-up: with the Gaussian frozen, choose the step size and the step count.

Every choice comes from pilot runs and a count of gradients, never from a clock.
"""

import math
from typing import NamedTuple

import numpy as np

from ..kernels._metropolis import Metropolis
from ._explore import MAX_STEPS
from ._health import extreme_acceptance
from ._runner import Block
from ._state import LENGTH, Walk

MAX_CORRELATION = 0.6
_PILOT = 50  # transitions, at 16 chains
_MAX_TRAJECTORY = 256
_MAX_TRIES = 8


class Pilot(NamedTuple):
    acceptance: float
    extreme_acceptance: float  # from the tenth of states with the lowest, or highest, density
    divergence: float
    correlation: float  # at lag one, of the slowest parameter
    density_correlation: float  # of the log density


def measure(walk: Walk, block: Block) -> Pilot:
    stats = block.stats
    acceptance, divergence = stats["acceptance_rate"].mean(), stats["diverging"].mean()
    if block.draws.shape[1] < 3:
        return Pilot(acceptance, acceptance, divergence, 0.0, 0.0)
    num_chains = max(2**23 // block.draws[0].size, 1)
    draws = walk.job.coordinates.color(walk.state.factor.color(block.draws[:num_chains]))
    correlations = _correlation(draws), _correlation(stats["lp"].astype(np.float64))
    return Pilot(acceptance, min(extreme_acceptance(stats, 0.1)), divergence, *correlations)


def _correlation(draws: np.ndarray) -> float:
    """Variances are within chains, since no length of trajectory joins separate modes."""
    jumps, variances = (np.diff(draws, axis=1) ** 2).mean((0, 1)), draws.var(1).mean(0)
    return float(np.where(variances > 0, 1 - jumps / (2 * variances), 0).max())


def _pilot(walk: Walk, metropolis: Metropolis, step_size: float, num_steps: int) -> Pilot:
    walk.state.step_size, walk.state.num_steps = step_size, num_steps
    return measure(walk, walk.run(walk.state.tuned(metropolis), walk.scaled(_PILOT)))


def least_acceptance(num_steps: int) -> float:
    """Among many steps one more costs little, and guards against stiff regions not yet seen."""
    return 0.78 if num_steps <= 4 else 0.88 if num_steps <= 8 else 0.93


def _is_enough(walk: Walk, pilot: Pilot) -> bool:
    if (wanted := walk.job.settings.target_acceptance) is not None:
        return pilot.acceptance >= wanted
    least = least_acceptance(walk.state.num_steps)
    return pilot.acceptance >= least and pilot.extreme_acceptance >= least - 0.12


def tune(walk: Walk, metropolis: Metropolis) -> None:
    """Take the fewest steps that are accepted often enough, in the tails too; then refine that."""
    state, wanted = walk.state, walk.job.settings.target_acceptance
    step_size = min(1.3 * state.step_size, LENGTH)
    for _ in range(_MAX_TRIES):
        num_steps = min(max(round(LENGTH / step_size), 1), MAX_STEPS)
        step_size = (
            LENGTH / num_steps if num_steps < MAX_STEPS else min(step_size, LENGTH / num_steps)
        )
        if walk.remaining < 1:
            state.step_size, state.num_steps = step_size, num_steps
            return
        pilot = _pilot(walk, metropolis, step_size, num_steps)
        if _is_enough(walk, pilot):
            break
        shortfall = math.sqrt((1 - pilot.acceptance) / (1 - (wanted or 0.8)))
        step_size /= max((num_steps + 1) / num_steps, 1.25, 0.8 * shortfall)
    _shorten_steps(walk, metropolis, _lengthen(walk, metropolis, pilot))


def _lengthen(walk: Walk, metropolis: Metropolis, pilot: Pilot) -> Pilot:
    """Add steps while some parameter lags."""
    state = walk.state
    for _ in range(_MAX_TRIES):
        old = state.step_size, state.num_steps
        num_steps = math.ceil(1.5 * state.num_steps)
        if pilot.correlation < MAX_CORRELATION or num_steps > _MAX_TRAJECTORY or walk.remaining < 3:
            break
        longer = _pilot(walk, metropolis, state.step_size, num_steps)
        if longer.acceptance < 0.5:
            state.step_size, state.num_steps = old
            break
        pilot = longer
    return pilot


def _shorten_steps(walk: Walk, metropolis: Metropolis, pilot: Pilot) -> None:
    """Keep the length, and divide it more finely while proposals diverge or are rejected."""
    state = walk.state
    for _ in range(3):
        old = state.step_size, state.num_steps
        num_steps = math.ceil(1.5 * state.num_steps)
        is_safe = not pilot.divergence and _is_enough(walk, pilot)
        if is_safe or num_steps > _MAX_TRAJECTORY or walk.remaining < 3:
            break
        finer = _pilot(walk, metropolis, old[0] * old[1] / num_steps, num_steps)
        if 1 - finer.acceptance > max(0.9 * (1 - pilot.acceptance), 0.1):  # a wall, at any step
            state.step_size, state.num_steps = old
            break
        pilot = finer
