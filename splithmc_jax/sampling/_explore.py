"""The first part of warm-up: bring the chains to the posterior, and fit the Gaussian to it."""

import math

import jax
import numpy as np

from ..approximate._refit import match_moments, refit
from ..kernels._metropolis import Metropolis
from ._recovery import find_lost, has_run_off, recover
from ._runner import Block
from ._state import LENGTH, Walk

MAX_STEPS = 16  # until the Gaussian is good, longer trajectories are wasted
_SCHEDULE = (20, 30, 40, 60, 100, 150)  # transitions in each round, at 16 chains
_MAX_ROUNDS = 40
_ACCEPTANCE = 0.8
_ADAPT_EVERY = 5
_MAX_REFIT_ENTRIES = 2**23
_SHARE_OF_BUDGET = 0.6


def explore(walk: Walk, metropolis: Metropolis, *, refits: bool) -> None:
    """One round. Rounds lengthen as the fit settles, and end early if it was right already."""
    state, budget = walk.state, walk.job.settings.num_warmup
    allowance = math.inf if budget is None else _SHARE_OF_BUDGET * budget - state.num_transitions
    length = walk.scaled(_SCHEDULE[min(state.level, len(_SCHEDULE) - 1)])
    length = max(int(allowance if allowance < 1.5 * length else length), 1)
    block = _run_adapting(walk, metropolis, length)

    pooled = ~find_lost(block)
    is_travelling = _is_travelling(block.stats["lp"][pooled])
    is_last = len(state.rounds) + 1 >= _MAX_ROUNDS or allowance - length < 1
    is_last |= budget is None and state.level + 1 >= len(_SCHEDULE) and not is_travelling
    if has_run_off(walk, block, is_last=is_last):
        state.stage = "tune"
        return
    has_stragglers = len(state.rounds) > 1 and recover(walk, block, is_last=is_last)
    has_stragglers |= not pooled.all()

    was_easy = state.num_steps <= 2 and block.stats["acceptance_rate"].mean() > 0.7
    skipped = length // 2 if is_travelling or state.level == 0 else length // 5
    change = _refit(walk, block.draws[pooled, skipped:]) if refits else 0.0
    is_settled = change < (0.15 if was_easy else 0.05) and not (is_travelling or has_stragglers)
    state.level += change < math.log(3) and not is_travelling
    if is_last or (is_settled and budget is None):
        state.stage = "tune"


def _run_adapting(walk: Walk, metropolis: Metropolis, length: int) -> Block:
    state, blocks = walk.state, []
    every = walk.scaled(_ADAPT_EVERY) if walk.runner.num_chains >= 4 else 2 * _ADAPT_EVERY
    for done in range(0, length, every):
        step_size = state.step_size
        state.num_steps = min(math.ceil(LENGTH / step_size - 1e-6), MAX_STEPS)
        state.step_size = min(step_size, LENGTH / state.num_steps)
        blocks.append(walk.run(state.tuned(metropolis), min(every, length - done)))
        acceptance = blocks[-1].stats["acceptance_rate"][~find_lost(blocks[-1])].mean()
        # The rejection rate grows as the square of the step.
        ratio = math.sqrt((1 - _ACCEPTANCE) / max(1 - acceptance, 0.02))
        ratio = ratio if acceptance > 0.05 else 0.2
        state.step_size = float(np.clip(state.step_size * ratio, 1e-14, LENGTH))
    joined = jax.tree.map(lambda *x: np.concatenate(x, axis=1), *(block[1:] for block in blocks))
    return Block(walk.chains, *joined)


def _is_travelling(lp: np.ndarray) -> bool:
    """Whether the log density is still on its way up or down."""
    quarter = lp.shape[1] // 4
    if quarter < 2:
        return False
    early, late = lp[:, quarter : 2 * quarter], lp[:, -quarter:]
    drift = np.median(late.mean(1, dtype=np.float64) - early.mean(1, dtype=np.float64))
    return bool(abs(drift) > 3 + 2 * np.median(late.std(1, dtype=np.float64)))


def _refit(walk: Walk, points: np.ndarray) -> float:
    state, size = walk.state, points.shape[-1]
    points = points.reshape(-1, size)
    limit = max(min(_MAX_REFIT_ENTRIES // size, max(2048, 16 * size)), 128)
    if len(points) > limit:
        points = points[walk.job.rng(5, state.num_transitions).choice(len(points), limit, False)]
    draws = state.vectors(points)
    _, gradients = walk.runner.gradients(walk.job.density, draws)
    usable = np.isfinite(gradients).all(1) & (np.abs(gradients).max(1) < 1e100)
    if usable.sum() < 8:
        return math.inf
    new = refit(state.factor, draws[usable], gradients[usable])
    if np.isneginf(walk.runner.gradients(walk.job.density, new.mean[None])[0][0]):
        new = match_moments(state.factor, draws[usable])
    vectors = state.vectors(state.points)
    shift = np.abs(new.factor.whiten(new.mean - state.mean)).max()
    state.mean, state.factor = new.mean, new.factor
    state.points = new.factor.whiten(vectors - new.mean)
    if new.change > 1:  # the old step belongs to the old scales
        state.step_size = max(state.step_size, LENGTH / MAX_STEPS)
    return max(new.change, min(shift / 3, 1.0))
