"""Begin from an earlier fit's map: move it to the new mean, and look for other modes."""

import math

import jax
import numpy as np

from ..._support.arrays import Layout, on_host
from ..._support.factors import Dense, Diagonal, Product, Stretch, densify
from ...execution._job import Job, Stream
from ...maps._bijections import Affine, Composition
from ...maps._gaussian import from_scales
from ...maps._map import Map
from ...maps._rules import GAUSSIAN
from ...maps._warped import flattened
from ...maps.learnt._layers import Reordering, Transport
from .._rules import PASSES, scaled
from .._state import NO_MAP, Status, Tuning
from ..stages._advance import WalkPlan
from ._arrival import find_modes, in_superchains, set_out, settle, without_slight_modes
from ._thrift import price_of
from ._walking import Walking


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
    noise = np.random.default_rng(0).normal(size=(2 * GAUSSIAN.rank, size))
    return from_scales(
        mean, factor.scale if isinstance(factor, Diagonal) else factor.color(noise).std(0)
    )


def earlier_status(tuning: Tuning) -> Status:
    """A status without chains, with its map rebuilt from what `Map.frame` put in `tuning`."""
    *maps, inner = flattened(tuning.approximation).maps
    cut = next((i for i, x in enumerate(maps) if isinstance(x, Reordering)), len(maps))
    layers, learnt = Composition(tuple(maps[:cut])), Composition(tuple(maps[cut:]))
    if learnt.maps:
        (outline,) = flattened(tuning.gaussian).maps
        inner = Affine(layers.inverse(outline.shift), outline.factor)
    map = Map(inner if tuning.method == "field_split" else _refittable(inner), layers, learnt)
    return Status(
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


def recentred(walking: Walking, status: Status) -> Status | None:
    """Shift an earlier fit's map to the new mean, and return a status that is ready for tuning.

    Returns None if walkers cannot start from the map or find it far too dear, if the new mean is
    outside the support, or if there is a better mode.
    """
    job, zeros = walking.job, np.zeros(walking.size)
    status = status._replace(map=_shifted(status.map, zeros))  # so that its shapes stay the same
    if job.starts is None:
        noise = job.rng(Stream.STARTS).normal(size=(walking.count, walking.size))
        status = walking.set_out(status, status.map.vectors(noise))
    else:
        status = set_out(walking, status, job.start)
    _, gradients, values, *_ = status.state.walkers
    if np.isfinite(gradients.sum(1) + values).mean() <= 0.5:
        return None
    map, status = status.map, settle(walking, status, refits=False)
    length = math.ceil(scaled(PASSES.recentring, walking.count) / walking.round)
    for walks_on in (True, False):
        if not np.isfinite(status.report.pull).all():
            return None
        map = _shifted(map, on_host(status.report.pull))
        status = status._replace(map=map)
        if walks_on:
            plan = WalkPlan.of_length(status.state, length, length)
            status = walking.walk(status, plan._replace(refits=False))
    price = price_of(status.report.misfit, status.report.spread)
    if price > PASSES.dear * status.most_steps:
        return None
    searched = find_modes(walking, status._replace(map=map.unlearnt))
    is_beyond = status.has_wall and not np.isfinite(walking.evaluate(map.vectors(zeros[None]))[0])
    if is_beyond or searched.state is not status.state:
        return None
    status = without_slight_modes(walking, status._replace(modes=searched.modes, price=price))
    return walking.with_chains(in_superchains(walking, status))
