"""The compiled programs for a batch of sets, and the choice of how a batch is laid out."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as Spec

from .._support import checks
from .._support.arrays import Array, PyTree, select
from .._support.compiled import compiled, on_accelerator
from .._support.derivatives import Evaluator
from ..adaptation._rules import WALK
from ..adaptation.stages._checks import Findings, num_evaluations
from ..adaptation.stages._scouts import Home, Scouts, scout
from ..adaptation.stages._steps import Aims, retuned
from ..adaptation.stages._traced import (
    Tuned,
    fit_map,
    inspected,
    kernel_of,
    num_walkers,
    run,
    untuned,
)
from ..execution._pilots import STATS, named_stats
from ..execution._programs import Buffers
from ..kernels._metropolis import VALUE_COST
from ..maps._rules import GAUSSIAN
from ..targets._tracing import Traced
from .making._cohorts import Cohort, Functions

SPEC = Spec("sets")  # how a batch is sharded on a mesh
_AXIS = "batch"  # the name of the `vmap` axis over sets
_LEVELS = 3  # the most times that a transition may refine its step
_CPU_SETS = 16  # sets in a batch on a CPU: with more, their arrays no longer fit in its cache
_WIDEST_IN_BATCHES = 2**14  # entries; a set with larger arrays keeps a core busy by itself
# Limits on the array entries and the sets in a batch on an accelerator. With more sets, the host
# has too few batches to check in parallel.
_ENTRIES, _MOST_SETS = 2**27, 1024
PILOT = 12  # transitions in one pilot run, which tunes the step size
_NUM_SCOUTS = 8
PROBE_DISTANCES = (0.0, 0.3, 1.0)


class Batching(NamedTuple):
    size: int  # sets in one call
    mesh: Mesh | None  # with one axis

    @classmethod
    def of(cls, cohort: Cohort, batch_size: int | None, num_draws: int, mesh: Any) -> "Batching":
        """Choose the batch size for a cohort. `num_draws` is the total over a set's chains."""
        size, num_devices = cohort.vector.size, mesh.size if mesh else 1
        widest = max(cohort.widest, min(size, GAUSSIAN.most_dense) * size)
        if batch_size is not None:
            each = -(-batch_size // num_devices)
        elif not on_accelerator():
            each = _CPU_SETS if widest <= _WIDEST_IN_BATCHES else 1
        else:
            fitting = _ENTRIES // (100 * widest + num_draws * (size + len(STATS)))
            each = int(np.clip(min(fitting, -(-len(cohort.indexes) // num_devices)), 1, _MOST_SETS))
        num_bytes = each * num_draws * (size + len(STATS)) * cohort.vector.dtype.itemsize
        checks.fits_in_memory(
            "A batch", num_bytes * (not on_accelerator()), "Lower batch_size or num_draws."
        )
        return cls(each * num_devices, mesh)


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


def fit(
    functions: Functions,
    data: list[Array],
    seeds: Array,
    earlier: Tuned,
    num_calm: Array,
    *,
    learns: bool = False,
) -> tuple[Tuned, Array]:
    """Walk and fit one set's map, from `earlier` or, before any walk, from the set's start.

    This and the next two also return the gradients that they took.
    """
    first = select(earlier.num_rounds == 0, untuned(*_guess(functions, data), len(seeds)), earlier)
    tuned = fit_map(_of_set(functions.logdensity, data), seeds[0], first, num_calm, learns=learns)
    num_steps = 1 + WALK.round * (tuned.num_rounds - earlier.num_rounds)
    return tuned, num_walkers(*tuned.points.shape) * num_steps


def explore(
    functions: Functions, data: list[Array], seeds: Array, tuned: Tuned
) -> tuple[Scouts, Array]:
    evaluate, (start, _) = Evaluator(_of_set(functions.logdensity, data)), _guess(functions, data)
    return scout(
        evaluate, Home(tuned.map.gaussian, tuned.level), start, seeds[0], count=_NUM_SCOUTS
    )


class ChainRun(NamedTuple):
    """The next run of a set's chains."""

    aims: Aims
    num_draws: Any
    thin: Any
    is_pilot: Any


def advance(
    functions: Functions,
    data: list[Array],
    seeds: Array,
    tuned: Tuned,
    order: ChainRun,
    *,
    capacity: int,
) -> tuple[tuple[Tuned, Buffers], Array]:
    """Run one set's chains. After a pilot, the search for the step goes on."""
    kernel = kernel_of(_of_set(functions.logdensity, data), tuned, order.aims)
    kernel = dataclasses.replace(kernel, max_refinements=np.int32(_LEVELS) * ~order.is_pilot)
    tuned, block = run(
        kernel, seeds, tuned, order.num_draws, order.thin, capacity=capacity, axis=_AXIS
    )
    acceptance = named_stats(block.stats[:PILOT])["acceptance_rate"].mean()
    search = select(order.is_pilot, retuned(tuned.search, order.aims, acceptance), tuned.search)
    return (tuned._replace(search=search), block), block.cost + VALUE_COST * len(seeds)


class Emitted(NamedTuple):
    leaves: list[Any]  # the output's leaves, each (chain, draw, ...)
    stats: Any  # (chain, draw, `STATS`)
    findings: Findings
    is_in_range: Any  # whether every index in the log density is in range


def emit(
    functions: Functions,
    data: list[Array],
    tuned: Tuned,
    points: Array,
    stats: Array,
    *,
    length: int,
) -> tuple[Emitted, float]:
    output, vectors = _of_set(functions.output, data), tuned.map.vectors(points[:length])
    leaves = jax.tree.leaves(jax.vmap(jax.vmap(output), 1)(vectors))
    is_in_range = jnp.isfinite(functions.spoilt(data, vectors[0, 0]) if functions.spoilt else 0)
    findings = inspected(_of_set(functions.logdensity, data), tuned)
    emitted = Emitted(leaves, stats[:length].swapaxes(0, 1), findings, is_in_range)
    return emitted, VALUE_COST * num_evaluations(points.shape[-1])


def signature(functions: Functions, data: list[Array], vectors: Array) -> tuple[Array, float]:
    """The log density and the draw's absolute sum, at fixed probe points and then at `vectors`."""
    start, _ = _guess(functions, data)
    offsets = np.outer(PROBE_DISTANCES, np.sin(np.arange(1, len(start) + 1))).astype(start.dtype)

    def probe(vector: Array) -> Array:
        leaves = jax.tree.leaves(functions.output(data, vector)[0])
        size = sum(jnp.abs(x * np.ones((), start.dtype)).sum() for x in leaves)
        return jnp.stack([functions.logdensity(data, vector), size])

    return jax.vmap(probe)(jnp.concatenate([start[None] + offsets, vectors])), 0.0
