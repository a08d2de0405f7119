"""The compiled programs of warm-up and sampling. Counts and tuning are arguments, never shapes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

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
from ._stacking import Stacked

STATS = ("acceptance_rate", "diverging", "gradient_cost", "n_steps", "energy", "lp", "step_size")
_IN_BOUNDS: Any = {
    "unique_indices": True,
    "mode": "promise_in_bounds",
    "wrap_negative_indices": False,
}


class Span(NamedTuple):
    """Which transitions to make."""

    counter: Scalar  # the number of the first transition, which selects its noise
    num_draws: Scalar
    thin: Scalar
    # The limit on legs, for chains that refine. A chain that needs more ends with a NaN log
    # density.
    most_legs: Scalar = 2**31 - 1

    @property
    def length(self) -> Scalar:
        return self.num_draws * self.thin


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


def is_by_chains(mesh: Mesh) -> bool:
    return mesh.shape.get("chains") == mesh.size


@compiled
def advance(
    metropolis: Metropolis,
    seeds: Array,
    chains: Chain,
    span: Span,
    *,
    capacity: int,
    mesh: Mesh | None = None,
) -> tuple[Chain, Array, Array]:
    """Advance all chains. Points and `STATS` fill the first `num_draws` rows of two buffers."""
    if metropolis.max_refinements is None:
        return in_step(metropolis, seeds, chains, span, capacity)
    run = functools.partial(at_own_pace, capacity=capacity)
    if mesh and is_by_chains(mesh):  # shard by hand, or the devices would sync at each leg
        whole, first, second = Spec(), Spec("chains"), Spec(None, "chains")
        inputs, outputs = (whole, first, first, whole), (first, second, second)
        run = jax.shard_map(run, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)
    return run(metropolis, seeds, chains, span)


def _buffers(chains: Chain, capacity: int) -> tuple[Array, Array]:
    (num_chains, size), dtype = chains.point.shape, chains.point.dtype
    points, stats = (jnp.zeros((capacity, num_chains, n), dtype) for n in (size, len(STATS)))
    return vary((points, stats), axes_of(chains))


def _noise(seed: Array, span: Span, index: Array, chain: Chain, source: Callable) -> Noise:
    counter = span.counter + index.astype(jnp.uint32)
    return source(seed, counter, len(chain.point), chain.point.dtype)


def _kept_inside(varying: PyTree, metropolis: Metropolis, *others: Any) -> tuple[Any, ...]:
    """The arguments unchanged, but tied to `varying` so that work on them stays inside the loop.

    XLA would otherwise hoist that work out, and compile kernels of its own for it.
    """
    tuning = {name: getattr(metropolis, name) for name in ("num_steps", "max_refinements")}
    varying, tuning, *others = once((varying, tuning, *others))
    return varying, dataclasses.replace(metropolis, **tuning), *others


def in_step(
    metropolis: Metropolis,
    seeds: Array,
    chains: Chain,
    span: Span,
    capacity: int,
    *,
    source: Callable[..., Noise] = draw_noise,
) -> tuple[Chain, Array, Array]:
    def step(metropolis: Metropolis, span: Span, index: Array, seed: Array, chain: Chain) -> tuple:
        return metropolis.transition(_noise(seed, span, index, chain, source), chain)

    def transition(index: Array, carry: tuple[Chain, Array, Array, Array]) -> tuple:
        chains, points, stats, row = carry
        index, kernel, own = _kept_inside(index, metropolis, span)
        # The seeds get their own barrier. Sharing one would make the counts vary by device under
        # `shard_map`.
        own_seeds, _ = once((seeds, index))
        chains, info = jax.vmap(functools.partial(step, kernel, own, index))(own_seeds, chains)
        sums = jnp.where(jax.lax.rem(index, own.thin) == 0, 0, row)
        row, draw = _tally(kernel, sums, chains, info, own.thin), jax.lax.div(index, own.thin)
        return chains, *with_entry((points, stats), (chains.point, row), draw), row

    points, stats = _buffers(chains, capacity)
    start = (chains, points, stats, stats[0])
    return jax.lax.fori_loop(jnp.int32(0), span.length, transition, start)[:3]


class _Walker(NamedTuple):
    """A chain in the midst of a transition."""

    chain: Chain
    number: Array  # the index of that transition in the span
    search: Search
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
) -> tuple[Chain, Array, Array]:
    """Advance chains that refine, each at its own pace, with the results of `advance`.

    While one chain refines its step, the others go on to their next transitions. Under a `vmap`,
    pass its name as `axis`. The whole batch then stops together, and no buffers are copied.
    """

    def walk(metropolis: Metropolis, span: Span, seed: Array, walker: _Walker) -> _Walker:
        chain, number, search, row = walker
        noise = _noise(seed, span, number, chain, source)
        start = metropolis.start(noise, chain)
        search = metropolis.extend(noise, select(search.is_done, new_search(start), search))
        moved, info = metropolis.decide(noise, start, search.proposal)
        sums = jnp.where(jax.lax.rem(number, span.thin) == 0, 0, row)
        after = moved, number + 1, _tally(metropolis, sums, moved, info, span.thin)
        moves_on = search.is_done & (number < span.length)
        chain, number, row = select(moves_on, after, (chain, number, row))
        return _Walker(chain, number, search, row)

    def leg(carry: tuple[Stacked, Any, Any, Any]) -> tuple[Stacked, Any, Any, Any]:
        stacked, points, stats, num_legs = carry
        stacked, kernel, own, own_seeds = _kept_inside(stacked, metropolis, span, seeds)
        walkers = jax.vmap(functools.partial(walk, kernel, own))(own_seeds, stacked.tree)
        stacked = once(Stacked.of(walkers))
        walkers = stacked.tree
        latest = jax.lax.div(jnp.maximum(walkers.number - 1, 0), span.thin), jnp.arange(len(seeds))
        points = points.at[latest].set(walkers.chain.point, **_IN_BOUNDS)
        return stacked, points, stats.at[latest].set(walkers.row, **_IN_BOUNDS), num_legs + 1

    def waiting(chain: Chain, row: Array) -> _Walker:
        search = new_search(End(*chain, chain.point, chain.logdensity))
        return _Walker(chain, jnp.int32(0), search._replace(is_done=jnp.bool_(True)), row)

    def goes_on(carry: tuple[Stacked, Any, Any, Any]) -> Array:
        left = jnp.minimum(span.length - carry[0].tree.number.min(), span.most_legs - carry[3])
        return (left if axis is None else jax.lax.pmax(left, axis)) > 0

    points, stats = _buffers(chains, capacity)
    first = Stacked.of(jax.vmap(waiting)(chains, stats[0])), points, stats, jnp.int32(0)
    stacked, points, stats, _ = jax.lax.while_loop(goes_on, leg, first)
    chains, number, *_ = stacked.tree
    logdensity = jnp.where(number < span.length, jnp.nan, chains.logdensity)
    return chains._replace(logdensity=logdensity), points, stats
