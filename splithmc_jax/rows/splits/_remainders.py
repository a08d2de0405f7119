"""What a row's Taylor quadratic leaves out of its log likelihood, and a bound on that.

Let a row's predictors move by t, and let s be the widest gap among 0 and the entries of t. Along
that line, logistic, softmax and Poisson rows all have |ℓ‴| ≤ s·|ℓ″|. So ℓ″ grows at most as eˢ, and
the remainder is at most tᵀHt·s·(3 + eˢ)/24, where H is the curvature at the centre.

Every figure here keeps its relative precision, however small it is. Subtracting the quadratic from
the log likelihood would leave only noise in float32.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._support.arrays import Array, PyTree, Scalar, namespace
from .._families import Bernoulli, Binomial, Categorical, Family, Poisson
from .._special import SMALL, exp_tail

# Float32 ends at e^±88. Up to this change of a predictor, a rate that has underflowed to zero would
# still be negligible.
_MAX_EXPONENT = 60.0


def _series(x: Array, coefficients: Sequence[Scalar]) -> Array:
    """A power series in x, lowest power first. Beyond `SMALL` the result is finite but wrong."""
    x, total = jnp.clip(x, -SMALL, SMALL), jnp.zeros_like(x)
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total


def _log_tail(x: Array) -> Array:
    """log(1 + x) − x, for x from 0 to `SMALL`. It uses log(1 + x) = 2 artanh(x/(2 + x))."""
    ratio = x / (2 + x)
    powers = range(3, 9 if x.dtype == np.float32 else 19, 2)
    return ratio * (ratio**2 * _series(ratio**2, [2 / power for power in powers]) - x)


class Logistic(NamedTuple):
    """Rows of two classes, each seen from its less likely one. All arrays are (1, rows)."""

    counts: Array  # of the less likely class
    trials: Array
    log_odds: Array  # of the less likely class, so never positive
    sign: Array  # ±1: the derivative of `log_odds` in the predictor

    def derivatives(self) -> tuple[Array, Array]:
        chance = jax.nn.sigmoid(self.log_odds)
        slope = self.sign * (self.counts - self.trials * chance)
        return slope, (self.trials * chance * (1 - chance))[None]

    def remainder(self, change: Array) -> Array:
        """Each row's remainder when its predictor moves by `change`.

        For one trial that is minus the cumulant generating function, from its third term on.
        """
        t, chance = self.sign * change, jax.nn.sigmoid(self.log_odds)
        v, skew = chance * (1 - chance), 1 - 2 * chance
        cumulants = [skew, 1 - 6 * v, skew * (1 - 12 * v), 1 - 30 * v + 120 * v**2]
        cumulants.append(skew * (1 - 60 * v + 360 * v**2))  # the third to the seventh, over v
        terms = [x / math.factorial(power) for power, x in enumerate(cumulants, start=3)]
        near = v * t * t * t * _series(t, terms)
        far = jnp.logaddexp(self.log_odds + t, 0) - jnp.logaddexp(self.log_odds, 0)
        far -= (chance + v * t / 2) * t
        is_small = jnp.abs(t) < (SMALL if t.dtype == np.float32 else SMALL**3)
        return -(self.trials * jnp.where(is_small, near, far))[0]


class Softmax(NamedTuple):
    """Rows that fall into classes. Both arrays are (K + 1, rows), for K predictors a row."""

    counts: Array
    log_probabilities: Array

    def derivatives(self) -> tuple[Array, Array]:
        """The slope, (K, rows), and minus the second derivative, (K, K, rows)."""
        probabilities, trials = jnp.exp(self.log_probabilities), self.counts.sum(0, keepdims=True)
        is_same = np.eye(len(probabilities), dtype=bool)[..., None]
        others = jnp.where(is_same, 0, probabilities[None]).sum(1)  # 1 − p, even where p is near 1
        slope = self.counts * others - probabilities * (trials - self.counts)
        shares = jnp.where(is_same, others[None], -probabilities[None])
        curvature = (trials * probabilities)[:, None] * shares
        return slope[1:], curvature[1:, 1:]

    def remainder(self, change: Array) -> Array:
        """Each row's remainder when its predictors move by `change`.

        For one trial that is E u²/2 − log E eᵘ, where u is the change less its mean over classes.
        """
        probabilities, change = jnp.exp(self.log_probabilities), jnp.pad(change, ((1, 0), (0, 0)))
        moves = change - (probabilities * change).sum(0, keepdims=True)
        quadratic = (probabilities * moves**2).sum(0) / 2
        rest = (probabilities * exp_tail(jnp.minimum(moves, _MAX_EXPONENT), 3)).sum(0)
        excess = quadratic + rest  # E eᵘ − 1
        is_tame = moves.max(0) < _MAX_EXPONENT
        wild = jax.nn.logsumexp(self.log_probabilities + moves, axis=0)
        far = quadratic - jnp.where(is_tame, jnp.log1p(excess), wild)
        near = -rest - _log_tail(excess)
        return self.counts.sum(0) * jnp.where(is_tame & (excess < SMALL), near, far)


class Counts(NamedTuple):
    """Poisson rows. All arrays are (1, rows)."""

    counts: Array
    size: Array  # the mean is size·exp(log_ratio), kept in two parts since it may underflow
    log_ratio: Array

    @property
    def means(self) -> Array:
        return self.size * jnp.exp(self.log_ratio)

    def derivatives(self) -> tuple[Array, Array]:
        return self.counts - self.means, self.means[None]

    def remainder(self, change: Array) -> Array:
        """Each row's remainder when its predictor moves by `change`.

        Beyond `_MAX_EXPONENT` it is minus the new mean, beside which the quadratic is negligible.
        """
        tame = self.means * exp_tail(jnp.minimum(change, _MAX_EXPONENT), 3)
        wild = self.size * jnp.exp(self.log_ratio + change)
        return -jnp.where(change < _MAX_EXPONENT, tame, wild)[0]


AtCentre = Logistic | Softmax | Counts


def has_bound(family: Family) -> bool:
    return isinstance(family, Bernoulli | Categorical | Poisson)


def at_predictor(family: Family, predictor: Array, y: PyTree) -> AtCentre:
    """Rows of a family that `has_bound`, at predictors of shape (K, rows)."""
    if isinstance(family, Poisson):
        return Counts(y[None], jnp.maximum(y, 1)[None], predictor)
    if isinstance(family, Bernoulli):
        successes, trials = y if isinstance(family, Binomial) else (y, jnp.ones_like(y))
        counts = jnp.where(predictor > 0, (trials - successes)[None], successes[None])
        sign = jnp.where(predictor > 0, -1, 1).astype(predictor.dtype)
        return Logistic(counts, trials[None], sign * predictor, sign)
    counts = np.arange(len(predictor) + 1, dtype=y.dtype)[:, None] == y[None]
    logits = jnp.pad(predictor, ((1, 0), (0, 0)))
    return Softmax(counts.astype(predictor.dtype), jax.nn.log_softmax(logits, axis=0))


def row_bounds(curvature: Array, loadings: Array) -> tuple[Array, Array]:
    """Each row's reach and bound, where a whitened point z moves its predictors by z·`loadings`.

    The gap s is at most reach·‖z‖, and the remainder at most bound·`growth`(‖z‖, reach).
    `loadings` has shape (d, K, rows).
    """
    if len(curvature) == 1:
        reach = jnp.sqrt((loadings[:, 0] ** 2).sum(0))
        return reach, curvature[0, 0] * reach**3 / 6
    covariance = (loadings[:, :, None] * loadings[:, None]).sum(0)
    variances = (loadings * loadings).sum(0)
    gaps = (variances[:, None] + variances[None] - 2 * covariance).max((0, 1))
    reach = jnp.sqrt(jnp.maximum(gaps, variances.max(0)))
    return reach, jnp.abs((curvature * covariance).sum((0, 1))) * reach / 6


def growth(radius: Array, reach: Array) -> Array:
    return radius**3 * (3 + namespace(radius, reach).exp(radius * reach)) / 4
