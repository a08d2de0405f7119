"""Flows, and their symmetric composition (section 2 of the paper).

A flow is a pure function `flow(position, momentum, time) -> (position, momentum)`. `kick`, `drift`
and `rotation` each solve one term of a Hamiltonian exactly. `compose` and `repeat` build from them
integrators that are reversible, symplectic and of second order, and `splitting_hmc` makes a kernel.

>>> from splithmc_jax.dynamics import compose, drift, kick, repeat
>>> leapfrog = compose(kick(lambda x: -x**2 / 2), drift())
>>> position, momentum = repeat(leapfrog, 100)(1.0, 0.0, jnp.pi)
>>> print(f"{position:.3f}")
-1.000
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from . import _checks, _factors, _targets
from ._arrays import Array, Layout, PyTree, Scalar, cast, pytree
from ._derivatives import value_and_grad
from ._factors import Factor
from ._targets import Target
from .gaussian import Gaussian, check_gaussian, eigenframe

__all__ = ["Flow", "compose", "drift", "kick", "repeat", "rotation"]


def kick(logdensity: Target) -> "Flow":
    """The flow of a potential: p ← p + t·∇logdensity(q)."""
    return _Kick(_targets.as_pytree(logdensity), _targets.gradient_cost(logdensity))


def drift(inverse_mass_matrix: Any = None) -> "Flow":
    """The flow of the kinetic energy: q ← q + t·M⁻¹p. M⁻¹ is a matrix, its diagonal, or None."""
    return _Drift(_factors.inverse_mass_factor(inverse_mass_matrix))


def rotation(gaussian: Gaussian, *, precondition: bool = False) -> "Flow":
    """The exact flow of a Gaussian's energy plus the kinetic energy.

    The mass is the identity, or with `precondition` the Gaussian's precision, under which every
    direction has period 2π.
    """
    check_gaussian(gaussian)
    frame, frequency = (gaussian, None) if precondition else eigenframe(gaussian)
    return _InFrame(_Rotation(frequency), frame)


def compose(*flows: "Flow") -> "Flow":
    """Half the time under each flow, outermost first; all of it under the last; then back out."""
    if not flows or not all(isinstance(flow, Flow) for flow in flows):
        raise TypeError("compose takes one or more flows, such as kick(target) and drift().")
    outer, *rest = flows
    return _Sandwich(outer, compose(*rest)) if rest else outer


def repeat(flow: "Flow", num_steps: Scalar) -> "Flow":
    """Divide the time into `num_steps` equal steps of `flow`."""
    return _Repeat(compose(flow), _checks.steps("num_steps", num_steps))


class _Phase(NamedTuple):
    position: PyTree
    momentum: PyTree
    forces: PyTree  # what the flow's leading kicks need at this position


class _Force(NamedTuple):
    value: Array | None
    gradient: PyTree


class Flow:
    """A map of (position, momentum) over a time. Build one with the functions of this module."""

    # A flow takes the forces at its start and hands on those at its end. Forces are computed
    # again only once the position has moved, so adjacent half kicks share one gradient.
    @property
    def _moves(self) -> bool:
        return True

    def _forces(self, position: PyTree) -> PyTree:
        return ()

    def _advance(self, phase: _Phase, time: Scalar) -> _Phase:
        raise NotImplementedError

    def _costs(self) -> tuple[Scalar, Scalar]:
        """Gradients spent by `_forces` and by `_advance`."""
        return 0.0, 0.0

    def _logdensity(self, position: PyTree, forces: PyTree) -> Scalar:
        """Minus this flow's potential, read from its forces. Every kick must be a leading one."""
        return 0.0

    def __call__(self, position: PyTree, momentum: PyTree, time: Scalar) -> tuple[PyTree, PyTree]:
        position, momentum = _checks.position(position), _checks.position(momentum, "momentum")
        time = jnp.asarray(time, Layout.of(position).dtype)
        phase = self._advance(_Phase(position, momentum, self._forces(position)), time)
        return phase.position, phase.momentum


def _add(tree: PyTree, time: Scalar, rate: PyTree) -> PyTree:
    return jax.tree.map(lambda x, dx: x + time.astype(x.dtype) * dx, tree, rate)


class _Impulse(Flow):
    """A flow that changes only the momentum, by a force that depends only on the position."""

    @property
    def _moves(self) -> bool:
        return False

    def _advance(self, phase: _Phase, time: Scalar) -> _Phase:
        return phase._replace(momentum=_add(phase.momentum, time, phase.forces.gradient))


@pytree
class _Kick(_Impulse):
    target: Target
    cost: Scalar

    def _forces(self, position: PyTree) -> _Force:
        return _Force(*value_and_grad(lambda x: _targets.evaluate(self.target, x), position))

    def _costs(self) -> tuple[Scalar, Scalar]:
        return self.cost, 0.0

    def _logdensity(self, position: PyTree, forces: PyTree) -> Scalar:
        return forces.value


