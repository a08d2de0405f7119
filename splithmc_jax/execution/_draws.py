"""Make the kept draws, a chunk at a time, into arrays on the host."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from .._support import checks
from .._support.arrays import Array, PyTree
from .._support.functions import as_pytree
from ..kernels._metropolis import Chain, Metropolis
from ..targets._freezing import prepare, snapshots
from . import _programs
from ._job import Job
from ._runner import Runner, empty_stats

_FIRST_COUNTER = 2**30  # warm-up numbers its transitions from zero


class Chunk(NamedTuple):
    """Consecutive draws of every chain, and the state to go on from."""

    leaves: list[np.ndarray]
    stats: dict[str, np.ndarray]
    points: Array
    logdensity: Array
    seconds: float
    num_wanted: int  # the draws that the call asked for


class Archive(Protocol):
    """Where chunks outlast the process."""

    paths: dict[int, Any]  # by the index of each chunk's first draw

    def verify(self, runner: Runner, metropolis: Metropolis, emit: Any) -> None: ...

    def saved_chunk(self, start: int) -> Chunk | None: ...

    def save_chunk(self, start: int, chunk: Chunk) -> None: ...


class Draws:
    """Room for all the draws, of which the first `length` are filled."""

    def __init__(self, job: Job, *, num_draws: Any, thin: Any, keep: Callable | None) -> None:
        transforms = [] if job.problem.constrain is None else [job.problem.constrain]
        transforms += [] if keep is None else [as_pytree(keep, "keep")]
        self.num_draws = num_draws = checks.count("num_draws", num_draws)
        self.thin = thin = checks.count("thin", thin)
        self.length, self.seconds = 0, 0.0
        self.example = job.coordinates.to_position(job.start)
        self.transforms: tuple[Any, ...] = ()  # as they stand now
        for transform in transforms:
            transform = snapshots(transform, self.example)
            self.example = jax.eval_shape(lambda x, f=transform: f(x), self.example)
            self.transforms += (transform,)
        shapes, self._structure = jax.tree.flatten(self.example)
        if not any(math.prod(leaf.shape) for leaf in shapes):
            raise ValueError("keep must return at least one value.")
        num_chains, dtype = job.settings.num_chains, job.coordinates.layout.dtype
        per_draw = sum(math.prod(x.shape) * x.dtype.itemsize for x in shapes) + 7 * dtype.itemsize
        checks.fits_in_memory(
            "The draws",
            num_chains * num_draws * per_draw,
            "Use keep= to store only a function of each draw, or fewer draws with thin=.",
        )
        if num_draws * thin >= 2**31:
            raise ValueError(f"num_draws × thin must be under 2³¹, not {num_draws * thin:,}.")
        self._leaves = [np.empty((num_chains, num_draws, *x.shape), x.dtype) for x in shapes]
        self._stats = empty_stats(num_chains, num_draws, dtype)

    def filled(self) -> tuple[PyTree, dict[str, np.ndarray]]:
        draws = jax.tree.unflatten(self._structure, [x[:, : self.length] for x in self._leaves])
        return draws, {name: values[:, : self.length] for name, values in self._stats.items()}

    def _append(self, chunk: Chunk) -> None:
        count = min(chunk.stats["lp"].shape[1], self.num_draws - self.length)
        pairs = [*zip(self._leaves, chunk.leaves, strict=True)]
        for whole, part in pairs + [(self._stats[name], x) for name, x in chunk.stats.items()]:
            whole[:, self.length : self.length + count] = part[:, :count]
        self.length, self.seconds = self.length + count, self.seconds + chunk.seconds

    def fill(
        self,
        runner: Runner,
        metropolis: Metropolis,
        frame: Any,
        points: np.ndarray,
        least_thin: int,
        archive: Archive | None,
    ) -> None:
        self.thin = max(self.thin, least_thin)
        size = sum(math.prod(leaf.shape[2:]) for leaf in self._leaves)
        emit = runner.emitter(frame, prepare(self.transforms), size)
        if archive:
            archive.verify(runner, metropolis, emit)
        runner.progress.begin("sampling", self.num_draws)
        chains = None
        while self.length < self.num_draws:
            if archive and (chunk := archive.saved_chunk(self.length)):
                runner.progress.update(chunk.stats)
            else:
                later = [start for start in archive.paths if start > self.length] if archive else []
                chains = chains or runner.chains_at(metropolis, points)
                end = min([self.num_draws, *later])
                chunk = self._compute(runner, metropolis, chains, emit, end)
                if archive:
                    archive.save_chunk(self.length, chunk)
            self._append(chunk)
            chains = Chain(chunk.points, chunk.logdensity, metropolis.flow.forces(None))

    def _compute(
        self, runner: Runner, metropolis: Metropolis, chains: Chain, emit: Any, end: int
    ) -> Chunk:
        began, counter = time.perf_counter(), _FIRST_COUNTER + self.length * self.thin
        span = _programs.Span(counter, end - self.length, self.thin)
        after, (draws, log_jacobian), stats = runner.chunk(metropolis, chains, span, emit)
        stats["lp"] = stats["lp"] - log_jacobian
        seconds, leaves = time.perf_counter() - began, jax.tree.leaves(draws)
        return Chunk(leaves, stats, after.point, after.logdensity, seconds, self.num_draws)
