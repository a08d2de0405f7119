"""Put finished sets in the store, and give those that the passes could not do to `sample`."""

import functools
from typing import Any

import jax
import numpy as np

from .._support.arrays import on_host
from .._support.checks import collected_warnings
from .._support.progress import Progress
from ..adaptation._faults import Fault, rounding_details
from ..adaptation._rules import CHECKS
from ..adaptation._state import Tuning
from ..execution._pilots import STATS, named_stats
from ..gaussian import Gaussian
from ..maps._bijections import Affine
from ..maps._map import Map
from ..results._health import Inspection
from ..results.many._store import COSTS, DRAW_STATS, MEAN_STATS, SetFit, Store
from ..sampling import Result, sample
from ..storage._sets import SetsCheckpoint
from ..targets._coordinates import Coordinates
from ..targets._indexes import Indexes
from ._batch import taken
from ._passes import Passes, Runs
from ._verdict import Standard, Verdict, judge
from .making._cohorts import Cohort
from .making._kinds import Targets, explain

_THINS = (4, 16)  # the thinnings with which `sample` is tried, in turn
_PATIENCE = 8  # retries stop once `sample` has failed on this many more sets than it has fixed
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
        self._archive, self._progress, self._hard = archive, progress, list[int]()
        self._positions: dict[int, Any] = {}  # of the chains, for the archive
        self._indexes = functools.cache(lambda kind: Indexes(targets.kinds[kind].function))

    def _done(self, index: int, failure: str | None = None) -> None:
        if failure is not None:
            self._store.notes[index] = (failure, *self._store.notes.get(index, ()))
        if self._archive:
            self._archive.add(index, self._positions.pop(index, None))
        self._progress.tick()

    def fail(self, indexes: list[int]) -> None:
        """Record as failed those of these sets whose target could not be made."""
        for index in (index for index in indexes if index in self._targets.failures):
            self._done(index, self._targets.failures[index])

    @np.errstate(all="ignore")  # a set's chains may have run off to infinity
    def take(self, passes: Passes, runs: Runs) -> None:
        """Store these sets all at once, and then look more closely at any that are in doubt."""
        indexes, about = passes.cohort.indexes[runs.places].tolist(), self._targets.about
        is_clear = np.zeros(len(indexes), bool)
        if runs.verdict is not None and indexes:
            is_clear = self._put(passes.cohort, indexes, runs)
        for row, index in enumerate(indexes):
            if self._archive:
                tuned = taken(runs.tuned, row)
                self._positions[index] = about[index].coordinates.color(
                    tuned.map.vectors(tuned.points)
                )
            num_modes = len(passes.modes.get(runs.places[row], ()))
            if is_clear[row] and not (about[index].check or about[index].rounding or num_modes):
                self._done(index)
                continue
            failure = _NAN if runs.verdict is None and self._targets.sets.has_nan(index) else None
            try:
                is_hard = (
                    self._doubt(index, taken(runs, row), num_modes) if runs.verdict else not failure
                )
            except Exception as error:
                is_hard, failure, self._store.figures["ok"][index] = False, explain(error), False
            self._hard.append(index) if is_hard else self._done(index, failure)

    def _put(self, cohort: Cohort, indexes: list[int], runs: Runs) -> np.ndarray:
        """Store the sets, and return which of them show nothing to warn of."""
        (leaves, stats, findings, is_in_range), verdict = runs.emitted, runs.verdict
        is_clear = self._standard.is_met(verdict) & ~verdict.is_odd & is_in_range
        is_clear &= (findings.heavy < 0) & ~findings.is_coarse
        figures = _figures(verdict, runs.costs) | {"ok": is_clear}
        leaves, about = leaves[: len(self._store.form.shapes)], self._targets.about
        stats = {name: stats[..., STATS.index(name)] for name in DRAW_STATS}
        self._store.put_arrays(indexes, leaves, stats, figures)

        maps, steps = runs.tuned.map, zip(*(x.tolist() for x in runs.steps), strict=True)
        method = "transport_split" if maps.learnt.maps else "gaussian_split"
        for row, (index, (step_size, num_steps, jitter)) in enumerate(
            zip(indexes, steps, strict=True)
        ):
            coordinates = about[index].coordinates
            scales = taken(maps, row).scales if maps.learnt.maps else ()
            names, count = tuple(map(coordinates.name, scales)), int(runs.num_warmup[row])
            tuning = Tuning(method, step_size, num_steps, jitter, None, count, scales=names)
            self._store.put_notes(index, about[index].notes, tuning)
            self._store.outlines[index] = functools.partial(
                _outline, maps.gaussian, row, coordinates
            )
        return is_clear

    def _note(self, index: int, verdict: Verdict, doubts: list[str]) -> None:
        faults = tuple(filter(None, [*doubts, self._standard.fault(verdict)]))
        self._store.notes[index] = faults + self._targets.about[index].notes
        self._store.figures["ok"][index] = not faults

    def _doubt(self, index: int, run: Runs, num_modes: int) -> bool:
        """Note a set's warnings, and return whether `sample` might do better."""
        doubts, tails = self._doubts_of_target(index, run), []
        falls_short = self._standard.shortfall(run.verdict) >= 1
        # R-hat sees only the modes that were given a chain, and `sample` might see only one.
        if num_modes > (0 if falls_short else self._standard.num_chains):
            doubts.insert(0, _MODES)
        about, heavy = self._targets.about[index], int(run.emitted.findings.heavy)
        if run.verdict.is_odd:
            leaves, has_keep = self._store.get(index).leaves, self._targets.keep is not None
            draws = jax.tree.unflatten(jax.tree.structure(self._store.draws), leaves)
            free = [] if has_keep else about.coordinates.free_leaves(taken(draws, (0, 0)))
            inspection = Inspection(draws, named_stats(run.emitted.stats), about.names, free=free)
            doubts += filter(None, [inspection.resolution()])
            found = inspection.sticking(), inspection.tails((), about.is_raw and not has_keep)
            tails = [*filter(None, found)]
        if heavy >= 0:
            tails = [Fault.HEAVY.sentence(name=about.coordinates.name(heavy))]
        self._note(index, run.verdict, doubts if falls_short else doubts + tails)
        return not doubts and bool(falls_short or tails)

    def _doubts_of_target(self, index: int, run: Runs) -> list[str]:
        """Warnings about the set's target itself, which no other way of sampling would remove."""
        about = self._targets.about[index]
        (map, points, *_) = run.tuned
        findings = run.emitted.findings
        errors = np.fmax(findings.energy_rounding, about.rounding), findings.position_rounding
        found = [Fault.ROUNDING.sentence(**rounding_details(points.dtype, *errors))]
        found *= bool(max(errors) >= CHECKS.rounding)
        if about.check:
            found += about.check(*on_host((map.gaussian.shift, map.gaussian.factor)))
        if not run.emitted.is_in_range:
            number, kind = next(x for x in enumerate(self._targets.kinds) if index in x[1].indexes)
            data = [x[kind.indexes.index(index)] for x in kind.data]
            found += self._indexes(number).warnings(
                data, map.vectors(points[0]).astype(points.dtype)
            )
        return found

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
        store, names = self._store, self._targets.about[index].names
        costs = np.nan_to_num([[store.figures[x][index] for x in pair] for pair in COSTS.values()])
        for thin in _THINS:
            result = self._result(index, thin)
            if not result.complete or result.tuning is None:
                raise KeyboardInterrupt
            for phase, cost in result.costs.items():
                costs[int(phase == "sampling")] += cost
            leaves = jax.tree.leaves(result.draws)
            table = np.stack([result.stats[name] for name in STATS], -1, dtype=float)
            verdict = taken(judge([x[None] for x in leaves], table[None]), 0)
            figures = _figures(verdict, costs) | {"ok": False}
            store.put(index, SetFit(leaves, result.stats, figures, result.tuning, ()))
            of_ess = Inspection(result.draws, result.stats, names).ess()  # `min_ess` replaces that
            self._note(index, verdict, [x for x in result.warnings if x != of_ess])
            if not 1 <= self._standard.shortfall(verdict) < _THINS[-1] / thin:
                break


def _figures(verdict: Verdict, costs: np.ndarray) -> dict[str, Any]:
    """The store's figures but `ok`, for one set or for several."""
    figures = {name: verdict.means[..., STATS.index(name)] for name in MEAN_STATS}
    for phase, (seconds, gradients) in enumerate(COSTS.values()):
        figures |= {seconds: costs[..., phase, 0], gradients: costs[..., phase, 1]}
    return figures | {"ess": verdict.ess, "rhat": verdict.rhat}


def _outline(gaussians: Affine, row: int, coordinates: Coordinates) -> Gaussian:
    return Map(taken(gaussians, row)).outline(coordinates)
