"""Find a mode and the curvature there, in a program that compiles the gradient only once.

As on the host, Hessians are differences of gradients. Exact ones can take a minute to compile.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._support.arrays import Array, matmul, select
from ..._support.derivatives import hessian_times, value_and_grad
from ..._support.factors import Dense, Diagonal
from ..._support.functions import Target
from ..._support.varying import while_loop
from ...approximate._laplace import inverse_root
from ...approximate._mode import SUFFICIENT_GAIN, climb
from ...approximate._refit import MAX_DENSE

_MOST_STEPS, _MOST_LBFGS_STEPS = 100, 200
_NEAR = 0.01  # squared sds from the mode
_SAME_CURVATURE = 0.25  # on an endless slope it falls by more at every step
_MOST_RESCALING = 100.0  # of a width, in one step
_BACK_OFF, _LEAST_SHARE = 4, 1e-9  # of a step that did not gain
_NUM_SIGNS = 16


class Summit(NamedTuple):
    position: Array
    logdensity: Array
    root: Any  # of the inverse curvature
    converged: Any
    cost: Any = 0  # gradients


class _Ascent(NamedTuple):
    best: Summit
    step: Array  # Newton's, from there
    decrement: Array  # its squared length in sds
    share: Array  # of it, to try next
    number: Any


def _newton(density: Target, start: Array) -> Summit:
    epsilon, unit = float(jnp.finfo(start.dtype).eps), np.eye(len(start), dtype=start.dtype)
    reach = epsilon**0.2  # of a difference, in sds

    def advance(state: _Ascent) -> _Ascent:
        (position, value, old, *_), step, decrement, share, number = state
        trial = position + share * step
        points = trial[None] + reach * jnp.concatenate([0 * unit[:1], old.matrix.T])
        values, gradients = jax.vmap(lambda x: value_and_grad(density, x))(points)
        slopes = matmul(gradients, old.matrix)
        is_valid = jnp.isfinite(values) & jnp.isfinite(slopes).all(1)
        rows = jnp.where(
            is_valid[1:, None], (slopes[:1] - slopes[1:]) / reach, _MOST_RESCALING**2 * unit
        )
        precision = (rows + rows.T) / 2 + unit / _MOST_RESCALING**2
        inner, _ = inverse_root(precision)
        root = Dense(matmul(old.matrix, inner.matrix), matmul(inner.inverse, old.inverse))
        whitened = matmul(slopes[0], inner.matrix)
        square = matmul(whitened, whitened)
        converged = (square < _NEAR) & (jnp.abs(precision - unit).max() < _SAME_CURVATURE)

        best = Summit(trial, values[0], root, converged)
        onward = _Ascent(best, root.color(whitened), square, jnp.ones_like(share), number + 1)
        least = value + SUFFICIENT_GAIN * share * decrement - 8 * epsilon * jnp.abs(value)
        back = state._replace(share=share / _BACK_OFF, number=number + 1)
        return select(is_valid[0] & (values[0] >= least), onward, back)

    def goes_on(state: _Ascent) -> Array:
        return ~state.best.converged & (state.share > _LEAST_SHARE) & (state.number < _MOST_STEPS)

    widths, zero = jnp.maximum(jnp.abs(start), 1), jnp.zeros((), start.dtype)
    first = Summit(start, zero - jnp.inf, Dense(jnp.diag(widths), jnp.diag(1 / widths)), False)
    last = while_loop(goes_on, advance, _Ascent(first, 0 * start, zero, zero + 1, 0))
    return last.best._replace(cost=last.number * (len(start) + 1))


def summit(density: Target, start: Array) -> Summit:
    """Beyond `MAX_DENSE` parameters its root is diagonal."""
    if len(start) <= MAX_DENSE:
        return _newton(density, start)
    mode = climb(density, start, _MOST_LBFGS_STEPS, method="lbfgs")
    signs = np.random.default_rng(0).choice([-1, 1], (_NUM_SIGNS, len(start)))
    rows = hessian_times(density, mode.position, signs.astype(start.dtype))
    root = Diagonal(jnp.mean(rows**2, 0) ** -0.25)
    return Summit(
        mode.position, mode.logdensity, root, mode.converged, mode.num_steps + 2 * _NUM_SIGNS
    )
