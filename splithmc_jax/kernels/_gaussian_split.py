"""Algorithm 1 of the paper: follow a Gaussian exactly, and kick with the remainder."""

import jax.numpy as jnp

from .. import _checks
from .._arrays import Array, Scalar, pytree
from .._targets import Target, as_pytree, gradient_cost
from ..dynamics import _Force, _Impulse, _Kick, _Phase, _Rotation, compose
from ..gaussian import Gaussian, Whitened, check_gaussian, eigenframe
from ._metropolis import Kernel, Metropolis


@pytree
class _Remainder:
    """−U₁: the log density, less the Gaussian part that the rotation solves."""

    density: Target
    rotation: _Rotation

    def __call__(self, point: Array) -> Array:
        return self.density(point) - self.rotation._logdensity(point)


@pytree
class _CappedKick(_Impulse):
    """A kick in whitened coordinates whose impulse is bounded, as in truncated MALA.

    A long step samples the force at one point. In a steep tail that would throw the proposal far
    away. The capped impulse still depends on position alone, so the chain stays exact.
    """

    kick: _Kick
    cap: Scalar

    def _forces(self, position: Array) -> _Force:
        return self.kick._forces(position)

    def _advance(self, phase: _Phase, time: Scalar) -> _Phase:
        # Far out, part of the kick only undoes the rotation's pull, and must be let through.
        limit = self.cap + time * jnp.linalg.norm(phase.position)
        share = jnp.minimum(1, limit / (time * jnp.linalg.norm(phase.forces.gradient)))
        return self.kick._advance(phase, time * share)

    def _costs(self) -> tuple[Scalar, Scalar]:
        return self.kick._costs()


def capped_split(target: Target, frame: Gaussian, cap: Scalar) -> Metropolis:
    """The kernel that `sample` tunes for a general target."""
    density, rotation = Whitened(target, frame), _Rotation()
    kick = _CappedKick(_Kick(_Remainder(density, rotation), 1.0), cap)
    return Metropolis(density, compose(rotation, kick), 1.0, 1, 0.0)


def gaussian_split_hmc(
    target: Target,
    gaussian: Gaussian,
    step_size: Scalar,
    num_steps: Scalar,
    *,
    precondition: bool = True,
    scheme: str = "rkr",
    jitter: Scalar = 0.2,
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
    _checks.one_of("scheme", scheme, ("rkr", "krk"))
    frame, frequency = (gaussian, None) if precondition else eigenframe(gaussian)
    density, rotation = Whitened(as_pytree(target), frame), _Rotation(frequency)
    kick = _Kick(_Remainder(density, rotation), gradient_cost(target))
    tuning = (step_size, num_steps, jitter)
    if scheme == "krk":  # the last kick brings the value with it
        return Metropolis(None, compose(kick, rotation), *tuning, frame=frame).as_kernel()
    return Metropolis(density, compose(rotation, kick), *tuning, frame=frame).as_kernel()
