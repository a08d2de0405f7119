"""The stages in loops of fixed shapes, for `adapt` and for each set of `sample_many`."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ... import _rules as rules
from ..._support.arrays import Array, PyTree, cast, select, with_entry
from ..._support.functions import Target
from ..._support.noise import draw_quick_noise, quick_normals, threefry
from ..._support.varying import scan, while_loop
from ...execution._programs import STATS, Span
from ...kernels._gaussian_split import split_whitened
from ...kernels._metropolis import Metropolis
from ...maps._bijections import Sample
from ...maps._gaussian import change, from_scales, refit
from ...maps._map import Map
from ...maps._rules import LEARNING
from ...maps.learnt._conditioners import rank_conditioners
from ...maps.learnt._training import Learner, learning_rates, trained, untrained
from ...targets._coordinates import Coordinates
from ...targets._problem import Problem
from ._steps import Aims, first_step, revised, trajectory, usual_cap
from ._walk import Evidence, Walkers, evaluator, find_lost, is_stale, stand_ins, walk, walkers_at

_WALK_COUNTER = np.uint32(2**31)  # numbers the walkers' noise, apart from that of any transition


class Standing(NamedTuple):
    """The state of a compiled warm-up, as a pytree of fixed shapes."""

    map: Map
    points: Array  # the chains behind the map, as (chains, d)
    step_size: Any  # the longest step that is accepted often enough
    level: Any  # the walkers' mean log density, which is not finite if the start's is not
    trust: Any  # the Gaussian's weight in a refit, in rounds; 0 until the walkers settle
    num_rounds: Any  # of walking
    num_transitions: Any


class _Walk(NamedTuple):
    standing: Standing
    walkers: Walkers
    memory: Sample  # the latest rounds' evidence, as (round, row, d)
    num_calm: Any = 0  # rounds in which the walkers were not travelling


def first_guess(problem: Problem, coordinates: Coordinates, position: PyTree) -> tuple[Any, Any]:
    """The start and the widths for `first_standing`."""
    return cast(problem.guess, coordinates.layout.dtype) or (coordinates.to_vector(position), None)


def first_standing(start: Array, widths: Array | None, num_chains: int) -> Standing:
    gaussian = from_scales(start, 1 + 0 * start if widths is None else widths)
    points, zero = np.zeros((num_chains, len(start)), start.dtype), np.zeros((), start.dtype)
    return Standing(Map(gaussian), points, zero + 1, zero, zero, np.int32(0), np.int32(0))


def num_walkers(num_chains: int, size: int) -> int:
    """The number of walkers. It grows with `size`, so that a round informs more directions."""
    return max(num_chains, rules.LEAST_WALKERS, min(size // rules.ROUND, LEARNING.batch // 2))


def _round(density: Target, seed: Array, old: _Walk) -> tuple[_Walk, Evidence, Sample]:
    standing, (count, size) = old.standing, old.walkers.vectors.shape
    counter, dtype = _WALK_COUNTER + standing.num_rounds.astype(np.uint32), standing.points.dtype
    noise = quick_normals(seed, counter, (rules.ROUND, count, size), dtype)
    walkers, evidence = walk(evaluator(density), standing.map.bijection, old.walkers, noise, dtype)
    sources = stand_ins(find_lost(walkers))
    walkers = Walkers(*(x[sources] for x in walkers))
    draws = Sample(*(x[:, sources].reshape(-1, size) for x in evidence[:2]))
    memory = old.memory
    if length := len(memory.vectors):
        memory = with_entry(memory, draws, standing.num_rounds % length)
    standing = standing._replace(
        step_size=first_step(evidence.misfits.mean()),
        level=evidence.logdensity[:, sources].mean(),
        num_rounds=standing.num_rounds + 1,
    )
    return _Walk(standing, walkers, memory, old.num_calm), evidence, draws


def _fitted(
    density: Target, seed: Array, standing: Standing, num_calm: Any, memory_length: int
) -> _Walk:
    def one_round(old: _Walk) -> _Walk:
        new, _, draws = _round(density, seed, old)
        before, trust, walkers = old.standing.map.gaussian, old.standing.trust, new.walkers
        after = refit(before, draws, trust)
        after = select(jnp.isfinite(after.inverse(walkers.vectors)).all(), after, before)
        is_calm = ~is_stale(old.walkers.logdensity, walkers.logdensity, size)
        is_calm &= change(before, after) < math.log(rules.SETTLED)
        is_patient = new.standing.num_rounds * rules.ROUND < rules.PATIENCE
        is_calm &= (walkers.step_sizes.mean() > rules.MOVING_STEP) | ~is_patient
        standing = new.standing._replace(map=Map(after), trust=is_calm * (trust + 0.5))
        return new._replace(standing=standing, num_calm=old.num_calm + is_calm)

    def goes_on(state: _Walk) -> Array:
        is_short = (state.num_calm < num_calm) | (state.standing.trust == 0) & (num_calm > 0)
        return is_short & (state.standing.num_rounds < last) & jnp.isfinite(state.standing.level)

    (num_chains, size), dtype = standing.points.shape, standing.points.dtype
    count = num_walkers(num_chains, size)
    vectors = standing.map.vectors(standing.points)[np.arange(count) % num_chains]
    walkers = walkers_at(evaluator(density), vectors)
    level = jnp.where(jnp.isfinite(walkers.gradients).all(), walkers.logdensity.mean(), np.nan)
    last = standing.num_rounds + num_calm + rules.MOST_SETTLING // rules.ROUND
    memory = Sample(*[jnp.zeros((memory_length, rules.ROUND * count, size), dtype)] * 2)
    first = _Walk(standing._replace(level=level), walkers, memory, np.int32(0))
    return while_loop(goes_on, one_round, first)


def _with_chains(state: _Walk) -> Standing:
    vectors = state.walkers.vectors[: len(state.standing.points)]
    return state.standing._replace(points=state.standing.map.points(vectors))


def fit(density: Target, seed: Array, standing: Standing, num_calm: Any) -> Standing:
    """Walk from the chains and refit their Gaussian, until this many rounds have been calm."""
    return _with_chains(_fitted(density, seed, standing, num_calm, 0))


def learn(density: Target, seed: Array, standing: Standing, num_stretches: int) -> Standing:
    """Fit the Gaussian, and then train a learnt map between stretches of walking behind it."""
    length = 2 * rules.PASSES["learn"][0] // rules.ROUND
    state = _fitted(density, seed, standing, length, length)
    size, num_steps = standing.points.shape[1], LEARNING.steps // LEARNING.stretches

    def remembered(state: _Walk) -> Sample:
        return Sample(*(x.reshape(-1, size) for x in state.memory))

    def behind(learner: Learner, state: _Walk) -> _Walk:
        map = state.standing.map._replace(learnt=learner.bijection)
        return state._replace(standing=state.standing._replace(map=map))

    def one_round(state: _Walk, _: Array) -> tuple[_Walk, None]:
        return _round(density, seed, state)[0], None

    def stretch(carry: tuple[Learner, _Walk], progress: Array) -> tuple[Any, None]:
        (learner, state), draws = carry, remembered(carry[1])
        # Distinct from the counters of the walkers' noise.
        counter = ~state.standing.num_rounds.astype(np.uint32) - 1
        places = np.arange(num_steps * LEARNING.batch, dtype=np.uint32)
        rows = threefry(seed, jnp.full(places.shape, counter), places)[0] % len(draws.vectors)
        learner = trained(learner, Sample(*(x[rows] for x in draws)), learning_rates(progress))
        after, _ = scan(one_round, behind(learner, state), jnp.arange(length // LEARNING.stretches))
        standing = after.standing._replace(map=state.standing.map)
        return (learner, after._replace(standing=standing)), None

    count = size if size <= LEARNING.all_condition else min(-(-size // 3), LEARNING.conditioners[1])
    learner = untrained(remembered(state), rank_conditioners(remembered(state), count)[0])
    progress = jnp.linspace(0, 1, num_stretches * num_steps, endpoint=False, dtype=np.float32)
    (learner, state), _ = scan(stretch, (learner, state), progress.reshape(num_stretches, -1))
    return _with_chains(behind(learner, state))


def kernel_of(density: Target, standing: Standing, aims: Aims) -> Metropolis:
    behind = standing.map.density(density, standing.points.dtype)
    kernel = split_whitened(behind, cap=usual_cap(standing.points.shape[1]))
    step_size, num_steps, jitter = trajectory(standing.step_size, aims)
    return dataclasses.replace(kernel, step_size=step_size, num_steps=num_steps, jitter=jitter)


def run(
    runner: Callable, kernel: Metropolis, seeds: Array, standing: Standing, count: Any, thin: Any
) -> tuple[Standing, Array, Array]:
    """Make draws with a runner from `_programs`. Return the new state, the draws and their `STATS`.

    The draws and the statistics have the shape (draw, chain, ...).
    """
    chains = jax.vmap(lambda x: kernel.chain_at(x, kernel.flow.forces(x)))(standing.points)
    span = Span(standing.num_transitions.astype(np.uint32), count, thin)
    chains, draws, stats = runner(kernel, seeds, chains, span, source=draw_quick_noise)
    total = standing.num_transitions + count * thin
    return standing._replace(points=chains.point, num_transitions=total), draws, stats


def retuned(standing: Standing, aims: Aims, stats: Array, trust: Any) -> Standing:
    """The state with its step size revised, from the `stats` of transitions that did not refine."""
    acceptance = stats[..., STATS.index("acceptance_rate")].mean()
    return standing._replace(step_size=revised(standing.step_size, acceptance, aims, trust))
