"""The first stage of warm-up: bring the chains to the posterior, and fit the approximation."""

import functools
import math

import numpy as np

from .._support.arrays import Array, Scalar, namespace
from ..approximate._scales import Sample
from ..execution._job import Stream
from ..execution._runner import Block, join
from ._method import Method
from ._recovery import find_lost, record_round, recover
from ._state import FEW_LEVELS, MAX_STEPS, TRAJECTORY_LENGTH, WarmupState

_SCHEDULE = (20, 30, 40, 60, 100, 150)  # transitions in each round, at 16 chains
_MAX_ROUNDS = 40
_SHARE_OF_BUDGET = 0.6  # the rest is for tuning
_STRETCH = 1.5  # a round grows by up to this, so that no stub of the budget is left over
_MAX_REFIT_ENTRIES = 2**23  # 64 MB of draws
_DRAWS_PER_PARAMETER, _REFIT_DRAWS = 16, (128, 2048)  # beyond these, a fit hardly improves

# The step size follows the acceptance rate.
_ACCEPTANCE = 0.8
_ADAPT_EVERY = 5  # transitions at 16 chains: 80 proposals give the rate to about 0.04
_LEAST_REJECTION = 0.02  # so a step grows at most threefold at a time
_HOPELESS, _HOPELESS_FACTOR = 0.05, 0.2  # so low a rate does not say how much too long the step is
_LEAST_STEP = 1e-14

# A change is the most that a refit moved a log scale.
_ROUGHLY_RIGHT = math.log(3)  # after a smaller change, a longer round is worth its cost
_CONVERGED = 0.05  # about the noise in a refit
_CONVERGED_IF_EASY = 0.15  # two well accepted steps leave little for a better fit to gain
_CONVERGED_IF_SHORT, _LONG_ROUND = 0.3, 3  # under a small `min_ess`, from this level on
_EASY_ACCEPTANCE = {1: 0.7, 2: 0.92}  # by the number of steps


