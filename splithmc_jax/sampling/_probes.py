"""Checks on the target itself, at the end of warm-up, for faults that draws would not reveal."""

import numpy as np

from ..kernels._metropolis import Metropolis
from ._state import Walk

_MAX_ROUNDING = 0.05  # of an energy, or of a position in standard deviations
_NUM_RAYS = 16
_FAR = 30.0  # standard deviations


def check_precision(walk: Walk, row_rounding: float | None) -> list[str]:
    """Warn if rounding is large beside the accept step's scale of 1."""
    state, dtype = walk.state, walk.runner.dtype
    if row_rounding is not None:  # the critical split works in differences from its centre
        energy, position = row_rounding, 0.0
    else:
        epsilon = float(np.finfo(dtype).eps)
        energy = epsilon * float(np.median(np.abs(walk.chains.logdensity)))
        signs = walk.job.rng(7).choice([-1.0, 1.0], size=(8, len(state.mean)))
        position = np.abs(state.factor.whiten(epsilon / 2 * state.mean * signs)).max()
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


def check_tails(walk: Walk, metropolis: Metropolis) -> list[str]:
    """Look far out along the widest-ranging parameters for a density that falls like a low power.

    Chains would reach such a tail too rarely for their draws to show that it is there.
    """
    state, coordinates = walk.state, walk.job.coordinates
    reach = np.abs(state.points).max(0)
    indices = np.resize(np.argsort(-reach)[:_NUM_RAYS], walk.runner.num_chains)
    axes = np.zeros((len(indices), coordinates.layout.size))
    axes[np.arange(len(indices)), indices] = 1
    rays = state.factor.transpose().color(axes)
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    typical = np.median(walk.chains.logdensity)
    for side in (rays, -rays):
        near, far = (walk.runner.settle(metropolis, r * side).logdensity for r in (_FAR, 2 * _FAR))
        for ray in np.flatnonzero((near > typical - 18) & (near - far < 5.5 * np.log(2)))[:1]:
            offset = state.factor.color(side[ray : ray + 1])
            name = coordinates.name(
                coordinates.furthest(offset) if walk.job.model else indices[ray]
            )
            return [
                f"The density has heavy tails, or a distant mode, along {name}. The "
                "draws may cut them off, so trust quantiles over the mean and sd. Sample it on a "
                "scale with lighter tails, or use NUTS."
            ]
    return []
