"""A typical value of a NumPyro prior. Draws from it would take far longer to compile."""

import contextlib
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._support.arrays import Array


def _middle(prior: Any, shape: tuple[int, ...], spread: Array, rng: np.random.Generator) -> Array:
    """A central value of a prior: its mean or, for a Normal and the like, its jittered location.

    The value is taken before any transform, since the mean of a log-normal is far out.
    """
    from numpyro import distributions as dist

    if isinstance(prior, dist.ExpandedDistribution | dist.Independent | dist.MaskedDistribution):
        return _middle(prior.base_dist, shape, spread, rng)
    if isinstance(prior, dist.LogNormal) or type(prior) is dist.TransformedDistribution:
        transform = dist.transforms.ComposeTransform(prior.transforms)
        return transform(_middle(prior.base_dist, transform.inverse_shape(shape), spread, rng))
    if not isinstance(prior, dist.Normal | dist.Cauchy | dist.StudentT | dist.Laplace):
        return jnp.broadcast_to(prior.mean, shape)
    return prior.loc + spread * prior.scale * rng.normal(size=shape)


def value(prior: Any, lead: tuple[int, ...], spread: Array, rng: np.random.Generator) -> Array:
    """A typical value of a prior: its middle or, failing that, one near unconstrained zero."""
    from numpyro.distributions import biject_to

    transform, shape = biject_to(prior.support), prior.shape(lead)
    result = transform(spread * rng.normal(size=transform.inverse_shape(shape)))
    with contextlib.suppress(NotImplementedError, ValueError, TypeError):
        middle = jnp.broadcast_to(_middle(prior, shape, spread, rng), shape).astype(result.dtype)
        return jnp.where(jnp.isfinite(transform.inv(middle)).all(), middle, result)
    return result
