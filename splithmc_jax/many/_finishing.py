"""Put finished sets in the store, and give those that the passes could not do to `sample`."""

from typing import Any

import jax
import numpy as np

from .._support.checks import collected_warnings
from .._support.progress import Progress
from ..adaptation._state import Tuning
from ..execution._programs import STATS
from ..results._health import doubt_of_ess
from ..results.many._store import COSTS, MEAN_STATS, SetFit, Store
from ..sampling import Result, sample
from ..storage._sets import SetsCheckpoint
from ._doubts import Doubts
from ._passes import Run
from ._verdict import Standard, Verdict, judge
from .making._kinds import Targets, explain

_THINS = (4, 16)  # the thinnings with which `sample` is tried, in turn
_PATIENCE = 8  # retries stop once `sample` has failed on this many more sets than it has fixed
_NAN = "Its data hold NaN or infinity, and its log density is not finite."
_MODES = (
    "It has several modes with real mass, between which the chains seldom move. If they only swap "
    "labels or signs, add a constraint that fixes them."
)
_NO_START = "Its log density is not finite at the start."

Costs = dict[str, np.ndarray]  # seconds and gradients, for each phase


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
        self._doubts, self._hard = Doubts(targets), list[int]()
        self._runs: dict[int, tuple[Any, Costs]] = {}  # each unfinished set's positions and costs

    def _done(self, index: int, failure: str | None = None) -> None:
        if failure is not None:
            self._store.notes[index] = (failure, *self._store.notes.get(index, ()))
        positions, _ = self._runs.pop(index, (None, None))
        if self._archive:
            self._archive.add(index, positions)
        self._progress.tick()

    def _put(
        self,
        index: int,
        draws: Any,
        stats: Any,
        verdict: Verdict,
        tuning: Tuning,
        doubts: list[str],
    ) -> None:
        faults = tuple(filter(None, [*doubts, self._standard.fault(verdict)]))
        figures = {"ess": verdict.ess, "rhat": verdict.rhat, "ok": not faults}
        figures |= {name: stats[name].mean() for name in MEAN_STATS}
        for phase, cost in self._runs[index][1].items():
            figures |= dict(zip(COSTS[phase], cost, strict=True))
        notes = faults + self._targets.about[index].notes
        self._store.put(index, SetFit(draws, stats, figures, tuning, notes))

    def fail(self, indexes: list[int]) -> None:
        """Record as failed those of these sets whose target could not be made."""
        for index in (index for index in indexes if index in self._targets.failures):
            self._done(index, self._targets.failures[index])

    @np.errstate(all="ignore")  # a set's chains may have run off to infinity
    def take(self, index: int, run: Run) -> None:
        costs = dict.fromkeys(COSTS, np.zeros(2)) | run.costs
        vectors = run.standing.map.vectors(run.standing.points)
        self._runs[index] = self._targets.about[index].coordinates.color(vectors), costs
        failure = _NAN if run.verdict is None and self._targets.sets.has_nan(index) else None
        try:
            is_hard = self._keep(index, run, run.verdict) if run.verdict else not failure
        except Exception as error:
            is_hard, failure = False, explain(error)
        return self._hard.append(index) if is_hard else self._done(index, failure)

    def _keep(self, index: int, run: Run, verdict: Verdict) -> bool:
        """Store the set's draws, and return whether `sample` might do better."""
        map, (step_size, num_steps, jitter) = run.standing.map, run.steps
        coordinates = self._targets.about[index].coordinates
        method = "transport_split" if map.learnt.maps else "gaussian_split"
        steps = float(step_size), int(num_steps), float(jitter)
        tuning = Tuning(method, *steps, None, run.num_warmup, map.outline(coordinates))
        tuning = tuning._replace(scales=tuple(coordinates.name(x) for x in map.scales))
        stats = dict(zip(STATS, np.moveaxis(run.stats, 2, 0), strict=True))
        draws = run.leaves[: len(self._store.form.shapes)]
        tree = jax.tree.unflatten(jax.tree.structure(self._store.draws), draws)
        doubts = self._doubts.of_target(index, run)
        falls_short = self._standard.shortfall(verdict) >= 1
        if falls_short and len(run.modes) > 1:  # `sample` might see only one of them
            doubts.insert(0, _MODES)
        tails = self._doubts.of_tails(index, run, tree, stats) if not falls_short else []
        self._put(index, draws, stats, verdict, tuning, doubts + tails)
        return not doubts and (falls_short or bool(tails))

    def retry(self) -> None:
        """Give each hard set to `sample`. That is slow, so stop if it fails too often."""
        num_misses = self._archive.num_misses if self._archive else 0
        for index in sorted(self._hard):
            failure = None if index in self._store.tunings else _NO_START
            if num_misses < _PATIENCE:
                try:
                    self._sample(index)
                    failure = None
                except Exception as error:
                    failure = explain(error)
                num_misses += -1 if self._store.figures["ok"][index] else 1
            if self._archive:
                self._archive.num_misses = num_misses
            self._done(index, failure)

    def _result(self, index: int, thin: int) -> Result:
        targets, (_, num_chains, num_draws) = self._targets, self._standard
        options: Any = {"num_chains": num_chains, "num_draws": num_draws, "thin": thin}
        with collected_warnings():  # `Result.warnings` has them too
            target, key = targets.make(targets.sets.get(index)), self._seeds[index, 0]
            return sample(key, target, targets.start, **options, keep=targets.keep, progress=False)

    def _sample(self, index: int) -> None:
        costs = self._runs[index][1]
        for thin in _THINS:
            result = self._result(index, thin)
            if not result.complete or result.tuning is None:
                raise KeyboardInterrupt
            for phase, cost in result.costs.items():
                own = phase if phase == "sampling" else "warmup"
                costs[own] = costs[own] + cost
            draws = jax.tree.leaves(result.draws)
            (verdict,) = judge([draws], [result.stats["diverging"]])
            of_ess = doubt_of_ess(result.draws, result.stats, self._targets.about[index].names)
            doubts = [x for x in result.warnings if x != of_ess]  # `min_ess` replaces that check
            self._put(index, draws, result.stats, verdict, result.tuning, doubts)
            if not 1 <= self._standard.shortfall(verdict) < _THINS[-1] / thin:
                break
