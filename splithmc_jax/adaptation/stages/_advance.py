"""The one state of warm-up and its one step, which are pure, and the loops over that step.

`sample` calls the loops with its decisions in between, `adapt` traces them, and `sample_many` maps
them over its sets. They run in NumPy or in JAX, by the arrays that they are given.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._support import hosts
from ..._support.arrays import Array, namespace, select
from ..._support.compiled import compiled, portable
from ..._support.derivatives import Evaluate
from ..._support.noise import normals
from ..._support.varying import is_tracing, when, while_loop
from ...maps._bijections import pulled_back
from ...maps._gaussian import at_a_wall, change, refit
from ...maps._map import Map
from ...maps._rules import LEARNING
from ...maps.learnt._training import Learner, trained
from .._rules import WALK
from ._evidence import Evidence
from ._walkers import Steps, Walkers, find_lost, heat, replacements, take_steps

_COUNTER = np.uint32(2**31)  # numbers the walkers' noise, apart from that of any transition


class WarmupState(NamedTuple):
    """Arrays only, of shapes that only a new kind of map changes."""

    map: Any  # a `Map`, or None while the host's `Status` holds it
    walkers: Walkers
    evidence: Evidence
    seed: Array
    origin: Array  # where the first walker set out
    last_refit: Any = np.int32(0)  # the rounds that had been walked by then
    is_changing: Any = np.False_  # that refit changed the Gaussian much
    has_wall: Any = np.False_  # the posterior presses against the edge of its support


class WalkPlan(NamedTuple):
    """How to walk, in rounds since the walkers set out."""

    end: Any  # go at least this far
    num_calm: Any  # and then on until the walkers have been settled for so many, if that is not 0
    last: Any  # but no further than this
    num_judged: Any  # the latest rounds, of which the `WalkReport` speaks
    hot_until: Any = 0  # hot walkers range further than chains would, and so see the tails
    refits: Any = 1  # 0 holds the Gaussian as it is
    replaces: Any = 1  # 0 leaves lost walkers where they are

    @classmethod
    def until_settled(cls, state: WarmupState, num_calm: Any = WALK.calm_rounds) -> "WalkPlan":
        begun, num_steps = state.evidence.num_rounds, state.evidence.misfits.shape[1]
        last = begun + 2 * num_calm + WALK.most_settling // num_steps
        return cls(begun, num_calm, last, num_calm)

    @classmethod
    def of_length(cls, state: WarmupState, length: Any, num_judged: Any) -> "WalkPlan":
        return cls(
            state.evidence.num_rounds + length, 0, state.evidence.num_rounds + length, num_judged
        )


class WalkReport(NamedTuple):
    """The few numbers that the host reads of a walk."""

    num_rounds: Any
    num_calm: Any
    is_settled: Any
    is_unbounded: Any
    has_lost: Any
    has_wall: Any
    level: Any  # the walkers' mean log density
    # The mean and sd of |u + force|². Each was taken before the map was fitted to that point.
    misfit: Any
    spread: Any
    pull: Any  # the mean of u + force, by which the map's centre is off


def first_state(
    map: Map | None, walkers: Walkers, seed: Array, num_steps: int, most_rows: int
) -> WarmupState:
    evidence = Evidence.empty(walkers.vectors, num_steps, most_rows)
    return WarmupState(map, walkers, evidence, seed, walkers.vectors[0])


def refitted(state: WarmupState) -> WarmupState:
    """Refit the Gaussian behind the layers, unless the evidence would overflow in the fit."""
    (old, layers, _), evidence, xp = state.map, state.evidence, namespace(state.walkers)
    draws, count = evidence.sample(max(WALK.refit_rows, 8 * len(state.origin)))
    draws = pulled_back(layers, draws)
    is_sound = abs(draws.gradients).max() < float(xp.finfo(state.origin.dtype).max) ** 0.45
    if xp is np and not is_sound:
        return state
    new = refit(old, when(state.has_wall, functools.partial(at_a_wall, old), draws), count)
    new = select(is_sound & xp.isfinite(new.inverse(draws.vectors[:1])).all(), new, old)
    is_changing = change(old, new) > math.log(WALK.settled)
    map = state.map._replace(gaussian=new)
    return state._replace(map=map, last_refit=evidence.num_rounds, is_changing=is_changing)


def advance(evaluate: Evaluate, plan: WalkPlan, state: WarmupState) -> WarmupState:
    """Walk a round, replace any lost walkers, and refit the Gaussian if that is due.

    The more evidence there is, the less often it is due. Behind a learnt map it never is.
    """
    evidence, (count, size) = state.evidence, state.walkers.vectors.shape
    xp, dtype = namespace(state.walkers), state.origin.dtype
    shape = evidence.misfits.shape[1], count, size
    noise = normals(state.seed, _COUNTER + evidence.num_rounds.astype(np.uint32), shape, dtype)
    noise *= xp.where(evidence.num_rounds < plan.hot_until, heat(size), 1).astype(dtype)
    precision = getattr(evaluate, "dtype", dtype)  # NumPy walks in float64 for any target
    walkers, steps = take_steps(evaluate, state.map.bijection, state.walkers, noise, precision)

    sources = replacements(find_lost(walkers))
    walkers = walkers.take(xp.where(plan.replaces, sources, np.arange(count, dtype=np.int32)))
    evidence = evidence.added(Steps(*(x[:, sources] for x in steps)))
    is_blocked = evidence.mean(evidence.blocked, evidence.num_calm) > WALK.wall_share
    has_wall = is_blocked & (evidence.num_calm > 1)
    state = state._replace(walkers=walkers, evidence=evidence, has_wall=has_wall)
    if state.map.learnt.maps:
        return state
    is_due = 2 * (evidence.num_rounds - state.last_refit) >= evidence.num_calm
    return when((plan.refits > 0) & (is_due | (evidence.num_rounds == plan.end)), refitted, state)


def _is_settled(state: WarmupState, plan: WalkPlan) -> Any:
    evidence, step_sizes = state.evidence, state.walkers.step_sizes
    is_moving = (step_sizes > WALK.moving_step).mean() >= 0.5
    is_moving |= evidence.num_rounds * evidence.misfits.shape[1] >= WALK.patience
    is_calm = (evidence.num_calm >= plan.num_calm) & is_moving & ~state.is_changing
    return is_calm | (plan.num_calm == 0)


def _is_unbounded(state: WarmupState) -> Any:
    """Whether most walkers have run off, or found a log density that is too high or is NaN."""
    offsets = state.walkers.vectors - state.origin[None]
    is_far = (abs(offsets) > WALK.unbounded).mean(0).max() > 0.5
    return is_far | ((state.walkers.logdensity < WALK.unbounded).mean() < 0.5)


@portable
def walk(evaluate: Evaluate, state: WarmupState, plan: WalkPlan) -> tuple[WarmupState, WalkReport]:
    def goes_on(state: WarmupState) -> Any:
        num_rounds = state.evidence.num_rounds
        is_wanted = (num_rounds < plan.end) | ~_is_settled(state, plan)
        return is_wanted & (num_rounds < plan.last) & ~_is_unbounded(state)

    state = while_loop(goes_on, functools.partial(advance, evaluate, plan), state)
    evidence, xp = state.evidence, namespace(state.walkers)
    misfit, square = (evidence.mean(evidence.misfits**n, plan.num_judged).mean() for n in (1, 2))
    report = WalkReport(
        num_rounds=evidence.num_rounds,
        num_calm=evidence.num_calm,
        is_settled=_is_settled(state, plan),
        is_unbounded=_is_unbounded(state),
        has_lost=find_lost(state.walkers).any(),
        has_wall=state.has_wall,
        level=evidence.mean(evidence.levels, 1).mean(),
        misfit=misfit,
        spread=xp.sqrt(abs(square - misfit**2)),
        pull=evidence.mean(evidence.pulls, plan.num_judged),
    )
    return state, report


@compiled
def _train(learner: Learner, state: WarmupState, last: Array, total: Array) -> tuple[Learner, Any]:
    draws = pulled_back(state.map.layers, state.evidence.sample(WALK.most_rows)[0])
    seed = state.seed ^ state.evidence.num_rounds.astype(np.uint32)
    learner = trained(learner, draws, seed, last, total)
    return learner, learner.bijection


def learn(
    walk: Callable[[WarmupState, WalkPlan], tuple[WarmupState, WalkReport]],
    state: WarmupState,
    learner: Learner,
    length: int,
    num_steps: int,
) -> tuple[WarmupState, WalkReport]:
    """Train a map for `num_steps`, between stretches of walking that add up to `length` rounds.

    A third of the training comes before any walking, and the walkers are hot until near the end.
    """
    begun, count = hosts.fetch(state.evidence.num_rounds), min(length, LEARNING.stretches)
    quarter = math.ceil(length / 4)
    cooling = max(quarter, WALK.cooling // state.evidence.misfits.shape[1])

    def stretch(carry: tuple[Any, Learner, WarmupState, Any]) -> tuple[Any, ...]:
        done, learner, state, _ = carry
        last = num_steps - 2 * num_steps * (count - 1 - done) // (3 * max(count - 1, 1))
        learner, learnt = _train(learner, state, last, np.int32(num_steps))
        end = begun + length * (done + 1) // count
        plan = WalkPlan(end, 0, end, quarter, hot_until=begun + length - cooling)
        return done + 1, learner, *walk(state._replace(map=state.map._replace(learnt=learnt)), plan)

    report = None
    if is_tracing():  # a traced loop's carry needs its final shapes from the start
        state = state._replace(map=state.map._replace(learnt=learner.bijection))
        report = jax.tree.map(
            jnp.zeros_like, jax.eval_shape(walk, state, WalkPlan.of_length(state, 0, 1))[1]
        )
    first = np.int32(0), learner, state, report
    return while_loop(lambda carry: carry[0] < count, stretch, first)[2:]
