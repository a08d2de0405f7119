"""Put finished sets in the store, and give those that the passes could not do to `sample`."""

from typing import Any

import jax
import numpy as np

from .._support.checks import collected_warnings
from .._support.progress import Progress
from ..adaptation._state import Tuning
from ..execution._programs import STATS
from ..gaussian import Gaussian, factor_of
from ..results.many._store import MEAN_STATS, SetFit, Store
from ..sampling import Result, sample
from ..storage._sets import SetsCheckpoint
from ._kinds import Targets, explain
from ._passes import Run
from ._verdict import Standard, Verdict, judge

_THINS = (4, 16)  # for `sample` to try
_PATIENCE = 8  # it stops when it has failed on this many more sets than it has done
_OWN_FIGURES = ("The effective sample size",)  # `min_ess` is the standard here
_NAN = "Its data hold NaN or infinity, and its log density is not finite."
_MODES = (
    "It has several modes with real mass, between which the chains seldom move. If they only swap "
    "labels or signs, add a constraint that fixes them."
)
_NO_START = "Its log density is not finite at the start."


class Finisher:
    def __init__(
        self,
        targets: Targets,
        store: Store,
        standard: Standard,
        seeds: np.ndarray,
        archive: SetsCheckpoint | None,
        progress: Progress,
    ) -> None:
        self._targets, self._store, self._standard, self._seeds = targets, store, standard, seeds
        self._archive, self._progress = archive, progress
        self._hard: list[int] = []

    def _done(self, index: int, failure: str | None = None) -> None:
        if failure is not None:
            self._store.notes[index] = (failure, *self._store.notes.get(index, ()))
        if self._archive:
            self._archive.add(index)
        self._progress.tick()

    def _fit(
        self, index: int, draws: Any, stats: Any, verdict: Verdict, tuning: Tuning, seconds: float
    ) -> SetFit:
        faults = tuple(filter(None, [self._standard.fault(verdict)]))
        figures = {"ess": verdict.ess, "rhat": verdict.rhat, "ok": not faults, "seconds": seconds}
        figures |= {name: stats[name].mean() for name in MEAN_STATS}
        return SetFit(draws, stats, figures, tuning, faults + self._targets.about[index].notes)

    def fail(self, indexes: list[int]) -> None:
        """Those of these sets that have no target."""
        for index in (index for index in indexes if index in self._targets.failures):
            self._done(index, self._targets.failures[index])

    def take(self, index: int, run: Run) -> None:
        if run.verdict is None:
            has_nan = self._targets.sets.has_nan(index)
            return self._done(index, _NAN) if has_nan else self._hard.append(index)
        own, (step_size, num_steps, jitter) = run.standing.gaussian, run.steps
        if (coordinates := self._targets.about[index].coordinates).has_basis:
            gaussian = coordinates.to_gaussian(own.mean, factor_of(own))
        else:
            gaussian = Gaussian(coordinates.layout.unravel(own.mean), factor_of(own))
        steps = float(step_size), int(num_steps), float(jitter)
        tuning = Tuning("gaussian_split", *steps, None, run.num_warmup, gaussian)
        stats = dict(zip(STATS, np.moveaxis(run.stats, 2, 0), strict=True))
        draws = run.leaves[: len(self._store.form.shapes)]
        fit = self._fit(index, draws, stats, run.verdict, tuning, run.seconds)
        is_hard = self._standard.shortfall(run.verdict) >= 1
        if is_hard and len(run.modes) > 1:  # `sample` might see only one of them
            fit, is_hard = fit._replace(notes=(_MODES, *fit.notes)), False
        self._store.put(index, fit)
        return self._hard.append(index) if is_hard else self._done(index)

    def retry(self) -> None:
        """One call for each set is slow, so it goes on only while it does some good."""
        credit = _PATIENCE
        for index in sorted(self._hard):
            failure = None if index in self._store.tunings else _NO_START
            if credit:
                failure = self._sample(index)
                credit += 1 if self._store.figures["ok"][index] else -1
            self._done(index, failure)

    def _result(self, index: int, thin: int) -> Result:
        targets, (_, num_chains, num_draws) = self._targets, self._standard
        options: Any = {"num_chains": num_chains, "num_draws": num_draws, "thin": thin}
        with collected_warnings():  # the result holds them too
            target, key = targets.make(targets.sets.get(index)), self._seeds[index, 0]
            return sample(key, target, targets.start, **options, keep=targets.keep, progress=False)

    def _sample(self, index: int) -> str | None:
        """What went wrong, if it raised an error."""
        for thin in _THINS:
            try:
                result = self._result(index, thin)
            except ValueError as error:
                return explain(error)
            if not result.complete or result.tuning is None:
                raise KeyboardInterrupt
            draws, seconds = jax.tree.leaves(result.draws), result.costs["sampling"].seconds
            (verdict,) = judge([draws], [result.stats["diverging"]])
            fit = self._fit(index, draws, result.stats, verdict, result.tuning, seconds)
            shortfall = self._standard.shortfall(verdict)
            doubts = tuple(x for x in result.warnings if not x.startswith(_OWN_FIGURES))
            if doubts:
                fit = fit._replace(figures=fit.figures | {"ok": False}, notes=doubts + fit.notes)
            self._store.put(index, fit)
            if not 1 <= shortfall < _THINS[-1] / thin:
                break
        return None
