"""Warm-up as a sequence of stages, each a step from one saved status to the next."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._support import checks
from ..execution._job import Job
from ..execution._pilots import NOTHING
from ..execution._runner import Runner
from ..kernels._metropolis import VALUE_COST
from ..targets._indexes import index_warnings
from ._faults import Fault
from ._rules import STEPS
from ._state import Status, Tuning
from .splits._critical_split import CriticalSplit
from .splits._field_split import FieldSplit
from .splits._mapped import MappedSplit
from .splits._split import Split
from .splits._thinned_split import ThinnedSplit
from .stages._steps import Trajectory
from .walking._reuse import earlier_status
from .walking._walking import Walking

_DOING = {"walk": "fitting a map", "learn": "learning a map", "tune": "tuning the steps"}

Save = Callable[[Status, Tuning | None], None]


class Driver:
    """Runs warm-up on the splits that apply, best first. One that gives up passes to the next."""

    latest: Status | None = None  # after the last stage that ended

    def __init__(
        self, job: Job, runner: Runner, on_frame: Callable[[Any], None] = lambda _: None
    ) -> None:
        self._job, self._runner, self.walking = job, runner, Walking(job, runner)
        kinds = ThinnedSplit, CriticalSplit, FieldSplit, MappedSplit
        splits: list[Split] = [kind(self.walking, on_frame) for kind in kinds]
        if (name := job.settings.method) is not None:
            checks.one_of("method", name, tuple(x for split in splits for x in split.methods))
            splits = [split for split in splits if name in split.methods]
            if reason := splits[0].refusal(name):
                raise ValueError(f"The method {name!r} cannot apply: {reason}.")
        self._splits = [split for split in splits if not split.refusal(split.methods[-1])]

    def split(self, status: Status) -> Split:
        return next(split for split in self._splits if status.method in split.methods)

    def run(self, status: Status | None = None, save: Save | None = None) -> Status:
        """Finish warm-up, from a saved status or from the start. Call `save` after each stage."""
        if status is None:
            self._runner.progress.begin("warm-up, finding the posterior", unit="steps")
            status = self._stage("setup", lambda: self._reuse() or self._begin(), save)
        self._runner.ledger.costs |= {phase: np.array(x) for phase, x in status.costs.items()}
        self.latest = status
        while status.stage != "done":
            unit = "transitions" if status.stage == "tune" else "steps"
            self._runner.progress.begin(f"warm-up, {_DOING[status.stage]}", unit=unit)
            status = self._stage("warmup", functools.partial(self._advance, status), save)
        return status

    def go_on(self, status: Status, first_draw: int, save: Save) -> Status:
        """Take up a warm-up that a smaller budget cut short, for the draws from this one on."""
        fresh = status._replace(budget=None, first_draw=first_draw, true_price=0.0)
        return self.run(self._stage("warmup", lambda: self.split(fresh).reopen(fresh), save), save)

    def cut_short(self) -> Status:
        """The latest status, with cautious steps, for a warm-up that has run out of gradients."""
        if (status := self.latest) is None:
            raise ValueError(
                f"Warm-up would pass max_gradients={self._job.max_gradients:,.0f} before it had "
                "found the posterior. Raise it."
            )
        status = self.walking.with_chains(status) if status.state else status
        return status.with_steps(Trajectory(0.5, 5, 0.5))

    def _stage(self, phase: str, stage: Callable[[], Status], save: Save | None) -> Status:
        ledger = self._runner.ledger
        # Far starts overflow, and each stage checks for non-finite values itself.
        with ledger.phase(phase), np.errstate(all="ignore"):
            status = stage()
        costs = {**status.costs, phase: ledger.costs[phase].tolist()}
        if self.latest is not None:
            costs = {**self.latest.costs, **costs}
        status = status._replace(
            costs=costs, budget=ledger.limit if ledger.was_short else status.budget
        )
        if status.points is not None:
            status = status._replace(points=self._runner.gathered(status.points), logdensity=None)
        self.latest = status
        if save is not None:
            save(status, self.split(status).describe(status) if status.stage == "done" else None)
        return status

    def _reuse(self) -> Status | None:
        """The first status from an earlier fit's map, or None if there is no such map to use.

        A map is not reused if the user names another method than the one that fitted it.
        """
        tuning, named = self._job.tuning, self._job.settings.method
        if tuning is None or named not in (None, tuning.method):
            return None
        split = next((x for x in self._splits if tuning.method in x.methods), None)
        return split.reuse(earlier_status(tuning)) if split else None

    def _begin(self) -> Status:
        for split in self._splits:
            if (status := split.begin()) is not None:
                return status
        raise ValueError(
            f"The method {split.methods[0]!r} cannot apply: it finds no approximation to begin "
            "with, as the log density or its gradient is not finite near the start."
        )

    def _advance(self, status: Status) -> Status:
        split, job = self.split(status), self._job
        status, suits = split.advance(status)
        if status.reused_steps and _no_longer_fits(status):
            return self._begin()._replace(num_transitions=status.num_transitions)
        for successor in [] if suits else self._splits[self._splits.index(split) + 1 :]:
            if (new := successor.begin(status.map.gaussian)) is not None:
                return new._replace(num_transitions=status.num_transitions, is_successor=True)
        if status.stage != "done":
            return status
        while job.settings.num_warmup and (count := split.room(status, job.settings.num_warmup)):
            status, _ = split.run(status, count, NOTHING)
        gaussian, vector = status.map.gaussian, status.map.vectors(split.points(status)[0])
        notes = job.problem.check(job.model, job.coordinates, gaussian.shift, gaussian.factor)
        notes += index_warnings(job.snapshot, job.coordinates.to_position(vector))
        return split.check(status)._replace(notes=tuple(notes), reused_steps=0)


def _no_longer_fits(status: Status) -> bool:
    """Whether tuning has shown that an earlier fit's map is worse here than it was there."""
    is_slow = status.price > STEPS.slow * (status.most_steps + VALUE_COST)
    return status.num_steps > status.most_steps or is_slow or Fault.HOPELESS in status.faults
