"""Algorithm 1 of the paper: follow a Gaussian exactly, and kick with the remainder."""

from typing import Any

from .._support import checks
from .._support.arrays import Array, Scalar, pytree
from .._support.functions import Target, as_pytree, gradient_cost
from ..dynamics._flows import Kick, Rotation, sandwich
from ..gaussian import Gaussian, Whitened, check_gaussian, eigenframe
from ._capped import rotate_kick_rotate
from ._metropolis import Kernel, Metropolis


@pytree
class _Remainder:
    """−U₁: the log density, less the Gaussian part that the rotation solves."""

    density: Target
    rotation: Rotation

    def __call__(self, point: Array) -> Array:
        return self.density(point) - self.rotation.logdensity(point)


def split_whitened(
    density: Target, *, cap: Scalar | None, guide: Target | None = None
) -> Metropolis:
    """An untuned Gaussian split for a density that is roughly a standard normal.

    The kicks follow the `guide`, if there is one, and the accept step uses `density`.
    """
    guide = density if guide is None else guide
    kick = Kick(_Remainder(guide, Rotation()), gradient_cost(guide))
    return rotate_kick_rotate(density, kick, cap)


@pytree
class _Level:
    def __call__(self, point: Array) -> Any:
        return 0.0


def rotate_only(density: Target) -> Metropolis:
    """An untuned Gaussian split with no kicks, so that a transition costs one density value."""
    return rotate_kick_rotate(density, Kick(_Level(), 0.0), None)


def gaussian_split_hmc(
    target: Target,
    gaussian: Gaussian,
    step_size: Scalar,
    num_steps: Scalar,
    *,
    precondition: bool = True,
    scheme: str = "rkr",
    jitter: Scalar = 0.2,
    max_refinements: int = 0,
) -> Kernel:
    """Split HMC around a Gaussian. The chain is exact however poor the Gaussian is.

    Args:
        gaussian: An approximation of the target, as from `laplace`.
        precondition: Use the Gaussian's precision as the mass (Casas, Sanz-Serna and Shaw, 2022).
            A trajectory of length π/2 is then an independent draw from the Gaussian.
        scheme: "rkr" is rotate–kick–rotate, at `num_steps` + 0.5 gradients a transition. "krk" is
            kick–rotate–kick, at `num_steps`; with `precondition=False` it is the paper's method.

    The rest is as in `hmc`.

    >>> gaussian = shmc.Gaussian.from_covariance(jnp.zeros(2), jnp.eye(2))
    >>> kernel = shmc.gaussian_split_hmc(gaussian, gaussian, jnp.pi / 2, 1)
    >>> state, info = kernel.step(jax.random.key(0), kernel.init(jnp.ones(2)))
    >>> print(f"{info.acceptance_rate:.3f}")
    1.000
    """
    check_gaussian(gaussian, target)
    checks.one_of("scheme", scheme, ("rkr", "krk"))
    frame, frequency = (gaussian, None) if precondition else eigenframe(gaussian)
    density, rotation = Whitened(as_pytree(target), frame), Rotation(frequency)
    kick = Kick(_Remainder(density, rotation), gradient_cost(target))
    tuning = (step_size, num_steps, jitter)
    if scheme == "krk":  # the last kick also gives the log density, so none is evaluated apart
        return Metropolis(None, sandwich(kick, rotation), *tuning, frame=frame).as_kernel(
            max_refinements
        )
    return Metropolis(density, sandwich(rotation, kick), *tuning, frame=frame).as_kernel(
        max_refinements
    )
