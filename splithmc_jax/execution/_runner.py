"""Drive the compiled programs from the host: in chunks, in batches of chains, and on a mesh."""

import dataclasses
import functools
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from .._support import hosts
from .._support.arrays import Array, PyTree, joined
from .._support.compiled import current_settings
from .._support.derivatives import block_width, gradient_blocks
from .._support.functions import Target
from .._support.progress import Progress
from ..kernels._metropolis import VALUE_COST, Chain, Metropolis
from . import _programs
from ._devices import fetch_first, place
from ._emitting import Emitter, Output
from ._job import Job

_CHUNK_SECONDS = 0.5  # between looks at Ctrl-C, the progress bar and the checkpoint
_UNEVEN_SECONDS = 3.0  # where chains refine, since all wait for the slowest at a chunk's end
_MAX_CAPACITY = 256  # the most draws in a buffer, since even warm-up's short runs must clear it
# Entries in a buffer. A CPU pays to clear a large one; an accelerator pays to wait for the host.
_CPU_ENTRIES, _DEVICE_ENTRIES = 2**18, 2**24
# A thread needs this many chains or this many entries, or its vector units would idle.
_MIN_THREAD_CHAINS, _MIN_THREAD_ENTRIES = 16, 2**12
_MOST_LEGS = 2**31 - 1
_FEW_CHAINS = 64  # more chains than this are not run one at a time, even to save gradients


class OutOfGradients(ValueError):
    """Raised before `max_gradients` is passed. A call that has a result to return catches it."""

    def __str__(self) -> str:
        return "The next evaluations would pass max_gradients. Raise it."


class Block(NamedTuple):
    """Some draws on the host, with leading axes (chain, draw), and the chains after the last."""

    chains: Chain
    draws: PyTree
    stats: dict[str, np.ndarray]


def join(blocks: list[Block]) -> Block:
    """Consecutive blocks as one."""
    return Block(blocks[-1].chains, *joined([block[1:] for block in blocks], axis=1))


def empty_stats(num_chains: int, num_draws: int, dtype: np.dtype) -> dict[str, np.ndarray]:
    dtypes = dict.fromkeys(_programs.STATS, dtype)
    dtypes |= {"diverging": np.dtype(bool), "n_steps": np.dtype(np.int32)}
    return {name: np.empty((num_chains, num_draws), kind) for name, kind in dtypes.items()}


