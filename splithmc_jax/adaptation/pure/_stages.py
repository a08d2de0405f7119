"""The stages of the pure warm-up, on a density of one flat vector. They pass on a `Standing`."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._support.arrays import Array, PyTree, Scalar, cast, matmul, namespace, select
from ..._support.derivatives import value_and_grad
from ..._support.factors import Dense, Diagonal
from ..._support.functions import Target
from ..._support.noise import draw_quick_noise
from ..._support.varying import while_loop
from ...approximate._refit import MAX_DENSE, refit_whitened
from ...execution._programs import STATS, Span
from ...gaussian import Gaussian, Whitened, factor_of
from ...kernels._gaussian_split import split_whitened
from ...kernels._metropolis import VALUE_COST, Metropolis
from ...targets._coordinates import Coordinates
from ...targets._problem import Problem
from .._explore import step_ratio
from .._first_gaussian import fits
from .._state import usual_cap
from ._laplace import summit

ACCEPTANCE = 0.92
ROUND = 20  # transitions between refits
# A trajectory's length is random, from a little under a quarter turn up. The more steps a target
# needs, the wider it is than its Gaussian, and the more a long trajectory gains.
_SHORTEST, _LONGEST = 1.35, (1.95, 2.4, 2.85)  # for one, two and more steps
_SLACK, _ONE_STEP_SLACK = 1.15, 1.4  # a step may be this much too long, if that saves one
_FIRST_STEP = 1.2
_NUM_PROBES = 16
_STUCK = 0.1  # of the best chain's acceptance rate
_TRUST = 0.5  # in the last fit, for each round before the last that has gone into it
_SETTLED = math.log(2)  # a refit that moves a log scale by more has to start again


class Standing(NamedTuple):
    """Where a warm-up stands."""

    gaussian: Gaussian
    points: Array  # (chains, d), whitened by it
    step_size: Array  # the longest that is accepted often enough
    counter: Any  # numbers the next transition's noise
    peak: Any  # the log density at the mode that it began from, or NaN if it found none
    highest: Any  # the log density where the search for that mode ended, or NaN with no search
    trust: Array  # the Gaussian's worth, in rounds
    acceptance: Any  # in the last round; NaN if the density is not finite at the start
    disagreement: Array  # between the chains' halves in that round, as an R-hat
    level: Any  # the mean of the log density in that round
    spread: Any  # and its variance
    cost: Array  # the gradients that its last stage evaluated


class Aims(NamedTuple):
    acceptance: Scalar
    least_steps: Scalar
    most_steps: Scalar


def trajectory(step_size: Any, aims: Aims) -> tuple[Any, Any, Any]:
    """The size, number and jitter of its steps. With too few steps allowed, it is cut short."""
    xp, (one, two, more) = namespace(step_size), _LONGEST
    allowed = step_size * xp.where(_ONE_STEP_SLACK * step_size >= one, _ONE_STEP_SLACK, _SLACK)
    allowed = allowed.astype(step_size.dtype)
    count = xp.where(allowed >= two / 2, 2 - (allowed >= one), xp.ceil(more / allowed))
    count = xp.clip(xp.nan_to_num(count), aims.least_steps, aims.most_steps).astype(step_size.dtype)
    length = xp.minimum(one + (two - one) * (count - 1), more)
    return xp.minimum(length / count, allowed), count.astype(np.int32), 1 - _SHORTEST / length


def kernel_of(density: Target, standing: Standing, aims: Aims, is_capped: Any = True) -> Metropolis:
    """Chains that are still on their way in need the whole force, with no cap."""
    cap = jnp.where(is_capped, usual_cap(standing.points.shape[1]), np.inf)
    whitened = Whitened(density, standing.gaussian)
    kernel = split_whitened(whitened, cap=cap.astype(standing.points.dtype))
    step_size, num_steps, jitter = trajectory(standing.step_size, aims)
    return dataclasses.replace(kernel, step_size=step_size, num_steps=num_steps, jitter=jitter)


def first_guess(problem: Problem, coordinates: Coordinates, position: PyTree) -> tuple[Any, Any]:
    """The start and the widths for `begin`."""
    return cast(problem.guess, coordinates.layout.dtype) or (coordinates.to_vector(position), None)


def first_standing(mean: Array, widths: Array, num_chains: int) -> Standing:
    xp, zero = namespace(mean, widths), np.zeros((), mean.dtype)
    factor: Any = Diagonal(widths)
    if len(mean) <= MAX_DENSE:
        factor = Dense(xp.diag(widths), xp.diag(1 / widths))
    gaussian, points = Gaussian(mean, factor), np.zeros((num_chains, len(mean)), mean.dtype)
    figures = [zero + np.nan] * 2 + [zero] * 6
    return Standing(gaussian, points, zero + _FIRST_STEP, np.uint32(1), *figures)


def begin(density: Target, start: Array, widths: Array | None, seeds: Array) -> Standing:
    """Laplace's Gaussian, if it describes the density. A model that knows its widths needs none."""
    size, dtype = len(start), start.dtype
    standing = first_standing(start, jnp.ones_like(start) if widths is None else widths, len(seeds))
    if widths is None:
        position, value, root, converged, cost = summit(density, start)
        found = Gaussian(position, root)
        probes = np.random.default_rng(0).normal(size=(_NUM_PROBES, size)).astype(dtype)
        values = jax.vmap(Whitened(density, found))(probes)
        is_useful = converged | fits(probes, values, value, position - start)
        gaussian = select(is_useful, found, standing.gaussian)
        standing = standing._replace(gaussian=gaussian, peak=jnp.where(converged, value, jnp.nan))
        standing = standing._replace(
            highest=value, cost=jnp.asarray(cost + VALUE_COST * _NUM_PROBES, dtype)
        )

    def pull_in(state: tuple[Array, Any, Any]) -> tuple[Array, Array, Array]:
        """The first point is the mean."""
        points, _, num_left = state
        values = jax.vmap(Whitened(density, standing.gaussian))(points)
        is_low = ~(values > values[0] - 10 - 2 * size)
        return (
            jnp.where(is_low[:, None], points / 4, points),
            values[0],
            is_low.any() * (num_left - 1),
        )

    points = jax.vmap(lambda seed: draw_quick_noise(seed, 0, size, dtype).normal)(seeds)
    first = jnp.concatenate([0 * points[:1], points]), standing.trust, jnp.int32(20)
    points, at_mean, _ = while_loop(lambda state: state[2] > 0, pull_in, first)
    acceptance = jnp.where(jnp.isfinite(at_mean), 1, jnp.nan).astype(dtype)
    cost = standing.cost + VALUE_COST * len(points)
    return standing._replace(points=points[1:], acceptance=acceptance, cost=cost)


