"""Make the kept draws, a chunk at a time, into arrays on the host."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from .._support import checks, hosts
from .._support.arrays import Array, PyTree
from .._support.functions import as_pytree
from ..kernels._metropolis import Chain, Metropolis
from ..targets._freezing import prepare, snapshots
from . import _programs
from ._emitting import Output
from ._job import Job
from ._runner import Runner, empty_stats
from ._stopping import Watch

_FIRST_COUNTER = 2**30  # warm-up numbers its transitions from zero
_MOST_DRAWS = 20_000  # the most that a chain makes to reach `min_ess`, if `num_draws` is not given


class _Unspecified(int):
    """A default value that can be told apart from the same number passed by the user."""


USUAL_DRAWS = _Unspecified(1000)


class Chunk(NamedTuple):
    """Consecutive draws of every chain, and the state to go on from."""

    leaves: list[np.ndarray]
    stats: dict[str, np.ndarray]
    points: Array
    logdensity: Array
    seconds: float
    gradients: float  # every gradient evaluated for this chunk
    num_wanted: int  # the draws that the call was aiming for


class Archive(Protocol):
    """A store that keeps chunks after the process ends, such as a checkpoint folder."""

    paths: dict[int, Any]  # by the index of each chunk's first draw

    def verify(self, runner: Runner, metropolis: Metropolis, emit: Any) -> None: ...

    def saved_chunk(self, start: int) -> Chunk | None: ...

    def save_chunk(self, start: int, chunk: Chunk) -> None: ...


class Draws:
    """Room for `num_draws` draws, of which the first `length` are filled.

    With a `min_ess`, the `watch` raises `num_draws` for as long as more are needed, and
    until the chains `agree`.
    """

    def __init__(
        self,
        job: Job,
        *,
        num_draws: Any,
        min_ess: Any,
        thin: Any,
        keep: Callable | None,
        agree: Callable[[PyTree, np.ndarray], bool],
    ) -> None:
        self._agree = agree
        transforms = [] if job.problem.constrain is None else [job.problem.constrain]
        transforms += [] if keep is None else [as_pytree(keep, "keep")]
        is_open = min_ess is not None and isinstance(num_draws, _Unspecified)
        num_draws = checks.count("num_draws", num_draws)
        self.thin = thin = checks.count("thin", thin)
        self.length, self.seconds, self.gradients = 0, 0.0, 0.0
        self.example = job.coordinates.to_position(job.start)
        self.transforms: tuple[Any, ...] = ()  # snapshots, taken as the call begins
        for transform in transforms:
            transform = snapshots(transform, self.example)
            self.example = jax.eval_shape(lambda x, f=transform: f(x), self.example)
            self.transforms += (transform,)
        shapes, self._structure = jax.tree.flatten(self.example)
        if not any(math.prod(leaf.shape) for leaf in shapes):
            raise ValueError("keep must return at least one value.")
        num_chains, dtype = job.settings.num_chains, job.coordinates.layout.dtype
        per_draw = sum(math.prod(x.shape) * x.dtype.itemsize for x in shapes) + 7 * dtype.itemsize
        if is_open:
            room = int(np.clip(checks.memory_limit() / (num_chains * per_draw), 1, _MOST_DRAWS))
            num_draws = min(hosts.gather(room, hosts.are_involved(job.mesh)))
        self.watch = None
        if min_ess is not None:
            self.watch = Watch(checks.positive("min_ess", min_ess), num_chains, num_draws)
        checks.fits_in_memory(
            "The draws",
            num_chains * num_draws * per_draw,
            "Use keep= to store only a function of each draw, or fewer draws with thin=.",
        )
        if num_draws * thin >= 2**31:
            raise ValueError(f"num_draws × thin must be under 2³¹, not {num_draws * thin:,}.")
        self._leaves = [np.empty((num_chains, 0, *x.shape), x.dtype) for x in shapes]
        self._stats = empty_stats(num_chains, 0, dtype)
        self._make_room(self.watch.goal if self.watch else num_draws)

    def _make_room(self, num_draws: int) -> None:
        def longer(old: np.ndarray) -> np.ndarray:
            new = np.empty((len(old), num_draws, *old.shape[2:]), old.dtype)
            new[:, : self.length] = old
            return new

        stats = {name: longer(values) for name, values in self._stats.items()}
        self.num_draws, self._leaves, self._stats = num_draws, [*map(longer, self._leaves)], stats

    def output(self) -> Output:
        size = sum(math.prod(leaf.shape[2:]) for leaf in self._leaves)
        return Output(prepare(self.transforms), size)

    def filled(self) -> tuple[PyTree, dict[str, np.ndarray]]:
        draws = jax.tree.unflatten(self._structure, [x[:, : self.length] for x in self._leaves])
        return draws, {name: values[:, : self.length] for name, values in self._stats.items()}

    def _append(self, chunk: Chunk, runner: Runner) -> None:
        """Copy in a chunk's draws, and let the `watch` look whenever they fill the room.

        A saved chunk may reach past the next look, and past the last draw that is wanted.
        """
        self.seconds, first = self.seconds + chunk.seconds, self.length
        self.gradients += chunk.gradients
        while (end := min(first + chunk.stats["lp"].shape[1], self.num_draws)) > self.length:
            pairs = [*zip(self._leaves, chunk.leaves, strict=True)]
            for whole, part in pairs + [(self._stats[name], x) for name, x in chunk.stats.items()]:
                whole[:, self.length : end] = part[:, self.length - first : end - first]
            self.length = end
            if self.watch and self.length == self.num_draws:
                self._look(self.watch, runner)

    def _look(self, watch: Watch, runner: Runner) -> None:
        began = time.perf_counter()
        watch.look(self._leaves, lambda: self._agree(self._leaves, self._stats["lp"]))
        watch.goal = hosts.gather(watch.goal, hosts.are_involved(runner.mesh))[0]
        if watch.goal > self.num_draws:
            self._make_room(watch.goal)
        runner.progress.aim_for(watch.goal, watch.ess)
        self.seconds += time.perf_counter() - began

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
        emit = runner.emitter(frame)
        if archive:
            archive.verify(runner, metropolis, emit)
        runner.progress.begin("sampling", self.num_draws)
        chains = None
        while self.length < self.num_draws:
            if archive and (chunk := archive.saved_chunk(self.length)):
                runner.progress.update(chunk.stats)
                self._append(chunk, runner)
            else:
                later = [start for start in archive.paths if start > self.length] if archive else []
                chains = chains or runner.chains_at(metropolis, points)
                end = min([self.num_draws, *later])
                chunk = self._compute(runner, metropolis, chains, emit, end)
                start = self.length
                self._append(chunk, runner)
                if archive:
                    archive.save_chunk(start, chunk._replace(num_wanted=self.num_draws))
            chains = Chain(chunk.points, chunk.logdensity, metropolis.flow.forces(None))

    def _compute(
        self, runner: Runner, metropolis: Metropolis, chains: Chain, emit: Any, end: int
    ) -> Chunk:
        began, counter = time.perf_counter(), _FIRST_COUNTER + self.length * self.thin
        span, before = _programs.Span(counter, end - self.length, self.thin), runner.gradient_cost
        after, (draws, log_jacobian), stats = runner.chunk(metropolis, chains, span, emit)
        stats["lp"] = stats["lp"] - log_jacobian
        cost, leaves = (time.perf_counter() - began, runner.book(before)), jax.tree.leaves(draws)
        return Chunk(leaves, stats, after.point, after.logdensity, *cost, self.num_draws)
