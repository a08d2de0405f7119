"""Row likelihoods. A predictor has shape (rows,), or (classes − 1, rows) in a multinomial model."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._support.arrays import Array, PyTree, namespace, pytree
from .._support.compiled import compiled
from .._support.derivatives import value_and_grad


@functools.cache
def _log1p_series() -> list[float]:
    """log(1 + t)/t on [0, 1] as a polynomial, good to float32 rounding. Highest power first."""
    fit = np.polynomial.Chebyshev.interpolate(lambda t: np.log1p(t) / t, 8, domain=[0, 1])
    return fit.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """log(1 + eˣ). It takes most of a value pass, so float32 skips the general logarithm."""
    tail = jnp.exp(-jnp.abs(x))
    if x.dtype != np.float32:
        return jnp.maximum(x, 0) + jnp.log1p(tail)
    series: Array = 0.0
    for coefficient in _log1p_series():
        series = (series + coefficient) * tail
    return jnp.maximum(x, 0) + series


@softplus.defjvp
def _softplus_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    return softplus(x), (0.5 + 0.5 * jnp.tanh(x / 2)) * dx


def log_one_plus_exp(x: Array) -> Array:
    """`softplus`, which stays in NumPy for an array on the host."""
    return np.logaddexp(x, 0) if namespace(x) is np else softplus(x)


def _log_factorial(counts: np.ndarray) -> np.ndarray:
    distinct, codes = np.unique(counts, return_inverse=True)
    return np.array([math.lgamma(count + 1) for count in distinct.tolist()])[codes]


class Family:
    """A likelihood for each row, given its linear predictor. Derivatives come from autodiff."""

    def log_likelihood(self, predictor: Array, y: PyTree) -> Array:
        """One value for each row, less `constant`."""
        raise NotImplementedError

    def constant(self, y: PyTree) -> Any:
        return 0.0

    def normaliser(self) -> Any:
        """The part of the constant that is the same for all rows."""
        return 0.0

    def mean(self, predictor: Array) -> Array:
        raise NotImplementedError

    def simulate(self, key: Array, predictor: Array, trials: Array | None) -> Array:
        raise NotImplementedError

    def slope(self, predictor: Array, y: PyTree) -> Array:
        return jax.grad(lambda at: self.log_likelihood(at, y).sum())(predictor)

    def curvature(self, predictor: Array, y: PyTree) -> Array:
        """Minus the second derivative, with shape (K, K, rows) for K predictors a row."""
        stacked = jnp.atleast_2d(predictor)

        def along(axis: Array) -> Array:
            tangent = jnp.broadcast_to(axis[:, None], stacked.shape).reshape(predictor.shape)
            change = jax.jvp(lambda at: self.slope(at, y), (predictor,), (tangent,))[1]
            return -jnp.atleast_2d(change)

        return jax.vmap(along)(jnp.eye(len(stacked), dtype=predictor.dtype))

    def urgency(self, predictor: Array, y: PyTree, weights: Array) -> Array:
        """Rows that score highest here are the fast ones of a data split."""
        return weights * jnp.abs(jnp.trace(self.curvature(predictor, y)))


@pytree
class Bernoulli(Family):
    def log_likelihood(self, predictor: Array, y: PyTree) -> Array:
        return -log_one_plus_exp((1 - 2 * y) * predictor)

    def mean(self, predictor: Array) -> Array:
        return jax.nn.sigmoid(predictor)

    def simulate(self, key: Array, predictor: Array, trials: Array | None) -> Array:
        if trials is None:
            return jax.random.bernoulli(key, self.mean(predictor)).astype(jnp.int32)
        return jax.random.binomial(key, trials, self.mean(predictor)).astype(jnp.int32)

    def urgency(self, predictor: Array, y: PyTree, weights: Array) -> Array:
        return -jnp.abs(predictor)  # the paper's rule: probability nearest a half


@pytree
class Binomial(Bernoulli):
    """Its y is the pair (successes, trials)."""

    def log_likelihood(self, predictor: Array, y: PyTree) -> Array:
        successes, trials = y
        for_success, for_failure = log_one_plus_exp(-predictor), log_one_plus_exp(predictor)
        return -successes * for_success - (trials - successes) * for_failure

    def constant(self, y: PyTree) -> Any:
        successes, trials = y
        failures = trials - successes
        return _log_factorial(trials) - _log_factorial(successes) - _log_factorial(failures)


@pytree
class Poisson(Family):
    """Its likelihood takes the predictor less log max(y, 1), which the rows' offset subtracts.

    That keeps each term near zero, where float32 resolves it however large the counts are.
    """

    def log_likelihood(self, predictor: Array, y: PyTree) -> Array:
        xp = namespace(predictor, y)
        return y * predictor - xp.maximum(y, 1) * xp.expm1(predictor)

    def constant(self, y: PyTree) -> Any:
        return y * np.log(np.maximum(y, 1)) - np.maximum(y, 1) - _log_factorial(y)

    def mean(self, predictor: Array) -> Array:
        return jnp.exp(predictor)

    def simulate(self, key: Array, predictor: Array, trials: Array | None) -> Array:
        return jax.random.poisson(key, self.mean(predictor))


@pytree
class Categorical(Family):
    """Its predictors are the log odds of each later class against the first."""

    def log_likelihood(self, predictor: Array, y: PyTree) -> Array:
        classes = jnp.arange(1, len(predictor) + 1, dtype=y.dtype)
        observed = jnp.where(classes[:, None] == y[None], predictor, 0).sum(0)
        top = jax.lax.stop_gradient(jnp.maximum(predictor.max(0), 0))
        return observed - top - jnp.log(jnp.exp(-top) + jnp.exp(predictor - top[None]).sum(0))

    def _logits(self, predictor: Array) -> Array:
        return jnp.pad(predictor.T, ((0, 0), (1, 0)))

    def mean(self, predictor: Array) -> Array:
        return jax.nn.softmax(self._logits(predictor))

    def simulate(self, key: Array, predictor: Array, trials: Array | None) -> Array:
        return jax.random.categorical(key, self._logits(predictor))


@pytree
class Custom(Family):
    row_log_likelihood: Callable[..., Array]
    row_mean: Callable[..., Array] | None
    row_simulate: Callable[..., Array] | None

    def log_likelihood(self, predictor: Array, y: PyTree) -> Array:
        values = jax.vmap(lambda *row: self.row_log_likelihood(*row))(predictor, y)
        if np.shape(values) != predictor.shape:
            raise TypeError(
                "row_log_likelihood(predictor, y) must return a scalar for one row, "
                f"but it returned shape {np.shape(values)[1:]}."
            )
        return values.astype(predictor.dtype)

    def slope(self, predictor: Array, y: PyTree) -> Array:
        def for_row(at: Array, y: Array) -> Array:
            return value_and_grad(lambda x: self.log_likelihood(x[None], y[None])[0], at)[1]

        return jax.vmap(for_row)(predictor, y)

    def mean(self, predictor: Array) -> Array:
        if (function := self.row_mean) is None:
            raise ValueError("To predict means, build the model with mean=, its inverse link.")
        return jax.vmap(lambda row: function(row))(predictor)

    def simulate(self, key: Array, predictor: Array, trials: Array | None) -> Array:
        if (function := self.row_simulate) is None:
            raise ValueError("To draw outcomes, build the model with simulate=.")
        keys = jax.random.split(key, len(predictor))
        return jax.vmap(lambda *row: function(*row))(keys, predictor)


@compiled
def values_at(family: Family, predictors: Array, y: PyTree) -> Array:
    """The rows' log likelihoods at each of several predictors."""
    return jax.vmap(family.log_likelihood, (0, None))(predictors, y)
