"""Passes of walking and fitting, for as long as the next can save more than it costs."""

import math
from collections.abc import Callable

import numpy as np

from ... import _rules as rules
from .._faults import Fault
from ..stages._map import Map
from .._state import Trail, WarmupState
from ..stages._steps import first_step
from ._growing import new_learner, train, with_layers
from ._thrift import Thrift, price_of
from ._walking import Walking, draws_of, scaled


def _misfits(trail: Trail, length: int) -> np.ndarray:
    """In the latest rounds, each behind a map that had not yet seen it."""
    return np.concatenate([x.misfits for x in trail.rounds[-length:]])


class Schedule:
    """Each stage is one pass, and names the stage that follows."""

    def __init__(self, walking: Walking, may_have_layers: bool, may_learn: bool) -> None:
        self._walking, self._thrift = walking, Thrift(walking)
        self._may_have_layers, self._may_learn = may_have_layers, may_learn
        self._must_learn = walking.job.settings.method == "transport_split"

    def _length(self, state: WarmupState) -> int:
        """Of its next pass, in rounds. The passes of a stage double, within the user's limits."""
        first, last = rules.PASSES[state.stage]
        steps = scaled(min(first * 2**state.num_passes, last), self._walking.count)
        rounds, spare = math.ceil(steps / self._walking.round), self._thrift.spare_rounds(state)
        return int(min(rounds, spare / 2 if self._must_learn and state.stage == "walk" else spare))

    def _counted(self, state: WarmupState, num_rounds: int) -> WarmupState:
        made = math.ceil(num_rounds * self._walking.round / rules.ROUND)
        return state._replace(
            num_transitions=state.num_transitions + made, num_passes=state.num_passes + 1
        )

    def _tuning(self, state: WarmupState) -> WarmupState:
        assert (trail := state.trail) is not None
        misfit = _misfits(trail, math.ceil(len(trail.rounds) / 2)).mean()
        if rules.DEBUG: print('tuning',misfit, _misfits(trail, math.ceil(len(trail.rounds) / 2)).std(), 1/np.mean([1/x.step_sizes for x in trail.rounds[len(trail.rounds)//2:]]))
        state = state._replace(step_size=float(first_step(misfit)))
        return state.with_chains_at(trail.walkers.vectors[: self._walking.runner.num_chains])

    def _is_travelling(self, trail: Trail, length: int) -> bool:
        """In the later half of a pass of this length. In the end it has to stop all the same."""
        has_time = trail.num_rounds * self._walking.round < rules.MOST_TRAVELLING
        return has_time and trail.arrival > trail.num_rounds - length / 2

    def walk(self, state: WarmupState) -> WarmupState:
        """Behind the Gaussian and its layers. The more evidence, the less often it is refitted."""
        walking, length = self._walking, self._length(state)
        if not length or Fault.FLAT in state.faults:
            return self._tuning(state)
        since = 0
        for number in range(1, length + 1):
            state, since = walking.advance(state), since + 1
            if 2 * since >= len(state.trail.rounds) or number == length:
                state, since = walking.refit(state), 0
                if Fault.FLAT in state.faults:
                    return self._tuning(state)
        assert (trail := state.trail) is not None
        misfits = _misfits(trail, math.ceil(length / 2))
        state = self._counted(state, length)._replace(price=price_of(misfits, walking.size))
        print('walk',state.num_passes,trail.num_rounds,len(trail.rounds),f"F {misfits.mean():.2f} sd {misfits.std():.1f} h {np.median(trail.walkers.step_sizes):.2f} wall {state.has_wall} price {state.price:.1f} lp {np.median(trail.walkers.logdensity):.1f}",walking.runner.spent) if rules.DEBUG else 0
        is_travelling = self._is_travelling(trail, length)
        may_be_funnel = self._may_have_layers and misfits.mean() > 2 * rules.LAYER_MISFIT
        old, is_ripe = state.map.layers, state.num_passes >= rules.RIPE_PASSES
        if old.maps or (may_be_funnel and is_ripe):
            state = state._replace(map=with_layers(walking, state))
        is_new = set(state.map.layers.scales) != set(old.scales)
        is_new &= state.num_passes < 2 * rules.RIPE_PASSES
        if is_travelling or is_new or (not is_ripe and (may_be_funnel or self._must_learn)):
            return state
        learning = state._replace(stage="learn", num_passes=0)
        is_worth_more = self._thrift.repays(state.price, self._length(state))
        if is_worth_more and not is_ripe:
            return state
        if self._is_worth_learning(learning):
            return learning
        return state if is_worth_more and state.num_passes == rules.RIPE_PASSES else self._tuning(state)

    def _is_worth_learning(self, state: WarmupState) -> bool:
        assert state.price is not None
        if self._must_learn or not self._may_learn or state.has_wall:
            return self._must_learn
        return self._thrift.repays_learning(state.price, self._length(state))

    def learn(self, state: WarmupState, expect: Callable[[Map], None]) -> WarmupState:
        """Begin a fresh learnt part, and train it between stretches of walking behind it."""
        walking, length, before = self._walking, self._length(state), state
        assert state.trail is not None and state.price is not None
        if not length or not (learner := new_learner(walking, state, self._must_learn)):
            return self._tuning(state)
        expect(state.map._replace(learnt=learner.bijection))
        total = rules.TRAINING * min(2**state.num_passes, rules.MOST_TRAINING)
        stretches = np.array_split(np.arange(length), min(length, rules.STRETCHES))
        shares = np.r_[0, np.linspace(rules.FIRST_TRAINING, 1, len(stretches) + 1)[1:]]
        for stretch, *span in zip(stretches, shares, shares[1:], strict=False):
            learner = train(walking, state, learner, span, total)
            state = state._replace(map=state.map._replace(learnt=learner.bijection))
            for _ in stretch:
                state = walking.advance(state)
        state = walking.refit(state)
        assert (trail := state.trail) is not None
        misfits = _misfits(trail, math.ceil(length / 2))
        state = self._counted(state, length)._replace(price=price_of(misfits, walking.size))
        latest = draws_of(trail._replace(rounds=trail.rounds[-math.ceil(length / 2) :]), 4096)
        plain = price_of((np.add(*state.map.unlearnt.bijection.pull_back(*latest)) ** 2).sum(1), walking.size)
        print('learn',state.num_passes,trail.num_rounds,len(trail.rounds),f"F {misfits.mean():.2f} sd {misfits.std():.1f} h {np.median(trail.walkers.step_sizes):.2f} wall {state.has_wall} price {state.price:.1f} plain {plain:.1f} lp {np.median(trail.walkers.logdensity):.1f}",walking.runner.spent) if rules.DEBUG else 0
        if self._is_travelling(trail, length):
            return state._replace(stage="walk", num_passes=rules.RIPE_PASSES - 1, map=state.map.unlearnt)
        if not (state.price < plain or self._must_learn):
            return self._tuning(state._replace(map=state.map.unlearnt, price=plain))
        goes_on = state.num_passes < rules.MOST_LEARNING
        goes_on &= self._thrift.repays_more(before.price if before.num_passes else plain, state.price, self._length(state))
        return state if goes_on else self._tuning(state)
