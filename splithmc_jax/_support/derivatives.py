"""Gradients and Hessians of a density of one flat vector, from whichever derivatives it has."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from . import hosts
from .arrays import STATIC, Array, PyTree, entry, matmul, pytree, with_entry
from .compiled import compiled, precise_products
from .functions import Target
from .varying import axes_of, vary, while_loop

Evaluate = Callable[[Any], tuple[Any, Any]]  # the log density and its gradient at each row

_BLOCK_ENTRIES, _MOST_BATCHES = 2**14, 32  # in one call, so that a cheap density needs few calls
_MAX_RESCALINGS = 8
_MAX_RESCALING = 100.0
_NO_REVERSE_MODE = "Reverse-mode", "reverse-mode", "ranspos"  # fragments of JAX's error messages


def value_and_grad(function: Callable[[PyTree], Array], x: PyTree) -> tuple[Array, PyTree]:
    """The value and gradient, by reverse mode, or by forward mode where JAX has no reverse rule.

    A function that uses `lax.while_loop` is one such case.
    """
    with precise_products():  # for custom derivatives, whose rules are traced only now
        try:
            return jax.value_and_grad(lambda x: function(x))(x)
        except (ValueError, NotImplementedError) as error:
            if not any(words in str(error) for words in _NO_REVERSE_MODE):
                raise
        gradient, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
    return value, gradient


def reversible(density: Target) -> Target:
    """Wrap `density` so that `jax.grad` works on it, even if it has only forward derivatives."""
    function = jax.custom_vjp(lambda x: density(x))
    function.defvjp(lambda x: value_and_grad(density, x), lambda gradient, by: (by * gradient,))
    return function


@pytree
class Evaluator:
    """An `Evaluate` for compiled code, which takes `batch_size` rows at a time, or else all.

    With a `mesh`, the rows are divided over its "chains" axis, and every device gets all results.
    """

    density: Target
    batch_size: int | None = dataclasses.field(default=None, metadata=STATIC)
    mesh: Mesh | None = dataclasses.field(default=None, metadata=STATIC)

    def __call__(self, vectors: Array) -> tuple[Array, Array]:
        each = functools.partial(value_and_grad, self.density)
        if self.batch_size is not None and self.batch_size < len(vectors):
            return jax.lax.map(each, vectors, batch_size=self.batch_size)
        if self.mesh is None or "chains" not in self.mesh.axis_names:
            return jax.vmap(each)(vectors)
        divided, whole = (NamedSharding(self.mesh, PartitionSpec(x)) for x in ("chains", None))
        results = jax.vmap(each)(jax.lax.with_sharding_constraint(vectors, divided))
        return jax.lax.with_sharding_constraint(results, whole)


def block_shape(batch_size: int, size: int) -> tuple[int, int, int]:
    return min(max(_BLOCK_ENTRIES // (batch_size * size), 1), _MOST_BATCHES), batch_size, size


@compiled
def evaluate_block(evaluate: Evaluator, block: Array, count: Array) -> tuple[Array, Array]:
    """Evaluate the first `count` batches of a block, whose shape is (batch, row, d)."""

    def fill(index: Array, results: tuple[Array, Array]) -> tuple[Array, Array]:
        return with_entry(results, evaluate(entry(block, index)), index)

    empty = jnp.zeros_like(block[..., 0]), jnp.zeros_like(block)
    return jax.lax.fori_loop(jnp.int32(0), count, fill, empty)


def gradients(density: Target, vectors: Array) -> tuple[Array, Array]:
    """The log density and its gradient at a few vectors, by the program that warm-up will use."""
    block = np.resize(vectors, block_shape(*vectors.shape))
    values, slopes = hosts.fetch(evaluate_block(Evaluator(density), block, np.int32(1)))
    return values[0], slopes[0]


def _exact_products(density: Target, x: Array, directions: Array) -> Array | None:
    """The Hessian at x times each row of `directions`, by automatic differentiation.

    Returns None if JAX has no second derivative, as with `odeint`, callbacks and `gammaincc`.
    """

    def product(direction: Array) -> Array:
        return jax.jvp(lambda x: value_and_grad(density, x)[1], (x,), (direction,))[1]

    try:
        return jax.vmap(product)(vary(directions, axes_of(x)))
    except (NotImplementedError, TypeError, ValueError):
        return None


def _difference(density: Target, x: Array, direction: Array) -> Array:
    """Hessian·direction by central differences, over a small share of a standard deviation."""
    epsilon = float(jnp.finfo(x.dtype).eps)
    share = epsilon**0.2  # 0.04 in float32. A solver's gradient is noisier than rounding.
    length = jnp.maximum(jnp.linalg.norm(direction), jnp.finfo(x.dtype).tiny ** 0.5)
    unit = direction / length
    size = jnp.abs(x * unit).sum()

    def attempt(state: tuple[Array, Array, Any, Any]) -> tuple[Array, Array, Any, Any]:
        step, old, _, count = state
        ends = jnp.stack([x + step * unit, x - step * unit])
        ahead, behind = jax.vmap(lambda end: value_and_grad(density, end)[1])(ends)
        product = (ahead - behind) / matmul(ends[0] - ends[1], unit)
        is_finite = jnp.isfinite(product).all()
        ratio = jnp.where(is_finite, share / (step * jnp.abs(matmul(product, unit)) ** 0.5), 0)
        new = step * jnp.clip(ratio, 1 / _MAX_RESCALING, _MAX_RESCALING)
        new = jnp.maximum(new, 100 * epsilon * size)  # or rounding would swallow the step
        is_settled = (new < 3 * step) & (step < 3 * new)
        return new, jnp.where(is_finite, product, old), is_settled, count + 1

    first: Any = (share * jnp.maximum(size, 1), jnp.full_like(x, jnp.nan), False, 0)
    last = while_loop(lambda s: ~s[2] & (s[3] < _MAX_RESCALINGS), attempt, first)
    return last[1] * length


def hessian_times(density: Target, x: Array, directions: Array) -> Array:
    """The Hessian at x times each row of `directions`."""
    if (products := _exact_products(density, x, directions)) is not None:
        return products
    return jax.vmap(lambda direction: _difference(density, x, direction))(directions)


def hessian(density: Target, x: Array) -> Array:
    identity = vary(jnp.eye(len(x), dtype=x.dtype), axes_of(x))
    if (exact := _exact_products(density, x, identity)) is not None:
        return exact

    def refine(_: Any, matrix: Array) -> Array:
        """Estimate the Hessian again, by differences along the last estimate's eigenvectors.

        Those directions resolve strongly correlated parameters.
        """
        scale = jnp.sqrt(jnp.abs(jnp.diagonal(matrix)))
        scale = jnp.where(jnp.isfinite(scale) & (scale > 0), scale, 1)
        scaled = jnp.nan_to_num(matrix / scale[:, None] / scale[None, :])
        axes = jnp.linalg.eigh(scaled)[1]
        products = jax.vmap(lambda v: _difference(density, x, v))(axes.T / scale[None, :])
        matrix = matmul(axes * scale[:, None], products)
        return (matrix + matrix.T) / 2

    return jax.lax.fori_loop(0, 2, refine, identity)
