"""Read facts about a NumPyro model from the sites of its trace."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax

from ..._support import checks
from ..._support.arrays import Array, PyTree
from ...targets._freezing import snapshot

Sites = dict[str, dict[str, Any]]

_MOST_NAMED = 6
_FIXED = (
    "These have no prior, so they are held at their first values and are not in the draws: {}. "
    "Use numpyro.sample in place of numpyro.param, and give a prior to every weight of a module."
)


def is_latent(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def is_enumerated(site: dict[str, Any]) -> bool:
    return is_latent(site) and site.get("infer", {}).get("enumerate") == "parallel"


def is_proper(distribution: Any) -> Any:
    """Whether no part of a distribution is flat, or is masked out of the density."""
    from numpyro.distributions import Distribution, ImproperUniform

    if isinstance(distribution, ImproperUniform):
        return False
    parts = jax.tree.leaves([*vars(distribution).values()], lambda x: isinstance(x, Distribution))
    inner = (is_proper(x) for x in parts if isinstance(x, Distribution))
    mask = vars(distribution).get("_mask", True)
    return functools.reduce(operator.and_, inner, mask if isinstance(mask, bool) else mask.all())


def angle_names(sites: Sites) -> tuple[str, ...]:
    """The sites that `CircularReparam` makes, in which the density repeats with every turn."""
    names = (x.removesuffix("_unwrapped") for x in sites if x.endswith("_unwrapped"))
    return tuple(f"{name}_unwrapped" for name in names if f"{name}_factor" in sites)


def _is_factor(distribution: Any) -> bool:
    from numpyro.distributions import Unit

    inner = getattr(distribution, "base_dist", None)
    return isinstance(distribution, Unit) or (inner is not None and _is_factor(inner))


def observed_sites(sites: Sites) -> Sites:
    """The observed sample sites, without the terms that `numpyro.factor` adds."""
    return {
        name: site
        for name, site in sites.items()
        if site["type"] == "sample" and site["is_observed"] and not _is_factor(site["fn"])
    }


def factor_names(sites: Sites) -> tuple[str, ...]:
    """The `numpyro.factor` sites as messages name them, but not reparameterised sites' priors."""
    priors = {f"{name}_factor" for name, site in sites.items() if site["type"] == "deterministic"}
    names = (x for x, site in sites.items() if site["type"] == "sample" and _is_factor(site["fn"]))
    return tuple(f"the factor {name!r}" for name in names if name not in priors)


def unconstrained(sites: Sites) -> dict[str, Array]:
    from numpyro.distributions import biject_to

    latent = {name: site for name, site in sites.items() if is_latent(site)}
    latent = {name: site for name, site in latent.items() if not is_enumerated(site)}
    return {name: biject_to(s["fn"].support).inv(s["value"]) for name, s in latent.items()}


def dims_of(name: str, site: dict[str, Any]) -> tuple[str, ...]:
    """The names of a site's axes. A plate gives its name to the axis that it covers.

    The result is empty if the site has no plates or does not match them, as a deterministic may
    not.
    """
    plates = site.get("cond_indep_stack", ())
    if not plates or site["type"] not in ("sample", "deterministic"):
        return ()
    if not hasattr(value := site["value"], "shape"):
        return ()
    num_batch = value.ndim - (site["fn"].event_dim if site["type"] == "sample" else 0)
    axes = [f"{name}_dim_{axis}" for axis in range(value.ndim)]
    for plate in plates:
        if -plate.dim > num_batch or value.shape[num_batch + plate.dim] != plate.size:
            return ()
        axes[num_batch + plate.dim] = plate.name
    return tuple(axes)


def warn_of_fixed(logdensity: Callable, params: dict[str, PyTree], position: PyTree) -> None:
    """Warn that `numpyro.param` values stay fixed, naming only those that the density reads.

    A module's weight that has been given a prior is still a param, but is not read.
    """
    traced = snapshot(logdensity, params, position, name="model")
    jaxpr, paths = traced.program.jaxpr, jax.tree_util.tree_leaves_with_path(params)
    read = {id(x) for equation in jaxpr.eqns for x in equation.invars}
    pairs = zip(paths, jaxpr.invars[len(traced.constants) :], strict=False)
    fixed = [
        jax.tree_util.keystr(x, simple=True, separator=".") for (x, _), y in pairs if id(y) in read
    ]
    if fixed:
        more = f" and {len(fixed) - _MOST_NAMED} more" * (len(fixed) > _MOST_NAMED)
        checks.warn(_FIXED.format(", ".join(map(repr, fixed[:_MOST_NAMED])) + more))
