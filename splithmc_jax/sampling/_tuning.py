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

_PILOT = 50  # transitions, at 16 chains
_MAX_TRAJECTORY = 256
_MAX_TRIES = 8


class Pilot(NamedTuple):
    acceptance: float
    extreme_acceptance: float  # from the tenth of states with the lowest, or highest, density
    divergence: float
    correlation: float  # at lag one, of the slowest parameter
    efficiency: float  # effective draws per draw, of the slowest parameter or its square


def measure(walk: Walk, block: Block) -> Pilot:
    stats = block.stats
    acceptance, divergence = stats["acceptance_rate"].mean(), stats["diverging"].mean()
    if block.draws.shape[1] < 3:
        return Pilot(acceptance, acceptance, divergence, 0.0, 1.0)
    num_chains = max(2**23 // block.draws[0].size, 1)
    draws = walk.job.coordinates.color(walk.state.factor.color(block.draws[:num_chains]))
    draws = draws - draws.mean((0, 1))

    def correlation(x: np.ndarray) -> float:
        jumps, variances = (np.diff(x, axis=1) ** 2).mean((0, 1)), x.var((0, 1))
        return min(float((1 - jumps / np.maximum(2 * variances, 1e-300)).max()), 0.9999)

    linear = correlation(draws)
    worst = max(linear, correlation(np.abs(draws)), 0.0)
    extreme = min(extreme_acceptance(stats, 0.1))
    return Pilot(acceptance, extreme, divergence, linear, (1 - worst) / (1 + worst))


def _pilot(walk: Walk, metropolis: Metropolis, step_size: float, num_steps: int) -> Pilot:
    walk.state.step_size, walk.state.num_steps = step_size, num_steps
    return measure(walk, walk.run(walk.state.tuned(metropolis), walk.scaled(_PILOT)))


def _is_enough(pilot: Pilot, num_steps: int, wanted: float | None) -> bool:
    if wanted is not None:
        return pilot.acceptance >= wanted
    # Among many steps one more costs little, and guards against stiff regions not yet seen.
    wanted = 0.78 if num_steps <= 3 else 0.88
    return pilot.acceptance >= wanted and pilot.extreme_acceptance >= wanted - 0.12


def tune(walk: Walk, metropolis: Metropolis) -> None:
    """Take the fewest steps that are accepted often enough, in the tails too. Then `refine`."""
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
        if _is_enough(pilot, num_steps, wanted):
            break
        shortfall = math.sqrt((1 - pilot.acceptance) / (1 - (wanted or 0.8)))
        step_size /= max((num_steps + 1) / num_steps, 1.25, 0.8 * shortfall)
    refine(walk, metropolis, pilot)


def refine(walk: Walk, metropolis: Metropolis, pilot: Pilot) -> None:
    """Lengthen trajectories while a parameter lags, then shorten steps while any diverge."""
    state, least = walk.state, walk.job.settings.target_acceptance or 0.5
    for _ in range(_MAX_TRIES):
        old = state.step_size, state.num_steps
        num_steps = math.ceil(1.5 * state.num_steps)
        if pilot.correlation < 0.5 or num_steps > _MAX_TRAJECTORY or walk.remaining < 3:
            break
        longer = _pilot(walk, metropolis, state.step_size, num_steps)
        # At equal cost a longer trajectory is better: it gives more from a fixed number of draws.
        is_worth_it = longer.efficiency / num_steps > 0.75 * pilot.efficiency / old[1]
        if not (is_worth_it or pilot.correlation > 0.85) or longer.acceptance < least:
            state.step_size, state.num_steps = old
            break
        pilot = longer
    for _ in range(3):
        old = state.step_size, state.num_steps
        num_steps = math.ceil(1.5 * state.num_steps)
        if not pilot.divergence or num_steps > 2 * _MAX_TRAJECTORY or walk.remaining < 3:
            break
        finer = _pilot(walk, metropolis, old[0] * old[1] / num_steps, num_steps)
        if finer.divergence > max(0.7 * pilot.divergence, 0.02):  # a wall, which no step avoids
            state.step_size, state.num_steps = old
            break
        pilot = finer
