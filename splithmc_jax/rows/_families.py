"""Row likelihoods. A predictor has shape (rows,), or (classes − 1, rows) in a multinomial model."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._support.arrays import Array, PyTree, Scalar, namespace, pytree
from .._support.compiled import compiled
from .._support.derivatives import value_and_grad
from ._special import exp_tail, log_one_plus_exp, sigmoid, stirling_error


def _log_factorial(counts: np.ndarray) -> np.ndarray:
    distinct, codes = np.unique(counts, return_inverse=True)
    return np.array([math.lgamma(count + 1) for count in distinct.tolist()])[codes]


class Family:
    """A likelihood for each row, given its linear predictor. Derivatives come from autodiff."""

    serves_numpy = False  # whether `log_likelihood` and `slope` run in NumPy, with any leading axes

    def log_likelihood(self, predictor: Array, y: PyTree) -> Array:
        """Each row's log likelihood, less `constant` and `normaliser`."""
        raise NotImplementedError

    def constant(self, y: PyTree) -> Any:
        return 0.0

    def normaliser(self) -> Any:
        """The constant term of the log likelihood that is the same for all rows."""
        return 0.0

    def mean(self, predictor: Array) -> Array:
        raise NotImplementedError

    def simulate(self, key: jax.Array, predictor: Array, trials: Array | None) -> Array:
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
        """A score for each row. A data split gives its small steps to the highest-scoring rows."""
        return weights * jnp.abs(jnp.trace(self.curvature(predictor, y)))


@pytree
class Bernoulli(Family):
    serves_numpy = True

    def log_likelihood(self, predictor: Array, y: PyTree) -> Array:
        return -log_one_plus_exp((1 - 2 * y) * predictor)

    def slope(self, predictor: Array, y: PyTree) -> Array:
        return (2 * y - 1) * sigmoid((1 - 2 * y) * predictor)

    def mean(self, predictor: Array) -> Array:
        return jax.nn.sigmoid(predictor)

    def simulate(self, key: jax.Array, predictor: Array, trials: Array | None) -> Array:
        if trials is None:
            return jax.random.bernoulli(key, self.mean(predictor)).astype(jnp.int32)
        return jax.random.binomial(key, trials, self.mean(predictor)).astype(jnp.int32)

    def urgency(self, predictor: Array, y: PyTree, weights: Array) -> Array:
        return -jnp.abs(predictor)  # the paper's rule: probability nearest a half


@pytree
class Binomial(Bernoulli):
    """Binomial rows with a logit link, where y is the pair (successes, trials)."""

    def log_likelihood(self, predictor: Array, y: PyTree) -> Array:
        successes, trials = y
        for_success, for_failure = log_one_plus_exp(-predictor), log_one_plus_exp(predictor)
        return -successes * for_success - (trials - successes) * for_failure

    def slope(self, predictor: Array, y: PyTree) -> Array:
        successes, trials = y
        return successes * sigmoid(-predictor) - (trials - successes) * sigmoid(predictor)

    def constant(self, y: PyTree) -> Any:
        successes, trials = y
        failures = trials - successes
        return _log_factorial(trials) - _log_factorial(successes) - _log_factorial(failures)


@pytree
class Poisson(Family):
    """Poisson rows with a log link.

    The likelihood takes the predictor less log max(y, 1), which the rows' offset subtracts. That
    keeps each term near zero, where float32 resolves it however large the counts are.
    """

    serves_numpy = True

    def log_likelihood(self, predictor: Array, y: PyTree) -> Array:
        xp = namespace(predictor, y)
        return y * predictor - xp.maximum(y, 1) * xp.expm1(predictor)

    def slope(self, predictor: Array, y: PyTree) -> Array:
        xp = namespace(predictor, y)
        return y - xp.maximum(y, 1) - xp.maximum(y, 1) * xp.expm1(predictor)

    def constant(self, y: PyTree) -> Any:
        return y * np.log(np.maximum(y, 1)) - np.maximum(y, 1) - _log_factorial(y)

    def mean(self, predictor: Array) -> Array:
        return jnp.exp(predictor)

    def simulate(self, key: jax.Array, predictor: Array, trials: Array | None) -> Array:
        return jax.random.poisson(key, self.mean(predictor))


