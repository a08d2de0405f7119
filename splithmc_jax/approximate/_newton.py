"""Newton's method, for a mode, for a tall regression and for the variational Gaussian.

It moves a Gaussian, and works in that Gaussian's own coordinates, so float32 copes with any scales.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._support.arrays import Array, matmul, namespace, select
from .._support.factors import Dense
from .._support.varying import is_tracing, while_loop
from ..maps._bijections import Affine
from ..rows.splits._lines import Quadratic

_LEAST_PRECISION = 1e-6  # as a share of the largest, so that a flat direction widens by degrees
_FAR = 3  # the size of a step beyond which the Gaussian does not yet overlap the posterior
_DAMPED = 0.6  # a rate at which an oscillation between two Gaussians dies out


class NewtonStep(NamedTuple):
    """The update from one Gaussian, along the axes on which its new precision is diagonal."""

    value: Any
    axes: Array
    gradient: Array
    precision: Array

    @property
    def decrement(self) -> Any:
        """The squared length of the step, in sds."""
        return (self.gradient**2 / self.precision).sum()

    @property
    def size(self) -> Any:
        """The larger of that length and the change in a log precision."""
        xp = namespace(self)
        return xp.maximum(xp.sqrt(self.decrement), abs(xp.log(self.precision)).max())

    def applied(self, old: Affine, rate: Any = 1, reach: Any = 1) -> Affine:
        """At a lower `rate` the precision changes only in part. `reach` shortens the move alone."""
        precision = 1 - rate + rate * self.precision
        move = old.factor.color(matmul(self.axes, rate * reach * self.gradient / precision))
        roots = precision[None] ** 0.5
        inverse = matmul((self.axes * roots).T, old.factor.inverse)
        return Affine(
            old.shift + move, Dense(matmul(old.factor.matrix, self.axes / roots), inverse)
        )


class Ascent(NamedTuple):
    gaussian: Affine  # the best so far
    step: NewtonStep  # from it. Its value is −∞ if the start was not finite.
    extra: Any  # what `expand` gave for it beside the quadratic
    is_done: Any = np.False_
    num_steps: Any = np.int32(0)
    num_passes: Any = np.int32(0)  # calls of `expand`
    rate: Any = 1.0
    reach: Any = 1.0


def identity_at(start: Array) -> Affine:
    identity = np.eye(len(start), dtype=start.dtype)
    return Affine(start, Dense(identity, identity))


def newton(
    expand: Callable[[Affine, Any], tuple[Quadratic, Any]],
    is_done: Callable[[Affine, NewtonStep, NewtonStep], Any],
    first: Affine,
    rounding: float,
    *,
    most_steps: Any = 200,
    most_passes: Any = 2**31 - 1,
    damps: bool = False,
) -> Ascent:
    """Climb from the `first` Gaussian, in NumPy unless this is traced.

    Args:
        expand: Gives the objective's quadratic in a Gaussian's coordinates. It is also told the
            value to beat, and need give no derivatives for a lower one.
        is_done: Judges a Gaussian by the step from it, and by the step before.
        rounding: The relative error of a value.
        damps: Whether the objective depends on the Gaussian's width. Full steps can then oscillate.
    """
    xp, dtype = jnp if is_tracing() else np, first.shift.dtype

    def iterate(old: Ascent) -> Ascent:
        gaussian = old.step.applied(old.gaussian, old.rate, old.reach)
        least = old.step.value - rounding * abs(old.step.value)
        (value, gradient, curvature), extra = expand(gaussian, least)
        is_gain = (value >= least) & xp.isfinite(value + gradient.sum() + curvature.sum())
        values, axes = xp.linalg.eigh(xp.where(is_gain, curvature + curvature.T, 0) / 2)
        # Rows such as Student-t ones can curve the wrong way.
        floor = _LEAST_PRECISION * xp.maximum(abs(values).max(), _LEAST_PRECISION)
        step = NewtonStep(value, axes, matmul(gradient, axes), xp.maximum(abs(values), floor))

        is_quick = (step.size < old.step.size / 2) | (step.size > _FAR) | (old.num_steps == 0)
        rate = xp.where(is_quick | (not damps), 1, xp.minimum(2 * old.rate, _DAMPED)).astype(dtype)
        done, counts = is_done(gaussian, step, old.step), (old.num_steps + 1, old.num_passes + 1)
        better = Ascent(gaussian, step, extra, done, *counts, rate, xp.minimum(4 * old.reach, 1))
        # Where the data swamp the current precision, damping alone does not shorten the step.
        halves = damps & ((old.rate > 0.5) | (old.step.size < _FAR))
        rate, reach = select(halves, (old.rate / 2, old.reach), (old.rate, old.reach / 4))
        return select(is_gain, better, old._replace(num_passes=counts[1], rate=rate, reach=reach))

    def goes_on(state: Ascent) -> Any:
        is_stuck = (
            (state.reach < 1e-18)
            | (state.rate < 1e-3)
            | (state.num_passes > 0) & (state.num_steps == 0)
        )
        has_room = (state.num_steps <= most_steps) & (state.num_passes < most_passes)
        return has_room & ~state.is_done & ~is_stuck

    zero, extra = np.zeros((), dtype), None
    if is_tracing():
        shapes = jax.eval_shape(expand := jax.jit(expand), first, zero)[1]
        extra = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    ones = np.ones(len(first.shift), dtype)
    step = NewtonStep(zero - np.inf, np.diag(ones), 0 * ones, ones)
    return while_loop(goes_on, iterate, Ascent(first, step, extra, rate=zero + 1, reach=zero + 1))
