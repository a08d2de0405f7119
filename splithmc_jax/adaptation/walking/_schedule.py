"""Passes of walking and fitting, for as long as the next can save more than it costs."""

import math
from collections.abc import Callable

import numpy as np

from ..._support.arrays import with_floats
from ...maps._bijections import pulled_back
from ...maps._rules import GAUSSIAN, LEARNING
from .._faults import Fault
from .._rules import PASSES, WALK, scaled
from .._state import Status
from ..stages._advance import WalkPlan, refitted
from ..stages._steps import first_step
from ._arrival import without_slight_modes
from ._growing import new_learner, with_field, with_layers
from ._thrift import Thrift, price_of
from ._walking import Walking


class Schedule:
    """Runs the "walk" and "learn" stages, a pass at a time. Lengths are in rounds.

    Each pass returns a status that names the stage to follow.
    """

    def __init__(self, walking: Walking, may_have_layers: bool, may_learn: bool) -> None:
        self._walking, self._thrift, self._job = walking, Thrift(walking), walking.job
        self._may_have_layers, self._may_learn = may_have_layers, may_learn
        self._must_learn = walking.job.settings.method == "transport_split"

    def walk(self, status: Status) -> Status:
        """Walk one pass behind the Gaussian and its layers, and choose the next stage."""
        walking, length, before = self._walking, self._length(status), status
        if not length or Fault.FLAT in status.faults:
            return (
                self._learning(status) if self._must_learn and not length else self._tuning(status)
            )
        half = math.ceil(length / 2)
        status = self._judged(
            walking.walk(status, WalkPlan.of_length(status.state, length, half)), length
        )

        seen = status.price
        may_be_funnel = self._may_have_layers and seen > PASSES.worth_layers
        if status.num_passes < PASSES.ripe:
            if may_be_funnel or self.is_worth_learning(status):
                return status
        elif self._are_layers_due(status, length, may_be_funnel):
            status = with_layers(walking, walking.fetched(status))
            if before.map.layers.maps:  # the walkers' price was for the old layers
                status = status._replace(price=_price_behind(status, half))
        is_new = set(status.map.scales) != set(before.map.scales) or status.price < seen / 2
        if self._is_travelling(status, length) or (is_new and status.num_passes < PASSES.most):
            return status
        if self.is_worth_learning(status):
            return self._with_field(status) or self._learning(status)
        return status if self._is_worth_more(status, before.price) else self._tuning(status)

    def learn(self, status: Status, expect: Callable[[Status], None]) -> Status:
        """Begin a fresh learnt part, and train it between stretches of walking behind it."""
        walking, length, before = self._walking, self._length(status), status
        status = walking.fetched(status)
        if not length or not (learner := new_learner(status, self._must_learn)):
            return self._tuning(status)
        expect(status := status._replace(map=status.map._replace(learnt=learner.bijection)))
        num_steps = LEARNING.steps * min(2**status.num_passes, 4)
        status = walking.fetched(walking.learn(status, learner, length, num_steps))
        gaussian = refitted(
            with_floats(status.state._replace(map=status.map), np.float64)
        ).map.gaussian
        status = self._judged(status._replace(map=status.map._replace(gaussian=gaussian)), length)

        plain = status._replace(map=status.map.unlearnt)
        if self._is_travelling(status, length):  # walk one more pass, after which the map may grow
            return plain._replace(stage="walk", num_passes=PASSES.ripe - 1)
        # Always make a second pass: the first began with evidence from behind the Gaussian, which
        # says little of the tails.
        if status.num_passes == 1:
            return self._with_late_layers(status)
        if not (status.price < _price_behind(plain, math.ceil(length / 4)) or self._must_learn):
            return self._tuning(plain)
        # If the price has halved, this pass too was trained on evidence from behind a poor map.
        is_unripe = PASSES.worth_layers < status.price < before.price / 2
        goes_on = is_unripe or self._is_worth_more(status, before.price)
        return status if goes_on and status.num_passes < PASSES.most else self._tuning(status)

    def could_learn(self, status: Status) -> bool:
        """Whether the map may yet get a learnt part. Unless the user asks, never at a wall."""
        is_able = self._may_learn and not status.has_wall and Fault.FLAT not in status.faults
        return self._must_learn or is_able

    def is_worth_learning(self, status: Status) -> bool:
        price, first = max(status.price, status.true_price), self._learning(status)
        is_worth_it = self.could_learn(status) and self._thrift.repays_learning(
            price, self._wanted(first)
        )
        return self._must_learn or (is_worth_it and self._length(first) > 0)

    def _wanted(self, status: Status) -> int:
        """The next pass's length, if no limit cuts it. A stage's passes double."""
        first, last = PASSES.walk if status.stage == "walk" else PASSES.learn
        steps = scaled(min(first * 2**status.num_passes, last), self._walking.count)
        return math.ceil(steps / self._walking.round)

    def _length(self, status: Status) -> int:
        """The next pass's length, within the walkers' share of `num_warmup` and `max_gradients`."""
        walking, length, budget = self._walking, self._wanted(status), self._job.settings.num_warmup
        if budget is not None:
            share = 0.5 if self._must_learn and status.stage == "walk" else 1
            spare = share * (math.floor(PASSES.warmup_share * budget) - status.num_transitions)
            length = int(np.clip(spare * WALK.round / walking.round, 0, length))
        price = walking.round * walking.count
        return walking.runner.ledger.allows(length, price, PASSES.gradient_share)

    def _judged(self, status: Status, length: int) -> Status:
        """Count a finished pass, and take the price from its report."""
        return status._replace(
            price=price_of(status.report.misfit, status.report.spread),
            num_transitions=status.num_transitions
            + math.ceil(length * self._walking.round / WALK.round),
            num_passes=status.num_passes + 1,
        )

    def _is_travelling(self, status: Status, length: int) -> bool:
        """Whether the walkers travelled in the later half of the pass, and may yet settle."""
        has_time = status.report.num_rounds * self._walking.round < 4 * WALK.most_settling
        return bool(has_time and status.report.num_calm <= length / 2)

    def _are_layers_due(self, status: Status, length: int, may_be_funnel: bool) -> bool:
        """Whether to fit scale layers now, which costs gradients.

        Existing layers are refitted every other pass, unless they leave little to gain. New ones
        are sought once in each place where the walkers settle.
        """
        if status.map.layers.maps:
            return status.num_passes % 2 == 0 and status.price > PASSES.worth_refitting
        has_moved = status.report.num_calm < min(2 * length, status.report.num_rounds // 2)
        return may_be_funnel and (has_moved or status.num_passes == PASSES.ripe)

    def _with_late_layers(self, status: Status) -> Status:
        """Seek layers again if the price is still high: the walkers have now seen more of a neck.

        If any are found, learning begins afresh behind them.
        """
        is_dear = self._may_have_layers and status.price > PASSES.worth_compiling
        if status.map.layers.maps or not is_dear:
            return status
        layered = with_layers(self._walking, status._replace(map=status.map.unlearnt))
        return self._learning(layered) if layered.map.layers.maps else status

    def _is_worth_more(self, status: Status, before: float) -> bool:
        is_worth_it = self._thrift.repays_pass(before, status, self._wanted(status))
        return is_worth_it and status.num_passes < PASSES.most and self._length(status) > 0

    def _with_field(self, status: Status) -> Status | None:
        """The status behind a field layer from the walkers' middle, if that beats a large map."""
        is_small = self._walking.size <= GAUSSIAN.most_dense
        if is_small or status.is_successor or self._job.settings.method is not None:
            return None
        vectors = self._walking.walkers(status).vectors
        new = with_field(self._walking, np.median(vectors, axis=0))
        if new is None or new.price > max(status.price, status.true_price):
            return None
        status = status._replace(method=new.method, map=new.map, step_size=new.step_size)
        return self._walking.with_chains(status)

    def _learning(self, status: Status) -> Status:
        return status._replace(stage="learn", num_passes=0)

    def _tuning(self, status: Status) -> Status:
        status = without_slight_modes(self._walking, status)
        step_size = float(first_step(status.report.misfit))
        return self._walking.with_chains(status._replace(step_size=step_size))


def _price_behind(status: Status, num_rounds: int) -> float:
    """The price of a fetched status's map, from evidence that was gathered behind another map."""
    latest, _ = status.state.evidence.sample(WALK.refit_rows, num_rounds)
    misfits = (np.add(*pulled_back(status.map.bijection, latest)) ** 2).sum(1)
    return price_of(misfits.mean(), misfits.std())
