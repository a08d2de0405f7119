"""Functions that keep their relative precision in float32. They serve NumPy and JAX alike."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._support.arrays import Array, Scalar, namespace

SMALL = 0.25  # beyond this, the closed forms of a third-order tail lose two or three digits at most
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)
_LARGE = 8.0  # from here on, the `_STIRLING` series is within about 2e-13


@functools.cache
def _log1p_series() -> list[float]:
    """log(1 + t)/t on [0, 1] as a polynomial, good to float32 rounding. Highest power first."""
    fit = np.polynomial.Chebyshev.interpolate(lambda t: np.log1p(t) / t, 8, domain=[0, 1])
    return fit.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """log(1 + eˣ). This dominates a value pass, so float32 uses a polynomial for the logarithm."""
    tail = jnp.exp(-jnp.abs(x))
    if x.dtype != np.float32:
        return jnp.maximum(x, 0) + jnp.log1p(tail)
    series: Any = 0.0
    for coefficient in _log1p_series():
        series = (series + coefficient) * tail
    return jnp.maximum(x, 0) + series


@softplus.defjvp
def _softplus_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    return softplus(x), sigmoid(x) * dx


def log_one_plus_exp(x: Array) -> Array:
    """log(1 + eˣ): by `softplus` for a JAX array, and in NumPy for an array on the host."""
    if namespace(x) is not np:
        return softplus(x)
    if np.result_type(x) == np.float32:  # `logaddexp` does not use the vector units
        return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))
    return np.logaddexp(x, 0)


def sigmoid(x: Array) -> Array:
    return 0.5 + 0.5 * namespace(x).tanh(x / 2)


def exp_tail(x: Array, first: int) -> Array:
    """The series of eˣ from its `first` power on, which is 2 or 3."""
    xp = namespace(x)
    edge, last = (0.01, 5) if first == 2 else (SMALL, 7 if x.dtype == np.float32 else 13)
    small = xp.clip(x, -edge, edge)
    series = small / math.factorial(last)
    for power in range(last - 1, first, -1):
        series = small * (1 / math.factorial(power) + series)
    series = small**first * (1 / math.factorial(first) + series)
    closed = xp.expm1(x) - x
    return xp.where(xp.abs(x) < edge, series, closed if first == 2 else closed - x * x / 2)


def stirling_error(x: Scalar) -> Array:
    """log Γ(x), less (x − ½)·log x − x + ½·log 2π."""
    xp = namespace(x)
    small, large = xp.minimum(x, _LARGE), xp.maximum(x, _LARGE)
    log_gamma = np.vectorize(math.lgamma) if xp is np else jax.lax.lgamma
    exact = log_gamma(small) - (small - 0.5) * xp.log(small) + small - math.log(2 * math.pi) / 2
    series: Any = 0.0
    for coefficient in reversed(_STIRLING):
        series = series / large / large + coefficient
    return xp.where(x < _LARGE, exact, series / large)