@pytree
class _Drift(Flow):
    inverse_mass: Factor

    def _advance(self, phase: _Phase, time: Scalar) -> _Phase:
        layout = Layout.of(phase.position)
        momentum = layout.ravel(phase.momentum)
        root = _factors.fitted(self.inverse_mass, momentum)
        velocity = layout.unravel(root.color(root.transpose().color(momentum)))
        return phase._replace(position=_add(phase.position, time, velocity))


@pytree
class _Rotation(Flow):
    """Independent oscillators of unit mass, on a flat vector. No frequency means all are 1."""

    frequency: Array | None = None

    def _advance(self, phase: _Phase, time: Scalar) -> _Phase:
        q, p, _ = phase
        if self.frequency is None:
            cos, sin = jnp.cos(time), jnp.sin(time)
            return _Phase(cos * q + sin * p, cos * p - sin * q, ())
        angle = self.frequency * time
        reach = time * jnp.sinc(angle / jnp.pi)  # sin(ωt)/ω, which is t at ω = 0
        cos, pull = jnp.cos(angle), self.frequency * jnp.sin(angle)
        return _Phase(cos * q + reach * p, cos * p - pull * q, ())

    def _logdensity(self, position: PyTree, forces: PyTree = ()) -> Scalar:
        scaled = position if self.frequency is None else self.frequency * position
        return -jnp.sum(scaled**2) / 2


@pytree
class _InFrame(Flow):
    """A rotation of whitened coordinates, seen from the original ones."""

    flow: _Rotation
    frame: Gaussian

    def _advance(self, phase: _Phase, time: Scalar) -> _Phase:
        _checks.same_shapes(phase.position, "The position", self.frame.mean, "the Gaussian's mean")
        layout = Layout.of(phase.position)
        dual = self.frame._factor.transpose()  # momenta transform against positions
        inner = (self.frame.whiten(phase.position), dual.color(layout.ravel(phase.momentum)))
        q, p, _ = self.flow._advance(_Phase(*inner, ()), time)
        position = layout.unravel(layout.ravel(self.frame.color(q)))
        return _Phase(position, layout.unravel(dual.whiten(p)), ())


@pytree
class _Sandwich(Flow):
    outer: Flow
    inner: Flow

    @property
    def _moves(self) -> bool:
        return self.outer._moves or self.inner._moves

    def _forces(self, position: PyTree) -> PyTree:
        inner = () if self.outer._moves else self.inner._forces(position)
        return self.outer._forces(position), inner

    def _advance(self, phase: _Phase, time: Scalar) -> _Phase:
        q, p, (outer, inner) = phase
        q, p, outer = self.outer._advance(_Phase(q, p, outer), time / 2)
        if self.outer._moves:
            inner = self.inner._forces(q)
        q, p, inner = self.inner._advance(_Phase(q, p, inner), time)
        if self.inner._moves:
            outer = self.outer._forces(q)
        q, p, outer = self.outer._advance(_Phase(q, p, outer), time / 2)
        return _Phase(q, p, (outer, () if self.outer._moves else inner))

    def _costs(self) -> tuple[Scalar, Scalar]:
        (open_outer, outer), (open_inner, inner) = self.outer._costs(), self.inner._costs()
        opening = open_outer + open_inner * (not self.outer._moves)
        reopening = open_inner * self.outer._moves + open_outer * self.inner._moves
        return opening, 2 * outer + inner + reopening

    def _logdensity(self, position: PyTree, forces: PyTree) -> Scalar:
        outer, inner = forces
        return self.outer._logdensity(position, outer) + self.inner._logdensity(position, inner)


@pytree
class _Repeat(Flow):
    flow: Flow
    num_steps: Scalar

    @property
    def _moves(self) -> bool:
        return self.flow._moves

    def _forces(self, position: PyTree) -> PyTree:
        return self.flow._forces(position)

    def _advance(self, phase: _Phase, time: Scalar) -> _Phase:
        step_size = time / cast(self.num_steps, time.dtype)
        if not self._moves:
            return self.flow._advance(phase, time)
        return _integrate(self.flow, phase, step_size, self.num_steps)

    def _costs(self) -> tuple[Scalar, Scalar]:
        opening, step = self.flow._costs()
        return opening, step * self.num_steps

    def _logdensity(self, position: PyTree, forces: PyTree) -> Scalar:
        return self.flow._logdensity(position, forces)


def _integrate(flow: Flow, phase: _Phase, step_size: Array, num_steps: Scalar) -> _Phase:
    """Take `num_steps` steps. Only the last computes values, which are not free."""

    def without_values(phase: _Phase) -> _Phase:
        forces = jax.tree.map(
            lambda force: force._replace(value=None),
            phase.forces,
            is_leaf=lambda node: isinstance(node, _Force),
        )
        return phase._replace(forces=forces)

    def step(_: Array, phase: _Phase) -> _Phase:
        return without_values(flow._advance(phase, step_size))

    if not jax.tree.leaves(phase.forces):
        return jax.lax.fori_loop(0, num_steps, step, phase)
    phase = jax.lax.fori_loop(0, num_steps - 1, step, without_values(phase))
    return flow._advance(phase, step_size)
