"""Drive the loop over chains from the host: in chunks, on threads, and on a mesh."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._support import hosts
from .._support.arrays import Array, PyTree, cast, joined
from .._support.compiled import in_threads, on_accelerator
from .._support.progress import Progress
from ..diagnostics._series import LEAST_DRAWS
from ..kernels._metropolis import VALUE_COST, Chain, Metropolis
from ._devices import place
from ._job import Job
from ._ledger import Ledger, OutOfGradients
from ._pilots import NOTHING, Pilot, measure
from ._programs import Buffers, Span, advance

_CHUNK_SECONDS = 0.5  # between looks at Ctrl-C, the progress bar and the checkpoint
_UNEVEN_SECONDS = 3.0  # where chains refine, since all wait for the slowest at a chunk's end
_BUFFER_ENTRIES, _MOST_DRAWS = 2**22, 256  # in a buffer, which each run must clear
_PILOT_DRAWS = 512  # of all chains, for which a buffer always has room
# A thread needs this many chains or this many entries, or its vector units would idle.
_THREAD_CHAINS, _THREAD_ENTRIES = 16, 2**12
_FEW_CHAINS = 64  # more chains than this are not run one at a time, even to save gradients


def num_threads(num_chains: int, size: int) -> int:
    """The number of threads that run groups of chains at once, which is 1 on an accelerator.

    On a CPU, XLA runs a loop over small blocks on a single core.
    """
    groups = max(num_chains // _THREAD_CHAINS, num_chains * size // _THREAD_ENTRIES, 1)
    return 1 if on_accelerator() else min(hosts.num_cores(), groups, num_chains)


def standing_still(metropolis: Metropolis) -> Metropolis:
    """The kernel with no steps, which has the same program."""
    levels = None if metropolis.max_refinements is None else 0
    return dataclasses.replace(metropolis, num_steps=0, max_refinements=levels)


class Runner:
    """Runs kernels for all chains. Results stay on an accelerator, and are NumPy's on a CPU.

    Attributes:
        batch_size: The chains that are evaluated at once.
        width: The chains that run, with any copies that fill up the batches.
        capacity: The most draws that one run can make.
    """

    def __init__(self, job: Job, progress: Progress) -> None:
        self.ledger, self.progress, self.mesh = Ledger(job.max_gradients), progress, job.mesh
        self.num_chains, self.dtype = job.settings.num_chains, job.coordinates.layout.dtype
        batch_size, size = job.settings.batch_size, len(job.start)
        is_thrifty = job.max_gradients < math.inf and self.num_chains <= _FEW_CHAINS
        if is_thrifty and not (on_accelerator() or job.mesh or job.problem.num_rows):
            batch_size = batch_size or 1  # alone, a chain waits for no other
        self.num_threads = 1 if job.mesh or batch_size else num_threads(self.num_chains, size)
        self._num_batches = math.ceil(self.num_chains / batch_size) if batch_size else 1
        self.shards = job.mesh.shape.get("chains", 1) if job.mesh else 1
        groups = self.num_threads * self._num_batches
        self.batch_size = self.shards * math.ceil(self.num_chains / groups / self.shards)
        self.width = groups * self.batch_size
        fitting = max(_BUFFER_ENTRIES // size, _PILOT_DRAWS) // self.width
        self.capacity = min(LEAST_DRAWS + fitting, _MOST_DRAWS)
        self._seeds = self.spread(job.seeds())
        self._seconds_per_step = math.inf
        self.slowdown = 1.0  # the latest run's cost, over what it would be if no chain refined

    def spread(self, rows: PyTree) -> PyTree:
        """Arrays with a row for each chain, as `advance` takes them."""

        def filled(x: Array) -> Array:
            return x if len(x) == self.width else np.resize(x, (self.width, *x.shape[1:]))

        rows = jax.tree.map(filled, rows)
        return place(rows, self.mesh, "chains") if self.mesh else rows

    def gathered(self, rows: PyTree) -> PyTree:
        """The reverse of `spread`."""
        return jax.tree.map(lambda x: x[: self.num_chains], hosts.fetch(rows))

    def _call(
        self,
        call: Callable,
        metropolis: Metropolis,
        chains: Chain,
        span: Span,
        depth: int,
        group: int,
    ) -> Any:
        """Call `advance`, or compile it, for one thread's group of chains."""
        rows = self._seeds, self.spread(chains)
        if self.num_threads > 1:
            rows = jax.tree.map(lambda x: np.split(x, self.num_threads)[group], rows)
        span = Span(np.uint32(span.counter), *map(np.int32, span[1:]))
        shapes = {"capacity": self.capacity, "num_batches": self._num_batches, "mesh": self.mesh}
        return call(
            metropolis, *rows, span, np.int32(depth) if on_accelerator() else None, **shapes
        )

    def _chains(self, metropolis: Metropolis, points: Array, logdensity: float) -> Chain:
        values = np.full(self.width, logdensity, self.dtype)
        return Chain(cast(points, self.dtype), values, metropolis.flow.forces(None))

    def expect(self, metropolis: Metropolis, size: int) -> None:
        """Begin to compile what it takes to run a kernel like this one."""
        chains = self._chains(metropolis, np.zeros((self.width, size)), 0)
        self._call(advance.ahead, metropolis, chains, Span(0, 0), NOTHING, 0)

    def transition_cost(self, metropolis: Metropolis) -> float:
        """The most gradients for all chains, if none refines. A correction may read all rows."""
        correction = VALUE_COST * (metropolis.correction is not None)
        return self.width * (float(metropolis.cost()) + correction)

    def run(
        self, metropolis: Metropolis, chains: Chain, span: Span, depth: int = NOTHING
    ) -> tuple[Buffers, Pilot]:
        """Make a span's draws, which must fit in `capacity`, and measure them to this depth."""
        began, usual = time.perf_counter(), self.transition_cost(metropolis)
        most_legs = int(min(self._num_batches * self.ledger.left / usual, span.most_legs))
        if most_legs < self._num_batches * span.length:
            raise OutOfGradients

        def run_group(group: int) -> tuple[Buffers, Pilot]:
            own = span._replace(most_legs=most_legs)
            block, pilot = self._call(advance, metropolis, chains, own, depth, group)
            return (block if on_accelerator() else hosts.fetch(block)), pilot

        blocks, (pilot, *_) = zip(
            *in_threads(run_group, range(self.num_threads), self.num_threads), strict=True
        )
        costs, legs_left, pilot = hosts.fetch((*zip(*(x[3:] for x in blocks), strict=True), pilot))
        self.ledger.spend(cost := min(float(np.sum(costs)), self.ledger.left))
        if np.min(legs_left) < 0:
            raise OutOfGradients
        self.slowdown = max(cost / (usual * int(span.length)), 1)
        if num_steps := int(span.length * metropolis.num_steps):
            self._seconds_per_step = (time.perf_counter() - began) / num_steps
        if on_accelerator():
            return blocks[0], pilot
        points, stats = joined([[x[: span.num_draws] for x in block[1:3]] for block in blocks], 1)
        block = Buffers(joined([x.chains for x in blocks]), points, stats, cost, 0)
        on_host = dataclasses.replace(metropolis, frame=hosts.fetch(metropolis.frame))
        with np.errstate(all="ignore"):
            return block, measure(on_host, points, stats, span.num_draws, depth)

    def chains_at(self, metropolis: Metropolis, points: Array) -> tuple[Chain, np.ndarray]:
        """Chains at these points, and their log densities, with −∞ for any that is not finite.

        A transition of no steps from the lowest of densities is always accepted, so `advance` does
        this too, and no second program is compiled.
        """
        lowest = np.finfo(self.dtype).min / 4
        chains = self._chains(metropolis, points, lowest)
        chains = self.run(standing_still(metropolis), chains, Span(0, 1))[0].chains
        values = self.gathered(chains.logdensity)
        return chains, np.where(values > lowest, values, -np.inf)

    def chunk_length(self, metropolis: Metropolis, thin: int, most: int) -> int:
        """How many draws to make next, which has no effect on their values.

        A chunk that runs out of gradients is lost, so it aims at a quarter of those that are left.
        """
        seconds = _UNEVEN_SECONDS if self.slowdown > 1.001 else _CHUNK_SECONDS
        timely = seconds / (self._seconds_per_step * metropolis.num_steps)
        cost = self.slowdown * self.transition_cost(metropolis)
        count = min(timely, self.ledger.left / (4 * cost)) / thin
        count = int(np.clip(count, 1, min(self.capacity, most)))
        return hosts.gather(count, hosts.are_involved(self.mesh))[0]
