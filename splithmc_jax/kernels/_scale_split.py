"""The scale split: the Gaussian split, behind a bijection that follows the scale parameters."""

import dataclasses
from typing import Any

from .._support.arrays import Scalar
from .._support.functions import Target, as_pytree
from ..gaussian import Gaussian, check_gaussian
from ..maps._bijections import Composition
from ..maps._warped import PulledBack, Warped
from ._gaussian_split import split_whitened
from ._metropolis import Kernel


def scale_split_hmc(
    target: Target,
    approximation: Any,
    step_size: Scalar,
    num_steps: Scalar,
    *,
    jitter: Scalar = 0.2,
    max_refinements: int = 0,
) -> Kernel:
    """Split HMC for a funnel, at `num_steps` + 0.5 gradients a transition.

    The approximation is a Gaussian seen through a bijection. The chain moves in the Gaussian's
    coordinates, where the density is the target's times the bijection's Jacobian. So it is exact
    however poor the approximation is. States hold the target's own positions and log density.

    Args:
        approximation: The `tuning.approximation` of `warmup` or `sample`, or a plain `Gaussian`.

    The rest is as in `hmc`. A trajectory length of about 1.75 works well.

    >>> funnel = lambda x: -(x[0] ** 2 + x[1] ** 2 * jnp.exp(-2 * x[0])) / 2 - x[0]
    >>> tuning = shmc.warmup(0, funnel, jnp.zeros(2)).tuning
    >>> tuning.scales
    ('x[0]',)
    >>> kernel = shmc.scale_split_hmc(funnel, tuning.approximation, 0.9, 2)
    """
    if isinstance(approximation, Gaussian):
        approximation = Warped(approximation, Composition())
    if not isinstance(approximation, Warped):
        raise TypeError(
            "approximation must be the tuning.approximation of warmup or sample, or a Gaussian, "
            f"not a {type(approximation).__name__}."
        )
    check_gaussian(approximation.gaussian, target)
    untuned = split_whitened(PulledBack(as_pytree(target), approximation), cap=None)
    tuning: dict[str, Any] = {"step_size": step_size, "num_steps": num_steps, "jitter": jitter}
    return dataclasses.replace(untuned, frame=approximation, **tuning).as_kernel(max_refinements)
