"""The rows' remainders enter an accept step through a Poisson process, which reads few of them.

This is the rule of Prado, Nemeth and Sherlock (2024). Over a move, let row i's remainder change by
Δᵢ, with |Δᵢ| ≤ λᵢ for a bound that is the same in both directions. The row is then taken a
Poisson(λᵢ − max(Δᵢ, 0)) number of times, and the reverse move would have taken it at the rate
λᵢ + min(Δᵢ, 0). The ratio of those two Poisson probabilities holds a factor e^−Δᵢ, which cancels
the row's e^Δᵢ in the ratio of densities. What is left involves only the rows that were taken.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._support.arrays import STATIC, Array, matmul, once, pytree
from ..._support.noise import Noise, more_bits, uniform
from .._rows import Rows, sum_rows
from ._remainders import growth
from ._taylor import Remainders

TICKETS_PER_ROW = 2  # room for all tickets, given that one ticket is worth about the mean bound
_MARGIN = 1.01  # on each bound, for rounding error
_FULL_PASS = 0.25  # the share of the rows beyond which picking them out costs more than a pass
_BLOCK_SIZE = 2048  # rows in that pass


class Tickets(NamedTuple):
    """Each row's bound, rounded up to whole tickets, so that an integer picks among the rows.

    A float32 uniform has too few values to pick among millions of rows.
    """

    held: Array  # (rows,)
    holders: Array  # the row of each ticket, and then padding
    total: Array
    worth: Array  # the bound that one ticket stands for

    @classmethod
    def deal(cls, bounds: Array, is_thinned: Array) -> "Tickets":
        """Deal tickets to the thinned rows, in proportion to their bounds.

        Each gets at least one, since a bound of zero may only have underflowed. If any bound is not
        finite then nor is `worth`, and every move takes a full pass.
        """
        bounds = jnp.where(is_thinned, bounds, 0)
        worth = jnp.maximum(_MARGIN**2 * bounds.mean(), jnp.finfo(bounds.dtype).tiny ** 0.5)
        wanted = jnp.where(jnp.isfinite(worth), jnp.ceil(_MARGIN * bounds / worth), 0)
        held = jnp.maximum(wanted.astype(np.int32), is_thinned.astype(np.int32))
        ends = jnp.cumsum(held, dtype=np.int32)
        marks = jnp.zeros(TICKETS_PER_ROW * len(bounds), np.int32)
        marks = marks.at[ends[:-1]].add(1, mode="drop", indices_are_sorted=True)
        worth = jnp.where(ends[-1] <= len(marks), worth, jnp.inf)  # too many tickets: full passes
        return cls(held, jnp.cumsum(marks, dtype=np.int32), ends[-1], worth)

    def evenly(self, rows: Rows, count: int) -> Rows:
        """Pick `count` rows evenly by ticket, weighted so their remainders estimate the total."""
        golden = np.arange(count) * (5**0.5 - 1) / 2 % 1  # irregular, for periodic data
        places = ((np.arange(count) + golden) / count).astype(rows.weights.dtype)
        chosen = self.holders[(places * self.total).astype(np.int32)]
        rows, held = rows.take(chosen), self.held[chosen]
        shares = jnp.where(held > 0, self.total / jnp.maximum(held, 1), 0) / count
        return rows._replace(weights=rows.weights * shares.astype(rows.weights.dtype))


@jax.custom_batching.custom_vmap
def _for_any_chain(flag: Array) -> Array:
    """`flag`, or under `vmap` whether any chain's is set, so that a `cond` can still skip work."""
    return flag


@_for_any_chain.def_vmap
def _(size: int, is_batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _for_any_chain(flags.any()), False


@pytree
class Thinning:
    """The `correction` of a Metropolis step, for the remainders of all rows that hold tickets."""

    remainders: Remainders
    rows: Rows
    tickets: Tickets  # on a mesh each shard has its own, and thins its own rows
    reach: Array  # the largest reach among the rows that hold tickets
    block_size: int = dataclasses.field(metadata=STATIC)  # rows picked at a time

    def __call__(self, noise: Noise, start: Array, end: Array) -> tuple[Array, Array]:
        num_rows = self.rows.weights.size
        shifts = jnp.stack([self.remainders.shift(point) for point in (start, end)])
        radii = jnp.linalg.norm(jnp.stack([start, end]), axis=1)
        is_move = (start != end).any() & jnp.isfinite(radii[1])
        scale = jnp.where(is_move, growth(radii, self.reach).sum(), 0)
        # This test is symmetric in the two ends, so the reverse move makes the same choice.
        is_far = ~(scale * jnp.sum(self.tickets.total * self.tickets.worth) < _FULL_PASS * num_rows)

        def thin(rows: Rows, tickets: Tickets, stream: Array) -> tuple[Array, Array]:
            return self._thin(rows, tickets, noise, stream, shifts, jnp.where(is_far, 0, scale))

        if self.rows.is_sharded:
            streams = jnp.arange(len(self.rows.weights))
            gain, num_read = (x.sum() for x in jax.vmap(thin)(self.rows, self.tickets, streams))
        else:
            gain, num_read = thin(self.rows, self.tickets, jnp.array(0))
        whole = jax.lax.cond(_for_any_chain(is_far), self._full_pass, lambda x: 0 * x.sum(), shifts)
        share = jnp.where(is_far, 1, num_read.astype(gain.dtype) / num_rows)
        return jnp.where(is_far, whole, gain), share

    def _full_pass(self, shifts: Array) -> Array:
        def total(rows: Rows) -> Array:
            return jnp.where(rows.extra > 0, self.remainders.changes(rows, shifts), 0).sum()

        return sum_rows(total, self.rows._replace(extra=self.tickets.held), _BLOCK_SIZE)

    def _thin(
        self, rows: Rows, tickets: Tickets, noise: Noise, stream: Array, shifts: Array, scale: Array
    ) -> tuple[Array, Array]:
        """One shard's term of the log acceptance ratio, and the number of rows that it read.

        Tickets arrive at exponential gaps until the time is up, so the Poisson count is never cut
        short.
        """
        size, dtype = self.block_size, shifts.dtype
        # Each ticket gets an equal share of the 2³² random words. The few left over pick no row.
        words_each = np.uint32(2**32 - 1) // jnp.maximum(tickets.total, 1).astype(np.uint32)
        duration = scale * tickets.worth * (2.0**32 / words_each.astype(dtype))
        duration = jnp.where((tickets.total > 0) & (scale > 0), duration, 0)
        running_sum = np.tril(np.ones((size, size), dtype))

        def visit(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            time_left, gain, num_read = state
            index = 3 * num_read + jnp.arange(3 * size, dtype=np.uint32).reshape(3, size)
            high, low = once(more_bits(noise, stream, index))
            gaps, chances = uniform(high[:2], low[:2], dtype)
            times, ticket = matmul(running_sum, -jnp.log(gaps)), high[2] // words_each
            is_drawn = (times < time_left) & (ticket < tickets.total.astype(np.uint32))
            chosen = tickets.holders[jnp.where(is_drawn, ticket, 0)]
            bounds = tickets.held[chosen].astype(dtype) * tickets.worth * scale
            shares = self.remainders.changes(rows.take(chosen), shifts) / bounds
            terms = jnp.where(shares < 0, 1, -1) * jnp.log1p(-jnp.abs(shares))
            gain += jnp.where(is_drawn & ~(chances < shares), terms, 0).sum()
            return time_left - times[-1], gain, num_read + size

        first: Any = (duration, jnp.zeros((), dtype), np.uint32(0))
        return jax.lax.while_loop(lambda state: state[0] > 0, visit, first)[1:]
