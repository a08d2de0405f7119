"""The flows, and the loop that integrates one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._support import checks, factors
from .._support import functions as targets
from .._support.arrays import Array, Layout, PyTree, Scalar, cast, pytree
from .._support.derivatives import value_and_grad
from .._support.factors import Factor
from .._support.functions import Target
from ..gaussian import Gaussian, check_gaussian, eigenframe, factor_of


def kick(logdensity: Target) -> "Flow":
    """The flow of a potential: p ← p + t·∇logdensity(q)."""
    return Kick(targets.as_pytree(logdensity), targets.gradient_cost(logdensity))


def drift(inverse_mass_matrix: Any = None) -> "Flow":
    """The flow of the kinetic energy: q ← q + t·M⁻¹p. M⁻¹ is a matrix, its diagonal, or None."""
    return Drift(factors.inverse_mass_factor(inverse_mass_matrix))


def rotation(gaussian: Gaussian, *, precondition: bool = False) -> "Flow":
    """The exact flow of a Gaussian's energy plus the kinetic energy.

    The mass is the identity, or with `precondition` the Gaussian's precision, under which every
    direction has period 2π.
    """
    check_gaussian(gaussian)
    frame, frequency = (gaussian, None) if precondition else eigenframe(gaussian)
    return _InFrame(Rotation(frequency), frame)


def compose(*flows: "Flow") -> "Flow":
    """The symmetric composition of `flows`, outermost first.

    It runs each flow but the last for half the time, the last for the whole time, and then the
    others for half the time again, in reverse order.
    """
    return sandwich(*flows)


def sandwich(*flows: Any) -> "Integrable":
    if not flows or not all(isinstance(flow, Integrable) for flow in flows):
        raise TypeError("compose takes one or more flows, such as kick(target) and drift().")
    outer, *rest = flows
    return _Sandwich(outer, sandwich(*rest)) if rest else outer


def repeat(flow: "Flow", num_steps: Scalar) -> "Flow":
    """Divide the time into `num_steps` equal steps of `flow`."""
    return _Repeat(sandwich(flow), checks.steps("num_steps", num_steps))


class Phase(NamedTuple):
    position: PyTree
    momentum: PyTree
    forces: PyTree  # what the flow's leading kicks need at this position


class Force(NamedTuple):
    value: Array | None
    gradient: PyTree


class Flow:
    """A map of (position, momentum) over a time. Build one with the functions of this module."""

    def __call__(self, position: PyTree, momentum: PyTree, time: Scalar) -> tuple[PyTree, PyTree]:
        raise NotImplementedError


class Integrable(Flow):
    """A flow as the kernels see it.

    `advance` takes the forces at the start and returns those at the end. Forces are computed again
    only once the position has moved, so adjacent half kicks share one gradient.
    """

    @property
    def moves(self) -> bool:
        return True

    def forces(self, position: PyTree) -> PyTree:
        return ()

    def advance(self, phase: Phase, time: Array) -> Phase:
        raise NotImplementedError

    def costs(self) -> tuple[Scalar, Scalar]:
        """Gradients spent by `forces` and by `advance`."""
        return 0.0, 0.0

    def logdensity(self, position: PyTree, forces: PyTree) -> Any:
        """Minus this flow's potential, read from `forces`.

        This is valid only if every kick comes before the flow first moves the position.
        """
        return 0.0

    def __call__(self, position: PyTree, momentum: PyTree, time: Scalar) -> tuple[PyTree, PyTree]:
        position, momentum = checks.position(position), checks.position(momentum, "momentum")
        time = jnp.asarray(time, Layout.of(position).dtype)
        phase = self.advance(Phase(position, momentum, self.forces(position)), time)
        return phase.position, phase.momentum


def add_scaled(tree: PyTree, time: Array, rate: PyTree) -> PyTree:
    return jax.tree.map(lambda x, dx: x + time.astype(x.dtype) * dx, tree, rate)


class Impulse(Integrable):
    """A flow that changes only the momentum, by a force that depends only on the position."""

    @property
    def moves(self) -> bool:
        return False

    def advance(self, phase: Phase, time: Array) -> Phase:
        return phase._replace(momentum=add_scaled(phase.momentum, time, phase.forces.gradient))


@pytree
class Kick(Impulse):
    target: Target
    cost: Scalar

    def forces(self, position: PyTree) -> Force:
        return Force(*value_and_grad(lambda x: targets.evaluate(self.target, x), position))

    def costs(self) -> tuple[Scalar, Scalar]:
        return self.cost, 0.0

    def logdensity(self, position: PyTree, forces: PyTree) -> Any:
        return forces.value


@pytree
class Drift(Integrable):
    inverse_mass: Factor

    def advance(self, phase: Phase, time: Array) -> Phase:
        layout = Layout.of(phase.position)
        momentum = layout.ravel(phase.momentum)
        root = factors.fitted(self.inverse_mass, momentum)
        velocity = layout.unravel(root.color(root.transpose().color(momentum)))
        return phase._replace(position=add_scaled(phase.position, time, velocity))


@pytree
class Rotation(Integrable):
    """Independent oscillators of unit mass, on a flat vector. A `frequency` of None is all 1s."""

    frequency: Array | None = None

    def advance(self, phase: Phase, time: Array) -> Phase:
        q, p, _ = phase
        if self.frequency is None:
            cos, sin = jnp.cos(time), jnp.sin(time)
            return Phase(cos * q + sin * p, cos * p - sin * q, ())
        angle = self.frequency * time
        reach = time * jnp.sinc(angle / jnp.pi)  # sin(ωt)/ω, which is t at ω = 0
        cos, pull = jnp.cos(angle), self.frequency * jnp.sin(angle)
        return Phase(cos * q + reach * p, cos * p - pull * q, ())

    def logdensity(self, position: PyTree, forces: PyTree = ()) -> Any:
        scaled = position if self.frequency is None else self.frequency * position
        return -jnp.sum(scaled**2) / 2


@pytree
class _InFrame(Integrable):
    """A rotation of whitened coordinates, seen from the original ones."""

    flow: Rotation
    frame: Gaussian

    def advance(self, phase: Phase, time: Array) -> Phase:
        checks.same_shapes(phase.position, "The position", self.frame.mean, "the Gaussian's mean")
        layout = Layout.of(phase.position)
        dual = factor_of(self.frame).transpose()  # momenta transform against positions
        inner = (self.frame.whiten(phase.position), dual.color(layout.ravel(phase.momentum)))
        q, p, _ = self.flow.advance(Phase(*inner, ()), time)
        position = layout.unravel(layout.ravel(self.frame.color(q)))
        return Phase(position, layout.unravel(dual.whiten(p)), ())


@pytree
class _Sandwich(Integrable):
    outer: Integrable
    inner: Integrable

    @property
    def moves(self) -> bool:
        return self.outer.moves or self.inner.moves

    def forces(self, position: PyTree) -> PyTree:
        inner = () if self.outer.moves else self.inner.forces(position)
        return self.outer.forces(position), inner

    def advance(self, phase: Phase, time: Array) -> Phase:
        q, p, (outer, inner) = phase
        q, p, outer = self.outer.advance(Phase(q, p, outer), time / 2)
        if self.outer.moves:
            inner = self.inner.forces(q)
        q, p, inner = self.inner.advance(Phase(q, p, inner), time)
        if self.inner.moves:
            outer = self.outer.forces(q)
        q, p, outer = self.outer.advance(Phase(q, p, outer), time / 2)
        return Phase(q, p, (outer, () if self.outer.moves else inner))

    def costs(self) -> tuple[Scalar, Scalar]:
        (open_outer, outer), (open_inner, inner) = self.outer.costs(), self.inner.costs()
        opening = open_outer + open_inner * (not self.outer.moves)
        reopening = open_inner * self.outer.moves + open_outer * self.inner.moves
        return opening, 2 * outer + inner + reopening

    def logdensity(self, position: PyTree, forces: PyTree) -> Any:
        outer, inner = forces
        return self.outer.logdensity(position, outer) + self.inner.logdensity(position, inner)


@pytree
class _Repeat(Integrable):
    flow: Integrable
    num_steps: Scalar

    @property
    def moves(self) -> bool:
        return self.flow.moves

    def forces(self, position: PyTree) -> PyTree:
        return self.flow.forces(position)

    def advance(self, phase: Phase, time: Array) -> Phase:
        step_size = time / cast(self.num_steps, time.dtype)
        if not self.moves:
            return self.flow.advance(phase, time)
        return integrate(self.flow, phase, step_size, self.num_steps)

    def costs(self) -> tuple[Scalar, Scalar]:
        opening, step = self.flow.costs()
        return opening, step * self.num_steps

    def logdensity(self, position: PyTree, forces: PyTree) -> Any:
        return self.flow.logdensity(position, forces)


def integrate(flow: Integrable, phase: Phase, step_size: Array, num_steps: Scalar) -> Phase:
    """Take `num_steps` steps. To save work, only the last computes log densities as well."""

    def without_values(phase: Phase) -> Phase:
        forces = jax.tree.map(
            lambda force: force._replace(value=None),
            phase.forces,
            is_leaf=lambda node: isinstance(node, Force),
        )
        return phase._replace(forces=forces)

    def step(_: Array, phase: Phase) -> Phase:
        return without_values(flow.advance(phase, step_size))

    if not jax.tree.leaves(phase.forces):
        return jax.lax.fori_loop(0, num_steps, step, phase)
    phase = jax.lax.fori_loop(0, num_steps - 1, step, without_values(phase))
    return flow.advance(phase, step_size)
