"""Checks on the target itself, at the end of warm-up, for faults that draws would not reveal."""

import numpy as np

from ..execution._job import Stream
from ._method import Method
from ._modes import check_modes
from ._state import WarmupState

_MAX_ROUNDING = 0.05  # of an energy, or of a position in standard deviations
_NUM_RAYS = 16
_FAR = 30.0  # standard deviations
_HEAVY_DROP = 18  # in the log density at that distance, where a Gaussian's is 450
_HEAVY_POWER = 5.5  # a density that falls like a lower power has about no fourth moment

HEAVY = (
    "The density has heavy tails, or a distant mode, along {name}. The draws may cut them off, so "
    "trust quantiles over the mean and sd. Sample it on a scale with lighter tails, or use NUTS."
)


def rounding_warnings(dtype: np.dtype, energy: float, position: float = 0.0) -> list[str]:
    """Warn if rounding is large beside the accept step's scale of 1."""
    if max(energy, position) < _MAX_ROUNDING:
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
    energy = epsilon * float(np.median(np.abs(state.logdensity)))
    energy = max(energy, method.job.problem.rounding)
    signs = method.job.rng(Stream.ROUNDING).choice([-1.0, 1.0], size=(8, len(state.mean)))
    position = np.abs(state.factor.whiten(epsilon / 2 * state.mean * signs)).max()
    return rounding_warnings(method.runner.dtype, energy, position)


def _check_tails(method: Method, state: WarmupState) -> list[str]:
    """Look far out along the widest-ranging parameters for a density that falls like a low power.

    Chains would reach such a tail too rarely for their draws to show that it is there.
    """
    runner, coordinates, metropolis = method.runner, method.job.coordinates, method.tuned(state)
    reach = np.abs(state.points).max(0)
    indices = np.resize(np.argsort(-reach)[:_NUM_RAYS], runner.num_chains)
    axes = np.zeros((len(indices), coordinates.layout.size))
    axes[np.arange(len(indices)), indices] = 1
    rays = state.factor.transpose().color(axes)
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    lowest = np.median(state.logdensity) - _HEAVY_DROP
    for side in (rays, -rays):
        near = runner.chains_at(metropolis, _FAR * side).logdensity
        if not (near > lowest).any():
            continue
        far = runner.chains_at(metropolis, 2 * _FAR * side).logdensity
        for ray in np.flatnonzero((near > lowest) & (near - far < _HEAVY_POWER * np.log(2)))[:1]:
            offset = state.factor.color(side[ray : ray + 1])
            index = coordinates.furthest(offset) if method.job.model else indices[ray]
            return [HEAVY.format(name=coordinates.name(index))]
    return []