@pytree
class Categorical(Family):
    """Multinomial rows, whose predictors are the log odds of each later class against the first."""

    def log_likelihood(self, predictor: Array, y: PyTree) -> Array:
        classes = jnp.arange(1, len(predictor) + 1, dtype=y.dtype)
        observed = jnp.where(classes[:, None] == y[None], predictor, 0).sum(0)
        top = jax.lax.stop_gradient(jnp.maximum(predictor.max(0), 0))
        return observed - top - jnp.log(jnp.exp(-top) + jnp.exp(predictor - top[None]).sum(0))

    def _logits(self, predictor: Array) -> Array:
        return jnp.pad(predictor.T, ((0, 0), (1, 0)))

    def mean(self, predictor: Array) -> Array:
        return jax.nn.softmax(self._logits(predictor))

    def simulate(self, key: jax.Array, predictor: Array, trials: Array | None) -> Array:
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

    def simulate(self, key: jax.Array, predictor: Array, trials: Array | None) -> Array:
        if (function := self.row_simulate) is None:
            raise ValueError("To draw outcomes, build the model with simulate=.")
        keys = jax.random.split(key, len(predictor))
        return jax.vmap(lambda *row: function(*row))(keys, predictor)


@pytree
class Normal(Family):
    """Normal rows. The likelihood takes the predictor less y, which the rows' offset subtracts.

    The sd is `unit`·exp(`log_ratio`). In that form float32 resolves a change of it over many rows.
    """

    unit: Scalar
    log_ratio: Scalar = 0.0

    def log_likelihood(self, predictor: Array, y: PyTree) -> Array:
        half_squares = (predictor / self.unit) ** 2 / 2
        return self.rescaled(half_squares, 1) - half_squares

    def rescaled(self, half_squares: Scalar, count: Scalar) -> Array:
        """The change in the log likelihood of `count` rows when the sd moves away from `unit`."""
        narrowing = namespace(self).expm1(-2 * self.log_ratio)
        return -count * self.log_ratio - narrowing * half_squares

    def normaliser(self) -> Scalar:
        return -jnp.log(self.unit) - math.log(2 * math.pi) / 2

    def mean(self, predictor: Array) -> Array:
        return predictor

    def simulate(self, key: jax.Array, predictor: Array, trials: Array | None) -> Array:
        return predictor + self.unit * jax.random.normal(key, predictor.shape, predictor.dtype)


@pytree
class NegativeBinomial(Family):
    """Counts of mean μ and variance μ + μ²/dispersion.

    Here y is the index of a row's count in `distinct`. As for `Poisson`, the likelihood takes the
    predictor less log max(count, 1). It is written as the fall from each row's peak, so that no
    large terms cancel, however large the count or the dispersion is.
    """

    dispersion: Scalar
    distinct: Array

    def log_likelihood(self, predictor: Array, y: PyTree) -> Array:
        xp, size = namespace(self, predictor, y), self.dispersion
        distinct, y = xp.asarray(self.distinct), y.astype(np.int32)
        peaks = stirling_error(distinct + size) - stirling_error(size)
        peaks -= xp.log1p(distinct / size) / 2
        counts = distinct[y]
        share, rest = counts / (counts + size), size / (counts + size)
        excess = rest * exp_tail(-share * predictor, 2) + share * exp_tail(rest * predictor, 2)
        excess = xp.where(counts > 0, excess, xp.exp(predictor) / size)
        return peaks[y] - (counts + size) * xp.log1p(excess)

    def constant(self, y: PyTree) -> Any:
        counts = np.asarray(self.distinct, np.float64)[y.astype(int)]
        return np.where(counts > 0, Poisson().constant(counts), 0)

    def mean(self, predictor: Array) -> Array:
        return jnp.exp(predictor)

    def simulate(self, key: jax.Array, predictor: Array, trials: Array | None) -> Array:
        first, second = jax.random.split(key)
        frailty = jax.random.gamma(first, self.dispersion, predictor.shape, predictor.dtype)
        return jax.random.poisson(second, self.mean(predictor) * frailty / self.dispersion)


@pytree
class Ordinal(Family):
    """Ordered classes, with P(y ≤ k) = sigmoid(cutpoints[k] − predictor)."""

    cutpoints: Array
    gaps: Array  # between the cutpoints, kept apart because subtracting could round them away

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

    def simulate(self, key: jax.Array, predictor: Array, trials: Array | None) -> Array:
        latent = predictor + jax.random.logistic(key, predictor.shape, predictor.dtype)
        return (latent[:, None] > self.cutpoints[None]).sum(1, dtype=np.int32)


@compiled
def values_at(family: Family, predictors: Array, y: PyTree) -> Array:
    """The rows' log likelihoods at each of several predictors."""
    return jax.vmap(family.log_likelihood, (0, None))(predictors, y)
