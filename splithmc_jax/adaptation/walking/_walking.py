"""Walk for a job, a round at a time, and refit the Gaussian to the evidence."""

import functools
import math
from collections.abc import Sequence

import jax
import numpy as np

from ... import _rules as rules
from ..._support import hosts
from ..._support.arrays import Array, Scalar, cast, joined
from ..._support.compiled import compiled
from ..._support.functions import Target
from ..._support.noise import quick_normals
from ...execution._devices import place
from ...execution._job import Job, Stream
from ...execution._runner import Runner
from ...maps._bijections import Bijection, Sample, pulled_back
from ...maps._gaussian import match_moments, refit
from ...maps._map import Map, as_compiled
from ...maps._rules import LEARNING
from .._state import Trail, WarmupState
from ..stages._walk import (
    Evidence,
    Walkers,
    evaluator,
    find_lost,
    heat,
    is_stale,
    stand_ins,
    walk,
    walkers_at,
)
from ._watching import with_bounds_checked, with_moves_noted


@compiled
def _walk(
    density: Target,
    bijection: Bijection,
    walkers: Walkers,
    seed: Array,
    heat: Scalar,
    *,
    length: int,
    batch_size: int | None,
    num_kept: int,
) -> tuple[Walkers, Evidence]:
    dtype = walkers.vectors.dtype
    noise = heat * quick_normals(seed, 0, (length, *walkers.vectors.shape), dtype)
    walkers, evidence = walk(evaluator(density, batch_size), bijection, walkers, noise, dtype)
    return walkers, Evidence(*(x[:, :num_kept] for x in evidence))


def scaled(length: float, count: int) -> int:
    """Scale a length that is meant for 16 walkers or chains to `count` of them, by √(16/count)."""
    return math.ceil(length * math.sqrt(16 / count))


def draws_of(rounds: Sequence[Evidence], most: int) -> Sample:
    """About `most` draws or fewer from these rounds, at evenly spaced steps, ordered by walker."""
    tables = joined([Sample(x.vectors, x.gradients) for x in rounds])
    length, count, size = tables.vectors.shape
    stride = math.ceil(length * count / most)
    kept = (x[::-stride, :most].swapaxes(0, 1).reshape(-1, size) for x in tables)
    return Sample(*(np.asarray(x, float) for x in kept))


class Walking:
    """Moves a job's walkers. Evidence is kept from the later half of their walk, up to a bound."""

    def __init__(self, job: Job, runner: Runner, *, refits: bool) -> None:
        self._refits = refits
        self.job, self.runner, self.size = job, runner, len(job.start)
        self.evaluate = functools.partial(runner.gradients, job.density)
        shards = job.mesh.shape.get("chains", 1) if job.mesh else 1
        self.count = shards * math.ceil(max(runner.num_chains, rules.LEAST_WALKERS) / shards)
        self.round = min(scaled(rules.ROUND, self.count), rules.ROUND)  # in steps
        fitting = max(rules.MOST_ENTRIES // self.size, rules.ROUND * LEARNING.batch)
        self.most_rows = min(fitting, rules.MOST_ROWS)  # of evidence

    def set_out(self, vectors: Array) -> Trail:
        """Start the walkers at these vectors, which are repeated if there are more walkers."""
        walkers = walkers_at(self.evaluate, vectors)
        return Trail(Walkers(*(x[np.arange(self.count) % len(x)] for x in walkers)))

    def _move(self, map: Map, trail: Trail, heat: float) -> tuple[Walkers, Evidence]:
        """Walk for one round, and return the walkers and their evidence.

        On a CPU a few walkers move in NumPy, which takes less time than compiling their program.
        """
        job, walkers, dtype = self.job, trail.walkers, self.runner.dtype
        rng = job.rng(Stream.WALK, trail.num_rounds)
        is_few = self.count * self.size <= rules.NUMPY_ENTRIES and not map.learnt.maps
        if is_few and job.mesh is None and jax.default_backend() == "cpu":
            noise = heat * rng.standard_normal((self.round, *walkers.vectors.shape))
            return walk(self.evaluate, map.bijection, walkers, noise, dtype)
        self.runner.spend(self.round * self.count)
        bijection = place(as_compiled(map.bijection, dtype), job.mesh)
        walkers = place(cast(walkers, dtype), job.mesh, "chains")
        num_kept = min(self.count, self.most_rows // (self.round * rules.ROUND))
        shapes = {"length": self.round, "num_kept": num_kept, "batch_size": job.settings.batch_size}
        seed = rng.integers(2**32, size=2, dtype=np.uint32)
        return hosts.fetch(_walk(job.density, bijection, walkers, seed, dtype.type(heat), **shapes))

    def advance(self, state: WarmupState, *, is_hot: bool = False) -> WarmupState:
        """Walk for one round, replace lost walkers, and drop stale evidence.

        If the user gave the starts, a lost walker gets `PATIENCE` steps before it is replaced.

        Hot walkers range further than chains would, and so bring evidence from the tails.
        """
        trail = state.trail
        walkers, evidence = self._move(state.map, trail, heat(self.size) if is_hot else 1.0)
        self.runner.progress.tick(self.round)
        if (is_lost := find_lost(walkers)).any():
            sources, width = stand_ins(is_lost), evidence.logdensity.shape[1]
            evidence = Evidence(*(x[:, stand_ins(is_lost[:width])] for x in evidence))
            if self.job.starts is None:
                walkers = Walkers(*(x[sources] for x in walkers))
            elif trail.num_rounds * self.round >= rules.PATIENCE:
                state = with_moves_noted(self.job, self.evaluate, state, walkers, sources)
                walkers = Walkers(*(x[sources] for x in walkers))
        rounds, count = (*trail.rounds, evidence), trail.num_rounds + 1
        rounds = rounds[-min(math.ceil(count / 2), self.most_rows // evidence.logdensity.size) :]
        arrival, latest = trail.arrival, evidence.logdensity.mean(0)
        while len(rounds) > 1 and is_stale(rounds[0].logdensity.mean(0), latest, self.size):
            rounds, arrival = rounds[1:], count - len(rounds) + 1
        return state._replace(trail=Trail(walkers, rounds, count, arrival))

    def refit(self, state: WarmupState) -> WarmupState:
        """Refit the Gaussian behind the layers to the evidence, unless `refits` is false."""
        trail, (old, layers, _) = state.trail, state.map
        if not self._refits:
            return state
        draws = pulled_back(layers, draws_of(trail.rounds, max(rules.REFIT_ROWS, 8 * self.size)))
        if not np.abs(draws.gradients).max() < rules.UNBOUNDED**8:
            return state
        new = refit(old, draws)
        has_wall = any(x.is_blocked.any() for x in trail.rounds)
        if has_wall:  # a wall counts only if the fitted mean lies beyond it
            values, _ = self.evaluate(layers.forward(new.shift[None])[0])
            has_wall = not np.isfinite(values[0])
        new = match_moments(old, draws.vectors) if has_wall else new
        state = state._replace(map=state.map._replace(gaussian=new), has_wall=has_wall)
        return with_bounds_checked(self.job, self.evaluate, state)
