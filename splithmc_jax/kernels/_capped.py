"""The kick of the kernels that `sample` tunes."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from .._arrays import Array, Scalar, pytree
from ..dynamics import Flow, _Force, _Impulse, _Phase, compose
from ._metropolis import Metropolis


@pytree
class _CappedKick(_Impulse):
    """A kick in whitened coordinates whose impulse is bounded, as in truncated MALA.

    A long step samples the force at one point. In a steep tail that would throw the proposal far
    away. The capped impulse still depends on position alone, so the chain stays exact.
    """

    kick: Flow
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


def with_cap(metropolis: Any, cap: Scalar) -> Metropolis:
    """Cap the kick of a rotate–kick–rotate kernel."""
    rotation, kick = metropolis.flow.outer, metropolis.flow.inner
    return dataclasses.replace(metropolis, flow=compose(rotation, _CappedKick(kick, cap)))
