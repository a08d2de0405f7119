"""Whether more warm-up would repay its cost, for the draws that were asked for. It has no clock."""

import functools
import math

import jax
import numpy as np

from ... import _rules as rules
from ..._support.compiled import compiled, work
from ..._support.functions import evaluate
from .._state import WarmupState
from ._walking import Walking

_value = compiled(evaluate)  # which keeps its trace


def price_of(misfits: np.ndarray, size: int) -> float:
    """Roughly the gradients for each effective draw, from the walkers' |u + force|²."""
    return float(rules.BEST_PRICE + np.mean(misfits) / 2 + rules.PRICE_FOR_MISFIT * np.std(misfits))


def wanted_ess(job) -> float:
    """It must not depend on `num_draws`, since a longer run only extends a shorter one."""
    count = job.settings.num_chains
    chains = min(count, math.sqrt(16 * count))
    if job.min_ess is None:
        return rules.USUAL_ESS * chains
    return max(job.min_ess, rules.LEAST_ESS * chains)


class Thrift:
    def __init__(self, walking: Walking) -> None:
        self._walking, self._job = walking, walking.job

    def spare_rounds(self, state: WarmupState) -> float:
        """Within the walkers' share of `num_warmup` and of `max_gradients`."""
        job, walking, runner = self._job, self._walking, self._walking.runner
        budget = math.inf if job.settings.num_warmup is None else job.settings.num_warmup
        transitions = np.floor(rules.WALK_SHARE * budget) - state.num_transitions
        gradients = job.max_gradients / 2 - runner.spent
        return max(min(transitions * rules.ROUND, gradients / walking.count) / walking.round, 0)

    def _cost(self, num_rounds: int) -> int:
        return num_rounds * self._walking.round * self._walking.count

    def _saving(self, price: float) -> float:
        """If the price fell by a fair share of the way to the best."""
        return wanted_ess(self._job) * (price - rules.BEST_PRICE) * rules.HOPED_GAIN

    def repays(self, price: float, num_rounds: int) -> bool:
        return num_rounds > 0 and self._saving(price) > self._cost(num_rounds)

    def repays_learning(self, price: float, num_rounds: int) -> bool:
        """A short run also counts the time to compile, unless gradients are what it pays for."""
        is_timed = self._job.min_ess is not None and self._job.max_gradients == math.inf
        cost = self._cost(num_rounds) + (self._compiling if is_timed else 0)
        return num_rounds > 0 and price > rules.WORTH_A_MAP and self._saving(price) > cost

    def repays_more(self, before: float, after: float, num_rounds: int) -> bool:
        """The next pass can be expected to gain a smaller share than the last."""
        hoped = min(after * (1 - after / before) * rules.HOPED_GAIN, self._saving(after))
        hoped = max(hoped, (after - rules.DEAR) * rules.HOPED_GAIN)
        return num_rounds > 0 and wanted_ess(self._job) * hoped > self._cost(num_rounds) and after > rules.WORTH_A_MAP * .7

    @functools.cached_property
    def _compiling(self) -> float:
        """The gradients that take as long as a learnt map's programs do to compile."""
        job = self._job
        if jax.default_backend() != "cpu":  # which takes a step of all chains in about one time
            return rules.COMPILING_STEPS * job.settings.num_chains
        jaxpr = _value.trace(job.snapshot, job.coordinates.to_position(job.start)).jaxpr.jaxpr
        return rules.COMPILING_WORK / (3 * work(jaxpr, is_in_loop=True) + rules.STEP_WORK)
