"""The evidence of the walkers' latest rounds, in a ring of fixed size."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ..._support.arrays import Array, namespace, with_entry
from ...maps._bijections import Sample
from .._rules import WALK
from ._walkers import Steps


class Evidence(NamedTuple):
    """Only calm rounds count: those of the walk's later half since the walkers last travelled."""

    vectors: Any  # (round, step, walker, d), for as many walkers as fit
    gradients: Any
    misfits: Any  # (round, step, walker): |u + force|²
    pulls: Any  # (round, d): the mean of u + force
    blocked: Any  # (round,): the share of steps
    levels: Any  # (round, walker): the mean log density of each, also of those that do not fit
    num_rounds: Any  # since the walkers set out
    arrival: Any  # the first round that is not stale

    @classmethod
    def empty(cls, like: Array, num_steps: int, most_rows: int) -> "Evidence":
        """Room for about `most_rows` rows from walkers `like` these, in rounds of `num_steps`."""
        count, size = like.shape
        zeros = functools.partial(namespace(like).zeros, dtype=like.dtype)
        num_kept = int(np.clip(most_rows // (num_steps * 2 * WALK.calm_rounds), 1, count))
        shape = max(most_rows // (num_steps * num_kept), WALK.calm_rounds), num_steps, num_kept
        rows = zeros((*shape, size)), zeros((*shape, size)), zeros(shape)
        summaries = zeros((shape[0], size)), zeros(shape[0]), zeros((shape[0], count))
        return cls(*rows, *summaries, np.int32(0), np.int32(0))

    @property
    def num_calm(self) -> Any:
        xp = namespace(self)
        return xp.minimum(self.num_rounds - self.arrival, (self.num_rounds + 1) // 2)

    @property
    def _ages(self) -> Array:
        """For each place in the ring, how many rounds have come since its own."""
        capacity = len(self.levels)
        return (self.num_rounds - 1 - np.arange(capacity, dtype=np.int32)) % capacity

    def mean(self, values: Array, most: Any) -> Any:
        """The mean of one of the ring's arrays over at most `most` of its latest calm rounds."""
        xp = namespace(self)
        counts = self._ages < xp.minimum(self.num_calm, most)
        return xp.where(counts, values.T, 0).sum(-1).T / counts.sum(dtype=values.dtype)

    def added(self, steps: Steps) -> "Evidence":
        """The evidence with a further round, and without any that this shows to be stale."""
        xp, num_kept = namespace(self, steps), self.misfits.shape[2]
        rows = (x[:, :num_kept] for x in (*steps[:2], (steps.remainders**2).sum(-1)))
        blocked, levels = steps.is_blocked.mean(dtype=self.blocked.dtype), steps.logdensity.mean(0)
        summaries = steps.remainders.mean((0, 1)), blocked, levels
        ring = with_entry(self[:-2], (*rows, *summaries), self.num_rounds % len(self.levels))
        fields = *ring, self.num_rounds + 1, self.arrival
        new = Evidence(*fields)

        is_calm = new._ages < new.num_calm
        is_stale = is_calm & has_travelled(new.levels, levels, self.vectors.shape[-1])
        oldest = xp.where(is_calm & ~is_stale, new._ages, 0).max()
        drops = (is_stale & (new._ages > oldest)).any()
        return new._replace(arrival=xp.where(drops, self.num_rounds - oldest, self.arrival))

    def sample(self, most_rows: int, most_rounds: Any = 2**30) -> tuple[Sample, Any]:
        """Up to `most_rows` draws at evenly spaced steps, by walker, and how many are distinct.

        In JAX the shapes are fixed, so draws are repeated if there are too few.
        """
        xp, (capacity, num_steps, count, size) = namespace(self), self.vectors.shape
        count, length = min(count, most_rows), min(max(most_rows // count, 1), capacity * num_steps)
        span = num_steps * xp.minimum(xp.minimum(self.num_calm, most_rounds), capacity)
        length = min(length, span) if xp is np else length
        ages = np.arange(length, dtype=np.int32) * span // length
        times = (self.num_rounds * num_steps - 1 - ages) % (capacity * num_steps)
        tables = (x[times // num_steps, times % num_steps, :count] for x in self[:2])
        draws = Sample(*(x.swapaxes(0, 1).reshape(-1, size) for x in tables))
        return draws, count * xp.minimum(length, span)


def has_travelled(earlier: Array, latest: Array, size: int) -> Array:
    """Whether the walkers' log densities have moved since each row of `earlier`, beyond chance.

    With many walkers this sees even a slow way out of a funnel's neck.
    """
    xp, gains = namespace(earlier, latest), latest[None] - earlier
    gain = xp.median(gains, axis=1)
    chance = 1 + math.sqrt(size) / 2 + 1.5 * xp.median(abs(gains - gain[:, None]), axis=1)
    return abs(gain) > chance * min(math.sqrt(16 / len(latest)), 1)
