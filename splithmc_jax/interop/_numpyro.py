"""NumPyro models as targets."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
from jax.tree_util import Partial

from .._arrays import Array, PyTree
from .._extras import require
from .._imported import ImportedModel, refuse_discrete
from .._targets import as_pytree


def _call(model: Callable[..., Any], args: tuple, kwargs: dict) -> Any:
    return model(*args, **kwargs)


def _logdensity(model: Callable[[], Any], position: PyTree) -> Array:
    from numpyro.infer.util import potential_energy

    return -potential_energy(model, (), {}, position)


def _constrain(model: Callable[[], Any], position: PyTree) -> dict[str, Array]:
    from numpyro.infer.util import constrain_fn

    return constrain_fn(model, (), {}, position, return_deterministic=True)


def _pointwise(model: Callable[[], Any], draw: dict[str, Array]) -> dict[str, Array]:
    from numpyro.distributions import Unit
    from numpyro.handlers import substitute, trace

    return {
        name: site["fn"].log_prob(site["value"])
        for name, site in trace(substitute(model, draw)).get_trace().items()
        if site["type"] == "sample" and site["is_observed"] and not isinstance(site["fn"], Unit)
    }


def _dims(site: dict[str, Any]) -> tuple[str, ...]:
    """Plates name a site's axes, where they cover them all."""
    plates = sorted(site.get("cond_indep_stack", ()), key=lambda plate: plate.dim)
    return tuple(plate.name for plate in plates)


def from_numpyro(
    model: Callable[..., Any],
    model_args: Sequence[Any] = (),
    model_kwargs: Mapping[str, Any] | None = None,
) -> ImportedModel:
    """A target for `sample`, whose draws come back constrained, under the model's own names.

    >>> import numpyro, numpyro.distributions as dist
    >>> def model(y):
    ...     scale = numpyro.sample("scale", dist.LogNormal())
    ...     numpyro.sample("y", dist.Normal(0, scale), obs=y)
    >>> target = shmc.interop.from_numpyro(model, (jnp.linspace(-2, 2, 20),))
    >>> print(shmc.sample(0, target).draws["scale"].min() > 0)
    True
    """
    numpyro = require("numpyro", "numpyro", "from_numpyro")
    if not callable(model):
        raise TypeError(f"model must be a NumPyro model function, not a {type(model).__name__}.")
    args, kwargs = tuple(model_args), dict(model_kwargs or {})
    infer, handlers, key = numpyro.infer, numpyro.handlers, jax.random.key(0)
    started = handlers.substitute(handlers.seed(model, key), substitute_fn=infer.init_to_feasible)
    sites = handlers.trace(started).get_trace(*args, **kwargs)
    latent = {n: s for n, s in sites.items() if s["type"] == "sample" and not s["is_observed"]}
    refuse_discrete([name for name, site in latent.items() if site["fn"].support.is_discrete])
    if not latent:
        raise ValueError("The model has no latent variables to sample.")
    for name, site in sites.items():
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(f"The plate {name!r} subsamples, but exact draws need all the data.")
    start = infer.util.initialize_model(
        key, model, init_strategy=infer.init_to_median, model_args=args, model_kwargs=kwargs
    ).param_info.z

    bound = Partial(_call, Partial(model), args, kwargs)
    functions = [as_pytree(Partial(f, bound)) for f in (_constrain, _logdensity, _pointwise)]
    try:
        jax.eval_shape(lambda f, x: f(x), functions[1], start)
    except (TypeError, IndexError):  # the model needs its data's values, as for a shape or a mask
        bound = Partial(lambda: model(*args, **kwargs))
        functions = [Partial(f, bound) for f in (_constrain, _logdensity, _pointwise)]
    dims = tuple((name, _dims(site)) for name, site in sites.items() if _dims(site))
    dims = tuple(pair for pair in dims if not set(pair[1]) & set(latent))
    return ImportedModel(start, functions[0], functions[1], functions[2], dims, ())
