"""Smooth invertible maps that turn a Gaussian into a funnel, or give it one long tail.

Each acts on the last axis, in NumPy or in JAX. `forward(u)` gives x and log |∂x/∂u|, and
`inverse(x)` gives u. `pull_back(x, gradient)` gives u and the gradient there of the density of u.
It is for fitting, and runs on the host, so that a new map compiles nothing.
"""

from typing import Any

import numpy as np

from .._support.arrays import Array, namespace, pytree
from .._support.factors import Dense, Diagonal

MAX_EXPONENT = 40.0  # beyond this a layer stops following its scale, so that float32 stays finite
NUM_FEATURES = 4


def _along(values: Array, like: Array) -> Array:
    """Add leading axes, since JAX may be set to refuse implicit ones."""
    return values.reshape((1,) * (like.ndim - values.ndim) + values.shape)


@pytree
class ScaleLayer:
    """Shift and stretch the other coordinates as the scale g = x[index] changes.

    Along direction i of `basis`, let φ = exp(rateᵢ·(g − origin[index])). The precision there is
    P = 1 − shareᵢ + shareᵢ·φ, and the map is v = h/P + u/√P. The pull h is a weighted sum of
    `features`. The scale and the `parents`, such as a group mean, have no share and no pull. So
    they pass through unchanged, and the Jacobian is triangular.
    """

    index: Array
    width: Array  # a typical change of the scale
    parents: Array  # (p,) indices
    origin: Array  # (d,)
    basis: Dense | Diagonal
    share: Array  # (d,), in [0, 1]
    rate: Array  # (d,)
    weights: Array  # (NUM_FEATURES + 2p, d)

    def features(self, vectors: Array) -> tuple[list[Array], Array]:
        """The terms of the pull, and the precision. Only the scale and the parents are read."""
        xp = namespace(self, vectors)
        offsets = vectors - _along(self.origin, vectors)
        scale = xp.take(offsets, self.index[None], axis=-1)
        exponent = xp.clip(_along(self.rate, scale) * scale, -MAX_EXPONENT, MAX_EXPONENT)
        root = xp.exp(exponent / 2)
        growth, share = root * root, _along(self.share, root)
        features = [xp.ones_like(scale), growth, root, xp.tanh(scale / self.width)]
        parents = xp.take(offsets, self.parents, axis=-1)
        for place in range(len(self.parents)):
            parent = parents[..., place : place + 1]
            features += [parent, parent * growth]
        return features, 1 - share + share * growth

    def _conditional(self, vectors: Array) -> tuple[Array, Array]:
        """The mean and the precision along each direction."""
        features, precision = self.features(vectors)
        pull = sum(_along(self.weights[k], x) * x for k, x in enumerate(features))
        return pull / precision, precision

    def directions(self, vectors: Array) -> Array:
        return self.basis.whiten(vectors - _along(self.origin, vectors))

    def _from_directions(self, values: Array) -> Array:
        return _along(self.origin, values) + self.basis.color(values)

    def forward(self, u: Array) -> tuple[Array, Array]:
        xp, (mean, precision) = namespace(self, u), self._conditional(u)
        x = self._from_directions(mean + self.directions(u) / xp.sqrt(precision))
        return x, -xp.log(precision).sum(-1) / 2

    def inverse(self, x: Array) -> Array:
        mean, precision = self._conditional(x)
        return self._from_directions((self.directions(x) - mean) * precision**0.5)

    def pull_back(self, x: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        features, precision = self.features(x)
        _, growth, root, step, *_ = features
        mean = sum(w * term for w, term in zip(self.weights, features, strict=True)) / precision
        along, deviation = self.basis.transpose().color(gradient), self.directions(x) - mean
        result = self.basis.transpose().whiten(along / np.sqrt(precision))

        # The rest is the chain rule through the mean and the precision. First for the parents.
        force, (_, by_growth, by_root, by_step) = along / precision, self.weights[:NUM_FEATURES]
        pairs = self.weights[NUM_FEATURES:].reshape(-1, 2, len(self.origin))
        for parent, (plain, growing) in zip(self.parents, pairs, strict=True):
            result[..., parent] += (force * (plain + growing * growth)).sum(-1)
            by_growth = by_growth + growing * (x[..., [parent]] - self.origin[parent])
        exponent = self.rate * (x[..., [self.index]] - self.origin[self.index])
        rate = np.where(np.abs(exponent) < MAX_EXPONENT, self.rate, 0)
        pull_slope = rate * (by_growth * growth + by_root * root / 2)
        pull_slope += by_step * (1 - step**2) / self.width
        log_slope = rate * self.share * growth / precision  # of the precision
        slope = force * pull_slope - log_slope * (along * (mean + deviation / 2) + 0.5)
        result[..., self.index] += slope.sum(-1)
        return self._from_directions(deviation * np.sqrt(precision)), result


@pytree
class Centring:
    """x = u·exp(−Σₖ ratesₖ·(gₖ − centresₖ)), for the scales g = x[indices], which have rate 0.

    Where a model writes an effect as sd·x, u is that effect. So a non-centred model becomes a
    centred one, whose Hessian has the form that a `ScaleLayer` follows exactly.
    """

    indices: Array  # (k,)
    centres: Array  # (k,)
    rates: Array  # (k, d)

    def _exponents(self, vectors: Array) -> tuple[Array, Array]:
        xp = namespace(self, vectors)
        offsets = xp.take(vectors, self.indices, axis=-1) - _along(self.centres, vectors)
        limited = xp.clip(offsets, -MAX_EXPONENT / 2, MAX_EXPONENT / 2)
        return -(limited[..., None] * _along(self.rates, limited[..., None])).sum(-2), limited == offsets

    def forward(self, u: Array) -> tuple[Array, Array]:
        exponents, _ = self._exponents(u)
        return u * namespace(exponents).exp(exponents), exponents.sum(-1)

    def inverse(self, x: Array) -> Array:
        exponents, _ = self._exponents(x)
        return x * namespace(exponents).exp(-exponents)

    def pull_back(self, x: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        exponents, is_following = self._exponents(x)
        factors, slopes = np.exp(exponents), is_following * ((gradient * x + 1) @ self.rates.T)
        result = gradient * factors
        for place, index in enumerate(self.indices):
            result[..., index] -= slopes[..., place]
        return x / factors, result


@pytree
class Straightening:
    """x = u + width·skew·(√(1 + s²) − 1), with s = (u − centre)/width, for each coordinate.

    Its slope goes from 1 − skew to 1 + skew, which stretches one tail and shortens the other.
    """

    centre: Array
    width: Array
    skew: Array  # in (−1, 1); at 0 the map is the identity

    def forward(self, u: Array) -> tuple[Array, Array]:
        x, slope, _ = self.with_derivatives(u)
        return x, namespace(slope).log(slope).sum(-1)

    def with_derivatives(self, u: Array) -> tuple[Array, Array, Array]:
        centre, width, skew = (_along(x, u) for x in (self.centre, self.width, self.skew))
        s = (u - centre) / width
        radius = (1 + s * s) ** 0.5
        return u + width * skew * (radius - 1), 1 + skew * s / radius, skew / (width * radius**3)

    def inverse(self, x: Array) -> Array:
        centre, width, skew = (_along(y, x) for y in (self.centre, self.width, self.skew))
        t = (x - centre) / width + skew  # = s + skew·√(1 + s²), a quadratic in s
        radius = ((t * t + 1 - skew**2) ** 0.5 - skew * t) / (1 - skew**2)
        return x - width * skew * (radius - 1)

    def pull_back(self, x: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, slope, curvature = self.with_derivatives(u := self.inverse(x))
        return u, gradient * slope + curvature / slope


@pytree
class Composition:
    """Maps applied one within another. The first is outermost, and so the last to act on u."""

    maps: tuple[Any, ...] = ()

    def forward(self, u: Array) -> tuple[Array, Array]:
        total = namespace(u).zeros(u.shape[:-1], u.dtype)
        for part in reversed(self.maps):
            u, log_jacobian = part.forward(u)
            total = total + log_jacobian
        return u, total

    def inverse(self, x: Array) -> Array:
        for part in self.maps:
            x = part.inverse(x)
        return x

    def pull_back(self, x: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        for part in self.maps:
            x, gradient = part.pull_back(x, gradient)
        return x, gradient
