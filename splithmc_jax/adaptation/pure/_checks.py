"""Checks on the target around a fitted Gaussian, for faults that draws would not reveal.

They read only the Gaussian and the chains' points, however those were found.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._support.arrays import Array
from ..._support.functions import Target
from ...gaussian import Whitened, factor_of
from .._probes import (
    FAR,
    MAX_ROUNDING,
    is_heavy,
    rays_along,
    rounding_errors,
)
from ._stages import Standing

_MOST_AXES = 64  # with more parameters, it looks along those on which the chains are furthest out
_NUM_USUAL = 4  # of the chains' points, which give the usual log density
_NOISE = 4  # standard deviations
_LEAST_BFMI = 0.3  # the share of the energy's variance that a new momentum supplies, times two


class Findings(NamedTuple):
    heavy: Array  # a coordinate with a heavy tail, or -1
    energy_rounding: Array
    position_rounding: Array  # in standard deviations


def num_evaluations(size: int) -> int:
    """How many values of the density `inspect` takes, for `size` parameters."""
    return _NUM_USUAL + 4 * min(size, _MOST_AXES)


def inspect(density: Target, standing: Standing) -> Findings:
    """It traces the density once, and takes no gradient."""
    gaussian, points = standing.gaussian, standing.points
    factor, size = factor_of(gaussian), points.shape[1]
    indices: Any = np.arange(size)
    if size > _MOST_AXES:
        indices = jax.lax.top_k(jnp.abs(points).max(0), _MOST_AXES)[1]
    rays = rays_along(factor, indices, points)
    own = points[np.arange(_NUM_USUAL) % len(points)]
    probes = jnp.concatenate([own, *(sds * rays for sds in (FAR, -FAR, 2 * FAR, -2 * FAR))])
    values = jax.vmap(Whitened(density, gaussian))(probes)

    usual = values[:_NUM_USUAL].mean()
    heavy = is_heavy(usual, *values[_NUM_USUAL:].reshape(2, 2, -1)).any(0)
    epsilon, rng = float(jnp.finfo(points.dtype).eps), np.random.default_rng(0)
    rounding = rounding_errors(epsilon, usual, gaussian.mean, factor, rng)
    return Findings(jnp.where(heavy, indices, -1).max(), *rounding)


def has_neck(standing: Standing) -> Array:
    """Whether the log density ranges further than the chains can follow, as in a funnel.

    A Gaussian's lies d/2 below its top, with a variance of d/2. With exponential tails both are d.
    """
    size = standing.points.shape[1]
    is_far_below = standing.highest - standing.level > size + _NOISE * size**0.5
    return is_far_below | (size / (size / 2 + standing.spread) < _LEAST_BFMI)


def is_sound(findings: Findings) -> Array:
    """Whether there is nothing to warn of. It traces, and takes a batch of findings too."""
    is_coarse = (findings.energy_rounding >= MAX_ROUNDING) | (
        findings.position_rounding >= MAX_ROUNDING
    )
    return (findings.heavy < 0) & ~is_coarse
