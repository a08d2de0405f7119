"""Sample a cohort in passes. The first is cheap, and only the sets that fall short go on.

A set's plan follows from its own draws alone. Sets are sorted by the work that they need, so that
those in a batch finish together.
"""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax
import numpy as np

from .._support.arrays import PyTree
from .._support.compiled import current_settings
from ..adaptation._state import MAX_STEPS
from ..adaptation.pure._stages import ACCEPTANCE, Aims, trajectory
from ..execution._programs import STATS
from . import _batches
from ._batches import Batching
from ._cohorts import Cohort
from ._verdict import Standard, Verdict, judge


class _Attempt(NamedTuple):
    aims: Aims
    most_rounds: int
    first_thin: int
    most_thin: int


_ATTEMPTS = (
    _Attempt(Aims(ACCEPTANCE, 1, MAX_STEPS, trust=1.0), 8, 1, 16),
    _Attempt(Aims(0.95, 2, 2 * MAX_STEPS, trust=8.0), 24, 4, 32),
)
_MARGIN = 1.2  # on a shortfall, since the figures are noisy
_MOST_AT_ONCE = 4  # times the length, in one pass
_BATCHES_IN_A_WAVE = 64


@dataclasses.dataclass
class Run:
    """One set's chains."""

    place: int  # in the cohort
    standing: Any = None
    attempt: int = 0
    thin: int = 1
    num_warmup: int = 0
    seconds: float = 0.0
    leaves: Sequence[np.ndarray] = ()  # of the output, as (chain, draw, ...)
    stats: Any = None  # (chain, draw, `STATS`)
    verdict: Verdict | None = None  # None if it has no finite density to start from
    stride: int = 0  # the next pass keeps one in this many of the draws that it has

    @property
    def steps(self) -> tuple[Any, Any, Any]:
        return trajectory(self.standing.step_size, _ATTEMPTS[self.attempt].aims)

    def num_kept(self) -> int:
        return self.stats.shape[1] // self.stride if self.stride else 0

    def joined(self, old: Any, new: np.ndarray) -> np.ndarray:
        """A longer run keeps its start, so that a spell in a difficult place is not thrown away."""
        if not (count := self.num_kept()):
            return new.copy()
        return np.concatenate([old[:, self.stride - 1 :: self.stride], new[:, :-count]], 1)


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
        """`seeds` has a row for every set, in any cohort."""
        self._cohort, self._batching, self._standard, self._pool = cohort, batching, standard, pool
        self._seeds, self._settings = seeds[cohort.indexes], current_settings()
        self._draw = {"task": _batches.draw, "capacity": standard.num_draws}

    def _arguments(self, runs: list[Run], *rest: Callable[[Run], PyTree]) -> tuple:
        """A batch that is not full repeats its last set."""
        runs = runs + runs[-1:] * (self._batching.size - len(runs))
        places = [run.place for run in runs]
        stacked = jax.tree.map(lambda *x: np.stack(x), *([f(run) for f in rest] for run in runs))
        return [x[places] for x in self._cohort.data], self._seeds[places], *stacked

    def _call(self, runs: list[Run], *rest: Callable[[Run], PyTree], **static: Any) -> list[PyTree]:
        began, batch = time.perf_counter(), self._arguments(runs, *rest)
        with self._settings():
            found = _batches.over_sets(
                self._cohort.functions, batch, batching=self._batching, **static
            )
        leaves, structure = jax.tree.flatten(jax.device_get(found))
        for run in runs:
            run.seconds += (time.perf_counter() - began) / len(runs)
        return [structure.unflatten([x[row] for x in leaves]) for row in range(len(runs))]

    def _aims(self, run: Run) -> Aims:
        acceptance, least, most, trust = _ATTEMPTS[run.attempt].aims
        real = self._cohort.vector.dtype.type
        return Aims(real(acceptance), np.int32(least), np.int32(most), real(trust))

    def _to_explore(self) -> tuple[Callable[[Run], PyTree], ...]:
        return (
            lambda x: x.standing,
            self._aims,
            lambda x: np.int32(_ATTEMPTS[x.attempt].most_rounds),
        )

    def _to_draw(self) -> tuple[Callable[[Run], PyTree], ...]:
        def count(run: Run) -> Any:
            return np.int32(self._standard.num_draws - run.num_kept())

        return lambda x: x.standing, self._aims, count, lambda x: np.int32(x.thin)

    def compile(self) -> Iterator[Callable[[], Any]]:
        """Jobs that can run side by side."""
        functions, run = self._cohort.functions, Run(0)
        data, seeds = jax.tree.map(lambda x: x[0], self._arguments([run]))
        shapes = jax.eval_shape(_batches.begin, functions, data, seeds)
        run.standing = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)

        def job(batch: tuple, **static: Any) -> None:
            with self._settings():
                _batches.over_sets.lower(
                    functions, batch, batching=self._batching, **static
                ).compile()

        yield functools.partial(
            job, self._arguments([run], *self._to_explore()), task=_batches.explore
        )
        yield functools.partial(job, self._arguments([run]), task=_batches.begin)
        yield functools.partial(job, self._arguments([run], *self._to_draw()), **self._draw)

    def _warm_up(self, runs: list[Run]) -> list[Run]:
        if runs[0].standing is None:
            for run, standing in zip(runs, self._call(runs, task=_batches.begin), strict=True):
                run.standing = standing
        after = self._call(runs, *self._to_explore(), task=_batches.explore)
        for run, standing in zip(runs, after, strict=True):
            run.num_warmup += int(standing.counter - run.standing.counter)
            run.standing, run.stride, run.thin = standing, 0, _ATTEMPTS[run.attempt].first_thin
        return runs

    def _sample(self, runs: list[Run]) -> list[Run]:
        for run, found in zip(runs, self._call(runs, *self._to_draw(), **self._draw), strict=True):
            run.standing, leaves, stats = found
            if shapes := self._cohort.shapes.get(self._cohort.indexes[run.place]):
                leaves = [
                    x[:, :, *map(slice, shape)] for x, shape in zip(leaves, shapes, strict=True)
                ]
            run.leaves = [*map(run.joined, run.leaves or leaves, leaves)]
            run.stats = run.joined(run.stride and _summed(run.stats, run.stride), stats)
        diverging = [run.stats[..., STATS.index("diverging")] > 0 for run in runs]
        for run, verdict in zip(runs, judge([run.leaves for run in runs], diverging), strict=True):
            run.verdict = verdict
        return runs

    def _each(self, job: Callable[[list[Run]], list[Run]], runs: list[Run]) -> Iterator[Run]:
        size = self._batching.size
        batches = (runs[start : start + size] for start in range(0, len(runs), size))
        return (run for batch in self._pool.map(job, batches) for run in batch)

    def _work(self, run: Run) -> float:
        return (self._standard.num_draws - run.num_kept()) * run.thin * (1 + int(run.steps[1]))

    def _wave(self, waiting: list[Run]) -> Iterator[Run]:
        ready: list[Run] = []
        while waiting or ready:
            for run in self._each(self._warm_up, waiting):
                if np.isnan(run.standing.acceptance):
                    yield run
                else:
                    ready.append(run)
            batch, waiting, ready = sorted(ready, key=self._work, reverse=True), [], []
            for run in self._each(self._sample, batch):
                assert run.verdict is not None
                shortfall, room = (
                    self._standard.shortfall(run.verdict),
                    _ATTEMPTS[run.attempt].most_thin // run.thin,
                )
                if 1 <= shortfall < room:
                    run.stride = min(math.ceil(_MARGIN * shortfall), _MOST_AT_ONCE, room)
                    run.thin *= run.stride
                    ready.append(run)
                elif shortfall >= 1 and run.attempt + 1 < len(_ATTEMPTS):
                    run.attempt += 1
                    waiting.append(run)
                else:
                    yield run

    def run(self, places: Sequence[int]) -> Iterator[Run]:
        """Each set, once it is done. Waves bound the draws that are held for a further pass."""
        step = _BATCHES_IN_A_WAVE * self._batching.size
        for start in range(0, len(places), step):
            yield from self._wave([Run(place) for place in places[start : start + step]])

    def signatures(self) -> np.ndarray:
        def job(runs: list[Run]) -> list[PyTree]:
            return self._call(runs, task=_batches.signature)

        return np.stack([*self._each(job, [*map(Run, range(len(self._cohort.indexes)))])])
