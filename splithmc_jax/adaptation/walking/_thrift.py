"""Decide, without a clock, whether more warm-up would repay its cost on the draws asked for."""

import math

from ..._support.compiled import on_accelerator
from ...execution._job import Job
from .._rules import PASSES, WALK
from .._state import Status
from ._walking import Walking


def price_of(misfit: float, spread: float) -> float:
    """Roughly the gradients for each effective draw, from the mean and sd of |u + force|².

    A misfit that is much the same everywhere costs steps. One that is large in places also holds
    the chains there.
    """
    price = PASSES.best_price + misfit / 2 + 2 * spread
    return float(price * max(price / PASSES.dear, 1) ** 0.5)


def ess_of_each_chain(job: Job) -> float:
    """The effective sample size that warm-up plans for, over the `counted_chains`.

    It must not depend on `num_draws`, since a longer run only extends a shorter one.
    """
    if job.min_ess is None:
        return PASSES.usual_ess
    return max(job.min_ess / counted_chains(job), PASSES.least_ess)


def counted_chains(job: Job) -> float:
    """The number of chains that the wanted ESS is scaled by: n up to 16, and then √(16n).

    A pass's cost grows in the same way, so more chains mean fewer steps.
    """
    return min(job.settings.num_chains, math.sqrt(16 * job.settings.num_chains))


class Thrift:
    """Work other than the target's gradients is counted as the gradients that take as long."""

    def __init__(self, walking: Walking) -> None:
        self._walking, self._job = walking, walking.job

    def _as_gradients(self, work: int, steps: int) -> float:
        """For a job that takes this `work` on a CPU, or so many `steps` on an accelerator."""
        if self._job.max_gradients < math.inf:  # then only gradients count
            return 0
        if on_accelerator():  # all chains step at once, in about the time of one
            return steps * self._job.settings.num_chains
        return work / (self._walking.gradient_work + PASSES.step_work)

    def _saves(self, gain: float, num_rounds: int, more: float) -> bool:
        """Whether half of a fall of `gain` in the price would pay for these rounds, and `more`."""
        job, walking = self._job, self._walking
        step = min(walking.count, max(job.settings.num_chains, WALK.least_walkers))
        cost = num_rounds * walking.round * (step + self._as_gradients(PASSES.walk_work, 0)) + more
        return ess_of_each_chain(job) * counted_chains(job) * gain / 2 > cost

    def repays_pass(self, before: float, status: Status, num_rounds: int) -> bool:
        """Whether another pass would repay its cost, given the price `before` the last one.

        The next pass is expected to gain the same share as the last. A price that is dear is always
        expected to fall.
        """
        price = status.price
        training = self._as_gradients(PASSES.training_work, PASSES.training_steps)
        hoped = max((price - PASSES.best_price) * (1 - price / before), (price - PASSES.dear) / 2)
        return self._saves(hoped, num_rounds, training * (status.stage == "learn"))

    def repays_learning(self, price: float, num_rounds: int) -> bool:
        """Whether learning a map would repay its cost.

        With neither `max_gradients` nor `min_ess`, a run has no known end, so the price alone
        decides.
        """
        job = self._job
        if price <= (
            PASSES.worth_learning if job.max_gradients < math.inf else PASSES.worth_compiling
        ):
            return False
        if job.min_ess is None and job.max_gradients == math.inf:
            return True
        learning = self._as_gradients(PASSES.learning_work, PASSES.learning_steps)
        return self._saves(price - PASSES.best_price, num_rounds, learning)
