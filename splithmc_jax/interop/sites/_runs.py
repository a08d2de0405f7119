"""Run a model under NumPyro's handlers, for its density, its draws and its outcomes."""

import threading
from typing import Any

import jax
import numpy as np

from ..._support.arrays import Array, PyTree
from . import _drawing, _idle
from ._facts import observed_sites, unconstrained
from ._sums import Model, Summation, joint

one_at_a_time = threading.RLock()  # all threads share NumPyro's stack of handlers


def seeded(model: Model, seed: int = 0) -> Model:
    """The model with a fixed seed. A `numpyro.param` may need a key for its value.

    That value then stays fixed, as it does in NumPyro.
    """
    from numpyro.handlers import seed as with_seed

    return with_seed(model, jax.random.key(seed))


def logdensity(
    model: Model, idle: dict[str, Array], position: PyTree, summation: Summation | None = None
) -> Array:
    from numpyro.handlers import trace
    from numpyro.infer.util import potential_energy

    with one_at_a_time:
        if summation is None:
            value = -potential_energy(watched := trace(seeded(model)), (), {}, position)
            sites = watched.trace
        else:  # the idle rows' density must not depend on what is summed, so it takes one value
            value = summation.logdensity(seeded(model), position)
            first = {site.name: np.full(site.shape, site.values[0]) for site in summation.sites}
            sites = joint(seeded(model), position, jax.device_put(first))[1] if idle else {}
    return value + _idle.logdensity(sites, idle, position) if idle else value


def constrain(model: Model, position: PyTree, hidden: tuple[str, ...] = ()) -> dict[str, Array]:
    from numpyro.infer.util import constrain_fn

    with one_at_a_time:
        values = constrain_fn(seeded(model), (), {}, position, return_deterministic=True)
    return {name: x for name, x in values.items() if name not in hidden}


def unconstrain(model: Model, draw: dict[str, Array]) -> PyTree:
    return unconstrained(sites_of(seeded(model), data=draw))


def readers(model: Model, discrete: dict[str, Any], position: PyTree) -> tuple[str, ...]:
    """The deterministics that read a discrete site, and so have no value once it is summed out."""
    from numpyro.handlers import condition
    from numpyro.ops.provenance import eval_provenance

    def values(discrete: dict[str, Array]) -> dict[str, Array]:
        return constrain(condition(model, discrete), jax.tree.map(jax.numpy.asarray, position))

    found = eval_provenance(values, discrete=discrete) if discrete else {}
    return tuple(sorted(x for x in found.keys() - position if any(jax.tree.leaves(found[x]))))


def given_data(
    model: Model, summation: Summation, hidden: tuple[str, ...], key: Array, draw: dict[str, Array]
) -> tuple[dict[str, Array], Array]:
    """Draw the summed sites and the deterministics that read them. See `_drawing.draw`."""
    from numpyro.handlers import substitute

    position = unconstrain(model, draw)
    with one_at_a_time:
        discrete, is_sound = _drawing.draw(summation, seeded(model), position, key)
    values = constrain(substitute(model, discrete), position)
    return discrete | {name: values[name] for name in hidden}, is_sound


def sites_of(model: Model, **values: Any) -> dict[str, dict[str, Any]]:
    from numpyro.handlers import substitute, trace

    with one_at_a_time:
        return trace(substitute(model, **values)).get_trace()


def _outcomes(model: Model, draw: dict[str, Array]) -> dict[str, dict[str, Any]]:
    return observed_sites(sites_of(seeded(model), data=draw))


def given_params(model: Model, params: dict[str, PyTree], position: PyTree) -> Array:
    from numpyro.handlers import substitute

    return logdensity(substitute(model, params), {}, position)


def term(model: Model, name: str, position: PyTree) -> Array:
    site = sites_of(seeded(model), data=constrain(model, position))[name]
    return site["fn"].log_prob(site["value"])


def pointwise(model: Model, draw: dict[str, Array]) -> dict[str, Array]:
    return {name: s["fn"].log_prob(s["value"]) for name, s in _outcomes(model, draw).items()}


def outcomes_anew(model: Model, key: Array, draw: dict[str, Array]) -> dict[str, Array]:
    """Simulate each observed site, given one draw and the other sites' observed values."""
    sites = _outcomes(model, draw)
    keys = jax.random.split(key, len(sites))
    outcomes = {}
    for own, (name, site) in zip(keys, sites.items(), strict=True):
        try:
            outcomes[name] = site["fn"].expand(site["fn"].log_prob(site["value"]).shape).sample(own)
        except NotImplementedError:
            raise ValueError(f"The distribution of {name!r} has no way to draw from it.") from None
    return outcomes
