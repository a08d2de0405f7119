"""Warm-up as a sequence of stages, each a step from one saved state to the next."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _rules as rules
from .._support import checks
from ..execution._job import Job
from ..execution._runner import Runner
from ..targets._indexes import index_warnings
from ._faults import Fault
from ._state import Tuning, WarmupState
from .splits._critical_split import CriticalSplit
from .splits._field_split import FieldSplit
from .splits._mapped import MappedSplit
from .splits._split import Split
from .splits._thinned_split import ThinnedSplit
from .walking._reuse import earlier_state

_SPARE_BLOCK = 100  # transitions at a time, to use up a budget that tuning did not need
_DOING = {"walk": "fitting a map", "learn": "learning a map", "tune": "tuning the steps"}


class Driver:
    """Runs warm-up on the splits that apply, best first. One that gives up passes to the next."""

    latest: WarmupState | None = None  # after the last stage that ended

    def __init__(self, job: Job, runner: Runner) -> None:
        self._job, self._runner = job, runner
        splits: list[Split] = [
            kind(job, runner) for kind in (ThinnedSplit, CriticalSplit, FieldSplit, MappedSplit)
        ]
        if (name := job.settings.method) is not None:
            checks.one_of("method", name, tuple(x for split in splits for x in split.methods))
            splits = [split for split in splits if name in split.methods]
            if reason := splits[0].refusal(name):
                raise ValueError(f"The method {name!r} cannot apply: {reason}.")
        self._splits = [split for split in splits if not split.refusal(split.methods[-1])]

    def split(self, state: WarmupState) -> Split:
        return next(split for split in self._splits if state.method in split.methods)

    def run(
        self,
        state: WarmupState | None = None,
        save: Callable[[WarmupState, Tuning | None], None] = lambda *_: None,
    ) -> WarmupState:
        """Finish warm-up, from a saved state or from the start. Call `save` after each stage."""
        if state is None:
            self._runner.progress.begin("warm-up, finding the posterior", unit="steps")
            save(state := self._timed("setup", lambda: self._resume() or self._begin()), None)
        self.latest = state
        while state.stage != "done":
            unit = "transitions" if state.stage == "tune" else "steps"
            self._runner.progress.begin(f"warm-up, {_DOING[state.stage]}", unit=unit)
            self.latest = state = self._timed("warmup", self._advance, state)
            save(state, self.split(state).describe(state) if state.stage == "done" else None)
        return state

    def cut_short(self) -> WarmupState:
        """The latest state, with cautious steps, for a warm-up that has run out of gradients."""
        if (state := self.latest) is None:
            raise ValueError(
                f"Warm-up would pass max_gradients={self._job.max_gradients:,.0f} before it had "
                "found the posterior. Raise it."
            )
        if state.trail.rounds:
            state = state.with_chains_at(state.trail.walkers.vectors[: self._runner.num_chains])
        return state._replace(step_size=0.5, num_steps=5, jitter=0.5)  # cautious, since untried

    def _timed(self, phase: str, stage: Callable[..., WarmupState], *args: Any) -> WarmupState:
        seconds, gradients = time.perf_counter(), self._runner.gradient_cost
        # Far starts overflow, and each stage checks for non-finite values itself.
        with np.errstate(all="ignore"):
            state = stage(*args)
        spent = (time.perf_counter() - seconds, self._runner.book(gradients))
        total = np.add(state.costs.get(phase, 0.0), spent).tolist()
        return state._replace(costs={**state.costs, phase: total})

    def _resume(self) -> WarmupState | None:
        """The first state from an earlier fit's map, or None if there is no such map to use.

        A map is not reused if the user names another method than the one that fitted it.
        """
        tuning, named = self._job.tuning, self._job.settings.method
        if tuning is None or named not in (None, tuning.method):
            return None
        split = next((x for x in self._splits if tuning.method in x.methods), None)
        return split.resume(earlier_state(tuning)) if split else None

    def _begin(self) -> WarmupState:
        for split in self._splits:
            if (state := split.begin()) is not None:
                return state
        raise ValueError(
            f"The method {split.methods[0]!r} cannot apply: it finds no approximation to begin "
            "with, as the log density or its gradient is not finite near the start."
        )

    def _advance(self, state: WarmupState) -> WarmupState:
        split, job = self.split(state), self._job
        most_steps = math.ceil(rules.REUSE_SLACK * state.reused_steps)
        state, suits = split.advance(state._replace(reused_steps=0))
        if most_steps and (state.num_steps > most_steps or Fault.HOPELESS in state.faults):
            return self._begin()._replace(num_transitions=state.num_transitions, costs=state.costs)
        for successor in [] if suits else self._splits[self._splits.index(split) + 1 :]:
            if (new := successor.begin(state.map.gaussian)) is not None:
                return new._replace(num_transitions=state.num_transitions, costs=state.costs)
        if state.stage != "done":
            return state
        while 1 <= split.remaining(state) < math.inf:
            state, _ = split.run(state, _SPARE_BLOCK)
        gaussian, vector = state.map.gaussian, state.map.vectors(state.points[0])
        notes = job.problem.check(job.model, job.coordinates, gaussian.shift, gaussian.factor)
        notes += index_warnings(job.snapshot, job.coordinates.to_position(vector))
        return split.check(state)._replace(notes=tuple(notes))
