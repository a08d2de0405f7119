"""`bounded`: sample a density with bounds, through a map from the real line to within them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._support import checks
from .._support.arrays import Array, Layout, PyTree, is_traced, namespace, pytree
from .._support.functions import Target, as_pytree, evaluate
from ._problem import Problem, problem_of


def _from_line(u: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Map unconstrained values to within their bounds, and return them with the log derivatives.

    A value between two bounds is measured from the nearer one or from their middle, so that it
    keeps its digits. None rounds onto a bound, where a density may be infinite.
    """
    lower, upper = (jnp.broadcast_to(x, jnp.shape(u)) for x in (lower, upper))
    has_lower, has_upper, limits = jnp.isfinite(lower), jnp.isfinite(upper), jnp.finfo(lower.dtype)
    has_both, has_one = has_lower & has_upper, has_lower ^ has_upper
    low, high = jnp.where(has_lower, lower, 0), jnp.where(has_upper, upper, 0)
    half, log_gap = jnp.where(has_both, high / 2 - low / 2, 1), jnp.where(has_one, u, 0)
    gap = half * (2 * jax.nn.sigmoid(-jnp.abs(u)))
    central = (low / 2 + high / 2) + half * jnp.tanh(u / 2)
    between = jnp.where(u < -1, low + gap, jnp.where(u > 1, high - gap, central))
    beyond = jnp.where(has_lower, low + jnp.exp(log_gap), high - jnp.exp(log_gap))
    x = jnp.where(has_both, between, jnp.where(has_one, beyond, u))
    below, above = (jnp.abs(edge) * limits.eps + limits.tiny for edge in (low, high))
    slopes = jnp.log(half) + math.log(2) + jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u)
    return jnp.clip(x, lower + below, upper - above), jnp.where(has_both, slopes, log_gap)


@np.errstate(all="ignore")
def _to_line(x: Array, lower: Array, upper: Array) -> Array:
    xp, dtype = namespace(x, lower, upper), lower.dtype
    x, lower, upper = xp.broadcast_arrays(x, lower, upper)
    has_lower, has_upper = xp.isfinite(lower), xp.isfinite(upper)
    has_both = has_lower & has_upper
    odds = xp.log(xp.where(has_lower, x - lower, 1)) - xp.log(xp.where(has_upper, upper - x, 1))
    low, high = xp.where(has_both, lower / 2, -1), xp.where(has_both, upper / 2, 1)
    is_central = has_both & (xp.abs(odds) < 1)
    central = 2 * xp.arctanh(xp.where(is_central, (x - (low + high)) / (high - low), 0))
    u = xp.where(has_lower, odds, xp.where(has_upper, -odds, x))
    return xp.where(is_central, central, u).astype(dtype)


@pytree
class _Box:
    """Bounds, each shaped like a position. Calling the box maps a position to within them."""

    lower: PyTree
    upper: PyTree

    def __call__(self, position: PyTree) -> PyTree:
        return jax.tree.map(lambda *x: _from_line(*x)[0], position, self.lower, self.upper)

    def log_jacobian(self, position: PyTree) -> Array:
        slopes = jax.tree.map(lambda *x: _from_line(*x)[1], position, self.lower, self.upper)
        return sum((x.sum() for x in jax.tree.leaves(slopes)), jnp.zeros((), np.float32))

    def check_inside(self, values: PyTree, name: str) -> None:
        if is_traced(self, values):
            return
        layout = Layout.of(self.lower)
        x, lower, upper = map(layout.ravel, jax.device_get((values, self.lower, self.upper)))
        for place in np.argwhere(~((lower < x) & (x < upper)))[:1]:
            index = place[-1]
            raise ValueError(
                f"{name} must lie strictly within the bounds, but {layout.name(index)} is "
                f"{x[*place]:g}, and its bounds are {lower[index]:g} and {upper[index]:g}."
            )


@pytree
class _Unbounded:
    logdensity: Target
    box: _Box

    def __call__(self, position: PyTree) -> Array:
        return evaluate(self.logdensity, self.box(position)) + self.box.log_jacobian(position)


