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

from .. import _rules as rules
from .._support import checks
from .._support.arrays import Array, PyTree, select
from .._support.compiled import compiled
from .._support.noise import quick_normals
from ..adaptation.stages import _rounds
from ..adaptation.stages._checks import Findings, inspect_traced
from ..adaptation.stages._rounds import Standing, first_standing
from ..adaptation.stages._scouts import Home, Scouts, climbed, send_out
from ..adaptation.stages._steps import Aims
from ..adaptation.stages._walk import evaluator
from ..execution._programs import STATS, at_own_pace
from ..kernels._metropolis import VALUE_COST
from ..maps._rules import GAUSSIAN, LEARNING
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
SCOUTS = 8
PROBE_DISTANCES = (0.0, 0.3, 1.0)


def _is_cpu() -> bool:
    return jax.default_backend() == "cpu"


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


def fit(
    functions: Functions, data: list[Array], seeds: Array, earlier: Standing, num_calm: Array
) -> Standing:
    """Walk and refit one set's Gaussian, from `earlier` or, before any walk, the set's start."""
    first = first_standing(*_guess(functions, data), len(seeds))
    standing = select(earlier.num_rounds == 0, first, earlier)
    return _rounds.fit(_of_set(functions.logdensity, data), seeds[0], standing, num_calm)


def learn(functions: Functions, data: list[Array], seeds: Array, standing: Standing) -> Standing:
    density = _of_set(functions.logdensity, data)
    return _rounds.learn(density, seeds[0], standing, 2 * LEARNING.stretches)


def scout(
    functions: Functions, data: list[Array], seeds: Array, standing: Standing
) -> tuple[Scouts, Array]:
    """The scouts at the end of their climb, and the gradients spent."""
    evaluate, (start, _) = evaluator(_of_set(functions.logdensity, data)), _guess(functions, data)
    home = Home(standing.map.gaussian, standing.level)
    noise = quick_normals(
        seeds[0], np.uint32(2**32 - 1), (SCOUTS * rules.PROBES, len(start)), start.dtype
    )
    scouts, num_steps = climbed(evaluate, home.gaussian, send_out(evaluate, home, start, noise))
    return scouts, len(noise) + SCOUTS * num_steps


class Stint(NamedTuple):
    """The settings for the next run of a set's chains."""

    aims: Aims
    num_draws: Any
    thin: Any
    trust: Any  # the old step size's weight against a pilot's estimate; NaN if not a pilot


def advance(
    functions: Functions,
    data: list[Array],
    seeds: Array,
    standing: Standing,
    stint: Stint,
    *,
    capacity: int,
) -> tuple[Standing, Buffers, Array]:
    """Run one set's chains for a stint, and retune the step size if the stint is a pilot.

    Returns the new standing, the draws, and the gradients evaluated for this set, including those
    spent while it waited for the rest of the batch.
    """
    kernel = _rounds.kernel_of(_of_set(functions.logdensity, data), standing, stint.aims)
    is_pilot = ~jnp.isnan(stint.trust)
    kernel = dataclasses.replace(kernel, max_refinements=np.int32(_LEVELS) * ~is_pilot)
    runner = functools.partial(at_own_pace, capacity=capacity, axis=_AXIS)
    standing, draws, stats = _rounds.run(runner, kernel, seeds, standing, *stint[1:3])
    retuned = _rounds.retuned(standing, stint.aims, stats[:PILOT], stint.trust)
    num_legs = stats[..., STATS.index("n_steps")].sum(0).max() / kernel.num_steps
    cost = jax.lax.pmax(num_legs, _AXIS) * jax.lax.pmax(kernel.cost(), _AXIS) + VALUE_COST
    return select(is_pilot, retuned, standing), Buffers(draws, stats), cost * len(seeds)


class Emitted(NamedTuple):
    leaves: list[Any]  # the output's leaves, each (chain, draw, ...)
    stats: Any  # (chain, draw, `STATS`)
    findings: Findings
    is_in_range: Any  # whether every index in the log density is in range


def emit(functions: Functions, data: list[Array], standing: Standing, buffers: Buffers) -> Emitted:
    output, vectors = _of_set(functions.output, data), standing.map.vectors(buffers.draws)
    leaves = jax.tree.leaves(jax.vmap(jax.vmap(output), 1)(vectors))
    is_in_range = jnp.isfinite(functions.spoilt(data, vectors[0, 0]) if functions.spoilt else 0)
    findings = inspect_traced(_of_set(functions.logdensity, data), standing)
    return Emitted(leaves, buffers.stats.swapaxes(0, 1), findings, is_in_range)


def signature(functions: Functions, data: list[Array], vectors: Array) -> Array:
    """The log density and the draw's absolute sum, at fixed probe points and then at `vectors`."""
    start, _ = _guess(functions, data)
    offsets = np.outer(PROBE_DISTANCES, np.sin(np.arange(1, len(start) + 1))).astype(start.dtype)

    def probe(vector: Array) -> Array:
        leaves = jax.tree.leaves(functions.output(data, vector)[0])
        size = sum(jnp.abs(x * np.ones((), start.dtype)).sum() for x in leaves)
        return jnp.stack([functions.logdensity(data, vector), size])

    return jax.vmap(probe)(jnp.concatenate([start[None] + offsets, vectors]))
