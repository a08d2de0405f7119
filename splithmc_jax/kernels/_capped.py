"""Rotate–kick–rotate with a bounded kick: the form of every kernel that `sample` tunes."""

import jax.numpy as jnp

from .._support.arrays import Array, Scalar, pytree, total
from .._support.functions import Target
from ..dynamics._flows import Force, Impulse, Integrable, Phase, Rotation, sandwich
from ._metropolis import Metropolis


@pytree
class _CappedKick(Impulse):
    """A kick in whitened coordinates whose impulse is bounded, as in truncated MALA.

    A long step samples the force at one point. In a steep tail that would throw the proposal far
    away. The capped impulse still depends on position alone, so the chain stays exact.
    """

    kick: Integrable
    cap: Scalar

    def forces(self, position: Array) -> Force:
        return self.kick.forces(position)

    def advance(self, phase: Phase, time: Array) -> Phase:
        # Far out, part of the kick only undoes the rotation's pull, and must be let through.
        limit = self.cap + time * jnp.sqrt(total(phase.position**2))
        share = jnp.minimum(1, limit / (time * jnp.sqrt(total(phase.forces.gradient**2))))
        return self.kick.advance(phase, time * share)

    def costs(self) -> tuple[Scalar, Scalar]:
        return self.kick.costs()


def rotate_kick_rotate(
    density: Target, kick: Integrable, cap: Scalar | None, baseline: Scalar = 0.0
) -> Metropolis:
    """An untuned rotate–kick–rotate kernel on whitened points. A `cap` bounds each kick."""
    flow = sandwich(Rotation(), kick if cap is None else _CappedKick(kick, cap))
    return Metropolis(density, flow, step_size=1.0, num_steps=1, jitter=0.0, baseline=baseline)