@pytree
class Bounded:
    """A log density over unconstrained values. `sample` returns its draws in the user's units.

    Attributes:
        initial_position: The start, on the unconstrained scale.
    """

    initial_position: PyTree
    _density: _Unbounded

    def __call__(self, position: PyTree) -> Array:
        return self._density(checks.position(position))

    def constrain(self, position: PyTree) -> PyTree:
        """Map an unconstrained position to the user's units. Leading axes pass through."""
        return self._density.box(checks.position(position))

    def unconstrain(self, values: PyTree) -> PyTree:
        """Map values in the user's units to a position. Leading axes pass through."""
        box, values = self._density.box, checks.position(values, "values")
        box.check_inside(values, "values")
        return _unconstrained(box, values)


def _unconstrained(box: _Box, values: PyTree) -> PyTree:
    return jax.tree.map(_to_line, values, box.lower, box.upper)


@problem_of.register(Bounded)
class BoundedProblem(Problem):
    revision = 1

    def __init__(self, target: Bounded) -> None:
        self.density, self.constrain, self._target = target._density, target._density.box, target

    def positions(self, draws: PyTree, rng: np.random.Generator) -> PyTree:
        return self._target.unconstrain(draws)


def _spread(bound: Any, position: PyTree, absent: float, name: str) -> PyTree:
    """Broadcast `bound`, a pytree prefix of the position, to every entry of the position.

    None, or a key that a dict leaves out, becomes `absent`.
    """
    if jax.tree_util.all_leaves([position]):
        entries = jax.tree.map(lambda x: absent if x is None else x, bound, is_leaf=_is_none)
        xp = jnp if is_traced(entries) else np
        try:
            return xp.broadcast_to(xp.asarray(entries, position.dtype), position.shape)
        except (TypeError, ValueError):
            raise ValueError(
                f"{name} must hold numbers that fit the shape {position.shape}, not {bound!r}."
            ) from None
    if bound is None or jax.tree_util.all_leaves([bound]):
        return jax.tree.map(lambda leaf: _spread(bound, leaf, absent, name), position)
    if isinstance(bound, dict) and isinstance(position, dict):
        if unknown := [key for key in bound if key not in position]:
            raise ValueError(f"{name} names {unknown}, but the position has {list(position)}.")
        bound = type(position)((key, bound.get(key)) for key in position)
    structure: Any
    parts, structure = jax.tree.flatten(position, lambda x: x is not position)
    try:
        bounds = structure.flatten_up_to(bound)
    except ValueError as error:
        raise ValueError(f"{name} must be shaped like the position. {error}") from None
    return structure.unflatten(
        part if part is None else _spread(own, part, absent, name)
        for own, part in zip(bounds, parts, strict=True)
    )


def _is_none(value: Any) -> bool:
    return value is None


def bounded(
    logdensity: Target, initial_position: PyTree, lower: Any = None, upper: Any = None
) -> Bounded:
    """A target whose parameters have bounds. This function traces under `jit` and `vmap`.

    The density, the start, the bounds and the draws of `sample` are all in your own units. The
    density is never called outside the bounds.

    Args:
        logdensity: A function of a position, as for `sample`.
        initial_position: A start, strictly within the bounds.
        lower: One number, or a pytree like the position in which a number may stand for a whole
            part. None, an infinity or a missing key means no bound.
        upper: The upper bounds, in the same form as `lower`.

    Returns:
        A target with an `initial_position`, `constrain(position)` and `unconstrain(values)`. Its
        positions are unconstrained: a logarithm beyond one bound, and log odds between two.

    >>> target = shmc.bounded(lambda x: -x["rate"], {"rate": 1.0}, lower={"rate": 0})
    >>> print(shmc.sample(0, target).draws["rate"].mean().round(1))
    1.0
    """
    if type(problem_of(logdensity)) is not Problem:
        raise TypeError("logdensity must be a plain function. A model has its own constraints.")
    values = checks.position(initial_position, "initial_position")
    box = _Box(_spread(lower, values, -np.inf, "lower"), _spread(upper, values, np.inf, "upper"))
    if not is_traced(box):
        layout = Layout.of(values)
        low, high = map(layout.ravel, (box.lower, box.upper))
        for index in np.flatnonzero(~(low < high))[:1]:
            raise ValueError(
                f"lower must be below upper, but for {layout.name(index)} they are "
                f"{low[index]:g} and {high[index]:g}."
            )
    box.check_inside(values, "initial_position")
    return Bounded(_unconstrained(box, values), _Unbounded(as_pytree(logdensity), box))
