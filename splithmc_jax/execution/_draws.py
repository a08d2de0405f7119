"""Make the kept draws, a chunk at a time, into arrays on the host."""

import math
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from .._support import checks, hosts
from .._support.arrays import Array, PyTree
from .._support.compiled import on_accelerator
from .._support.functions import as_pytree
from ..diagnostics._checks import diagnose_draws
from ..diagnostics._series import LEAST_DRAWS
from ..kernels._metropolis import Chain, Metropolis
from ..targets._freezing import prepare, snapshots
from ._emitting import Emitter, Output, Piece
from ._job import Job
from ._pilots import STATS, named_stats
from ._programs import Span
from ._record import Record
from ._runner import Runner, standing_still
from ._stopping import Examination, Watch

_FIRST_COUNTER = 2**30  # warm-up numbers its transitions from zero
_MOST_DRAWS = 20_000  # the most that a chain makes to reach `min_ess`, if `num_draws` is not given
# The size of the record on an accelerator, and of one that only serves to check what `keep` drops.
_RECORD_ENTRIES, _DROPPED_ENTRIES = 2**28, 2**25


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

    def saved_chunk(self, start: int) -> Chunk | None: ...

    def save_chunk(self, start: int, chunk: Chunk) -> None: ...


def empty_stats(num_chains: int, dtype: np.dtype) -> dict[str, np.ndarray]:
    return named_stats(np.empty((num_chains, 0, len(STATS)), dtype))


def _num_series(example: PyTree) -> int:
    return sum(math.prod(x.shape) * (1 + (x.dtype.kind == "c")) for x in jax.tree.leaves(example))


