"""Checks on the target itself, at the end of warm-up, for faults that draws would not reveal.

The rules take NumPy or traced arrays, so `pure/_checks.py` applies them too.
"""

import math
from typing import Any

import numpy as np

from .._support.arrays import Array, namespace, rescale
from .._support.factors import Factor
from ..execution._job import Stream
from ._method import Method
from ._modes import check_modes
from ._state import WarmupState

MAX_ROUNDING = 0.05  # of an energy, or of a position in standard deviations
FAR = 30.0  # standard deviations
_NUM_RAYS, _NUM_SIGNS = 16, 8
_HEAVY_DROP = 18  # in the log density at that distance, where a Gaussian's is 450
_HEAVY_POWER = 5.5  # a density that falls like a lower power has about no fourth moment

HEAVY = (
    "The density has heavy tails, or a distant mode, along {name}. The draws may cut them off, so "
    "trust quantiles over the mean and sd. Sample it on a scale with lighter tails, or use NUTS."
)


def rounding_errors(
    epsilon: float, usual: Any, mean: Array, factor: Factor, rng: np.random.Generator
) -> tuple[Any, Any]:
    """Of a log density that is about `usual`, and of a position near `mean`, in its sds."""
    signs = rng.choice([-1.0, 1.0], size=(_NUM_SIGNS, len(mean))).astype(mean.dtype)
    errors = factor.whiten(rescale(signs, epsilon / 2 * mean))
    return epsilon * abs(usual), namespace(errors).abs(errors).max()


def rays_along(factor: Factor, indices: Array, like: Array) -> Array:
    """Whitened unit vectors. Each moves one coordinate, and the others as they follow it."""
    xp = namespace(factor, indices)
    axes = (indices[:, None] == np.arange(like.shape[-1])[None]).astype(like.dtype)
    rays = factor.transpose().color(xp.asarray(axes))
    return rays / xp.linalg.norm(rays, axis=1, keepdims=True)


def is_high(usual: Any, near: Any) -> Any:
    """Whether the log density at `FAR` standard deviations is little below its usual value."""
    return near > usual - _HEAVY_DROP


def is_heavy(usual: Any, near: Any, far: Any) -> Any:
    """Whether it also falls like a low power from there to twice as far."""
    return is_high(usual, near) & (far > near - _HEAVY_POWER * math.log(2))


def rounding_warnings(dtype: np.dtype, energy: float, position: float = 0.0) -> list[str]:
    """Warn if rounding is large beside the accept step's scale of 1."""
    if max(energy, position) < MAX_ROUNDING:
        return []
    fault = (
        f"the log density by about {energy:.2g}"
        if energy >= position
        else f"a parameter by about {position:.2g} standard deviations"
    )
    advice = "Use float64 (set JAX_ENABLE_X64=1), or" if dtype == np.float32 else "To mend it,"
    return [
        f"{dtype.name} rounds {fault}, which is too coarse for the accept step. "
        f"{advice} remove large constants and offsets from the model."
    ]


def check_target(method: Method, state: WarmupState) -> list[str]:
    return check_precision(method, state) + (
        check_modes(method, state) or _check_tails(method, state)
    )


def check_precision(method: Method, state: WarmupState) -> list[str]:
    epsilon = float(np.finfo(method.runner.dtype).eps)
    usual, rng = float(np.median(np.abs(state.logdensity))), method.job.rng(Stream.ROUNDING)
    energy, position = rounding_errors(epsilon, usual, state.mean, state.factor, rng)
    energy = max(energy, method.job.problem.rounding)
    return rounding_warnings(method.runner.dtype, energy, position)


def _check_tails(method: Method, state: WarmupState) -> list[str]:
    """Look far out along the widest-ranging parameters for a density that falls like a low power.

    Chains would reach such a tail too rarely for their draws to show that it is there.
    """
    runner, coordinates, metropolis = method.runner, method.job.coordinates, method.tuned(state)
    reach = np.abs(state.points).max(0)
    indices = np.resize(np.argsort(-reach)[:_NUM_RAYS], runner.num_chains)
    rays, usual = rays_along(state.factor, indices, state.mean), np.median(state.logdensity)
    for side in (rays, -rays):
        near = runner.chains_at(metropolis, FAR * side).logdensity
        if not is_high(usual, near).any():
            continue
        far = runner.chains_at(metropolis, 2 * FAR * side).logdensity
        for ray in np.flatnonzero(is_heavy(usual, near, far))[:1]:
            offset = state.factor.color(side[ray : ray + 1])
            index = coordinates.furthest(offset) if method.job.model else indices[ray]
            return [HEAVY.format(name=coordinates.name(index))]
    return []