class Evidence:
    """What a round showed. The gradients are computed only if a method asks for the `draws`."""

    def __init__(
        self,
        method: Method,
        state: WarmupState,
        points: np.ndarray,
        *,
        is_travelling: bool = False,
        most: int = _REFIT_DRAWS[1],
    ) -> None:
        self._method, self._state, self._points, self._most = method, state, points, most
        self.is_travelling = is_travelling

    @functools.cached_property
    def draws(self) -> Sample:
        """In the job's coordinates, and in the order of their chains."""
        method, size = self._method, self._points.shape[-1]
        points = self._points.reshape(-1, size)
        wanted = max(self._most, _DRAWS_PER_PARAMETER * size)
        limit = max(min(_MAX_REFIT_ENTRIES // size, wanted), _REFIT_DRAWS[0])
        if len(points) > limit:
            rng = method.job.rng(Stream.REFIT, self._state.num_transitions)
            points = points[np.sort(rng.choice(len(points), limit, False))]
        vectors = method.approximation.vectors(self._state, points)
        _, gradients = method.runner.gradients(method.job.density, vectors)
        usable = np.abs(gradients).max(1) < 1e100  # finite, and still so when squared
        return Sample(vectors[usable], gradients[usable])


def explore(method: Method, state: WarmupState) -> WarmupState:
    """One round. Rounds lengthen as the fit converges, and end early if it was right already."""
    if method.remaining(state) < 1:  # a checkpoint of format 2 held no transitions back
        return state._replace(stage="tune")
    budget = method.job.settings.num_warmup
    allowance = _SHARE_OF_BUDGET * method.budget(state) - state.num_transitions
    length = method.scaled(_SCHEDULE[min(state.level, len(_SCHEDULE) - 1)])
    length = max(int(allowance if allowance < _STRETCH * length else length), 1)
    state, block = run_adapting(method, state, length)

    pooled = ~find_lost(block)
    is_travelling = _is_travelling(block.stats["lp"][pooled])
    is_last = len(state.rounds) + 1 >= _MAX_ROUNDS or allowance - length < 1
    is_last |= budget is None and state.level + 1 >= len(_SCHEDULE) and not is_travelling
    state, has_run_off = record_round(method, state, block, is_last=is_last)
    if has_run_off:
        return state._replace(stage="tune")
    has_stragglers = False
    if len(state.rounds) > 1:
        state, has_stragglers = recover(method, state, block, is_last=is_last)
    has_stragglers |= not pooled.all()

    # The first transitions still remember where the chains began.
    skipped = length // 2 if is_travelling or state.level == 0 else length // 5
    evidence = Evidence(method, state, block.draws[pooled, skipped:], is_travelling=is_travelling)
    for rival in method.rivals:
        if (adopted := rival.adopt(state, evidence)) is not None:
            return adopted._replace(stage="tune" if is_last else "explore")
    was_easy = block.stats["unrefined"].mean() > _EASY_ACCEPTANCE.get(state.num_steps, math.inf)
    state, change = method.approximation.refit(state, evidence)
    has_converged = change < _tolerance(method, state, was_easy)
    has_converged &= budget is None and not (is_travelling or has_stragglers)
    level = state.level + int(change < _ROUGHLY_RIGHT and not is_travelling)
    stage = "tune" if is_last or has_converged else "explore"
    levels = FEW_LEVELS if level > 1 else 0  # once the fit is roughly right
    return state._replace(level=level, stage=stage, max_refinements=levels)


def _tolerance(method: Method, state: WarmupState, was_easy: bool) -> float:
    """The change after which a better fit would not repay the rounds that are left."""
    left = method.runner.num_chains * method.scaled(sum(_SCHEDULE[_LONG_ROUND + 1 :]))
    if state.level >= _LONG_ROUND and (method.job.min_ess or math.inf) < left:
        return _CONVERGED_IF_SHORT
    return _CONVERGED_IF_EASY if was_easy else _CONVERGED


def step_ratio(acceptance: Scalar, wanted: Scalar) -> Array:
    """What to multiply the step by. The rejection rate grows as the square of the step."""
    xp = namespace(acceptance)
    ratio = xp.sqrt((1 - wanted) / xp.maximum(1 - acceptance, _LEAST_REJECTION))
    return xp.where(acceptance > _HOPELESS, ratio, _HOPELESS_FACTOR)


def run_adapting(method: Method, state: WarmupState, length: int) -> tuple[WarmupState, Block]:
    blocks = []
    every = method.scaled(_ADAPT_EVERY) if method.runner.num_chains >= 4 else 2 * _ADAPT_EVERY
    for done in range(0, length, every):
        num_steps = min(math.ceil(TRAJECTORY_LENGTH / state.step_size - 1e-6), MAX_STEPS)
        step_size = min(state.step_size, TRAJECTORY_LENGTH / num_steps)
        state = state._replace(step_size=step_size, num_steps=num_steps)
        state, block = method.run(state, min(every, length - done))
        blocks.append(block)
        acceptance = block.stats["unrefined"][~find_lost(block)].mean()
        step_size *= float(step_ratio(float(acceptance), _ACCEPTANCE))
        state = state._replace(step_size=float(np.clip(step_size, _LEAST_STEP, TRAJECTORY_LENGTH)))
    return state, join(blocks)


def _is_travelling(lp: np.ndarray) -> bool:
    """Whether the log density is still on its way up or down, by more than its own scatter."""
    quarter = lp.shape[1] // 4
    if quarter < 2:
        return False
    early, late = lp[:, quarter : 2 * quarter], lp[:, -quarter:]
    drift = np.median(late.mean(1, dtype=np.float64) - early.mean(1, dtype=np.float64))
    return bool(abs(drift) > 3 + 2 * np.median(late.std(1, dtype=np.float64)))
