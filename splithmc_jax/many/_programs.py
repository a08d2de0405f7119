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

from .._support import checks
from .._support.arrays import Array, PyTree, select
from .._support.compiled import compiled
from .._support.factors import Dense
from ..adaptation._modes import scatter_units
from ..adaptation.pure import _stages
from ..adaptation.pure._checks import Findings, inspect
from ..adaptation.pure._stages import ROUND, Aims, Standing
from ..execution._programs import STATS, at_own_pace
from ..gaussian import factor_of
from ..kernels._metropolis import VALUE_COST
from ..targets._tracing import Traced
from .making._cohorts import Cohort, Functions

SPEC = Spec("sets")  # on a mesh
_AXIS = "batch"  # of `vmap`
_LEVELS = 3  # of refinement
_CPU_SETS = 16  # at a time: with more, their arrays leave its cache
_WIDEST_IN_BATCHES = 2**14  # entries; a set with larger arrays keeps a core busy by itself
# In a batch on an accelerator. With more sets, the host has too few batches to check side by side.
_ENTRIES, _MOST_SETS = 2**27, 1024
PROBE_DISTANCES = (0.0, 0.3, 1.0)


def _is_cpu() -> bool:
    return jax.default_backend() == "cpu"


class Batching(NamedTuple):
    size: int  # sets in one call
    mesh: Mesh | None  # with one axis

    @classmethod
    def of(cls, cohort: Cohort, batch_size: int | None, num_draws: int, mesh: Any) -> "Batching":
        """`num_draws` counts all the chains of a set."""
        size, num_devices = cohort.vector.size, mesh.size if mesh else 1
        widest = max(cohort.widest, min(size, _stages.MAX_DENSE) * size)
        if batch_size is not None:
            each = -(-batch_size // num_devices)
        elif _is_cpu():
            each = _CPU_SETS if widest <= _WIDEST_IN_BATCHES else 1
        else:
            fitting = _ENTRIES // (100 * widest + num_draws * (size + len(STATS)))
            each = int(np.clip(min(fitting, -(-len(cohort.indexes) // num_devices)), 1, _MOST_SETS))
        num_bytes = each * num_draws * (size + len(STATS)) * cohort.vector.dtype.itemsize
        checks.fits_in_memory("A batch", num_bytes * _is_cpu(), "Lower batch_size or num_draws.")
        return cls(each * num_devices, mesh)


class Buffers(NamedTuple):
    draws: Array  # whitened, as (draw, chain, parameter)
    stats: Array


@compiled
def over_sets(
    functions: Functions, batch: tuple, *, task: Callable, batching: Batching, **static: Any
) -> PyTree:
    """`task(functions, *row)` for each set of the batch."""

    def run(functions: Functions, batch: tuple) -> PyTree:
        return jax.vmap(lambda row: task(functions, *row, **static), axis_name=_AXIS)(batch)

    if batching.mesh is None:
        return run(functions, batch)
    specs: Any = {"in_specs": (Spec(), SPEC), "out_specs": SPEC}
    return jax.shard_map(run, mesh=batching.mesh, **specs, check_vma=False)(functions, batch)


def _of_set(function: Traced, data: list[Array]) -> Traced:
    return function.given(data).prepared()


def _guess(functions: Functions, data: list[Array]) -> tuple[Array, Any]:
    vector = functions.guess.program.jaxpr.invars[-1].aval
    return functions.guess(data, jnp.zeros(vector.shape, vector.dtype))


def begin(
    functions: Functions, data: list[Array], seeds: Array, earlier: Standing, offset: Array
) -> Standing:
    """From the set's own start, plus an offset in the units that an earlier beginning suggests."""
    (start, widths), mode = _guess(functions, data), earlier.gaussian.mean
    if isinstance(root := factor_of(earlier.gaussian), Dense):
        sds = jnp.linalg.norm(root.matrix, axis=1)
        start += offset * scatter_units(start, mode, sds, ~jnp.isnan(earlier.peak))
    return _stages.begin(_of_set(functions.logdensity, data), start, widths, seeds)


class Stint(NamedTuple):
    """What a set's chains are to do next."""

    aims: Aims
    num_draws: Any
    thin: Any
    is_warmup: Any


def advance(
    functions: Functions,
    data: list[Array],
    seeds: Array,
    standing: Standing,
    stint: Stint,
    *,
    capacity: int,
) -> tuple[Standing, Buffers]:
    density = _of_set(functions.logdensity, data)
    is_capped = ~stint.is_warmup | (standing.trust > 0)
    kernel = _stages.kernel_of(density, standing, stint.aims, is_capped)
    kernel = dataclasses.replace(kernel, max_refinements=np.int32(_LEVELS) * ~stint.is_warmup)
    runner = functools.partial(at_own_pace, capacity=capacity, axis=_AXIS)
    standing, *buffers = _stages.run(runner, kernel, seeds, standing, stint.num_draws, stint.thin)
    draws, stats = buffers
    num_legs = stats[..., STATS.index("n_steps")].sum(0).max() / kernel.num_steps
    cost = jax.lax.pmax(num_legs, _AXIS) * jax.lax.pmax(kernel.cost(), _AXIS) + VALUE_COST
    return standing._replace(cost=cost.astype(draws.dtype) * len(seeds)), Buffers(draws, stats)


def learn(
    functions: Functions, data: list[Array], stint: Stint, standing: Standing, buffers: Buffers
) -> Standing:
    density, draws = _of_set(functions.logdensity, data), (x[:ROUND] for x in buffers)
    return select(
        stint.num_draws > 0, _stages.learn(density, standing, stint.aims, *draws), standing
    )


class Emitted(NamedTuple):
    leaves: list[Any]  # of the output, as (chain, draw, ...)
    stats: Any  # (chain, draw, `STATS`)
    findings: Findings
    is_in_range: Any  # every index


def emit(functions: Functions, data: list[Array], standing: Standing, buffers: Buffers) -> Emitted:
    output, vectors = _of_set(functions.output, data), standing.gaussian.color(buffers.draws)
    leaves = jax.tree.leaves(jax.vmap(jax.vmap(output), 1)(vectors))
    is_in_range = jnp.isfinite(functions.spoilt(data, vectors[0, 0]) if functions.spoilt else 0)
    findings = inspect(_of_set(functions.logdensity, data), standing)
    return Emitted(leaves, buffers.stats.swapaxes(0, 1), findings, is_in_range)


def signature(functions: Functions, data: list[Array], vectors: Array) -> Array:
    """The log density and the size of the draw, at some fixed points and then at these."""
    start, _ = _guess(functions, data)
    offsets = np.outer(PROBE_DISTANCES, np.sin(np.arange(1, len(start) + 1))).astype(start.dtype)

    def probe(vector: Array) -> Array:
        leaves = jax.tree.leaves(functions.output(data, vector)[0])
        size = sum(jnp.abs(x * np.ones((), start.dtype)).sum() for x in leaves)
        return jnp.stack([functions.logdensity(data, vector), size])

    return jax.vmap(probe)(jnp.concatenate([start[None] + offsets, vectors]))
