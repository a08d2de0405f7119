"""The one Metropolis step: draw a momentum, follow a flow, accept on the exact density."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from .._support import checks, factors
from .._support.arrays import (
    Array,
    Layout,
    PyTree,
    Scalar,
    cast,
    is_traced,
    once,
    pytree,
    ravel,
    select,
    total,
)
from .._support.factors import Factor
from .._support.functions import Target, evaluate, gradient_cost
from .._support.noise import Noise, draw_noise, seed_of
from .._support.varying import axes_of, vary, while_loop
from ..dynamics._flows import Integrable, Phase, integrate
from ..gaussian import Gaussian
from ..maps._warped import Warped, log_jacobian
from ..targets._freezing import freeze, snapshot
from ._refinement import MAX_REFINEMENTS, End, Proposal, Search, extend, new_search

MAX_ENERGY_ERROR = 1000.0
VALUE_COST = 0.5


class Kernel(NamedTuple):
    """A Markov kernel for one chain, and a pytree of its data and tuning.

    `init(position, key=None)` gives a state, and `step(key, state)` the next state and an info.
    A state belongs to one target and Gaussian: when either changes, call `init` again.
    """

    init: Callable[..., Any]
    step: Callable[..., Any]


class Chain(NamedTuple):
    """A chain in the coordinates where its dynamics run."""

    point: PyTree
    logdensity: Array  # less the kernel's `baseline`, so that float32 can resolve its changes
    forces: PyTree


class State(NamedTuple):
    position: PyTree
    logdensity: Array
    cache: Chain


class Info(NamedTuple):
    acceptance_rate: Array
    is_accepted: Array
    is_divergent: Array
    energy: Array
    num_integration_steps: Array
    step_size: Array
    gradient_cost: Array


def accept(energy_error: Array, threshold: Array) -> tuple[Array, Array, Array]:
    """The acceptance probability, whether the proposal is taken, and whether it diverged."""
    is_divergent = ~jnp.isfinite(energy_error) | (energy_error > MAX_ENERGY_ERROR)
    probability = jnp.where(is_divergent, 0, jnp.exp(jnp.minimum(-energy_error, 0)))
    return probability, threshold < probability, is_divergent


@pytree
class Metropolis:
    """A Metropolis kernel that proposes by following `flow`. Any flow is exact for `density`.

    A `correction` stands for a part of the log density that is never evaluated whole. Given the
    noise and both ends of a move, it returns its term of the log acceptance ratio, and the share of
    the rows that it read.
    """

    density: Target | None  # None where the flow's own terms add up to the density
    flow: Integrable
    step_size: Scalar
    num_steps: Scalar
    jitter: Scalar
    inverse_mass: Factor | None = None
    frame: Gaussian | Warped | None = None  # whitens positions into points; None keeps them as is
    baseline: Scalar = 0.0
    correction: Callable[[Noise, Array, Array], tuple[Array, Array]] | None = None
    # None compiles no refinement search. It must be None if there is a `correction`.
    max_refinements: Scalar | None = None

    def as_kernel(self, max_refinements: Scalar = 0) -> Kernel:
        levels = checks.count("max_refinements", max_refinements, minimum=0)
        if not is_traced(levels):
            if levels > MAX_REFINEMENTS:
                raise ValueError(
                    f"max_refinements must be at most {MAX_REFINEMENTS}, not {levels}."
                )
            levels = np.asarray(levels, np.int32) if levels else None
        checked = dataclasses.replace(
            self,
            step_size=checks.positive("step_size", self.step_size),
            num_steps=checks.steps("num_steps", self.num_steps),
            jitter=checks.proportion("jitter", self.jitter, one=False),
            max_refinements=levels,
        )
        return checked.unchecked()

    def unchecked(self) -> Kernel:
        return Kernel(Partial(_init, self), Partial(_step, self))

    def chain_at(self, point: PyTree, forces: PyTree) -> Chain:
        if self.density is None:
            return Chain(point, self.flow.logdensity(point, forces), forces)
        return Chain(point, evaluate(self.density, point), forces)

    def cost(self) -> Scalar:
        """The cost of one trajectory in gradients, not counting the correction."""
        value = 0.0 if self.density is None else VALUE_COST * gradient_cost(self.density)
        return self.num_steps * self.flow.costs()[1] + value

    def transition(self, noise: Noise, chain: Chain) -> tuple[Chain, Info]:
        start = self.start(noise, chain)
        if self.max_refinements is None:
            return self.decide(noise, start, Proposal(self._follow(noise, start, 1)))
        extend = functools.partial(self.extend, noise)
        search = while_loop(lambda search: ~search.is_done, extend, new_search(start))
        return self.decide(noise, start, search.proposal)

    def _dual(self, noise: Noise) -> Factor:
        """The factor whose `color` maps a momentum to a standard normal vector."""
        root = factors.Diagonal(1.0) if self.inverse_mass is None else self.inverse_mass
        return factors.fitted(root, noise.normal).transpose()

    def _step_size(self, noise: Noise) -> Array:
        return (self.step_size * (1 - self.jitter * noise.jitter)).astype(noise.normal.dtype)

    def start(self, noise: Noise, chain: Chain) -> End:
        momentum = Layout.of(chain.point).unravel(self._dual(noise).whiten(noise.normal))
        return End(*chain, momentum, total(noise.normal**2) / 2)

    def _follow(self, noise: Noise, start: End, parts: Any) -> End:
        phase, step_size = Phase(start.point, start.momentum, start.forces), self._step_size(noise)
        end = integrate(self.flow, phase, step_size / cast(parts, step_size.dtype), self.num_steps)
        squares = self._dual(noise).color(ravel(end.momentum)) ** 2
        kinetic = total(jnp.where(jnp.isfinite(ravel(end.position)), squares, jnp.nan)) / 2
        point, logdensity, forces = self.chain_at(end.position, end.forces)
        return End(point, once(logdensity), forces, end.momentum, kinetic)

    def extend(self, noise: Noise, search: Search) -> Search:
        assert self.max_refinements is not None
        return extend(functools.partial(self._follow, noise), search, self.max_refinements)

    def decide(self, noise: Noise, start: End, proposal: Proposal) -> tuple[Chain, Info]:
        end, parts, is_reversible, num_legs = proposal
        dtype = noise.normal.dtype
        error, cost = end.error(start), jnp.asarray(self.cost(), dtype) * cast(num_legs, dtype)
        if self.correction is not None:
            gain, share = self.correction(noise, start.point, end.point)
            error, cost = error - gain, cost + VALUE_COST * share
        probability, is_accepted, is_divergent = accept(error, noise.threshold)
        probability = jnp.where(is_reversible, probability, 0)
        is_accepted = once(is_accepted & is_reversible)

        end = select(is_accepted, end, start)
        chain = Chain(end.point, end.logdensity, end.forces)
        energy = end.kinetic - self.logdensity(chain)
        step_size = self._step_size(noise) / cast(parts, dtype)
        num_steps = jnp.asarray(num_legs * self.num_steps, jnp.int32)
        info = Info(probability, is_accepted, is_divergent, energy, num_steps, step_size, cost)
        return chain, info

    def logdensity(self, chain: Chain) -> Array:
        return chain.logdensity + jnp.asarray(self.baseline, chain.logdensity.dtype)


def freeze_kernel(kernel: Any, position: PyTree, key: Array) -> Kernel:
    """A snapshot of any kernel, fit for compiled code.

    In this library's kernels only the user's functions are traced. Others are traced whole.
    """
    if [getattr(part, "func", None) for part in (kernel.init, kernel.step)] == [_init, _step]:
        first, second = kernel.init.args[0], kernel.step.args[0]
        if second.frame is not None:
            position = vary(second.frame.mean, axes_of(position))
        frozen = freeze(second, position)
        opening = frozen if first is second else freeze(first, position)
        return Kernel(Partial(_init, opening), Partial(_step, frozen))
    init = snapshot(kernel.init, position, key, name="kernel's init")
    state = jax.eval_shape(lambda *args: init(*args), position, key)
    step = snapshot(kernel.step, key, state, name="kernel's step")
    return Kernel(init.prepared(), step.prepared())


def _init(metropolis: Metropolis, position: PyTree, key: Array | None = None) -> State:
    point = position = jax.tree.map(_strongly_typed, checks.position(position))
    if (frame := metropolis.frame) is not None:
        checks.same_shapes(position, "The position", frame.mean, "the Gaussian's mean")
        point = frame.whiten(position)
    elif metropolis.inverse_mass is not None:
        factors.check_mass(metropolis.inverse_mass, position)
    chain = metropolis.chain_at(point, metropolis.flow.forces(point))
    return _state(metropolis, position, chain)


def _state(metropolis: Metropolis, position: PyTree, chain: Chain) -> State:
    logdensity = metropolis.logdensity(chain) - log_jacobian(metropolis.frame, chain.point)
    return State(position, logdensity, chain)


def _strongly_typed(leaf: Array) -> Array:
    return jnp.asarray(leaf, leaf.dtype)


def _step(metropolis: Metropolis, key: Array, state: State) -> tuple[State, Info]:
    layout = Layout.of(state.cache.point)
    noise = draw_noise(seed_of(checks.key(key)), 0, layout.size, layout.dtype)
    chain, info = metropolis.transition(noise, state.cache)
    moved = chain.point if metropolis.frame is None else metropolis.frame.color(chain.point)
    position = jax.tree.map(
        lambda new, old: jnp.where(info.is_accepted, new.astype(old.dtype), old),
        moved,
        state.position,
    )
    return _state(metropolis, position, chain), info
