"""Warm-up as a sequence of stages, each a step from one saved state to the next."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from .._support import checks
from ..execution._job import Job
from ..execution._runner import Runner
from ..targets._indexes import index_warnings
from ._explore import explore
from ._method import Method
from ._state import Tuning, WarmupState
from .methods import METHODS

_SPARE_BLOCK = 100  # transitions at a time, to use up a budget that tuning did not need


class Driver:
    """Holds the methods that apply, best first, and hands the chains from one to another."""

    def __init__(self, job: Job, runner: Runner) -> None:
        self._job, self._runner = job, runner
        methods = [kind(job, runner) for kind in METHODS]
        if (name := job.settings.method) is not None:
            checks.one_of("method", name, tuple(method.name for method in methods))
            named = next(method for method in methods if method.name == name)
            methods = [method for method in methods if method.name in (name, *named.builds_on)]
            if reason := named.refusal():
                raise ValueError(f"The method {name!r} cannot apply: {reason}.")
        self._methods = [method for method in methods if method.refusal() is None]
        for rank, method in enumerate(self._methods):
            method.rivals = self._methods[:rank]

    def method(self, state: WarmupState) -> Method:
        return next(method for method in self._methods if method.name == state.method)

    def run(
        self,
        state: WarmupState | None = None,
        save: Callable[[WarmupState, Tuning | None], None] | None = None,
    ) -> WarmupState:
        """Go on from a saved state, or from the beginning, until everything is frozen."""
        if state is None:
            state = self._timed("setup", self._begin)
            if save:
                save(state, None)
        else:
            state = state._replace(detail=self.method(state).restore(state.detail))
        self._runner.progress.begin("warm-up", self._job.settings.num_warmup)
        while state.stage != "done":
            state = self._timed("warmup", self._advance, state)
            if save:
                save(state, self.method(state).describe(state) if state.stage == "done" else None)
        return state

    def _timed(self, phase: str, stage: Callable[..., WarmupState], *args: Any) -> WarmupState:
        seconds, gradients = time.perf_counter(), self._runner.gradient_cost
        # Far starts overflow, and every stage looks for that itself.
        with np.errstate(all="ignore"):
            state = stage(*args)
        spent = (time.perf_counter() - seconds, self._runner.book(gradients))
        total = np.add(state.costs.get(phase, 0.0), spent).tolist()
        return state._replace(costs={**state.costs, phase: total})

    def _begin(self) -> WarmupState:
        for method in self._methods:
            if (state := method.begin()) is not None:
                return state
        raise ValueError(
            f"The method {method.name!r} cannot apply: it finds no approximation to begin with, "
            "as the log density or its gradient is not finite near the start."
        )

    def _advance(self, state: WarmupState) -> WarmupState:
        method = self.method(state)
        state = method.evaluated(state)
        if state.stage == "explore":
            return explore(method, state)
        if state.stage == "tune":
            state, suits = method.tune(state)
            for successor in [] if suits else self._methods[len(method.rivals) + 1 :]:
                if (adopted := successor.adopt(state)) is not None:
                    return adopted
            job = self._job
            own = job.problem.check(job.model, job.coordinates, state.mean, state.factor)
            vector = method.approximation.vectors(state, state.points)[0]
            own += index_warnings(job.snapshot, job.coordinates.to_position(vector))
            return state.with_notes(*method.check(state), *own)._replace(stage="improve")
        for rival in method.rivals:
            state = rival.improve(state, self.method(state))
        while 1 <= method.remaining(state) < math.inf:
            state, _ = self.method(state).run(state, _SPARE_BLOCK)
        return state._replace(stage="done")