class Draws:
    """Room for `num_draws` draws, of which the first `length` are filled.

    With a `min_ess`, the `watch` raises `num_draws` for as long as more are needed.

    Attributes:
        example: The shapes of what is kept of a draw.
        whole: The shapes of a draw before `keep`.
        output: Snapshots of the user's functions, taken as the call begins.
    """

    def __init__(self, job: Job, runner: Runner, *, num_draws: Any, thin: Any, keep: Any) -> None:
        is_open = job.min_ess is not None and isinstance(num_draws, _Unspecified)
        num_draws, self.thin = checks.count("num_draws", num_draws), checks.count("thin", thin)
        position = job.coordinates.to_position(job.start)
        constrain, self.whole = _applied(job.problem.constrain, position)
        keep, self.example = _applied(keep if keep is None else as_pytree(keep, "keep"), self.whole)
        self.output, size = Output(constrain, keep), _num_series(self.example)
        if not size:
            raise ValueError("keep must return at least one value.")
        shapes, num_chains = jax.tree.leaves(self.example), runner.num_chains
        per_draw = sum(math.prod(x.shape) * x.dtype.itemsize for x in shapes)
        per_draw += len(STATS) * runner.dtype.itemsize
        if is_open:
            room = int(np.clip(checks.memory_limit() / (num_chains * per_draw), 1, _MOST_DRAWS))
            num_draws = min(hosts.gather(room, hosts.are_involved(job.mesh)))
        self.watch = None if job.min_ess is None else Watch(job.min_ess, num_chains, num_draws)
        checks.fits_in_memory(
            "The draws",
            num_chains * num_draws * per_draw,
            "Use keep= to store only a function of each draw, or fewer draws with thin=.",
        )
        if num_draws * self.thin >= 2**31:
            raise ValueError(f"num_draws × thin must be under 2³¹, not {num_draws * thin:,}.")

        self._runner, self.length = runner, 0
        self._copy: Future[None] | None = None
        self._examination: tuple[int, Examination] | None = None
        leaves = [np.empty((num_chains, 0, *x.shape), x.dtype) for x in shapes]
        self._arrays = Piece(leaves, empty_stats(num_chains, runner.dtype))
        self._make_room(self.watch.goal if self.watch else num_draws)
        self.emitter = Emitter(runner, prepare(self.output), size)
        if keep is not None or on_accelerator():
            entries = _RECORD_ENTRIES if keep is None else _DROPPED_ENTRIES
            self.emitter.record = Record(runner, _num_series(self.whole) + 1, num_draws, entries)
            self.emitter.record.expect(self.num_draws)

    @property
    def is_raw(self) -> bool:
        """Whether the draws are the positions, as they were sampled."""
        return self.output == (None, None)

    def replayed(self, kernel: Metropolis, points: Array) -> tuple[np.ndarray, Piece]:
        """The log density of chains at these points, and what would be kept of them."""
        chains, values = self._runner.chains_at(kernel, points)
        block, _ = self._runner.run(standing_still(kernel), chains, Span(0, 1))
        ((_, piece),) = self.emitter(kernel.frame, block, range(-1, 0))
        return values, jax.tree.map(lambda x: x[:, 0], self._runner.gathered(piece))

    def _make_room(self, num_draws: int) -> None:
        def longer(old: np.ndarray) -> np.ndarray:
            new = np.empty((len(old), num_draws, *old.shape[2:]), old.dtype)
            new[:, : self.length] = old
            return new

        self._wait()
        self.num_draws, self._arrays = num_draws, jax.tree.map(longer, self._arrays)

    def _wait(self) -> None:
        """Wait until all the draws so far have reached the host."""
        if self._copy is not None:
            self._copy.result()

    def _part(self, first: int) -> Piece:
        self._wait()
        return jax.tree.map(lambda x: x[:, first : self.length], self._arrays)

    def filled(self) -> tuple[PyTree, dict[str, np.ndarray]]:
        leaves, stats = self._part(0)
        draws = jax.tree.unflatten(jax.tree.structure(self.example), leaves)
        return draws, {name: stats[name] for name in STATS}

    def examine(self) -> Examination:
        """Diagnose the draws so far: in the record if it holds them all, and else on the host."""
        if self._examination is not None and self._examination[0] == self.length:
            return self._examination[1]
        record, has_keep = self.emitter.record, self.output.keep is not None
        if record is not None and len(record) == self.length and not has_keep:
            figures = record.diagnose()
            found = Examination(figures.of(np.s_[:-1]), figures.of(np.s_[-1:]))
        else:
            leaves, stats = self._part(0)
            found = Examination.on_host(leaves, stats["lp"])
        if record is not None and len(record) >= LEAST_DRAWS and has_keep:
            found = found._replace(
                dropped=record.diagnose().of(np.s_[:-1]), num_dropped=len(record)
            )
        self._examination = self.length, found
        return found

    def _look(self) -> None:
        """Let the `watch` look, if the room is full. On the host, it first tries a few series."""
        watch, is_on_host = self.watch, not on_accelerator()
        if watch is None or self.length < self.num_draws:
            return
        may_glance = is_on_host and 0 < len(watch.suspects) < _num_series(self.example)
        if not (may_glance and watch.glance(diagnose_draws(self._part(0).leaves, watch.suspects))):
            watch.look(self.examine())
        watch.goal = hosts.gather(watch.goal, hosts.are_involved(self._runner.mesh))[0]
        if watch.goal > self.num_draws:
            self._make_room(watch.goal)
        self._runner.progress.aim_for(watch.goal, watch.ess)

    def _store(self, pieces: Iterable[tuple[range, Piece]]) -> None:
        for draws, piece in pieces:
            place = np.s_[:, draws.start : draws.stop]
            parts = jax.tree.leaves(hosts.fetch(piece))
            for whole, part in zip(jax.tree.leaves(self._arrays), parts, strict=True):
                whole[place] = part[: len(whole), : len(draws)]
            self._runner.progress.update({x: y[place] for x, y in self._arrays.stats.items()})

    def _restore(self, chunk: Chunk) -> None:
        """Copy in a saved chunk. It may reach past the next look, and past the last draw wanted."""
        first = self.length
        self._runner.ledger.costs["sampling"] += chunk.seconds, chunk.gradients
        while (end := min(first + chunk.stats["lp"].shape[1], self.num_draws)) > self.length:
            rest = jax.tree.map(lambda x: x[:, self.length - first :], Piece(*chunk[:2]))
            self._store([(range(self.length, end), rest)])
            self.length = end
            self._look()

    def _draw(self, kernel: Metropolis, chains: Chain, end: int, copier: Executor | None) -> Chain:
        """Make a chunk of draws. With a `copier`, they go to the host while the next chunk runs."""
        count = self._runner.chunk_length(kernel, self.thin, end - self.length)
        span = Span(_FIRST_COUNTER + self.length * self.thin, count, self.thin)
        block, _ = self._runner.run(kernel, chains, span)
        self._wait()
        pieces = [*self.emitter(kernel.frame, block, range(self.length, self.length + count))]
        if copier is None:
            self._store(pieces)
        else:
            self._copy = copier.submit(self._store, pieces)
        self.length += count
        self._look()
        return block.chains

    def fill(self, kernel: Metropolis, points: Array, first: int, archive: Archive | None) -> None:
        """Fill the room. The chains set out from `points` for the draw with the index `first`."""
        runner, ledger, chains = self._runner, self._runner.ledger, None
        runner.progress.begin("sampling", self.num_draws)
        overlaps = on_accelerator() and not hosts.are_involved(runner.mesh)
        with ThreadPoolExecutor(1) as copier:
            while (start := self.length) < self.num_draws:
                if archive and (chunk := archive.saved_chunk(start)):
                    self._restore(chunk)
                    saved = Chain(chunk.points, chunk.logdensity, kernel.flow.forces(None))
                    chains = saved if start >= first else None
                    continue
                later = [x for x in (archive.paths if archive else ()) if x > start]
                chains = chains or runner.chains_at(kernel, points)[0]
                before = ledger.costs["sampling"].copy()
                with ledger.phase("sampling"):
                    end = min([self.num_draws, *later])
                    chains = self._draw(kernel, chains, end, copier if overlaps else None)
                if archive:
                    cost = (ledger.costs["sampling"] - before).tolist()
                    state = runner.gathered(chains[:2])
                    fields: Any = *self._part(start), *state, *cost, self.num_draws
                    archive.save_chunk(start, Chunk(*fields))


def _applied(function: Callable | None, example: PyTree) -> tuple[Any, PyTree]:
    """A snapshot of the function, if there is one, and the shapes of what it gives."""
    if function is None:
        return None, example
    function = snapshots(function, example)
    return function, jax.eval_shape(lambda x: function(x), example)
