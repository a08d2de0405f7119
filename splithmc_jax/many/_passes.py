"""Sample a cohort in passes. The first is cheap, and only the sets that fall short go on.

A set's plan follows from its own draws alone. Sets are sorted by the work that they need, so that
those in a batch finish together.
"""

import functools
import itertools
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from .._support.arrays import joined
from .._support.compiled import current_settings
from ..adaptation._rules import STEPS, WALK
from ..adaptation.stages._steps import BATCH_AIMS, Aims, trajectory
from ._batch import Batch, taken
from ._modes import search
from ._programs import PILOT, Batching, Emitted
from ._verdict import Standard
from .making._cohorts import Cohort


class Attempt(NamedTuple):
    aims: Aims
    num_calm: int  # rounds of walking
    num_pilots: int
    first_thin: int
    most_thin: int
    learns: bool = False


_CAREFUL = Aims(0.95, 0.93, 2, 2 * STEPS.most)
_ATTEMPTS = (
    Attempt(BATCH_AIMS, 6, 2, 1, 16),
    Attempt(_CAREFUL, 32, 6, 4, 32),
    Attempt(_CAREFUL, 16, 6, 2, 32, learns=True),
)
_MARGIN = 1.2  # extra factor on a shortfall, since ESS and R-hat are noisy
_MOST_AT_ONCE = 4  # the most that one pass may multiply a run's length by
_BATCHES_IN_A_WAVE = 64


class Runs(NamedTuple):
    """The state of some sets' chains, carried from pass to pass. Every array has a row for each."""

    places: np.ndarray  # in the cohort
    costs: np.ndarray  # the seconds and gradients of warm-up, and those of sampling
    num_warmup: np.ndarray  # transitions, with a round of walking as one
    thin: np.ndarray
    tuned: Any = None
    steps: Any = None  # the `Trajectory`
    stride: Any = None  # the next pass keeps one in this many of the current draws
    emitted: Any = None
    verdict: Any = None  # None if the density is not finite at the start

    @classmethod
    def of(cls, places: np.ndarray) -> "Runs":
        count = len(places)
        return cls(places, np.zeros((count, 2, 2)), np.zeros(count, int), np.ones(count, int))


def _extended(old: Emitted, stride: np.ndarray, new: Emitted) -> Emitted:
    """Keep one in every `stride` of each set's old draws, and fill the rest with its new ones.

    A longer run keeps its start, so that time spent in a difficult region is not thrown away. A
    kept draw's statistics cover the dropped draws before it, as those of a thinned draw do.
    """
    *leaves, stats = (np.array(x) for x in (*new.leaves, new.stats))
    for step in np.unique(stride):
        rows, count = np.flatnonzero(stride == step), stats.shape[2] // step
        for whole, earlier in zip((*leaves, stats), (*old.leaves, old.stats), strict=True):
            whole[rows, :, count:] = whole[rows, :, :-count]
            whole[rows, :, :count] = earlier[rows, :, step - 1 :: step]
        groups = old.stats[rows, :, : count * step, :4].reshape(len(rows), -1, count, step, 4)
        stats[rows, :, :count, :4] = groups.sum(3) / [step, 1, 1, 1]
    return new._replace(leaves=leaves, stats=stats)


