"""Row likelihoods with a parameter of their own, each at one value of it.

Their `log_likelihood` serves NumPy on the host and JAX alike.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._support.arrays import Array, PyTree, Scalar, namespace, pytree
from .._families import Family, Poisson, log_one_plus_exp

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)
_LARGE = 8.0  # from here on, that series is good to float64's precision
_SMALL = 0.01


@pytree
class Normal(Family):
    """Its likelihood takes the predictor less y, which the rows' offset subtracts.

    The sd is `unit`·exp(`log_ratio`). In that form float32 resolves a change of it over many rows.
    """

    unit: Scalar
    log_ratio: Scalar = 0.0

    def log_likelihood(self, predictor: Array, y: PyTree) -> Array:
        half_squares = (predictor / self.unit) ** 2 / 2
        return self.rescaled(half_squares, 1) - half_squares

    def rescaled(self, half_squares: Array, count: Scalar) -> Array:
        """What `count` rows gain when the sd moves away from `unit`."""
        narrowing = namespace(self).expm1(-2 * self.log_ratio)
        return -count * self.log_ratio - narrowing * half_squares

    def normaliser(self) -> Scalar:
        return -jnp.log(self.unit) - math.log(2 * math.pi) / 2

    def mean(self, predictor: Array) -> Array:
        return predictor

    def simulate(self, key: Array, predictor: Array, trials: Array | None) -> Array:
        return predictor + self.unit * jax.random.normal(key, predictor.shape, predictor.dtype)


def _stirling_error(x: Array) -> Array:
    """log Γ(x), less (x − ½)·log x − x + ½·log 2π."""
    xp = namespace(x)
    small, large = xp.minimum(x, _LARGE), xp.maximum(x, _LARGE)
    log_gamma = np.vectorize(math.lgamma) if xp is np else jax.lax.lgamma
    exact = log_gamma(small) - (small - 0.5) * xp.log(small) + small - math.log(2 * math.pi) / 2
    series: Array = 0.0
    for coefficient in reversed(_STIRLING):
        series = series / large / large + coefficient
    return xp.where(x < _LARGE, exact, series / large)


def _above_tangent(x: Array) -> Array:
    """eˣ − 1 − x, by its series where the subtraction would lose most digits."""
    xp = namespace(x)
    small = xp.clip(x, -_SMALL, _SMALL)
    series = small**2 * (1 / 2 + small * (1 / 6 + small * (1 / 24 + small / 120)))
    return xp.where(xp.abs(x) < _SMALL, series, xp.expm1(x) - x)


@pytree
class NegativeBinomial(Family):
    """Counts of mean μ and variance μ + μ²/dispersion.

    Its y is a count's place in `distinct`. As for `Poisson`, its likelihood takes the predictor
    less log max(count, 1). It is written as the fall from each row's peak, in which no large terms
    cancel, however large the count or the dispersion is.
    """

    dispersion: Scalar
    distinct: Array

    def log_likelihood(self, predictor: Array, y: PyTree) -> Array:
        xp, size = namespace(self, predictor, y), self.dispersion
        distinct, y = xp.asarray(self.distinct), y.astype(np.int32)
        peaks = _stirling_error(distinct + size) - _stirling_error(size)
        peaks -= xp.log1p(distinct / size) / 2
        counts = distinct[y]
        share, rest = counts / (counts + size), size / (counts + size)
        excess = rest * _above_tangent(-share * predictor) + share * _above_tangent(
            rest * predictor
        )
        excess = xp.where(counts > 0, excess, xp.exp(predictor) / size)
        return peaks[y] - (counts + size) * xp.log1p(excess)

    def constant(self, y: PyTree) -> Any:
        counts = np.asarray(self.distinct, np.float64)[y.astype(int)]
        return np.where(counts > 0, Poisson().constant(counts), 0)

    def mean(self, predictor: Array) -> Array:
        return jnp.exp(predictor)

    def simulate(self, key: Array, predictor: Array, trials: Array | None) -> Array:
        first, second = jax.random.split(key)
        frailty = jax.random.gamma(first, self.dispersion, predictor.shape, predictor.dtype)
        return jax.random.poisson(second, self.mean(predictor) * frailty / self.dispersion)


@pytree
class Ordinal(Family):
    """The chance of class k or a lower one is sigmoid(cutpoints[k] − predictor)."""

    cutpoints: Array
    gaps: Array  # between them, which rounding could lose

    def log_likelihood(self, predictor: Array, y: PyTree) -> Array:
        xp, y = namespace(self, predictor, y), y.astype(np.int32)
        edges = xp.pad(self.cutpoints, 1)
        widths = xp.pad(xp.log(-xp.expm1(-self.gaps)), 1)
        below = xp.where(y > 0, log_one_plus_exp(edges[y] - predictor), 0)
        above = xp.where(y < len(self.cutpoints), log_one_plus_exp(predictor - edges[y + 1]), 0)
        return widths[y] - below - above

    def mean(self, predictor: Array) -> Array:
        classes = jnp.arange(len(self.cutpoints) + 1)
        return jnp.exp(jax.vmap(self.log_likelihood, (None, 0), 1)(predictor, classes))

    def simulate(self, key: Array, predictor: Array, trials: Array | None) -> Array:
        latent = predictor + jax.random.logistic(key, predictor.shape, predictor.dtype)
        return (latent[:, None] > self.cutpoints[None]).sum(1, dtype=np.int32)