def run(
    runner: Callable, kernel: Metropolis, seeds: Array, standing: Standing, count: Any, thin: Any
) -> tuple[Standing, Array, Array]:
    """Make draws with a runner from `_programs`. They and their `STATS` are (draw, chain, ...)."""
    chains = jax.vmap(lambda x: kernel.chain_at(x, kernel.flow.forces(x)))(standing.points)
    span = Span(standing.counter, count, thin)
    chains, draws, stats = runner(kernel, seeds, chains, span, source=draw_quick_noise)
    counter = standing.counter + jnp.asarray(count * thin, np.uint32)
    return standing._replace(points=chains.point, counter=counter), draws, stats


def _disagreement(draws: Array) -> Array:
    half = len(draws) // 2
    halves = jnp.concatenate([draws[:half], draws[len(draws) - half :]], 1)
    return jnp.sqrt(1 + halves.mean(0).var(0) / halves.var(0).mean(0)).max()


def _refit(density: Target, standing: Standing, draws: Array) -> Standing:
    old, flat = standing.gaussian, draws.reshape(-1, draws.shape[2])
    gradients = jax.vmap(lambda point: value_and_grad(Whitened(density, old), point)[1])(flat)
    shift, root = refit_whitened(flat, gradients, standing.trust)
    factor: Any = factor_of(old)
    if isinstance(root, Dense):
        factor = Dense(matmul(factor.matrix, root.matrix), matmul(root.inverse, factor.inverse))
        scales = jnp.linalg.norm(root.matrix, axis=1)
    else:
        factor, scales = Diagonal(factor.scale * root.scale), root.scale
    has_settled = (jnp.abs(jnp.log(scales)).max() < _SETTLED) & (jnp.abs(shift).max() < 1)
    new = standing._replace(
        gaussian=Gaussian(old.color(shift), factor),
        points=root.whiten(draws[-1] - shift[None]),
        trust=jnp.where(has_settled, standing.trust + _TRUST, 0),
    )
    return select(jnp.isfinite(new.points).all(), new, standing._replace(trust=0 * new.trust))


def learn(density: Target, standing: Standing, aims: Aims, draws: Array, stats: Array) -> Standing:
    """Adapt the step and refit the Gaussian, after a round of transitions that did not refine."""
    rates, step_size = stats[..., STATS.index("acceptance_rate")].mean(0), standing.step_size
    ideal = trajectory(step_size, aims)[0] * step_ratio(rates.mean(), aims.acceptance)
    change = (jnp.minimum(ideal, _LONGEST[-1]) / step_size) ** (1 / (1 + standing.trust))
    standing = standing._replace(
        step_size=step_size * change, acceptance=rates.mean(), disagreement=_disagreement(draws)
    )
    lp = stats[..., STATS.index("lp")]
    standing = standing._replace(level=lp.mean(), spread=lp.var())
    is_stuck = (rates < _STUCK * rates.max())[None, :, None]
    return _refit(density, standing, jnp.where(is_stuck, draws[:, rates.argmax(), None], draws))