class Passes:
    """Samples a cohort's sets.

    Attributes:
        modes: The modes of each set that has several, by its place.
    """

    def __init__(
        self,
        cohort: Cohort,
        batching: Batching,
        seeds: np.ndarray,
        standard: Standard,
        pool: Executor,
    ) -> None:
        self.cohort, self._standard, self._pool, self._size = cohort, standard, pool, batching.size
        self._batch = functools.partial(
            Batch, cohort, batching, seeds=seeds, length=standard.num_draws
        )
        self.modes: dict[int, np.ndarray] = {}

    def _each(self, job: Callable[[Batch, Runs], Runs], runs: Runs, phase: int) -> Iterator[Runs]:
        """Run `job` on batches of `runs`, on the pool's threads. A batch's sets share its cost."""

        @current_settings()()
        @np.errstate(all="ignore")
        def call(start: int) -> Runs:
            own, began = taken(runs, np.s_[start : start + self._size]), time.perf_counter()
            own = job(batch := self._batch(own.places), own)
            own.costs[:, phase] += np.array([time.perf_counter() - began, batch.cost]) / len(
                own.places
            )
            return own

        return self._pool.map(call, range(0, len(runs.places), self._size))

    def _warm_up(self, plan: Attempt, batch: Batch, runs: Runs) -> Runs:
        is_first = runs.tuned is None
        tuned = batch.blank() if is_first else batch.filled(runs.tuned)
        tuned = batch.fit(tuned, plan.num_calm, learns=plan.learns)
        if is_first and self.cohort.may_have_modes:
            tuned, modes = search(batch, tuned)
            self.modes |= {runs.places[row]: x for row, x in modes.items()}
        tuned = batch.fetched(batch.tune(tuned, plan.aims, plan.num_pilots))
        points = tuned.points.copy()
        for row in np.flatnonzero(np.isin(runs.places, [*self.modes.copy()])):
            own = self.modes[runs.places[row]][: points.shape[1]]
            points[row, : len(own)] = taken(tuned.map, row).points(own)
        rounds = tuned.num_rounds - (0 if is_first else runs.tuned.num_rounds)
        return runs._replace(
            num_warmup=runs.num_warmup + rounds + plan.num_pilots * PILOT,
            thin=np.full_like(runs.thin, plan.first_thin),
            tuned=tuned._replace(points=points),
            steps=trajectory(tuned.search, plan.aims),
        )

    def _num_new(self, runs: Runs) -> Any:
        length = self._standard.num_draws
        return length if runs.emitted is None else length - length // runs.stride

    def _sample(self, plan: Attempt, batch: Batch, runs: Runs) -> Runs:
        tuned, emitted = batch.draw(
            batch.filled(runs.tuned), plan.aims, self._num_new(runs), runs.thin
        )
        if runs.emitted is not None:
            emitted = _extended(runs.emitted, runs.stride, batch.fetched(emitted))
        verdict = batch.judge(emitted)
        tuned, emitted = batch.fetched((tuned, emitted))
        return runs._replace(tuned=tuned, emitted=emitted, verdict=verdict)

    def _attempt(self, plan: Attempt, runs: Runs, wanted: np.ndarray) -> Iterator[Runs]:
        """Warm up, then draw until each wanted set meets the standard or would take too long to."""
        runs = joined([*self._each(functools.partial(self._warm_up, plan), runs, 0)])
        is_wanted, has_begun = np.isin(runs.places, wanted), np.isfinite(runs.tuned.level)
        done, runs = taken(runs, is_wanted & ~has_begun), taken(runs, is_wanted & has_begun)
        while len(runs.places):
            work = self._num_new(runs) * runs.thin * (1 + runs.steps.num_steps)
            refining = runs.steps.step_size / runs.tuned.search.step_size  # a guide to how often
            runs, longer = taken(runs, np.lexsort([-refining, -work])), []
            batches = self._each(functools.partial(self._sample, plan), runs, 1)
            for _ in range(0, len(runs.places), self._size):
                yield done  # only now, so that the device has work meanwhile
                own = next(batches)
                factor, room = self._standard.shortfall(own.verdict), plan.most_thin // own.thin
                goes_on = (factor >= 1) & (factor < room)
                stride = np.fmin(np.ceil(_MARGIN * factor), np.minimum(room, _MOST_AT_ONCE)).astype(
                    int
                )
                longer.append(taken(own._replace(stride=stride, thin=own.thin * stride), goes_on))
                done = taken(own, ~goes_on) if goes_on.any() else own
            runs = joined(longer)
        yield done

    def run(self, places: np.ndarray, wanted: np.ndarray) -> Iterator[Runs]:
        """Sample the `wanted` sets among `places`, and yield them as they are done.

        Sets go in waves, which bounds the draws that are held in memory for a further pass. A CPU
        may round the last rows of a batch's walk in another way. So a resumed run warms each set up
        in the batch that it had at first, even beside sets that are done.
        """
        batches = np.arange(len(places)) // self._size
        places = places[np.isin(batches, batches[np.isin(places, wanted)])]
        self._batch(places[:1]).expect(BATCH_AIMS)
        step = _BATCHES_IN_A_WAVE * self._size
        for start in range(0, len(places), step):
            waiting = [Runs.of(places[start : start + step])]
            for plan, following in itertools.zip_longest(_ATTEMPTS, _ATTEMPTS[1:]):
                attempts = self._attempt(plan, joined(waiting), wanted) if waiting else ()
                waiting = []
                for runs in attempts:
                    if (may_gain := self._may_gain(runs, following)).any():
                        waiting.append(taken(Runs(*runs[:5]), may_gain))
                        runs = taken(runs, ~may_gain)
                    yield runs

    def _may_gain(self, runs: Runs, plan: Attempt | None) -> np.ndarray:
        """Which runs fall short where `plan` might help. No learnt map joins separate modes."""
        if plan is None or runs.verdict is None:
            return np.zeros(len(runs.places), bool)
        is_hopeless = plan.learns & np.isin(runs.places, [*self.modes])
        return (self._standard.shortfall(runs.verdict) >= 1) & ~is_hopeless

    def beginnings(self, places: list[int]) -> Iterator[Runs]:
        """Begin to fit these sets' Gaussians in the background."""

        def fit(batch: Batch, runs: Runs) -> Runs:
            return runs._replace(tuned=batch.fetched(batch.fit(batch.blank(), WALK.calm_rounds)))

        return self._each(fit, Runs.of(np.array(places)), 0)

    def signatures(self, vectors: dict[int, np.ndarray]) -> Iterator[np.ndarray]:
        """The signatures of the sets whose places are the keys of `vectors`.

        They are computed on the calling thread, since the pool may be busy sampling.
        """
        waiting = iter(vectors)
        while places := [*itertools.islice(waiting, self._size)]:
            yield from self._batch(np.array(places)).signatures(
                np.array([vectors[x] for x in places])
            )
