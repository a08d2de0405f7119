"""Sample a cohort in passes. The first is cheap, and only the sets that fall short go on.

A set's plan follows from its own draws alone. Sets are sorted by the work that they need, so that
those in a batch finish together.
"""

import dataclasses
import functools
import itertools
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from .. import _rules as rules
from .._support.compiled import current_settings
from ..adaptation.stages._rounds import Standing
from ..adaptation.stages._steps import Aims, trajectory
from ..execution._programs import STATS
from ._batch import Batch
from ._modes import search, spread_over
from ._programs import PILOT, Batching, Emitted
from ._verdict import Standard, Verdict, judge
from .making._cohorts import Cohort


class _Attempt(NamedTuple):
    aims: Aims
    num_calm: int  # calm rounds of walking to require, or 0 to learn a map instead
    num_pilots: int
    first_thin: int
    most_thin: int


_ATTEMPTS = (
    _Attempt(Aims(rules.BATCH_ACCEPTANCE, 1, rules.MAX_STEPS), 12, 2, 1, 16),
    _Attempt(Aims(0.95, 2, 2 * rules.MAX_STEPS), 64, 6, 4, 32),
    _Attempt(Aims(0.95, 2, 2 * rules.MAX_STEPS), 0, 6, 2, 32),
)
_MARGIN = 1.2  # extra factor on a shortfall, since ESS and R-hat are noisy
_MOST_AT_ONCE = 4  # the most that one pass may multiply a run's length by
_BATCHES_IN_A_WAVE = 64


@dataclasses.dataclass
class Run:
    """The state of one set's chains, carried from pass to pass."""

    place: int  # the set's index in its cohort
    plan: _Attempt = _ATTEMPTS[0]
    standing: Any = None
    modes: list[np.ndarray] = dataclasses.field(default_factory=list)
    steps: tuple[Any, ...] = ()  # step size, number of steps and jitter, from `trajectory`
    thin: int = 1
    num_warmup: int = 0  # transitions, with a round of walking as one
    costs: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # seconds, gradients
    leaves: Sequence[np.ndarray] = ()  # the output's leaves, each (chain, draw, ...)
    stats: Any = None  # (chain, draw, `STATS`)
    findings: Any = None
    is_in_range: bool = True
    verdict: Verdict | None = None  # None if the set's density is not finite at the start
    stride: int = 0  # the next pass keeps one in this many of the current draws, or none if 0

    def num_kept(self) -> int:
        return self.stats.shape[1] // self.stride if self.stride else 0

    def extend(self, standing: Standing, emitted: Emitted) -> None:
        """Thin the earlier draws by `stride`, and fill the rest of the run with the new ones.

        A longer run keeps its start, so that time spent in a difficult region is not thrown away.
        """
        leaves, stats, self.findings, self.is_in_range = emitted
        if count := self.num_kept():
            old = [*self.leaves, _summed(self.stats, self.stride)]
            pairs = zip(old, [*leaves, stats], strict=True)
            kept = slice(self.stride - 1, None, self.stride)
            *leaves, stats = (np.concatenate([x[:, kept], y[:, :-count]], 1) for x, y in pairs)
        else:  # copy, since a view would keep the whole batch in memory
            *leaves, stats = (x.copy() for x in (*leaves, stats))
        self.standing, self.leaves, self.stats = standing, leaves, stats


def _summed(stats: np.ndarray, stride: int) -> np.ndarray:
    """The stats, with each draw that thinning keeps covering the dropped draws before it.

    Acceptance rates are averaged. Divergences, gradient costs and steps are summed.
    """
    stats = stats.copy()
    num_chains, count = len(stats), stats.shape[1] // stride
    sums = stats[:, : count * stride, :4].reshape(num_chains, count, stride, 4).sum(2)
    stats[:, stride - 1 :: stride, :4] = sums / [stride, 1, 1, 1]
    return stats


