"""Passes of walking and fitting, for as long as the next can save more than it costs."""

import math
from collections.abc import Callable

import numpy as np

from ... import _rules as rules
from ...maps._bijections import pulled_back
from ...maps._map import Map
from ...maps._rules import LEARNING
from .._faults import Fault
from .._state import WarmupState
from ..stages._steps import first_step
from ._arrival import without_slight_modes
from ._growing import new_learner, train, with_layers
from ._thrift import Thrift, price_of
from ._walking import Walking, draws_of, scaled


class Schedule:
    """Runs the "walk" and "learn" stages, a pass at a time. Lengths are in rounds.

    Each pass returns a state that names the stage to follow.
    """

    def __init__(self, walking: Walking, may_have_layers: bool, may_learn: bool) -> None:
        self._walking, self._thrift = walking, Thrift(walking)
        self._may_have_layers, self._may_learn = may_have_layers, may_learn
        self._must_learn = walking.job.settings.method == "transport_split"

    def walk(self, state: WarmupState) -> WarmupState:
        """Make one pass of walking behind the Gaussian and its layers, and choose the next stage.

        The more evidence there is, the less often the Gaussian is refitted.
        """
        walking, length, before, since = self._walking, self._length(state), state, 0
        if not length:
            return self._learning(state) if self._must_learn else self._tuning(state)
        for number in range(1, length + 1):
            if Fault.FLAT in state.faults:
                return self._tuning(state)
            state, since = walking.advance(state), since + 1
            if 2 * since >= len(state.trail.rounds) or number == length:
                state, since = walking.refit(state), 0
        state = self._judged(state, length, half := math.ceil(length / 2))

        seen = state.price
        may_be_funnel = self._may_have_layers and seen > rules.WORTH_LAYERS
        if state.num_passes < rules.RIPE_PASSES:
            if may_be_funnel or self._is_worth_learning(state):
                return state
        elif self._are_layers_due(state, length, may_be_funnel):
            state = state._replace(map=with_layers(walking, state))
            if before.map.layers.maps:  # the walkers' price was for the old layers
                state = state._replace(price=self._price_behind(state, half))
        is_new = set(state.map.scales) != set(before.map.scales) or state.price < seen / 2
        is_unsettled = self._is_travelling(state, length) or self._is_drifting(state)
        if is_unsettled or (is_new and state.num_passes < rules.MOST_PASSES):
            return state
        if self._is_worth_learning(state):
            return self._learning(state)
        return state if self._is_worth_more(state, before.price) else self._tuning(state)

    def learn(self, state: WarmupState, expect: Callable[[Map], None]) -> WarmupState:
        """Begin a fresh learnt part, and train it between stretches of walking behind it."""
        walking, length, before = self._walking, self._length(state), state
        if not length or not (learner := new_learner(walking, state, self._must_learn)):
            return self._tuning(state)
        expect(state.map._replace(learnt=learner.bijection))
        total, quarter = LEARNING.steps * min(2**state.num_passes, 4), math.ceil(length / 4)
        cooling = max(quarter, rules.COOLING / walking.round)
        stretches = np.array_split(np.arange(length), min(length, LEARNING.stretches))
        # A third of the training comes before any walking.
        ends = np.linspace(1, 1 / 3, len(stretches))[::-1]
        for stretch, first, last in zip(stretches, [0, *ends], ends, strict=False):
            learner = train(walking, state, learner, (first, last), total)
            state = state._replace(map=state.map._replace(learnt=learner.bijection))
            for number in stretch:
                state = walking.advance(state, is_hot=int(number) < length - cooling)
        state = self._judged(walking.refit(state), length, quarter)

        plain = state._replace(map=state.map.unlearnt)
        if self._is_travelling(state, length):
            return self._walking_on(plain)
        # Always make a second pass: the first began with evidence from behind the Gaussian, which
        # says little of the tails.
        if state.num_passes == 1:
            return state
        if not (state.price < self._price_behind(plain, quarter) or self._must_learn):
            return self._tuning(plain)
        # If the price has halved, this pass too was trained on evidence from behind a poor map.
        is_unripe = rules.WORTH_LAYERS < state.price < before.price / 2
        goes_on = is_unripe or self._is_worth_more(state, before.price)
        return state if goes_on and state.num_passes < rules.MOST_PASSES else self._tuning(state)

    def reconsidered(self, state: WarmupState) -> WarmupState | None:
        """A state that walks on from the tuned chains, or None if no map is worth learning.

        The decision uses the price that the trial of the tuned kernel found, and is made only once.
        """
        is_first_trial = state.price < math.inf and not (state.map.learnt.maps or state.true_price)
        can_walk = Fault.FLAT not in state.faults and self._thrift.spare_rounds(state) >= 2
        if not (is_first_trial and can_walk and self._is_worth_learning(state)):
            return None
        trail = self._walking.set_out(state.map.vectors(state.points))
        fresh = state._replace(stage="walk", trail=trail, num_passes=rules.RIPE_PASSES, thin=1)
        faults = dict(state.faults)
        faults.pop(Fault.HOPELESS, None)
        return fresh._replace(true_price=state.price, faults=faults)

    def _length(self, state: WarmupState) -> int:
        """The next pass's length in rounds. A stage's passes double, within the user's limits."""
        first, last = rules.PASSES[state.stage]
        steps = scaled(min(first * 2**state.num_passes, last), self._walking.count)
        rounds, spare = math.ceil(steps / self._walking.round), self._thrift.spare_rounds(state)
        return int(min(rounds, spare / 2 if self._must_learn and state.stage == "walk" else spare))

    def _judged(self, state: WarmupState, length: int, count: int) -> WarmupState:
        """Count a finished pass, and set the price from its last `count` rounds.

        Each misfit was recorded before the map was fitted to that point, so it is out of sample.
        """
        misfits = np.concatenate([x.misfits for x in state.trail.rounds[-count:]])
        total = state.num_transitions + math.ceil(length * self._walking.round / rules.ROUND)
        return state._replace(
            price=price_of(misfits), num_transitions=total, num_passes=state.num_passes + 1
        )

    def _price_behind(self, state: WarmupState, count: int) -> float:
        """The price of the state's map, from evidence that was gathered behind another map."""
        latest = draws_of(state.trail.rounds[-count:], rules.REFIT_ROWS)
        return price_of((np.add(*pulled_back(state.map.bijection, latest)) ** 2).sum(1))

    def _has_time(self, state: WarmupState) -> bool:
        """Whether the walk may still wait for the walkers to settle, which they may never do."""
        return state.trail.num_rounds * self._walking.round < 4 * rules.MOST_SETTLING

    def _is_travelling(self, state: WarmupState, length: int) -> bool:
        """Whether the walkers left their evidence behind in the later half of the last pass."""
        return self._has_time(state) and state.trail.arrival > state.trail.num_rounds - length / 2

    def _is_drifting(self, state: WarmupState) -> bool:
        """Whether the walkers' mean log density still changes by more than chance explains.

        Many walkers make short passes, in which a slow way out of a neck does not count as travel.
        """
        first, last = state.trail.rounds[0].logdensity[0], state.trail.rounds[-1].logdensity[-1]
        error = np.std(last - first) / math.sqrt(len(last))
        return self._has_time(state) and bool(abs(np.mean(last - first)) > rules.DRIFT * error)

    def _are_layers_due(self, state: WarmupState, length: int, may_be_funnel: bool) -> bool:
        """Whether to fit scale layers now, which costs gradients.

        Existing layers are refitted every other pass. New ones are sought once in each place where
        the walkers settle.
        """
        if state.map.layers.maps:
            return state.num_passes % 2 == 0
        has_moved = state.trail.arrival > state.trail.num_rounds - 2 * length
        return may_be_funnel and (has_moved or state.num_passes == rules.RIPE_PASSES)

    def _is_worth_more(self, state: WarmupState, before: float) -> bool:
        is_worth_it = self._thrift.repays(before, state, self._length(state))
        return is_worth_it and state.num_passes < rules.MOST_PASSES

    def _is_worth_learning(self, state: WarmupState) -> bool:
        """Whether to learn a map. Unless the user asks, never at a wall, which no map can mend."""
        if self._must_learn or not self._may_learn or state.has_wall:
            return self._must_learn
        price, length = max(state.price, state.true_price), self._length(self._learning(state))
        return self._thrift.repays_learning(price, length)

    def _walking_on(self, state: WarmupState) -> WarmupState:
        """Go back for one more pass of walking, after which the map may grow again."""
        return state._replace(stage="walk", num_passes=rules.RIPE_PASSES - 1)

    def _learning(self, state: WarmupState) -> WarmupState:
        return state._replace(stage="learn", num_passes=0)

    def _tuning(self, state: WarmupState) -> WarmupState:
        walkers, rounds, *_ = state.trail
        misfit = np.mean([x.misfits for x in rounds[3 * len(rounds) // 4 :]])
        state = without_slight_modes(state)._replace(step_size=float(first_step(misfit)))
        return state.with_chains_at(walkers.vectors[: self._walking.runner.num_chains])
