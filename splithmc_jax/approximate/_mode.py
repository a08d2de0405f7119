"""Find a mode: by damped Newton, by L-BFGS, or by any optax optimiser."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from .._support import checks
from .._support.arrays import Array, PyTree, Scalar, is_traced, matmul
from .._support.compiled import compiled
from .._support.derivatives import gradients, hessian, hessian_times, reversible, value_and_grad
from .._support.factors import check_dense_fits
from .._support.functions import Target
from .._support.varying import when
from ..maps._bijections import Affine
from ..rows.splits._lines import Quadratic
from ..targets._coordinates import Coordinates
from ..targets._problem import coordinates_of
from ._laplace import inverse_root
from ._newton import NewtonStep, identity_at, newton

_MAX_SOLVER_STEPS = 200


class Mode(NamedTuple):
    position: PyTree
    logdensity: Array
    converged: Array
    num_steps: Array


def find_map(
    target: Target,
    initial_position: PyTree = None,
    *,
    method: Any = "newton",
    max_steps: int | None = None,
) -> Mode:
    """Maximise a log density. It traces under `jit` and `vmap`.

    Args:
        method: "newton", "lbfgs" (which forms no d×d matrix), or an optax optimiser.
        max_steps: By default 100 for Newton, 1,000 for L-BFGS and 10,000 for other optimisers.

    Returns:
        `position`, `logdensity`, `num_steps`, and `converged`, which says that the density curves
        down there and that a Newton step would gain nothing worth having.

    >>> mode = shmc.find_map(lambda x: -jnp.cosh(x - 2), 0.0)
    >>> print(f"{mode.position:.3f}", mode.converged)
    2.000 True
    """
    position = checks.start(target, initial_position)
    coordinates = coordinates_of(target, position)
    density, start = coordinates.density, coordinates.to_vector(position)
    if not isinstance(method, optax.GradientTransformation):
        checks.one_of("method, unless it is an optax optimiser,", method, ("newton", "lbfgs"))
    if max_steps is not None:
        max_steps = checks.count("max_steps", max_steps)
    if method == "newton":
        check_dense_fits(len(start), 'Use method="lbfgs".')
        mode = _by_newton(density, start, 100 if max_steps is None else max_steps)
    else:
        default = 1000 if method == "lbfgs" else 10_000
        mode = climb(density, start, default if max_steps is None else max_steps, method=method)
    if not is_traced(mode) and mode.num_steps <= 1 and not mode.converged:
        value, gradient = jax.device_get(gradients(density, start[None]))
        check_start(coordinates, start, value[0], gradient[0])
    return mode._replace(position=jax.device_put(coordinates.to_position(mode.position)))


def check_start(
    coordinates: Coordinates, start: Any, value: Any, gradient: Any, where: str = "the start"
) -> None:
    """Refuse a start at which the log density or its gradient is not finite."""
    is_faulty = not np.isfinite(gradient).all()
    if np.isfinite(value) and not is_faulty:
        return
    names = ", ".join(map(coordinates.name, coordinates.faulty_parameters(start, gradient)[:5]))
    advice = "Start inside the support, and put bounded parameters on an unconstrained scale."
    if not abs(value) < float("inf"):
        also = f", as is its gradient in {names}" if is_faulty else ""
        raise ValueError(f"The log density is not finite ({value}) at {where}{also}. {advice}")
    raise ValueError(f"The gradient is not finite at {where}, in {names}. {advice}")


@compiled
def _by_newton(density: Target, start: Array, max_steps: Scalar) -> Mode:
    epsilon = float(jnp.finfo(start.dtype).eps)

    def expand(gaussian: Affine, least: Array) -> tuple[Quadratic, Array]:
        """The quadratic, and whether the density fails to curve down in every direction."""
        x, root = gaussian.shift, gaussian.factor.matrix
        value, gradient = value_and_grad(density, x)
        precision = when(value >= least, lambda _: -hessian(density, x), 0 * root)
        curvature = matmul(root.T, matmul(jnp.nan_to_num(precision, posinf=0, neginf=0), root))
        return Quadratic(value, matmul(gradient, root), curvature), inverse_root(precision)[1]

    def is_at_rest(gaussian: Affine, step: NewtonStep, last: NewtonStep) -> Array:
        """On an endless slope the decrement dwindles too, but slowly, and the steps stay long."""
        x: Any = gaussian.shift
        move, tolerance = abs(step.applied(gaussian).shift - x), 1e-6 if epsilon > 1e-9 else 1e-12
        is_final = (move <= 1e-3 * (1 + abs(x))).all() | (step.decrement < 0.01 * last.decrement)
        return (step.decrement <= tolerance) & is_final | (move <= 4 * epsilon * abs(x)).all()

    found = newton(expand, is_at_rest, identity_at(start), 8 * epsilon, most_steps=max_steps)
    converged = found.is_done & ~found.extra
    x = jnp.where(converged, found.step.applied(found.gaussian).shift, found.gaussian.shift)
    return Mode(x, found.step.value, converged, jnp.minimum(found.num_steps, max_steps))


class _Climb(NamedTuple):
    x: Array
    optimizer: Any
    best: Mode
    num_idle: Array  # steps since the best point


@compiled
def climb(density: Target, start: Array, max_steps: Scalar, *, method: Any) -> Mode:
    """Step until the density stops rising. Keep the best point: a line search can go downhill."""
    optimizer = optax.with_extra_args_support(optax.lbfgs() if method == "lbfgs" else method)
    patience = 5 if method == "lbfgs" else 200

    def loss(x: Array) -> Array:
        return -reversible(density)(x)

    def iterate(state: _Climb) -> _Climb:
        x, inner, best, num_idle = state
        if method == "lbfgs":  # its line search has evaluated this point already
            value, gradient = optax.value_and_grad_from_state(loss)(x, state=inner)
        else:
            value, gradient = jax.value_and_grad(loss)(x)
        update, inner = optimizer.update(
            gradient, inner, x, value=value, grad=gradient, value_fn=loss
        )
        is_gain = jnp.isfinite(value) & (-value > best.logdensity)
        is_best = jnp.isfinite(value) & (-value >= best.logdensity)
        best = best._replace(
            position=jnp.where(is_best, x, best.position),
            logdensity=jnp.where(is_best, -value, best.logdensity).astype(x.dtype),
            num_steps=best.num_steps + 1,
        )
        num_idle = jnp.where(is_gain, 0, num_idle + 1)
        num_idle = jnp.where(jnp.isfinite(gradient).all() & gradient.any(), num_idle, patience)
        return _Climb((x + update).astype(x.dtype), inner, best, num_idle)

    first = Mode(start, jnp.array(-jnp.inf, start.dtype), jnp.array(False), jnp.array(0))
    best = jax.lax.while_loop(
        lambda state: (state.num_idle < patience) & (state.best.num_steps < max_steps),
        iterate,
        _Climb(start, optimizer.init(start), first, jnp.array(0)),
    ).best
    return best._replace(converged=_is_mode(density, best.position, best.logdensity))


def _solve(times: Callable[[Array], Array], vector: Array) -> Array:
    """Solve times(x) = vector by conjugate gradients.

    JAX's own solver would transpose `times`, which is impossible for finite differences.
    """

    def iterate(state: tuple) -> tuple:
        solution, residual, direction, count = state
        product, square = times(direction), residual @ residual
        size = square / (direction @ product)
        residual = residual - size * product
        turned = residual + (residual @ residual) / square * direction
        return solution + size * direction, residual, turned, count + 1

    def is_unsolved(state: tuple) -> Array:
        return (state[1] @ state[1] > 1e-10 * (vector @ vector)) & (state[3] < _MAX_SOLVER_STEPS)

    return jax.lax.while_loop(is_unsolved, iterate, (0 * vector, vector, vector, 0))[0]


def _is_mode(density: Target, x: Array, value: Array) -> Array:
    """Whether x is a mode, by a Newton decrement from conjugate gradients, with no Hessian."""

    def precision_times(vector: Array) -> Array:
        return -hessian_times(density, x, vector[None])[0]

    gradient = value_and_grad(density, x)[1]
    step = _solve(precision_times, gradient)
    decrement = gradient @ step
    probe = jnp.where(gradient.any(), step, jnp.ones_like(x))
    resolution = 100 * jnp.finfo(x.dtype).eps * jnp.abs(value)
    is_near = (decrement >= 0) & (decrement < jnp.maximum(1e-4, resolution))
    is_short = (jnp.abs(step) <= 0.02 * (1 + jnp.abs(x))).all()
    return jnp.isfinite(value) & is_near & is_short & (probe @ precision_times(probe) > 0)
