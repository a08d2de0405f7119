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
    num_calm: int  # rounds of walking, or 0 to learn a map
    num_pilots: int
    first_thin: int
    most_thin: int


_ATTEMPTS = (
    _Attempt(Aims(rules.BATCH_ACCEPTANCE, 1, rules.MAX_STEPS), 12, 2, 1, 16),
    _Attempt(Aims(0.95, 2, 2 * rules.MAX_STEPS), 64, 6, 4, 32),
    _Attempt(Aims(0.95, 2, 2 * rules.MAX_STEPS), 0, 6, 2, 32),
)
_MARGIN = 1.2  # on a shortfall, since the figures are noisy
_MOST_AT_ONCE = 4  # times the length, in one pass
_BATCHES_IN_A_WAVE = 64


@dataclasses.dataclass
class Run:
    """One set's chains."""

    place: int  # in the cohort
    plan: _Attempt = _ATTEMPTS[0]
    standing: Any = None
    modes: list[np.ndarray] = dataclasses.field(default_factory=list)
    steps: tuple[Any, ...] = ()  # as `trajectory` gives them
    thin: int = 1
    num_warmup: int = 0  # transitions, with a round of walking as one
    costs: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # seconds, gradients
    leaves: Sequence[np.ndarray] = ()  # of the output, as (chain, draw, ...)
    stats: Any = None  # (chain, draw, `STATS`)
    findings: Any = None
    is_in_range: bool = True
    verdict: Verdict | None = None  # None if it has no finite density to start from
    stride: int = 0  # the next pass keeps one in this many of the draws that it has

    def num_kept(self) -> int:
        return self.stats.shape[1] // self.stride if self.stride else 0

    def extend(self, standing: Standing, emitted: Emitted) -> None:
        """A longer run keeps its start, so that a spell in a difficult place is not thrown away."""
        leaves, stats, self.findings, self.is_in_range = emitted
        if count := self.num_kept():
            old = [*self.leaves, _summed(self.stats, self.stride)]
            pairs = zip(old, [*leaves, stats], strict=True)
            kept = slice(self.stride - 1, None, self.stride)
            *leaves, stats = (np.concatenate([x[:, kept], y[:, :-count]], 1) for x, y in pairs)
        else:  # a view would hold on to its whole batch
            *leaves, stats = (x.copy() for x in (*leaves, stats))
        self.standing, self.leaves, self.stats = standing, leaves, stats


def _summed(stats: np.ndarray, stride: int) -> np.ndarray:
    """Each draw takes on the acceptance, divergences and work of those that go before it."""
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
        """A batch at a time on each of the pool's threads. Its sets share its cost equally."""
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
        """They are all at the same attempt."""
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
        """Its gradients, and a guide to how often it will refine its step."""
        step_size, num_steps, _ = run.steps
        count = (self._standard.num_draws - run.num_kept()) * run.thin
        return count * (1 + int(num_steps)), float(step_size / run.standing.step_size)

    def _attempt(self, runs: list[Run]) -> Iterator[Run]:
        """Warm up, and draw until it is enough or would take too long."""
        runs = list(self._each(self._warm_up, runs))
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

    def run(self, places: Sequence[int]) -> Iterator[Run]:
        """Each set, once it is done. Waves bound the draws that are held for a further pass."""
        step = _BATCHES_IN_A_WAVE * self._size
        for start in range(0, len(places), step):
            runs = [*map(Run, places[start : start + step])]
            for following in (*_ATTEMPTS[1:], None):
                waiting, runs = runs, []
                for run in self._attempt(waiting):
                    if following and self._may_gain(run, following):
                        runs.append(dataclasses.replace(run, plan=following))
                    else:
                        yield run

    def _may_gain(self, run: Run, plan: _Attempt) -> bool:
        """No map joins separate modes."""
        falls_short = run.verdict is not None and self._standard.shortfall(run.verdict) >= 1
        return falls_short and (plan.num_calm > 0 or len(run.modes) < 2)

    def rehearsals(self) -> list[Callable[[], Any]]:
        return self._batch([0]).rehearsals()

    def beginnings(self, places: list[int]) -> list[Standing]:
        runs = [*map(Run, places)]
        return [*self._each(lambda batch, _: batch.fit(None, rules.CALM_ROUNDS), runs)]

    def signatures(self, vectors: dict[int, np.ndarray]) -> Iterator[np.ndarray]:
        """Of the sets at these places. It does not wait for the pool, which may be sampling."""
        waiting = iter(vectors)
        while places := [*itertools.islice(waiting, self._size)]:
            yield from self._batch(places).signatures([vectors[place] for place in places])
