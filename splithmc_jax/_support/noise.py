"""The random numbers of one transition, from a seed and a counter.

The generator is JAX's own, Threefry-2x32 (Salmon and others, 2011), with its rounds unrolled:
on a CPU that fuses into one loop, which compiles and runs several times faster than `jax.random`.
Counting transitions, in place of splitting keys, makes a draw independent of how a run is chunked.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .arrays import Array, Scalar, once
from .varying import is_tracing

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


class Noise(NamedTuple):
    normal: Array  # (size,), for the momentum
    jitter: Array  # uniform, for the step size
    threshold: Array  # uniform, for the accept step
    seed: Array  # with `counter`, for `more_bits`
    counter: Array


def threefry(seed: Array | tuple[Array, Array], first: Array, second: Array) -> tuple[Array, Array]:
    """Hash pairs of 32-bit counters under a seed of two words."""
    add, xor, word = lax.add, lax.bitwise_xor, np.uint32  # operators take far longer to trace
    words = (seed[0], seed[1], seed[0] ^ seed[1] ^ word(_PARITY))
    first, second = first + words[0], second + words[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            first, high = add(first, second), lax.shift_left(second, word(bits))
            second = xor(
                first, lax.bitwise_or(high, lax.shift_right_logical(second, word(32 - bits)))
            )
        first = first + words[group % 3]
        second = second + words[(group + 1) % 3] + word(group)
    return first, second


def uniform(high: Array, low: Array, dtype: Any) -> Array:
    """Midpoints of a regular grid on (0, 1): symmetric about a half, and never 0 or 1."""
    if dtype == np.float32:
        return ((high >> 9).astype(np.int32).astype(dtype) + 0.5) * 2.0**-23
    return (high.astype(dtype) * 2.0**20 + (low >> 12).astype(dtype) + 0.5) * 2.0**-52


def draw_noise(seed: Array, counter: Scalar, size: int, dtype: Any) -> Noise:
    index = jnp.arange(size + 2, dtype=np.uint32)
    counter = jnp.asarray(counter, np.uint32)
    values = once(uniform(*threefry(seed, jnp.full_like(index, counter), index), dtype))
    normal = once(math.sqrt(2) * lax.erf_inv(2 * values[:size] - 1))
    return Noise(normal, values[size], values[size + 1], seed, counter)


def draw_quick_noise(seed: Array, counter: Scalar, size: int, dtype: Any) -> Noise:
    """A faster `draw_noise`, whose numbers have the resolution of float32 in any dtype.

    Drawing takes a third of the time or less, which matters where a transition takes well under a
    microsecond.
    """
    index = jnp.arange((size + 3) // 2, dtype=np.uint32)
    counter = jnp.asarray(counter, np.uint32)
    words = jnp.concatenate(threefry(seed, jnp.full_like(index, counter), index))
    values = uniform(words := once(words), words, np.float32)
    normal = math.sqrt(2) * lax.erf_inv(2 * values[:size] - 1)
    normal, values = once(normal.astype(dtype)), values.astype(dtype)
    return Noise(normal, values[size], values[size + 1], seed, counter)


def normals(seed: Array, counter: Any, shape: tuple[int, ...], dtype: Any) -> Array:
    """Noise for warm-up, which need not be the same in NumPy as in JAX."""
    if not is_tracing():
        return np.random.default_rng([*seed, counter]).standard_normal(shape, dtype)
    return draw_quick_noise(seed, counter, math.prod(shape), dtype).normal.reshape(shape)


def more_bits(noise: Noise, stream: Array, index: Array) -> tuple[Array, Array]:
    """Two more random 32-bit words for each index. Different streams are independent."""
    seed = threefry(noise.seed, noise.counter, ~stream.astype(np.uint32))
    return threefry(seed, index, jnp.zeros_like(index))


def seed_of(key: Array) -> Array:
    """Two 32-bit words from a key of any kind."""
    words = jax.random.key_data(key)
    return words if words.shape == (2,) else jax.random.bits(key, (2,), np.uint32)