class Passes:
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

    def _each(
        self, job: Callable[[Batch, list[Run]], Iterable], runs: list[Run], phase: str = "warmup"
    ) -> Iterator[Any]:
        """Run `job` on `runs` in batches, on the pool's threads, and yield the results in order.

        The sets of a batch share its cost equally.
        """
        settings = current_settings()

        def call(start: int) -> list[Any]:
            own, began = runs[start : start + self._size], time.perf_counter()
            with settings():
                found = list(job(batch := self._batch([run.place for run in own]), own))
            share = np.array([time.perf_counter() - began, batch.cost]) / len(own)
            for run in own:
                run.costs[phase] = run.costs.get(phase, 0) + share
            return found

        return itertools.chain.from_iterable(self._pool.map(call, range(0, len(runs), self._size)))

    def _warm_up(self, batch: Batch, runs: list[Run]) -> Iterator[Run]:
        """Fit and tune each set of a batch. All of `runs` must be at the same attempt."""
        plan, before = runs[0].plan, [run.standing for run in runs if run.standing]
        standings = batch.fit(before, plan.num_calm) if plan.num_calm else batch.learn(before)
        if not before and self.cohort.may_have_modes:
            for row, (run, found) in enumerate(zip(runs, search(batch, standings), strict=True)):
                standings[row], run.modes = found
        after = [*batch.tune(standings, plan.aims, plan.num_pilots)]
        steps = trajectory(np.array([standing.step_size for standing in after]), plan.aims)
        for run, standing, *own in zip(runs, after, *steps, strict=True):
            run.num_warmup += plan.num_pilots * PILOT + int(standing.num_rounds)
            run.num_warmup -= int(run.standing.num_rounds) if before else 0
            run.standing = spread_over(standing, run.modes)
            run.steps, run.stride, run.thin = tuple(own), 0, plan.first_thin
            yield run

    def _sample(self, batch: Batch, runs: list[Run]) -> Iterator[Run]:
        length = self._standard.num_draws
        needs = [(x.standing, x.plan.aims, length - x.num_kept(), x.thin) for x in runs]
        for run, found in zip(runs, batch.draw(*zip(*needs, strict=True)), strict=True):
            run.extend(*found)
        diverging = [run.stats[..., STATS.index("diverging")] > 0 for run in runs]
        for run, verdict in zip(runs, judge([run.leaves for run in runs], diverging), strict=True):
            run.verdict = verdict
            yield run

    def _work(self, run: Run) -> tuple[int, float]:
        """A run's sort key: the next pass's gradients, then a guide to how often it will refine."""
        step_size, num_steps, _ = run.steps
        count = (self._standard.num_draws - run.num_kept()) * run.thin
        return count * (1 + int(num_steps)), float(step_size / run.standing.step_size)

    def _attempt(self, runs: list[Run], wanted: set[int]) -> Iterator[Run]:
        """Warm up, then draw until each wanted set meets the standard or would take too long to."""
        runs = [run for run in self._each(self._warm_up, runs) if run.place in wanted]
        yield from (run for run in runs if not np.isfinite(run.standing.level))
        runs = [run for run in runs if np.isfinite(run.standing.level)]
        while runs:
            ordered, runs = sorted(runs, key=self._work, reverse=True), []
            for run in self._each(self._sample, ordered, "sampling"):
                room = run.plan.most_thin // run.thin
                if 1 <= (shortfall := self._standard.shortfall(run.verdict)) < room:
                    run.stride = min(math.ceil(_MARGIN * shortfall), _MOST_AT_ONCE, room)
                    run.thin *= run.stride
                    runs.append(run)
                else:
                    yield run

    def run(self, places: Sequence[int], wanted: set[int]) -> Iterator[Run]:
        """Sample the `wanted` sets among `places`, and yield each one's `Run` when it is done.

        Sets go in waves, which bounds the draws that are held in memory for a further pass. A CPU
        may round the last rows of a batch's walk in another way. So a resumed run warms each set up
        in the batch that it had at first, even beside sets that are done.
        """
        batches = (places[x : x + self._size] for x in range(0, len(places), self._size))
        places = [place for batch in batches if not wanted.isdisjoint(batch) for place in batch]
        step = _BATCHES_IN_A_WAVE * self._size
        for start in range(0, len(places), step):
            runs = [*map(Run, places[start : start + step])]
            for following in (*_ATTEMPTS[1:], None):
                waiting, runs = runs, []
                for run in self._attempt(waiting, wanted):
                    if following and self._may_gain(run, following):
                        runs.append(dataclasses.replace(run, plan=following))
                    else:
                        yield run

    def _may_gain(self, run: Run, plan: _Attempt) -> bool:
        """Whether a run falls short and `plan` might help. No learnt map joins separate modes."""
        falls_short = run.verdict is not None and self._standard.shortfall(run.verdict) >= 1
        return falls_short and (plan.num_calm > 0 or len(run.modes) < 2)

    def rehearsals(self) -> list[Callable[[], Any]]:
        return self._batch([0]).rehearsals()

    def beginnings(self, places: list[int]) -> list[Standing]:
        runs = [*map(Run, places)]
        return [*self._each(lambda batch, _: batch.fit(None, rules.CALM_ROUNDS), runs)]

    def signatures(self, vectors: dict[int, np.ndarray]) -> Iterator[np.ndarray]:
        """The signatures of the sets whose places are the keys of `vectors`.

        They are computed on the calling thread, since the pool may be busy sampling.
        """
        waiting = iter(vectors)
        while places := [*itertools.islice(waiting, self._size)]:
            yield from self._batch(places).signatures([vectors[place] for place in places])
