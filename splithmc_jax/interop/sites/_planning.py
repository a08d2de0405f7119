"""Find each discrete site's true support, and a way to sum over it that agrees with the model."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._support.arrays import Array, Layout, PyTree, is_traced
from ..._support.extras import require
from .._common import run_once
from ._facts import Sites, is_enumerated
from ._sums import ByName, Model, Site, Summation, joint

_MOST_TERMS = 1024  # combinations of values for which the model may be run
_NUM_TRIALS, _NUM_MOVED = 12, 4  # values of the sites to check, and those at another position
_BY_HAND = "sum it out by hand, with numpyro.factor"
_NO_END = (
    "The site {!r} cannot be enumerated: its values are not whole numbers within fixed bounds. "
    f"Give it a Categorical over the values that matter, or {_BY_HAND}."
)
_NO_PLATE = (
    "The site {!r} has the batch shape {}. With enumeration, each such axis needs a numpyro.plate, "
    "or else .to_event()."
)
_ONE_EVENT = (
    "The site {!r} is one event of several values, and those have too many combinations to "
    "enumerate. Use a numpyro.plate in place of .to_event()."
)
_TANGLED = (
    "Enumerating {} does not give the model's own density, and there are too many combinations to "
    "sum one by one. Read such a site only inside its own plates, index with numpyro.ops.indexing."
    f"Vindex and axes counted from the right, or {_BY_HAND}."
)
_MOVING = (
    "The bounds of {!r} depend on an enumerated site, so its draws would have no meaning. Sample "
    "it between fixed bounds, and rescale it in the model."
)


class Discrete(NamedTuple):
    """What one run of a model shows of its discrete sites."""

    summation: Summation  # a site's `values` are empty if only its bounds can give them
    fault: str | None  # why funsor may not take the model


def _entry(distribution: Any) -> Any:
    """The distribution of one entry of a site."""
    from numpyro import distributions as dist

    wrappers = dist.ExpandedDistribution, dist.Independent, dist.MaskedDistribution
    return _entry(distribution.base_dist) if isinstance(distribution, wrappers) else distribution


def _listed_values(distribution: Any) -> tuple[int, ...]:
    """The values that a distribution lists, or none if it cannot while it is traced."""
    with contextlib.suppress(Exception), jax.ensure_compile_time_eval():
        if distribution.has_enumerate_support and not distribution.event_shape:
            return tuple(np.unique(distribution.enumerate_support(False)).tolist())
    return ()


def bounds_of(sites: Sites, names: list[str]) -> ByName:
    """The least and the greatest value of each of these sites."""
    from numpyro.distributions import constraints

    found = {}
    for name in names:
        support = _entry(sites[name]["fn"]).support
        if not isinstance(support, constraints.integer_interval):
            raise ValueError(_NO_END.format(name))
        found[name] = jnp.array([jnp.min(support.lower_bound), jnp.max(support.upper_bound)])
    return found


def _fault(name: str, site: dict[str, Any]) -> str | None:
    """An axis that no plate covers would be taken for enumerated values."""
    if is_enumerated(site) and site["fn"].event_dim:
        return _ONE_EVENT.format(name)
    shape = jnp.shape(site["value"])[: jnp.ndim(site["value"]) - site["fn"].event_dim]
    shape = jnp.broadcast_shapes(shape, site["fn"].batch_shape)
    shape = shape[1:] if site.get("_control_flow_done") else shape  # a `scan` adds its own axis
    covered = {plate.dim for plate in site["cond_indep_stack"]}
    is_loose = any(size > 1 and axis not in covered for axis, size in enumerate(shape, -len(shape)))
    return _NO_PLATE.format(name, shape) if is_loose else None


def survey(sites: Sites, history: int) -> tuple[Discrete | None, ByName]:
    """Describe the enumerated sites, if there are any. Also return the bounds that are needed."""
    from numpyro import distributions as dist

    plain = dist.BernoulliProbs, dist.BernoulliLogits, dist.CategoricalProbs, dist.CategoricalLogits
    own = []
    for name, site in sites.items():
        if is_enumerated(site):
            values = _listed_values(_entry(site["fn"]))
            is_own_index = isinstance(_entry(site["fn"]), plain)
            place = len(site["cond_indep_stack"]), bool(site.get("_control_flow_done"))
            own.append(Site(name, jnp.shape(site["value"]), values, is_own_index, *place))
    if not own:
        return None, {}
    plates = (plate for site in sites.values() for plate in site.get("cond_indep_stack", ()))
    depth = max((-plate.dim for plate in plates if plate.dim is not None), default=0)
    faults = (_fault(name, site) for name, site in sites.items() if site["type"] == "sample")
    discrete = Discrete(Summation(tuple(own), depth, history), next(filter(None, faults), None))
    return discrete, bounds_of(sites, [site.name for site in own if not site.values])


def _require_funsor() -> None:
    require("funsor", "funsor", "A site that is marked for enumeration")
    try:
        import numpyro.contrib.funsor  # noqa: F401
    except (AttributeError, ImportError) as error:
        raise ImportError(
            f"Enumerated sites need funsor, which cannot run beside JAX {jax.__version__}. "
            "Upgrade funsor, or sum the site out by hand."
        ) from error


def _trials(summation: Summation, position: PyTree) -> tuple[PyTree, ByName]:
    """Positions and indexes to check: all the first, all the last, and then random ones."""
    rng, layout, indexes = np.random.default_rng(0), Layout.of(position), {}
    for site in summation.sites:
        indexes[site.name] = rng.integers(0, len(site.values), (_NUM_TRIALS, *site.shape), "i4")
        indexes[site.name][0], indexes[site.name][1] = 0, len(site.values) - 1
    flat = np.tile(layout.ravel(position) + rng.uniform(-0.3, 0.3, layout.size), (_NUM_TRIALS, 1))
    flat[-_NUM_MOVED:] += rng.uniform(-2, 2, (_NUM_MOVED, layout.size))
    return layout.unravel(flat.astype(layout.dtype)), indexes


class _Plain(NamedTuple):
    logdensity: Array
    bounds: ByName
    latent: ByName
    log_excess: Array  # a masked entry counts each of its values in full


def _plain(model: Model, summation: Summation, names: list[str], trial: Any) -> _Plain:
    from ._indexing import log_weights

    position, indexes = trial
    value, sites = joint(model, position, summation.values(indexes))
    single = (x for x in summation.sites if not sites[x.name]["fn"].event_dim)
    totals = (jax.nn.logsumexp(log_weights(sites[x.name]["fn"], x.values), -1) for x in single)
    excess = sum((jnp.where(x > math.log(2) / 2, x, 0).sum() for x in totals), jnp.zeros(()))
    return _Plain(value, bounds_of(sites, names), {x: sites[x]["value"] for x in position}, excess)


def _one_term(model: Model, summation: Summation, trial: Any) -> Array:
    """The sum with all its terms shut out but one. It is scaled down, so that none underflows."""
    from numpyro.handlers import scale

    position, indexes, factor = trial
    tilts = {
        site.name: jnp.log(jax.nn.one_hot(indexes[site.name], len(site.values)))
        for site in summation.sites
    }
    return summation.logdensity(scale(model, factor), position, tilts) / factor


def _each(function: Callable[..., PyTree], trials: Any, *given: Any) -> Any:
    return jax.device_get(run_once(jax.vmap(functools.partial(function, *given)), trials))


def _tangle(model: Model, summation: Summation, trials: Any, plain: np.ndarray) -> str | None:
    """Why funsor's terms are not the model's own densities, `plain`. None if they are."""
    message = _TANGLED.format(", ".join(repr(site.name) for site in summation.sites))
    is_finite = np.isfinite(plain)
    factors = 20 / (20 + np.abs(np.where(is_finite, plain, 0)))
    try:
        terms = _each(_one_term, (*trials, factors), model, summation)
    except Exception as error:  # NumPyro and funsor have many ways to fail on a wrong shape
        return f"{message} The cause: {error!r}"
    return None if np.allclose(terms[is_finite], plain[is_finite], 1e-3, 0.02) else message


def _options(summation: Summation) -> Iterator[Summation]:
    """The summation, and then the same with more and more of its smallest sites looped."""
    yield summation
    order = sorted(summation.sites, key=lambda site: (site.is_in_scan, site.log_combinations))
    for count in range(1, len(order) + 1):
        looped = order[:count]
        if sum(site.log_combinations for site in looped) > math.log(_MOST_TERMS + 0.5):
            return
        if count == len(order) or not looped[-1].is_in_scan:
            sites = tuple(site._replace(is_looped=site in looped) for site in summation.sites)
            yield dataclasses.replace(summation, sites=sites)


def plan(
    model: Model, found: Discrete, bounds: ByName, position: PyTree
) -> tuple[Summation, float]:
    """The first summation that passes the check, and the constant that it leaves out.

    Under `jit`, nothing can be checked.
    """
    _require_funsor()
    (summation, fault), sites = found, []
    for site in summation.sites:
        if not site.values and is_traced(bounds):
            raise ValueError(f"The support of {site.name!r} is traced. Import it outside of jit.")
        low, high = (0, 0) if site.values else np.asarray(bounds[site.name], int).tolist()
        sites.append(site._replace(values=site.values or tuple(range(low, high + 1))))
    summation = dataclasses.replace(summation, sites=tuple(sites))
    if is_traced(position):
        if fault:
            raise ValueError(fault)
        return summation, 0.0

    trials = _trials(summation, jax.device_get(position))
    plain = _each(_plain, trials, model, summation, list(bounds))
    for name in (name for name, x in plain.bounds.items() if np.ptp(x, 0).any()):
        raise ValueError(_NO_END.format(name))
    for name, values in plain.latent.items():
        if not np.allclose(values[:-_NUM_MOVED], values[0], 1e-4, 1e-6, equal_nan=True):
            raise ValueError(_MOVING.format(name))
    for option in _options(summation):
        if (tangle := _tangle(model, option, trials, plain.logdensity)) is None:
            return option, -float(plain.log_excess[0])
    raise ValueError(fault or tangle)
