"""The compiled programs for a batch of sets, and the choice of how a batch is laid out."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as Spec

from .._support.arrays import Array, PyTree
from .._support.compiled import compiled
from .._support.noise import draw_quick_noise
from ..adaptation.pure import _stages
from ..adaptation.pure._stages import ROUND, Aims, Standing
from ..execution._programs import STATS, Span, at_own_pace
from ..targets._tracing import Traced
from ._cohorts import Cohort, Functions
from ._lanes import AXIS, in_lanes

_LEVELS = 3  # of refinement
_LANES = 16  # sets at a time on a CPU: with more, their arrays leave its cache
_WIDEST_IN_LANES = 2**14  # entries; a set with larger arrays fills the vector instructions itself
_ENTRIES, _MOST_SETS = 2**27, 4096  # in a batch on an accelerator
_PROBE_DISTANCES = (0.0, 0.3, 1.0)


class Batching(NamedTuple):
    size: int  # sets in one call
    has_lanes: bool
    mesh: Mesh | None  # with one axis

    @classmethod
    def of(cls, cohort: Cohort, batch_size: int | None, num_draws: int, mesh: Any) -> "Batching":
        """`num_draws` counts all the chains of a set."""
        size, num_devices = cohort.vector.size, mesh.size if mesh else 1
        widest = max(cohort.widest, min(size, _stages.MAX_DENSE) * size)
        has_lanes = jax.default_backend() == "cpu" and widest <= _WIDEST_IN_LANES
        if batch_size is not None:
            each = -(-batch_size // num_devices)
        elif jax.default_backend() == "cpu":
            each = _LANES if has_lanes else 1
        else:
            fitting = _ENTRIES // (100 * widest + num_draws * (size + len(STATS)))
            each = int(np.clip(min(fitting, -(-len(cohort.indexes) // num_devices)), 1, _MOST_SETS))
        return cls(each * num_devices, has_lanes, mesh)


@compiled
def over_sets(
    functions: Functions, batch: tuple, *, task: Callable, batching: Batching, **static: Any
) -> PyTree:
    """`task(functions, *row)` for each row of the batch."""

    def one(functions: Functions, row: tuple) -> PyTree:
        return task(functions, *row, **static)

    run: Callable = functools.partial(in_lanes, one)
    if not batching.has_lanes:
        run = jax.vmap(one, (None, 0), axis_name=AXIS)
    if mesh := batching.mesh:
        sets = Spec(mesh.axis_names)
        run = jax.shard_map(
            run, mesh=mesh, in_specs=(Spec(), sets), out_specs=sets, check_vma=False
        )
    return run(functions, batch)


def _of_set(function: Traced, data: list[Array]) -> Traced:
    return function.given(data).prepared()


def _guess(functions: Functions, data: list[Array]) -> tuple[Array, Any]:
    vector = functions.guess.program.jaxpr.invars[-1].aval
    return functions.guess(data, jnp.zeros(vector.shape, vector.dtype))


def begin(functions: Functions, data: list[Array], seeds: Array) -> Standing:
    return _stages.begin(_of_set(functions.logdensity, data), *_guess(functions, data), seeds)


def explore(
    functions: Functions,
    data: list[Array],
    seeds: Array,
    standing: Standing,
    aims: Aims,
    most: Array,
) -> Standing:
    return _stages.explore(_of_set(functions.logdensity, data), seeds, standing, aims, most, ROUND)


def draw(
    functions: Functions,
    data: list[Array],
    seeds: Array,
    standing: Standing,
    aims: Aims,
    count: Array,
    thin: Array,
    *,
    capacity: int,
) -> tuple[Standing, list[Array], Array]:
    """The leaves of the output, and the `STATS`. Each has the leading axes (chain, draw)."""
    kernel = _stages.kernel_of(_of_set(functions.logdensity, data), standing, aims)
    kernel = dataclasses.replace(kernel, max_refinements=_LEVELS)
    chains, span = _stages.chains_at(kernel, standing.points), Span(standing.counter, count, thin)
    chains, points, stats = at_own_pace(
        kernel, seeds, chains, span, capacity, draw=draw_quick_noise, axis=AXIS
    )
    output = _of_set(functions.output, data)
    outputs = jax.vmap(jax.vmap(lambda x: output(standing.gaussian.color(x))), 1)(points)
    counter = standing.counter + (count * thin).astype(np.uint32)
    after = standing._replace(points=chains.point, counter=counter)
    return after, jax.tree.leaves(outputs), stats.swapaxes(0, 1)


def signature(functions: Functions, data: list[Array], seeds: Array) -> Array:
    """Numbers that tell one target and its data from another, whatever the version of JAX."""
    start, _ = _guess(functions, data)
    offsets = np.outer(_PROBE_DISTANCES, np.sin(np.arange(1, len(start) + 1))).astype(start.dtype)

    def probe(vector: Array) -> Array:
        leaves = jax.tree.leaves(functions.output(data, vector)[0])
        size = sum(jnp.abs(x.astype(start.dtype)).sum() for x in leaves)
        return jnp.stack([functions.logdensity(data, vector), size])

    return jax.vmap(probe)(start[None] + offsets).ravel()
