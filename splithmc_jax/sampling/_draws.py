"""Make the kept draws, a chunk at a time, into arrays on the host."""

import math
import time
from collections.abc import Callable

import jax
import numpy as np

from .. import _checks
from .._arrays import PyTree, is_own
from .._targets import prepare, snapshot
from ..gaussian import Gaussian
from ..kernels._metropolis import Metropolis
from . import _programs
from ._checkpoint import Checkpoint, Chunk
from ._job import Job
from ._runner import Runner, empty_stats

_FIRST_COUNTER = 2**30  # warm-up numbers its transitions from zero


class Draws:
    """Room for all the draws, of which the first `length` are filled."""

    def __init__(
        self, job: Job, transforms: tuple[Callable, ...], num_draws: int, thin: int
    ) -> None:
        self.num_draws, self.thin = num_draws, thin
        self.length, self.seconds = 0, 0.0
        self.example = job.coordinates.to_position(job.start)
        self.transforms: tuple[Any, ...] = ()  # as they stand now
        for transform in transforms:
            transform = transform if is_own(transform) else snapshot(transform, self.example)
            self.example = jax.eval_shape(lambda x, f=transform: f(x), self.example)
            self.transforms += (transform,)
        shapes, self._structure = jax.tree.flatten(self.example)
        if not any(math.prod(leaf.shape) for leaf in shapes):
            raise ValueError("keep must return at least one value.")
        num_chains, dtype = job.settings.num_chains, job.coordinates.layout.dtype
        per_draw = sum(math.prod(x.shape) * x.dtype.itemsize for x in shapes) + 7 * dtype.itemsize
        _checks.fits_in_memory(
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
        frame: Gaussian,
        points: np.ndarray,
        checkpoint: Checkpoint | None,
    ) -> None:
        size = sum(math.prod(leaf.shape[2:]) for leaf in self._leaves)
        emit = runner.emitter(frame, prepare(self.transforms), size)
        if checkpoint:
            checkpoint.verify(runner, metropolis, emit)
        runner.progress.begin("sampling", self.num_draws)
        chains = runner.settle(metropolis, points)
        while self.length < self.num_draws:
            if checkpoint and (chunk := checkpoint.saved_chunk(self.length)):
                runner.progress.update(chunk.stats)
                self._append(chunk)
            else:
                saved = (
                    [start for start in checkpoint.paths if start > self.length]
                    if checkpoint
                    else []
                )
                first, began = self.length, time.perf_counter()
                count = min([self.num_draws, *saved]) - first
                span = _programs.Span(_FIRST_COUNTER + first * self.thin, count, self.thin)
                after, draws, stats = runner.chunk(metropolis, chains, span, emit)
                seconds = time.perf_counter() - began
                chunk = Chunk(jax.tree.leaves(draws), stats, *after[:2], seconds, self.num_draws)
                if checkpoint:
                    checkpoint.save_chunk(first, chunk)
                self._append(chunk)
            chains = chains._replace(point=chunk.points, logdensity=chunk.logdensity)
