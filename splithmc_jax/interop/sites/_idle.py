"""Give a proper density to the unused latent values that NumPyro's `obs_mask` creates.

`obs_mask` makes a latent value for every row. Nothing reads those of the observed rows, here called
idle, so the posterior is improper in them. Giving each its row's own distribution leaves the rest
of the posterior unchanged. They are found by a zero gradient, and not by name alone.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._support.arrays import Array, Layout, PyTree, namespace
from ..._support.derivatives import gradients
from ..._support.functions import Flat
from ...targets._tracing import Traced
from .._common import scattered
from ._facts import Sites, is_enumerated


def imputed_sites(sites: Sites) -> dict[str, int]:
    """The latent `<name>_unobserved` sites that `obs_mask` makes, with their counts of row axes."""
    found = {}
    for name, site in sites.items():
        observed, latent = (sites.get(f"{name}_{x}", {}) for x in ("observed", "unobserved"))
        is_pair = observed.get("is_observed") and latent.get("is_observed") is False
        if site["type"] == "deterministic" and is_pair and not is_enumerated(latent):
            found[latent["name"]] = jnp.ndim(latent["value"]) - latent["fn"].event_dim
    return found


def find(density: Traced, start: PyTree, imputed: dict[str, int]) -> dict[str, Array]:
    """A mask of each imputed site's idle rows: those with a zero gradient at every point tried."""
    if not imputed:
        return {}
    layout = Layout.of(start)
    offsets = next(scattered(np.zeros(layout.size))) * np.linspace(0, 1, 16)[:, None]
    points = (layout.ravel(start) + offsets).astype(layout.dtype)
    values, slopes = gradients(Flat(density.prepared(), layout), points)
    is_valid = namespace(values).isfinite(values)[:, None]
    moves = layout.unravel(((slopes != 0) & is_valid).any(0))
    events = {name: tuple(range(count, moves[name].ndim)) for name, count in imputed.items()}
    return {name: (moves[name] == 0).all(axes) for name, axes in events.items()}


def _unmasked(distribution: Any) -> Any:
    from numpyro.distributions import ExpandedDistribution, MaskedDistribution

    if isinstance(distribution, ExpandedDistribution | MaskedDistribution):
        return _unmasked(distribution.base_dist).expand(distribution.batch_shape)
    return distribution


def logdensity(sites: Sites, idle: dict[str, Array], position: PyTree) -> Array:
    """The idle rows' log density, on the unconstrained scale. No `scale` or `mask` applies."""
    from numpyro.distributions import biject_to

    total = jnp.zeros(())
    for name, is_idle in idle.items():
        distribution, value = _unmasked(sites[name]["fn"]), sites[name]["value"]
        jacobian = biject_to(distribution.support).log_abs_det_jacobian(position[name], value)
        jacobian = jacobian.sum(tuple(range(is_idle.ndim, jacobian.ndim)))
        total += jnp.where(is_idle, distribution.log_prob(value) + jacobian, 0).sum()
    return total
