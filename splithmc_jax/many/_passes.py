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

from .._support.compiled import current_settings
from ..adaptation._state import MAX_STEPS
from ..adaptation.pure._stages import ACCEPTANCE, Aims, Standing, trajectory
from ..execution._programs import STATS
from ._batch import Batch
from ._modes import search, spread_over
from ._programs import Batching, Emitted
from ._verdict import Standard, Verdict, judge
from .making._cohorts import Cohort


class _Attempt(NamedTuple):
    aims: Aims
    trust: float  # at which warm-up ends
    most_rounds: int
    first_thin: int
    most_thin: int


_FIRST = _Attempt(Aims(ACCEPTANCE, 1, MAX_STEPS), 1.0, 10, 1, 16)
_SECOND = _Attempt(Aims(0.95, 2, 2 * MAX_STEPS), 8.0, 24, 4, 32)
_MARGIN = 1.2  # on a shortfall, since the figures are noisy
_MOST_AT_ONCE = 4  # times the length, in one pass
_BATCHES_IN_A_WAVE = 64


@dataclasses.dataclass
class Run:
    """One set's chains."""

    place: int  # in the cohort
    plan: _Attempt
    standing: Any = None
    modes: list[np.ndarray] = dataclasses.field(default_factory=list)
    steps: tuple[Any, ...] = ()  # as `trajectory` gives them
    thin: int = 1
    num_warmup: int = 0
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


def _fresh(places: Iterable[int]) -> list[Run]:
    return [Run(place, _FIRST) for place in places]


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

    def _search(self, batch: Batch, runs: list[Run]) -> Iterator[Run]:
        for run, found in zip(runs, search(batch, self.cohort.vector.size), strict=True):
            run.standing, run.modes = found
            yield run

    def _warm_up(self, batch: Batch, runs: list[Run]) -> Iterator[Run]:
        """They are all at the same attempt."""
        plan, standings = runs[0].plan, [run.standing for run in runs if run.standing]
        after = [*batch.warm_up(standings, [plan.aims] * len(runs), plan.trust, plan.most_rounds)]
        steps = trajectory(np.array([standing.step_size for standing in after]), plan.aims)
        for run, standing, *own in zip(runs, after, *steps, strict=True):
            run.num_warmup += int(standing.counter) - int(run.standing.counter if standings else 1)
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
        yield from (run for run in runs if np.isnan(run.standing.acceptance))
        runs = [run for run in runs if not np.isnan(run.standing.acceptance)]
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
            runs, again = _fresh(places[start : start + step]), []
            if self.cohort.may_have_modes:
                runs = list(self._each(self._search, runs))
            for run in self._attempt(runs):
                if run.verdict and self._standard.shortfall(run.verdict) >= 1:
                    again.append(dataclasses.replace(run, plan=_SECOND))
                else:
                    yield run
            yield from self._attempt(again)

    def rehearsals(self) -> list[Callable[[], Any]]:
        return self._batch([0]).rehearsals()

    def beginnings(self, places: list[int]) -> list[Standing]:
        found = self._each(lambda batch, _: batch.beginnings(np.zeros(0)), _fresh(places))
        return [first for (first,) in found]

    def signatures(self, vectors: dict[int, np.ndarray]) -> Iterator[np.ndarray]:
        """Of the sets at these places. It does not wait for the pool, which may be sampling."""
        waiting = iter(vectors)
        while places := [*itertools.islice(waiting, self._size)]:
            yield from self._batch(places).signatures([vectors[place] for place in places])
