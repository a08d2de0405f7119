"""Walkers: Langevin dynamics behind a map, at one gradient a step and with no accept step.

Warm-up need not be exact, so every point and gradient of a walk is evidence. Each walker has its
own step size, and so brings the most evidence from the stiffest places.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._support.arrays import Array, namespace
from ..._support.derivatives import Evaluate
from ..._support.varying import scan
from ...maps._bijections import Bijection, Sample, pulled_back
from .._rules import WALK


class Walkers(NamedTuple):
    """The walkers' state. It is in the target's coordinates, so a new map needs no evaluation."""

    vectors: Any  # (walkers, d)
    gradients: Any
    logdensity: Any  # (walkers,)
    step_sizes: Any
    momenta: Any

    def take(self, rows: Array) -> "Walkers":
        return Walkers(*(x[rows] for x in self))


class Steps(NamedTuple):
    """Where the walkers stood after each step. The leading axes are (step, walker)."""

    vectors: Array
    gradients: Array
    logdensity: Array
    remainders: Array  # u + force behind the map that was used, which is 0 for a perfect one
    is_blocked: Array  # the step would have ended beyond a wall


class _Behind(NamedTuple):
    """The walkers, with their points and forces behind the map."""

    walkers: Walkers
    points: Array
    remainders: Array  # the force, less that of the standard normal
    log_jacobian: Array


def heat(size: int) -> float:
    """The factor on the noise that raises the walkers' energy by about two of its sds."""
    return math.sqrt(1 + WALK.heat / math.sqrt(size))


def walkers_at(vectors: Array, logdensity: Array, gradients: Array) -> Walkers:
    step_sizes = namespace(logdensity).full_like(logdensity, WALK.blocked)
    return Walkers(vectors, gradients, logdensity, step_sizes, 0 * vectors)


def _forward(bijection: Bijection, points: Array) -> tuple[Array, Array, Callable[[Array], Array]]:
    """Map points to vectors. Also return the log Jacobian, and a map of gradients to remainders."""
    if namespace(points) is np:
        vectors, log_jacobian = bijection.forward(points)
        return (
            vectors,
            log_jacobian,
            lambda slopes: points + pulled_back(bijection, Sample(vectors, slopes))[1],
        )
    (vectors, log_jacobian), chain_rule = jax.vjp(lambda u: bijection.forward(u), points)
    ones = jax.numpy.ones_like(log_jacobian)
    return vectors, log_jacobian, lambda slopes: points + chain_rule((slopes, ones))[0]


def _squares(rows: Array) -> Array:
    return (rows * rows).sum(-1)


def _step(
    evaluate: Evaluate, bijection: Bijection, dtype: Any, old: _Behind, noise: Array
) -> tuple[_Behind, Steps]:
    xp, size = namespace(old.points), noise.shape[-1]
    walkers, h = old.walkers, old.walkers.step_sizes[:, None]
    kept = xp.exp(-WALK.friction * h)
    first = kept * walkers.momenta + xp.sqrt(1 - kept**2) * noise
    fastest = math.sqrt(size) + WALK.speeding
    first = first * (fastest / xp.maximum(xp.sqrt(_squares(first)), fastest))[:, None]

    momenta, cos, sin = first + h / 2 * old.remainders, xp.cos(h), xp.sin(h)
    points, momenta = cos * old.points + sin * momenta, cos * momenta - sin * old.points
    vectors, log_jacobian, pull_back = _forward(bijection, points)
    vectors = vectors.astype(dtype).astype(points.dtype)  # as the density sees them
    logdensity, gradients = evaluate(vectors)
    remainders = pull_back(gradients)
    momenta = momenta + h / 2 * remainders

    gain = (logdensity - walkers.logdensity) + (log_jacobian - old.log_jacobian)
    error = xp.abs((_squares(momenta) - _squares(first)) / 2 - gain)
    rounding = 4 * float(np.finfo(dtype).eps) * xp.abs(walkers.logdensity)
    usual = WALK.step_error * (1 + math.sqrt(size) / 2) + rounding
    ratio = error / (usual + WALK.downhill * xp.maximum(gain, 0))
    ratio = xp.where(xp.isfinite(ratio), ratio, np.inf)
    change = xp.clip((ratio + 1e-9) ** -WALK.adapting, *WALK.step_limits)
    change = xp.where(xp.isfinite(logdensity), change, WALK.blocked)
    is_blocked = ~xp.isfinite(logdensity) & xp.isfinite(gradients).all(-1)  # else it overflowed
    step_sizes = xp.minimum(walkers.step_sizes * change, WALK.longest_step)

    def chosen(new: Array, old: Array) -> Array:
        is_taken = ratio < WALK.refused
        return xp.where(is_taken[:, None] if new.ndim > 1 else is_taken, new, old)

    vectors, gradients, logdensity = map(chosen, (vectors, gradients, logdensity), walkers)
    place = vectors, gradients, logdensity
    behind = map(chosen, (points, remainders, log_jacobian), old[1:])
    new = _Behind(Walkers(*place, step_sizes, chosen(momenta, -first)), *behind)
    return new, Steps(*place, new.remainders, is_blocked)


def take_steps(
    evaluate: Evaluate, bijection: Bijection, walkers: Walkers, noise: Array, dtype: Any
) -> tuple[Walkers, Steps]:
    """Take a step for each (walkers, d) slice of normal `noise`.

    Each new position is rounded to `dtype`, as the density would round it.
    """
    points = bijection.inverse(walkers.vectors)
    _, log_jacobian, pull_back = _forward(bijection, points)
    first = _Behind(walkers, points, pull_back(walkers.gradients), log_jacobian)
    step = functools.partial(_step, evaluate, bijection, dtype)
    last, steps = scan(step, first, noise)
    return last.walkers, steps


def find_lost(walkers: Walkers) -> Any:
    """A mask of walkers whose log density is far below the others', or that have nearly stopped."""
    xp, logdensity = namespace(walkers), walkers.logdensity
    middle, usual_step = xp.median(xp.stack([logdensity, walkers.step_sizes]), axis=1)
    gap = WALK.lost_gap + WALK.lost_spreads * xp.median(xp.abs(logdensity - middle))
    return ~(logdensity >= middle - gap) | (walkers.step_sizes < WALK.moving_step**2 * usual_step)


def replacements(is_lost: Any) -> Array:
    """For each walker, the index of the one to copy: its own, or another's if it is lost.

    Noise soon separates the copies.
    """
    xp, places = namespace(is_lost), np.arange(len(is_lost), dtype=np.int32)
    donors = xp.argsort(is_lost, stable=True)[places % xp.maximum((~is_lost).sum(), 1)]
    return xp.where(is_lost, donors, places)
