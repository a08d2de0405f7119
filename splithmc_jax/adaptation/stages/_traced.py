"""A warm-up with no host to decide anything, for `adapt` and for each set of `sample_many`."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._support.arrays import Array, PyTree, cast
from ..._support.derivatives import Evaluator
from ..._support.functions import Target
from ..._support.noise import draw_quick_noise
from ...execution._programs import Buffers, Span, at_own_pace
from ...kernels._gaussian_split import split_whitened
from ...kernels._metropolis import Metropolis
from ...maps._gaussian import from_scales
from ...maps._map import Map
from ...maps._rules import LEARNING
from ...maps.learnt._conditioners import rank_conditioners
from ...maps.learnt._training import untrained
from ...targets._coordinates import Coordinates
from ...targets._problem import Problem
from .._rules import PASSES, WALK
from ._advance import WalkPlan, first_state, learn, walk
from ._checks import Findings, inspect
from ._steps import Aims, StepSearch, first_step, trajectory, usual_cap
from ._walkers import walkers_at

_NUM_KEPT = 8  # rounds of evidence for a Gaussian. Under `vmap`, each round copies them all.


class Tuned(NamedTuple):
    """What lasts from one stage of a traced warm-up to the next."""

    map: Map
    points: Array  # the chains behind the map, as (chains, d)
    search: StepSearch
    level: Any  # the walkers' mean log density, which is not finite if the start's is not
    is_settled: Any
    num_rounds: Any  # of walking
    num_transitions: Any


def first_guess(problem: Problem, coordinates: Coordinates, position: PyTree) -> tuple[Any, Any]:
    """The start and the widths for `untuned`."""
    return cast(problem.guess, coordinates.layout.dtype) or (coordinates.to_vector(position), None)


def untuned(start: Array, widths: Array | None, num_chains: int) -> Tuned:
    map = Map(from_scales(start, 1 + 0 * start if widths is None else widths))
    points, zero = np.zeros((num_chains, len(start)), start.dtype), np.zeros((), start.dtype)
    return Tuned(map, points, StepSearch(zero + 1), zero, np.False_, np.int32(0), np.int32(0))


def num_walkers(num_chains: int, size: int) -> int:
    """The number of walkers. It grows with `size`, so that a round informs more directions."""
    return max(num_chains, WALK.least_walkers, min(size // WALK.round, 32))


def fit_map(
    density: Target, seed: Array, old: Tuned, num_calm: Any, *, learns: bool = False
) -> Tuned:
    """Walk from the chains until `num_calm` rounds have been calm, and fit the map."""
    evaluate, (num_chains, size) = Evaluator(density), old.points.shape
    count, length = num_walkers(num_chains, size), 2 * PASSES.learn[0] // WALK.round
    vectors = old.map.vectors(old.points)[np.arange(count) % num_chains]
    values, gradients = evaluate(vectors)
    walkers = walkers_at(
        vectors, jnp.where(jnp.isfinite(values + gradients.sum(1)), values, np.nan), gradients
    )
    rows = WALK.round * count * (length if learns else _NUM_KEPT)
    state = first_state(old.map, walkers, seed ^ old.num_rounds.astype(np.uint32), WALK.round, rows)
    state, report = walk(evaluate, state, WalkPlan.until_settled(state, num_calm))
    is_settled = report.is_settled
    if learns:
        draws, _ = state.evidence.sample(rows)
        most = (
            size if size <= LEARNING.all_condition else min(-(-size // 3), LEARNING.conditioners[1])
        )
        learner = untrained(draws, rank_conditioners(draws, most)[0])
        given = functools.partial(walk, evaluate), state, learner
        state, report = learn(*given, 2 * length, 2 * LEARNING.steps)
    return Tuned(
        map=state.map,
        points=state.map.points(state.walkers.vectors[:num_chains]),
        search=StepSearch(first_step(report.misfit)),
        level=report.level,
        is_settled=is_settled,
        num_rounds=old.num_rounds + report.num_rounds,
        num_transitions=old.num_transitions,
    )


def kernel_of(density: Target, tuned: Tuned, aims: Aims) -> Metropolis:
    behind = tuned.map.density(density, tuned.points.dtype)
    kernel = split_whitened(behind, cap=usual_cap(tuned.points.shape[1]))
    return dataclasses.replace(kernel, **trajectory(tuned.search, aims)._asdict())


def run(
    kernel: Metropolis, seeds: Array, tuned: Tuned, count: Any, thin: Any, **options: Any
) -> tuple[Tuned, Buffers]:
    """Make draws. The `options` are those of `at_own_pace`."""
    chains = jax.vmap(lambda x: kernel.chain_at(x, kernel.flow.forces(x)))(tuned.points)
    span = Span(tuned.num_transitions.astype(np.uint32), count, thin)
    block = at_own_pace(kernel, seeds, chains, span, source=draw_quick_noise, **options)
    total = tuned.num_transitions + span.length
    return tuned._replace(points=block.chains.point, num_transitions=total), block


def inspected(density: Target, tuned: Tuned) -> Findings:
    """Run `inspect`, tracing the density once and taking no gradient."""
    vectors, epsilon = tuned.map.vectors(tuned.points), jnp.finfo(tuned.points.dtype).eps
    return inspect(jax.vmap(lambda x: density(x)), tuned.map.gaussian, vectors, float(epsilon))
