"""Decide, without a clock, whether more warm-up would repay its cost on the draws asked for."""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np

from ... import _rules as rules
from ..._support.compiled import compiled, work
from ..._support.functions import evaluate
from ...execution._job import Job
from .._state import WarmupState
from ._walking import Walking

_value = compiled(evaluate)  # `compiled` caches the trace from which `_overheads` counts operations


def price_of(misfits: np.ndarray) -> float:
    """Roughly the gradients for each effective draw, from the walkers' |u + force|².

    A misfit that is much the same everywhere costs steps. One that is large in places also holds
    the chains there.
    """
    price = rules.BEST_PRICE + np.mean(misfits) / 2 + 2 * np.std(misfits)
    return float(price * max(price / rules.DEAR, 1) ** 0.5)


def counted_chains(job: Job) -> float:
    """The number of chains that the wanted ESS is scaled by: n up to 16, and then √(16n).

    A pass's cost grows in the same way, so more chains mean fewer steps.
    """
    return min(job.settings.num_chains, math.sqrt(16 * job.settings.num_chains))


def wanted_ess(job: Job) -> float:
    """The effective sample size that warm-up plans for.

    It must not depend on `num_draws`, since a longer run only extends a shorter one.
    """
    if job.min_ess is None:
        return rules.USUAL_ESS * counted_chains(job)
    return max(job.min_ess, rules.LEAST_ESS * counted_chains(job))


class _Overheads(NamedTuple):
    """Work other than the target's gradients, as the number of gradients that take as long."""

    step: float = 0  # one step of the walkers
    training: float = 0  # a further pass of training
    learning: float = 0  # a whole map, with compiling


class Thrift:
    def __init__(self, walking: Walking) -> None:
        self._walking, self._job = walking, walking.job

    def spare_rounds(self, state: WarmupState) -> float:
        """The rounds that are left in the walkers' share of `num_warmup` and of `max_gradients`."""
        job, walking, runner = self._job, self._walking, self._walking.runner
        budget = math.inf if job.settings.num_warmup is None else job.settings.num_warmup
        transitions = np.floor(rules.WALK_SHARE * budget) - state.num_transitions
        gradients = job.max_gradients / 2 - runner.spent
        return max(min(transitions * rules.ROUND, gradients / walking.count) / walking.round, 0)

    def _saves(self, gain: float, num_rounds: int, more: float = 0) -> bool:
        """Whether half of a fall of `gain` in the price would pay for these rounds, and `more`."""
        walking = self._walking
        cost = num_rounds * walking.round * (walking.count + self._overheads.step) + more
        return num_rounds > 0 and wanted_ess(self._job) * gain / 2 > cost

    def repays(self, before: float, state: WarmupState, num_rounds: int) -> bool:
        """Whether another pass would repay its cost, given the price `before` the last one.

        The next pass is expected to gain the same share as the last. A price above `DEAR` is always
        expected to fall.
        """
        price, training = state.price, self._overheads.training * (state.stage == "learn")
        hoped = max((price - rules.BEST_PRICE) * (1 - price / before), (price - rules.DEAR) / 2)
        return self._saves(hoped, num_rounds, training)

    def repays_learning(self, price: float, num_rounds: int) -> bool:
        """Whether learning a map would repay its cost.

        With neither `max_gradients` nor `min_ess`, a run has no known end, so the price alone
        decides.
        """
        job, gain = self._job, price - rules.BEST_PRICE
        if job.max_gradients < math.inf:
            return price > rules.WORTH_LEARNING and self._saves(gain, num_rounds)
        if job.min_ess is None:
            return price > rules.WORTH_COMPILING and num_rounds > 0
        return self._saves(gain, num_rounds, self._overheads.learning)

    @functools.cached_property
    def _overheads(self) -> _Overheads:
        """Estimate the overheads. They are zero under `max_gradients`, as only gradients count."""
        job, chains = self._job, self._job.settings.num_chains
        if job.max_gradients < math.inf:
            return _Overheads()
        if jax.default_backend() != "cpu":  # all chains step at once, in about the time of one
            return _Overheads(0, rules.PASS_STEPS * chains, rules.LEARNING_STEPS * chains)
        jaxpr = _value.trace(job.snapshot, job.coordinates.to_position(job.start)).jaxpr.jaxpr
        gradient = 3 * work(jaxpr, is_in_loop=True) + rules.STEP_WORK
        works = rules.WALK_WORK, rules.PASS_WORK, rules.LEARNING_WORK
        return _Overheads(*(x / gradient for x in works))
