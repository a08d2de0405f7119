"""Sum out a NumPyro model's discrete sites, as its own NUTS does."""

from collections.abc import Callable
from typing import Any

import jax

from .._support.arrays import Array, PyTree
from .._support.extras import require
from ._sites import Sites, is_enumerated


def _check_plates(name: str, site: dict[str, Any]) -> None:
    """Refuse a batch axis that no plate covers, as it would be taken for enumerated values."""
    if site["type"] != "sample":
        return
    shape = jax.numpy.shape(site["value"])[: jax.numpy.ndim(site["value"]) - site["fn"].event_dim]
    shape = jax.numpy.broadcast_shapes(shape, site["fn"].batch_shape)
    shape = shape[1:] if site.get("_control_flow_done") else shape  # a `scan` adds its own axis
    covered = {plate.dim for plate in site["cond_indep_stack"]}
    if any(size > 1 and axis not in covered for axis, size in enumerate(shape, -len(shape))):
        raise ValueError(
            f"The site {name!r} has the batch shape {shape}. With enumeration, each such axis "
            "needs a numpyro.plate, or else .to_event()."
        )


def plate_depth(sites: Sites) -> int | None:
    """The number of axes that plates take, or None if no site is enumerated.

    The enumerated values go on the axes to the left of those.
    """
    if not any(map(is_enumerated, sites.values())):
        return None
    require("funsor", "funsor", "A site that is marked for enumeration")
    try:
        import numpyro.contrib.funsor  # noqa: F401
    except (AttributeError, ImportError) as error:
        raise ImportError(
            f"Enumerated sites need funsor, which cannot run beside JAX {jax.__version__}. "
            "Upgrade funsor, or sum the site out by hand."
        ) from error
    for name, site in sites.items():
        _check_plates(name, site)
    plates = (plate for site in sites.values() for plate in site.get("cond_indep_stack", ()))
    return max((-plate.dim for plate in plates if plate.dim is not None), default=0)


def potential_energy(model: Callable[[], Any], depth: int | None, position: PyTree) -> Array:
    from numpyro.infer import util

    if depth is None:
        return util.potential_energy(model, (), {}, position)
    from numpyro.contrib.funsor import enum

    return util.potential_energy(enum(model, -depth - 1), (), {}, position, enum=True)


def readers(function: Callable[[PyTree], dict[str, Array]], discrete: PyTree) -> set[str]:
    """The names of a function's outputs that depend on the discrete values."""
    from numpyro.ops.provenance import eval_provenance

    found = eval_provenance(lambda discrete: function(discrete), discrete=discrete)
    return {name for name, sources in found.items() if any(jax.tree.leaves(sources))}
