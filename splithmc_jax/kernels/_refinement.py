"""Refinement: follow one trajectory with ever smaller steps, until its energy error is small.

The level at which the search stops depends on where it starts. So the search is made again from
the end, backwards, and the move is valid only if it stops at the same level there.

The search goes in legs, each with as many steps as a plain trajectory. A trajectory at level k has
3ᵏ legs. All legs cost the same, so chains that run together need not wait for each other.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._support.arrays import Array, PyTree, Scalar, once, ravel, select, total

MAX_REFINEMENTS = 8  # the last level then takes 6,561 times the steps of the first
FINER = 3  # each level takes this many times the steps of the one before
_TOLERANCE = 3.0  # the search stops at an energy error smaller than this in size
_SAME_END = 0.1  # two ends coincide if they are within this share of the distance travelled


class End(NamedTuple):
    """One end of a trajectory."""

    point: PyTree
    logdensity: Array
    forces: PyTree
    momentum: PyTree
    kinetic: Array  # NaN if the trajectory has overflowed

    def error(self, start: "End") -> Array:
        """The rise in energy from the start."""
        return (start.logdensity - self.logdensity) + (self.kinetic - start.kinetic)

    def reversed(self) -> "End":
        return self._replace(momentum=jax.tree.map(jnp.negative, self.momentum))


class Proposal(NamedTuple):
    end: End
    parts: Any = 1  # the number of parts into which each step was divided: 3ᵏ at level k
    is_reversible: Any = True
    num_legs: Any = 1  # legs followed, over all levels and both directions


class Search(NamedTuple):
    proposal: Proposal  # until a level is chosen, its `end` holds the transition's start
    head: End  # the point that the current trajectory has reached
    parts: Array
    num_legs: Array  # legs of the current trajectory so far
    is_back: Array
    beyond: Array  # where the last level ended, if that was outside the support; else NaN
    is_done: Array


def new_search(start: End) -> Search:
    zero, no, nowhere = jnp.int32(0), jnp.bool_(False), jnp.full_like(ravel(start.point), jnp.nan)
    return Search(Proposal(start, zero + 1, ~no, zero), start, zero + 1, zero, no, nowhere, no)


def _will_do(start: End, end: End, beyond: Array) -> tuple[Array, Array]:
    """Whether to stop at this level, and the new `beyond`.

    Two levels that end at one place outside the support have met a wall, which no step can pass.
    """
    error, point = end.error(start), ravel(end.point)
    outside = jnp.where(jnp.isfinite(end.logdensity), jnp.nan, point)
    is_wall = total((outside - beyond) ** 2 - (_SAME_END * (point - ravel(start.point))) ** 2) < 0
    return (jnp.abs(error) < _TOLERANCE) | is_wall, outside


def _settled(*flags: Array) -> list[Any]:
    """`flags` unchanged, but packed into one integer so that XLA computes them once, together."""
    bits = once(sum(flag.astype(jnp.int32) << place for place, flag in enumerate(flags)))
    return [bits & (1 << place) != 0 for place in range(len(flags))]


def extend(follow: Callable[[End, Array], End], search: Search, max_refinements: Scalar) -> Search:
    """Advance the search by one leg.

    `follow(head, parts)` integrates that leg, with steps that are `parts` times shorter.
    """
    proposal, parts, is_back = search.proposal, search.parts, search.is_back
    head = follow(search.head, parts)
    proposal = proposal._replace(num_legs=proposal.num_legs + 1)
    under_way = search._replace(proposal=proposal, head=head, num_legs=search.num_legs + 1)

    origin = select(is_back, proposal.end.reversed(), proposal.end)
    will_do, beyond = _will_do(origin, head, search.beyond)
    is_lost = ~jnp.isfinite(head.error(origin))  # sure to be rejected, so no need to go back
    is_chosen = ~is_back & (will_do | (parts >= FINER**max_refinements))
    has_ended = (under_way.num_legs == parts) | jnp.isnan(head.kinetic)
    will_do, is_lost, is_chosen, has_ended = _settled(will_do, is_lost, is_chosen, has_ended)
    proposal = proposal._replace(is_reversible=~(is_back & will_do))
    is_done = is_back & (will_do | (FINER * parts == proposal.parts))
    finer = Search(proposal, origin, FINER * parts, 0 * parts, is_back, beyond, is_done)

    back = new_search(head.reversed())._replace(
        proposal=proposal._replace(end=head, parts=parts),
        is_back=jnp.bool_(True),
        is_done=(parts == 1) | is_lost,
    )
    return select(has_ended, select(is_chosen, back, finer), under_way)
