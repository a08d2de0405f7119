"""log Γ and its derivative, several times faster than XLA's, which reflect every argument.

Each moves its argument up by recurrence, to where Stirling's series is good to float64's precision.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from ..._support.arrays import Array

_SHIFT = 8
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)  # B₂, B₄, …
_HUGE = 1e30


def _shifted(x: Array) -> tuple[Array, Any, Any]:
    """x + n, the product x·(x + 1)…(x + n − 1), and its derivative. For a large x, n is 0."""
    product, slope = (small := jnp.minimum(x, _SHIFT)), jnp.ones_like(x)
    for step in range(1, _SHIFT):
        product, slope = product * (small + step), slope * (small + step) + product
    is_small = x < _SHIFT
    return x + _SHIFT * is_small, jnp.where(is_small, product, 1), jnp.where(is_small, slope, 0)


def _series(square: Array, divisor: Callable[[int], int]) -> Array:
    """Σ B₂ₖ·squareᵏ⁻¹ / divisor(2k)."""
    total: Any = 0.0
    for k, number in reversed([*enumerate(_BERNOULLI, start=1)]):
        total = total * square + number / divisor(2 * k)
    return total


def _or_else(general: Callable[[Array], Array], x: Array, quick: Array) -> Array:
    is_outside = (x < 1 / _HUGE) | (x > _HUGE)
    is_needed = jnp.sum(is_outside, dtype=jnp.int32) > 0
    return lax.cond(is_needed, lambda: jnp.where(is_outside, general(x), quick), lambda: quick)


def lgamma(x: Array) -> Array:
    z, product, _ = _shifted(x)
    tail = (inverse := 1 / z) * _series(inverse**2, lambda n: n * (n - 1))
    stirling = (z - 0.5) * jnp.log(z) - z + math.log(2 * math.pi) / 2 + tail
    return _or_else(lax.lgamma, x, stirling - jnp.log(product))


def digamma(x: Array) -> Array:
    z, product, slope = _shifted(x)
    square = (inverse := 1 / z) ** 2
    quick = jnp.log(z) - inverse / 2 - square * _series(square, lambda n: n) - slope / product
    return _or_else(lax.digamma, x, quick)
