"""The loop over chains and transitions. Counts and tuning are arguments, never shapes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as Spec

from .._support.arrays import Array, PyTree, Scalar, once, select, with_entry
from .._support.compiled import compiled
from .._support.noise import Noise, draw_noise
from .._support.varying import axes_of, vary
from ..kernels._metropolis import Chain, Info, Metropolis
from ..kernels._refinement import End, Search, new_search
from ._pilots import STATS, Pilot, measure
from ._stacking import Stacked

_IN_BOUNDS: Any = {
    "unique_indices": True,
    "mode": "promise_in_bounds",
    "wrap_negative_indices": False,
}


class Span(NamedTuple):
    """Which transitions to make."""

    counter: Scalar  # the number of the first transition, which selects its noise
    num_draws: Scalar
    thin: Scalar = 1
    most_legs: Scalar = 2**31 - 1  # a leg is a plain trajectory of each chain of one batch

    @property
    def length(self) -> Scalar:
        return self.num_draws * self.thin


class Buffers(NamedTuple):
    """Some draws, which fill the first rows of two buffers, and the chains after the last."""

    chains: Chain
    points: Any  # (draw, chain, d)
    stats: Any  # (draw, chain, `STATS`)
    cost: Any  # the gradients evaluated, also for chains that only waited for others
    legs_left: Any  # of `most_legs`. It is −1 if they ran out before the draws were made.


def _tally(metropolis: Metropolis, sums: Array, chain: Chain, info: Info, thin: Scalar) -> Array:
    """Add a transition to a draw's row of `STATS`.

    Over a thinned draw, the first statistic is averaged and the next three are summed. The others
    are those of the last transition.
    """
    acceptance = info.acceptance_rate / jnp.asarray(thin, sums.dtype)
    steps = info.num_integration_steps.astype(sums.dtype)
    new = jnp.stack([acceptance, info.is_divergent, info.gradient_cost, steps], -1)
    rest = jnp.stack([info.energy, metropolis.logdensity(chain), info.step_size], -1)
    return jnp.concatenate([sums[..., :4] + new, rest], -1)


def _kept_inside(varying: PyTree, metropolis: Metropolis, *others: Any) -> tuple[Any, ...]:
    """The arguments unchanged, but tied to `varying` so that work on them stays inside the loop.

    XLA would otherwise hoist that work out, and compile kernels of its own for it.
    """
    tuning = {name: getattr(metropolis, name) for name in ("num_steps", "max_refinements")}
    varying, tuning, *others = once((varying, tuning, *others))
    return varying, dataclasses.replace(metropolis, **tuning), *others


class _Progress(NamedTuple):
    """A chain in the midst of a transition."""

    chain: Chain
    number: Array  # the index of that transition in the span
    search: Search | None
    row: Array  # the current draw's `STATS`


def at_own_pace(
    metropolis: Metropolis,
    seeds: Array,
    chains: Chain,
    span: Span,
    capacity: int,
    *,
    source: Callable[..., Noise] = draw_noise,
    axis: str | None = None,
) -> Buffers:
    """Advance a batch of chains, a leg at a time.

    While one chain refines its step, the others go on to their next transitions. Under a `vmap`,
    pass its name as `axis`. The whole of that then stops together, and no buffers are copied.
    """
    (num_chains, size), dtype = chains.point.shape, chains.point.dtype
    refines = metropolis.max_refinements is not None
    in_step = not refines and axis is None

    def follow(metropolis: Metropolis, span: Span, seed: Array, old: _Progress) -> _Progress:
        chain, number, search, row = old
        noise = source(seed, span.counter + number.astype(jnp.uint32), size, dtype)
        if search is None:
            moved, info = metropolis.transition(noise, chain)
        else:
            start = metropolis.start(noise, chain)
            search = metropolis.extend(noise, select(search.is_done, new_search(start), search))
            moved, info = metropolis.decide(noise, start, search.proposal)
        sums = jnp.where(jax.lax.rem(number, span.thin) == 0, 0, row)
        new = moved, number + 1, _tally(metropolis, sums, moved, info, span.thin)
        moves_on: Any = in_step or (search is None or search.is_done) & (number < span.length)
        chain, number, row = select(moves_on, new, (chain, number, row))
        return _Progress(chain, number, search, row)

    def leg(carry: tuple[Stacked, Any, Any]) -> tuple[Stacked, Any, Any]:
        stacked, (points, stats), num_legs = carry
        num_legs, kernel, own = _kept_inside(num_legs, metropolis, span)
        # The seeds get their own barrier. Sharing one would make the counts vary by device under
        # `shard_map`.
        own_seeds, stacked = once((seeds, stacked))
        new = jax.vmap(functools.partial(follow, kernel, own))(own_seeds, stacked.tree)
        stacked = once(Stacked.of(new))
        rows = stacked.tree.chain.point, stacked.tree.row
        if in_step:
            buffers = with_entry((points, stats), rows, jax.lax.div(num_legs, own.thin))
        else:
            draws = jax.lax.div(jnp.maximum(stacked.tree.number - 1, 0), span.thin)
            latest = draws, jnp.arange(num_chains)
            buffers = (
                points.at[latest].set(rows[0], **_IN_BOUNDS),
                stats.at[latest].set(rows[1], **_IN_BOUNDS),
            )
        return stacked, buffers, num_legs + 1

    def waiting(chain: Chain, row: Array) -> _Progress:
        search = new_search(End(*chain, chain.point, chain.logdensity))
        search = search._replace(is_done=jnp.bool_(True))
        return _Progress(chain, jnp.int32(0), search if refines else None, row)

    def num_left(carry: tuple[Stacked, Any, Any]) -> Array:
        return span.length - (carry[2] if in_step else carry[0].tree.number.min())

    def goes_on(carry: tuple[Stacked, Any, Any]) -> Array:
        left = jnp.minimum(num_left(carry), span.most_legs - carry[2])
        return (left if axis is None else jax.lax.pmax(left, axis)) > 0

    buffers = tuple(jnp.zeros((capacity, num_chains, n), dtype) for n in (size, len(STATS)))
    first = Stacked.of(jax.vmap(waiting)(chains, buffers[1][0])), buffers
    stacked, buffers = vary(first, axes_of(chains))
    last = jax.lax.while_loop(goes_on, leg, (stacked, buffers, jnp.int32(0)))
    stacked, (points, stats), num_legs = last
    cost = num_legs * metropolis.cost()
    if metropolis.correction is not None:  # which reads a random number of rows
        cost = stats[..., STATS.index("gradient_cost")].max(1).sum()
    legs_left = jnp.where(num_left(last) > 0, -1, span.most_legs - num_legs)
    return Buffers(stacked.tree.chain, points, stats, num_chains * cost, legs_left)


def _in_batches(
    metropolis: Metropolis, seeds: Array, chains: Chain, span: Span, capacity: int, count: int
) -> Buffers:
    """Advance `count` batches of chains in turn. Each may use all the legs that are left.

    The cost and the legs left come with an axis of length 1, along which a mesh joins them.
    """

    def advance(legs_left: Any, batch: tuple[Array, Chain]) -> tuple[Any, Buffers]:
        block = at_own_pace(metropolis, *batch, span._replace(most_legs=legs_left), capacity)
        return block.legs_left, block

    def joined(x: Array, axis: int) -> Array:
        return jnp.moveaxis(x, 0, axis + 1).reshape(
            *x.shape[1 : axis + 1], -1, *x.shape[axis + 2 :]
        )

    if count == 1:
        block = at_own_pace(metropolis, seeds, chains, span, capacity)
        return block._replace(cost=jnp.atleast_1d(block.cost), legs_left=block.legs_left[None])
    # A batch takes every `count`th chain, so that it is spread over a mesh as the chains are.
    batches = jax.tree.map(
        lambda x: x.reshape(-1, count, *x.shape[1:]).swapaxes(0, 1), (seeds, chains)
    )
    legs_left: Any
    legs_left, blocks = jax.lax.scan(advance, span.most_legs, batches)
    chains = jax.tree.map(lambda x: joined(x, 0), blocks.chains)
    buffers = joined(blocks.points, 1), joined(blocks.stats, 1)
    return Buffers(chains, *buffers, blocks.cost.sum(keepdims=True), legs_left[None])


def is_by_chains(mesh: Mesh | None) -> bool:
    return mesh is not None and mesh.shape.get("chains") == mesh.size


@compiled
def advance(
    metropolis: Metropolis,
    seeds: Array,
    chains: Chain,
    span: Span,
    depth: Array | None = None,
    *,
    capacity: int,
    num_batches: int = 1,
    mesh: Mesh | None = None,
) -> tuple[Buffers, Pilot | None]:
    """Advance all chains. If a `depth` is given, also measure their draws as `measure` does."""
    run = functools.partial(_in_batches, capacity=capacity, count=num_batches)
    if is_by_chains(mesh):  # shard by hand, or the devices would wait for each other at each leg
        whole, first, second = Spec(), Spec("chains"), Spec(None, "chains")
        inputs = whole, first, first, whole
        outputs = Buffers(cast(Any, first), second, second, first, first)
        run = jax.shard_map(run, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)
    block = run(metropolis, seeds, chains, span)
    if depth is None:
        return block, None
    return block, measure(metropolis, block.points, block.stats, span.num_draws, depth)
