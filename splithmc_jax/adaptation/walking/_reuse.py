"""Begin from an earlier fit's map: move it to the new mean, and look for other modes."""

import math

import jax
import numpy as np

from ... import _rules as rules
from ..._support.arrays import Layout
from ..._support.factors import Dense, Diagonal, Product, Stretch, densify
from ...execution._job import Job, Stream
from ...maps._bijections import Affine, Composition, pulled_back
from ...maps._gaussian import from_scales
from ...maps._map import Map
from ...maps._rules import GAUSSIAN, LEARNING
from ...maps._warped import flattened
from ...maps.learnt._layers import Reordering, Transport
from .._state import NO_MAP, Tuning, WarmupState
from ._arrival import find_modes, in_superchains, set_out, settle, without_slight_modes
from ._thrift import price_of
from ._walking import Walking, draws_of, scaled


def with_tuning(job: Job, tuning: Tuning | None) -> Job:
    """Check an earlier fit's `tuning` against the job, and attach it if its map can be reused.

    A regression's coordinates come from its data, so an earlier map means nothing in them.
    """
    if tuning is None:
        return job
    if not isinstance(tuning, Tuning):
        raise TypeError(
            f"tuning must be an earlier result's .tuning, not a {type(tuning).__name__}."
        )
    if job.gaussian is not None:
        raise ValueError("Pass tuning or gaussian, not both.")
    if tuning.approximation is None:
        raise ValueError(NO_MAP.format("tuning"))
    if Layout.of(mean := tuning.gaussian.mean).shapes != job.coordinates.layout.shapes:
        own = jax.tree.map(np.shape, job.coordinates.to_position(job.start))
        raise ValueError(
            f"tuning is for a position of shape {jax.tree.map(np.shape, mean)}, but this one has "
            f"shape {own}."
        )
    return job if job.coordinates.has_basis else job._replace(tuning=tuning)


def _refittable(gaussian: Affine) -> Affine:
    """Convert a Gaussian to the form that `refit` keeps. One from the user may be in another."""
    (mean, factor), size = (gaussian.shift, gaussian.factor), len(gaussian.shift)
    if size <= GAUSSIAN.most_dense or isinstance(factor, Dense):
        return Affine(mean, densify(factor, size, float))
    is_low_rank = isinstance(factor, Product) and isinstance(factor.inner, Stretch)
    if is_low_rank and len(factor.inner.amounts) == GAUSSIAN.rank:
        return gaussian
    noise = np.random.default_rng(0).normal(size=(LEARNING.batch, size))
    return from_scales(
        mean, factor.scale if isinstance(factor, Diagonal) else factor.color(noise).std(0)
    )


def earlier_state(tuning: Tuning) -> WarmupState:
    """A state without chains, with its map rebuilt from what `Map.frame` put in `tuning`."""
    *maps, inner = flattened(tuning.approximation).maps
    cut = next((i for i, x in enumerate(maps) if isinstance(x, Reordering)), len(maps))
    layers, learnt = Composition(tuple(maps[:cut])), Composition(tuple(maps[cut:]))
    if learnt.maps:
        (outline,) = flattened(tuning.gaussian).maps
        inner = Affine(layers.inverse(outline.shift), outline.factor)
    map = Map(inner if tuning.method == "field_split" else _refittable(inner), layers, learnt)
    return WarmupState(
        "tune", tuning.method, map, step_size=tuning.step_size, reused_steps=tuning.num_steps
    )


def _shifted(map: Map, shift: np.ndarray) -> Map:
    """The map with its origin moved to the point `shift` behind it.

    A learnt part gets one plain shift as its last map, to which any later shift is added.
    """
    if not map.learnt.maps:
        return map._replace(gaussian=Affine(map.gaussian.forward(shift)[0], map.gaussian.factor))
    *maps, last = map.learnt.maps
    maps, shift = (
        ([*maps, last], shift) if isinstance(last, Transport) else (maps, last.shift + shift)
    )
    return map._replace(learnt=Composition((*maps, Affine(shift, Diagonal(np.ones_like(shift))))))


def recentred(walking: Walking, state: WarmupState) -> WarmupState | None:
    """Shift an earlier fit's map to the new mean, and return a state that is ready for tuning.

    Returns None if walkers cannot start from the map, if the new mean is outside the support, or if
    there is a better mode.
    """
    job, holding = walking.job, Walking(walking.job, walking.runner, refits=False)
    if job.starts is None:
        noise = job.rng(Stream.STARTS).normal(size=(holding.count, holding.size))
        trail = holding.set_out(state.map.vectors(noise))
    else:
        trail = set_out(holding, job.start)
    if np.isfinite(trail.walkers.gradients.sum(1) + trail.walkers.logdensity).mean() <= 0.5:
        return None
    state = settle(holding, state._replace(trail=trail))
    for length in 0, math.ceil(scaled(rules.RECENTRING, holding.count) / holding.round):
        for _ in range(length):
            state = holding.advance(state)
        rounds = state.trail.rounds[-length:]
        # Behind a perfect map point + force is zero, and behind a shifted one it is the shift.
        shift = np.add(*pulled_back(state.map.bijection, draws_of(rounds, rules.REFIT_ROWS))).mean(
            0
        )
        if not np.isfinite(shift).all():
            return None
        state = state._replace(map=_shifted(state.map, shift))
    has_wall = any(x.is_blocked.any() for x in state.trail.rounds)
    has_wall = has_wall and not np.isfinite(
        holding.evaluate(state.map.vectors(0 * shift[None]))[0][0]
    )
    searched = find_modes(walking, state._replace(map=state.map.unlearnt))
    if has_wall or searched.map.gaussian is not state.map.gaussian:
        return None
    price = price_of(np.concatenate([x.misfits for x in rounds]))
    state = without_slight_modes(state._replace(modes=searched.modes, price=price))
    walkers = in_superchains(walking, state).trail.walkers
    return state.with_chains_at(walkers.vectors[: walking.runner.num_chains])
