"""Checks on the target around a fitted Gaussian, for faults that draws would not reveal."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._support.arrays import Array, namespace, rescale
from ..._support.derivatives import Evaluator
from ..._support.factors import Diagonal
from ..._support.functions import Target
from ..._support.varying import scan
from ...maps._bijections import Affine
from ...maps._rules import GAUSSIAN
from .._rules import CHECKS, SCOUTS
from ._scouts import Scouts, climb, scouts_at


class Findings(NamedTuple):
    heavy: Any  # a coordinate with a heavy tail, or -1
    energy_rounding: Any
    position_rounding: Array  # in standard deviations

    @property
    def is_coarse(self) -> Any:
        """Whether rounding is large beside the accept step's scale of 1."""
        return (self.energy_rounding >= CHECKS.rounding) | (
            self.position_rounding >= CHECKS.rounding
        )


def num_evaluations(size: int) -> int:
    """How many values of the density `inspect` takes, for `size` parameters."""
    return CHECKS.num_usual + 5 * min(size, CHECKS.most_rays)


def position_rounding(gaussian: Affine, epsilon: float) -> Any:
    """The rounding error of a position near the Gaussian's mean, in that Gaussian's sds."""
    mean = gaussian.shift
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (8, len(mean))).astype(mean.dtype)
    return abs(gaussian.factor.whiten(rescale(signs, epsilon / 2 * mean))).max()


def rays_along(gaussian: Affine, indices: Array) -> Array:
    """A whitened unit vector for each index, along which that coordinate moves furthest.

    The other coordinates follow it, as their correlations say.
    """
    xp, size = namespace(gaussian, indices), len(gaussian.shift)
    axes = (indices[:, None] == np.arange(size)[None]).astype(gaussian.shift.dtype)
    rays = gaussian.factor.transpose().color(xp.asarray(axes))
    return rays / xp.linalg.norm(rays, axis=1, keepdims=True)


def inspect(
    values: Callable[[Any], Any], gaussian: Affine, vectors: Array, epsilon: float
) -> Findings:
    """Check for a heavy tail and for coarse rounding, given the chains' `vectors`.

    `values` gives the log density at each row, and is called once. The check looks far out, along
    the coordinates in which the chains range furthest, for a density that falls like a low power.
    Chains would reach such a tail too rarely to show that it is there. An angle, whose density
    repeats after a turn, has no tails.
    """
    xp, size = namespace(gaussian, vectors), vectors.shape[1]
    indices: Any = np.arange(size)
    if size > CHECKS.most_rays:
        indices = xp.argsort(-xp.abs(gaussian.inverse(vectors)).max(0))[: CHECKS.most_rays]
    rays = CHECKS.far * rays_along(gaussian, indices)
    probes = gaussian.forward(xp.concatenate([rays, -rays, 2 * rays, -2 * rays]))[0]
    axes = xp.asarray((indices[:, None] == np.arange(size)[None]).astype(vectors.dtype))
    chains, turned = (
        vectors[np.arange(CHECKS.num_usual) % len(vectors)],
        vectors[:1] + math.tau * axes,
    )
    found = values(xp.concatenate([chains, probes, turned]))
    usual, others = found[: CHECKS.num_usual].mean(), found[CHECKS.num_usual :].reshape(5, -1)
    near, far, after_a_turn = others[:2], others[2:4], others[4]
    is_heavy = (near > usual - CHECKS.heavy_drop) & (far > near - CHECKS.heavy_power * math.log(2))
    is_narrow = xp.linalg.norm(gaussian.factor.transpose().color(axes), axis=1) < math.pi / 2
    is_angle = is_narrow & (
        abs(after_a_turn - found[0]) < epsilon**0.5 * (1 + abs(found[0]) ** 0.5)
    )

    heavy = xp.where(is_heavy.any(0) & ~is_angle, indices, -1).max()
    return Findings(heavy, epsilon * abs(usual), position_rounding(gaussian, epsilon))


def has_neck(density: Target, points: Array, values: Array) -> Any:
    """Whether the log density ranges further than the chains can follow, as in a funnel.

    A Gaussian's log density lies d/2 below its top on average, with a variance of d/2. With
    exponential tails both numbers are d. The chains' log densities, `values`, give the mean and the
    variance, and scouts climb from the chains' `points` to find the top. In few dimensions a
    neck's top is not high, so the curvature there is checked too.
    """
    size, points = points.shape[1], points[: CHECKS.num_usual]
    is_slow = size / (size / 2 + values.var()) < CHECKS.least_bfmi
    if size > GAUSSIAN.most_dense:
        return is_slow
    evaluate, standard = Evaluator(density), Affine(0 * points[0], Diagonal(1 + 0 * points[0]))

    def step(scouts: Scouts, _: Array) -> tuple[Scouts, None]:
        return climb(evaluate, standard, scouts), None

    scouts, _ = scan(step, scouts_at(points, *evaluate(points)), jnp.arange(SCOUTS.most_steps // 2))
    height = scouts.logdensity.max() - values.mean()
    curvature = _mean_curvature(density, scouts.points[scouts.logdensity.argmax()])
    # A neck's top stands z²/2 higher than a Gaussian's if it lies z sds out, and the log of the
    # curvature grows evenly on the way. What counts is the curvature where there is still mass.
    share = CHECKS.neck_reach / jnp.maximum(2 * height - size, CHECKS.neck_reach**2) ** 0.5
    is_narrow = jnp.maximum(curvature, 1) ** share > CHECKS.neck_curvature
    return is_slow | is_narrow | (height > size + 4 * size**0.5)


def _mean_curvature(density: Target, point: Array) -> Array:
    """The curvature around a point, by steps of ½ each way. For a standard normal it is 1."""
    steps = np.random.default_rng(0).choice([-0.5, 0.5], (CHECKS.num_usual, len(point)))
    offsets = np.vstack([0 * steps[0], steps, -steps]).astype(point.dtype)
    values = jax.vmap(lambda x: density(x))(point[None] + offsets)
    drops = values[0] - values[1:].reshape(2, -1).mean(0)
    return 8 * jnp.where(jnp.isfinite(drops), drops, 0).mean() / len(point)