def num_threads(num_chains: int, size: int) -> int:
    """The number of threads that run groups of chains at once, which is 1 on an accelerator.

    On a CPU, XLA runs a loop over small blocks on a single core.
    """
    if jax.default_backend() != "cpu":
        return 1
    groups = max(num_chains // _MIN_THREAD_CHAINS, num_chains * size // _MIN_THREAD_ENTRIES)
    return max(min(hosts.num_cores(), groups, num_chains), 1)


class Runner:
    """Runs kernels and gradients for all chains, on host arrays, and counts the gradients spent."""

    def __init__(self, job: Job, progress: Progress, output: Output | None = None) -> None:
        self._output = output
        layout, batch_size = job.coordinates.layout, job.settings.batch_size
        self.seeds, self.dtype, self.progress = job.seeds(), layout.dtype, progress
        self.mesh = mesh = job.mesh
        self._size = size = layout.size
        self.num_chains = len(self.seeds)
        is_cpu, self._limit = jax.default_backend() == "cpu", job.max_gradients
        is_thrifty = self._limit < math.inf and is_cpu and not (mesh or job.problem.num_rows)
        if is_thrifty and self.num_chains <= _FEW_CHAINS:  # alone, a chain waits for no other
            batch_size = batch_size or 1
        self.num_threads = 1 if mesh or batch_size else num_threads(self.num_chains, size)
        num_batches = math.ceil(self.num_chains / batch_size) if batch_size else self.num_threads
        shards = mesh.shape.get("chains", 1) if mesh else 1
        self.least_batch = shards
        self.batch_size = shards * math.ceil(self.num_chains / num_batches / shards)
        self._entries = entries = _CPU_ENTRIES if is_cpu else _DEVICE_ENTRIES
        per_draw = self.batch_size * (size + len(_programs.STATS))
        self.capacity = min(max(entries // per_draw, 8 if per_draw < 2**20 else 1), _MAX_CAPACITY)
        # `spent` counts all gradients, and `gradient_cost` those not yet booked to a phase.
        self.gradient_cost = self.spent = 0.0
        self._seconds_per_step, self._chunk_seconds = math.inf, _CHUNK_SECONDS
        self._legs = 1.0  # the busiest chain's work for each transition, in unrefined trajectories

    def book(self, since: float) -> float:
        """Return the gradients spent since `gradient_cost` was `since`, and take them off it.

        Whatever is never booked in this way is reported as the cost of checks.
        """
        spent, self.gradient_cost = self.gradient_cost - since, since
        return spent

    def spend(self, cost: float) -> None:
        """Count gradients that are about to be evaluated."""
        if self.spent + cost > self._limit:
            raise OutOfGradients
        self.gradient_cost, self.spent = self.gradient_cost + cost, self.spent + cost

    def expect(self, metropolis: Metropolis, frame: Any) -> None:
        """Begin to compile what it takes to run a kernel like this one, and to keep its draws."""
        if self.mesh is not None:
            return
        points = np.zeros((self.capacity, self.batch_size, self._size), self.dtype)
        chains = Chain(points[0], points[0, :, 0], metropolis.flow.forces(None))
        given = (
            self.seeds[: self.batch_size],
            chains,
            _programs.Span(np.uint32(0), *np.ones(3, "i4")),
        )
        _programs.advance.ahead(metropolis, *given, capacity=self.capacity, mesh=None)
        if self._output is not None:
            self.emitter(frame).expect(points)

    def emitter(self, frame: Any) -> Emitter:
        assert self._output is not None
        rows = self._entries * 4 // (self.batch_size * self._output.size)
        return Emitter(frame, self._output, min(max(rows, 1), self.capacity), self.mesh)

    def _each_batch(self, function: Callable[..., PyTree], arrays: PyTree, size: int = 0) -> PyTree:
        """Apply a function to equal batches of rows, repeating the last row to fill the last."""
        length, size = len(jax.tree.leaves(arrays)[0]), size or self.batch_size
        if length == size and not self.mesh:
            return function(arrays)

        def apply(start: int) -> PyTree:
            rows = np.minimum(np.arange(start, start + size), length - 1)
            batch = jax.tree.map(lambda x: x[rows], arrays)
            return function(place(batch, self.mesh, "chains") if self.mesh else batch)

        starts = range(0, length, size)
        if self.num_threads == 1 or size < self.batch_size:
            results = [apply(start) for start in starts]
        else:
            settings = current_settings()

            def in_thread(start: int) -> PyTree:
                with settings():  # a caller's context does not reach other threads
                    return apply(start)

            with ThreadPoolExecutor(self.num_threads) as pool:
                results = list(pool.map(in_thread, starts))
        return jax.tree.map(lambda x: x[:length], joined(results))

    def _advance(
        self, metropolis: Metropolis, chains: Chain, span: _programs.Span, emit: Any = None
    ) -> tuple[Chain, PyTree, np.ndarray]:
        count, costs, has_run_out = int(span.num_draws), list[float](), threading.Event()
        if (share := self._affordable(metropolis)) < span.length:
            raise OutOfGradients

        def advance(batch: tuple[Array, Chain]) -> PyTree:
            """Advance one batch of chains.

            If batches that refine run one at a time, each may use all the gradients that are left,
            since some chains need far more than others.
            """
            is_alone = self.num_threads == 1 and metropolis.max_refinements is not None
            most_legs = self._affordable(metropolis, math.fsum(costs)) if is_alone else share
            own = _programs.Span(np.uint32(span.counter), *map(np.int32, (*span[1:3], most_legs)))
            after, points, stats = _programs.advance(
                metropolis, *batch, own, capacity=self.capacity, mesh=self.mesh
            )
            rows = (emit or fetch_first)(points, count), fetch_first(stats, count)
            after, cost = hosts.fetch(after), self._cost(metropolis, rows[1])
            if most_legs < _MOST_LEGS and np.isnan(after.logdensity).any():
                has_run_out.set()  # the stats miss unfinished transitions, so charge every leg
                cost = most_legs * self.batch_size * float(metropolis.cost())
            costs.append(cost)
            return after, *jax.tree.map(lambda x: x.swapaxes(0, 1), rows)

        found = self._each_batch(advance, (self.seeds[: len(chains.point)], chains))
        self.spend(math.fsum(costs))
        if has_run_out.is_set():
            raise OutOfGradients
        return found

    def _affordable(self, metropolis: Metropolis, pending: float | None = None) -> int:
        """How many trajectories each chain can still follow within `max_gradients`.

        Given a `pending` cost that is not yet in `spent`, the answer is for one batch alone. A
        correction is assumed to read every row.
        """
        if self._limit == math.inf:
            return _MOST_LEGS
        rows = self.batch_size * math.ceil(self.num_chains / self.batch_size)
        rows, left = rows if pending is None else self.batch_size, self._limit - self.spent
        cost = float(metropolis.cost()) + VALUE_COST * (metropolis.correction is not None)
        return int(min((left - (pending or 0)) / (rows * cost), _MOST_LEGS))

    def _cost(self, metropolis: Metropolis, table: np.ndarray) -> float:
        """The gradients that a batch evaluated, counting chains that only waited for others."""
        costs = table[..., _programs.STATS.index("gradient_cost")].astype(np.float64)
        if metropolis.max_refinements is None:
            return float(costs.max(1).sum()) * self.batch_size
        groups = self.mesh.size if self.mesh and _programs.is_by_chains(self.mesh) else 1
        return float(costs.sum(0).reshape(groups, -1).max(1).mean()) * self.batch_size

    def output_at(self, points: Array, emit: Any) -> PyTree:
        """What would be kept of one point from each chain."""

        def apply(batch: Array) -> PyTree:
            buffer = np.zeros((self.capacity, *batch.shape), self.dtype) + hosts.fetch(batch)
            return jax.tree.map(lambda x: x[0], emit(place(buffer, self.mesh), 1))

        return self._each_batch(apply, points)

    def chains_at(self, metropolis: Metropolis, points: Array) -> Chain:
        """Chains at these points. Where the density is not finite, their `logdensity` is −∞.

        A transition of no steps from the lowest of densities is always accepted, so the sampling
        program does this too, and no second one is compiled.
        """
        lowest = np.finfo(self.dtype).min / 4
        forces = metropolis.flow.forces(None)
        chains = Chain(points.astype(self.dtype), np.full(len(points), lowest, self.dtype), forces)
        levels = None if metropolis.max_refinements is None else 0
        still = dataclasses.replace(metropolis, num_steps=0, max_refinements=levels)
        chains, *_ = self._advance(still, chains, _programs.Span(0, 1, 1))
        is_finite = chains.logdensity > lowest
        return chains._replace(logdensity=np.where(is_finite, chains.logdensity, -np.inf))

    def chunk(
        self, metropolis: Metropolis, chains: Chain, span: _programs.Span, emit: Any = None
    ) -> Block:
        """Run as much of the span as fits in the buffer and in about half a second.

        Where chains refine, a chunk may take a few seconds. Where the chunks end has no effect on
        the draws.
        """
        steps = span.thin * (metropolis.num_steps + 1)  # a rough measure of work, for timing only
        affordable = self._chunk_seconds / (self._seconds_per_step * steps)
        # A chunk that runs out of gradients is lost, so it aims at a quarter of those left.
        affordable = min(affordable, self._affordable(metropolis) / (4 * span.thin * self._legs))
        count = int(np.clip(affordable, 1, min(self.capacity, span.num_draws)))
        count = hosts.gather(count, hosts.are_involved(self.mesh))[0]
        start = time.perf_counter()
        span = span._replace(num_draws=count)
        chains, draws, table = self._advance(metropolis, chains, span, emit)
        self._seconds_per_step = (time.perf_counter() - start) / (count * steps)

        stats = dict(zip(_programs.STATS, np.moveaxis(table, -1, 0), strict=True))
        stats["diverging"] = stats["diverging"] > 0
        stats["n_steps"] = stats["n_steps"].astype(np.int32)
        usual_steps = count * span.thin * max(metropolis.num_steps, 1)
        self._legs = max(stats["n_steps"].sum(1).max() / usual_steps, 1)
        is_uneven = np.ptp(stats["n_steps"]) > 0
        self._chunk_seconds = _UNEVEN_SECONDS if is_uneven else _CHUNK_SECONDS
        self.progress.update(stats)
        return Block(chains, draws, stats)

    def run(self, metropolis: Metropolis, chains: Chain, counter: int, num_draws: int) -> Block:
        """Make exactly `num_draws` transitions, and return the whitened points as the draws."""
        blocks = []
        while num_draws > 0:
            blocks.append(self.chunk(metropolis, chains, _programs.Span(counter, num_draws, 1)))
            chains, count = blocks[-1].chains, blocks[-1].draws.shape[1]
            counter, num_draws = counter + count, num_draws - count
        return join(blocks)

    def gradients(
        self, density: Target, vectors: Array, batch_size: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log density and its gradient at each row of `vectors`, in float64.

        Batches are filled up with repeated rows, which count as gradients spent.
        """
        if not len(vectors):
            return np.zeros(0), np.asarray(vectors)
        length, size = vectors.shape
        rows = batch_size = batch_size or self.batch_size
        width = block_width(rows, size)
        for_threads = min(self.num_threads if rows == self.batch_size else 1, -(-length // rows))
        rows *= max(math.ceil(length / (rows * width)), for_threads)
        count = math.ceil(length / rows)
        self.spend(rows * count)
        block = np.zeros((rows, width, size), self.dtype)
        block[:, :count] = np.resize(vectors, (rows, count, size))
        program = functools.partial(gradient_blocks, density)
        results = self._each_batch(
            lambda x: fetch_first(program(x, np.int32(count)), count, 1), block, batch_size
        )
        values, slopes = (x.reshape(-1, *x.shape[2:])[:length].astype(np.float64) for x in results)
        return values, slopes
