"""Smooth invertible maps that turn a Gaussian into a funnel, or give it one long tail.

Each acts on the last axis, in NumPy or in JAX. `forward(u)` gives x and log |∂x/∂u|, and
`inverse(x)` gives u. `pull_back(x, gradient)` gives u and the gradient there of the density of u.
It is for fitting. A layer's runs on the host, so that a new one compiles nothing.
"""

from typing import Any

import numpy as np

from .._support.arrays import Array, along_last, matmul, namespace, pytree
from .._support.factors import Dense, Diagonal

MAX_EXPONENT = 40.0  # beyond this a layer stops following its scale, so that float32 stays finite


def _pick(vectors: Array, indices: Array) -> Array:
    """Entries along the last axis. As a product, that and its gradient need no compiled kernel."""
    if namespace(vectors, indices) is np:
        return np.take(vectors, indices, axis=-1)
    choice = np.arange(vectors.shape[-1], dtype=np.int32)[:, None] == indices[None]
    return matmul(vectors, choice.astype(vectors.dtype))


@pytree
class ScaleLayer:
    """Shift and stretch the other coordinates as the scale g = x[index] changes.

    Along direction i of `basis`, let φ = exp(rateᵢ·(g − origin[index])). The precision there is
    P = 1 − shareᵢ + shareᵢ·φ, and the map is v = h/P + u/√P. The pull is h = steady + growing·φ,
    each part a weighted sum of `features`. The scale and the `parents`, such as a group mean, have
    no share and no pull. So they pass through unchanged, and the Jacobian is triangular.
    """

    index: Array
    width: Array  # a typical change of the scale
    parents: Array  # (p,) indices
    origin: Array  # (d,)
    basis: Dense | Diagonal
    share: Array  # (d,), in [0, 1]
    rate: Array  # (d,)
    steady: Array  # (p + 2, d)
    growing: Array  # (p + 1, d): the last feature has no part in it

    def features(self, vectors: Array) -> Array:
        """One, each parent, and a bounded function of the scale."""
        xp, offsets = namespace(self, vectors), vectors - along_last(self.origin, vectors)
        bounded = xp.tanh(_pick(offsets, self.index[None]) / self.width)
        parents = _pick(offsets, self.parents)
        return xp.concatenate([xp.ones_like(bounded), parents, bounded], axis=-1)

    def growth(self, vectors: Array) -> tuple[Array, Array]:
        """φ, and the precision."""
        xp = namespace(self, vectors)
        scale = _pick(vectors - along_last(self.origin, vectors), self.index[None])
        growth = xp.exp(xp.clip(along_last(self.rate, scale) * scale, -MAX_EXPONENT, MAX_EXPONENT))
        share = along_last(self.share, growth)
        return growth, 1 - share + share * growth

    def _conditional(self, vectors: Array) -> tuple[Array, Array]:
        """The mean and the precision along each direction."""
        features, (growth, precision) = self.features(vectors), self.growth(vectors)
        pull = matmul(features, self.steady) + growth * matmul(features[..., :-1], self.growing)
        return pull / precision, precision

    def directions(self, vectors: Array) -> Array:
        return self.basis.whiten(vectors - along_last(self.origin, vectors))

    def _from_directions(self, values: Array) -> Array:
        return along_last(self.origin, values) + self.basis.color(values)

    def forward(self, u: Array) -> tuple[Array, Array]:
        xp, (mean, precision) = namespace(self, u), self._conditional(u)
        x = self._from_directions(mean + self.directions(u) / xp.sqrt(precision))
        return x, -xp.log(precision).sum(-1) / 2

    def inverse(self, x: Array) -> Array:
        mean, precision = self._conditional(x)
        return self._from_directions((self.directions(x) - mean) * precision**0.5)

    def pull_back(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        features, (growth, precision) = self.features(x), self.growth(x)
        growing = growth * (features[..., :-1] @ self.growing)
        mean, root = (features @ self.steady + growing) / precision, np.sqrt(precision)
        along, deviation = self.basis.transpose().color(gradient), self.directions(x) - mean
        result = self.basis.transpose().whiten(along / root)

        # The rest is the chain rule through the mean and the precision.
        force = along / precision
        by_feature, by_growing = force @ self.steady.T, (force * growth) @ self.growing.T
        for place, parent in enumerate(self.parents, 1):
            result[..., parent] += by_feature[..., place] + by_growing[..., place]
        exponent = self.rate * (x[..., [self.index]] - self.origin[self.index])
        rate = np.where(np.abs(exponent) < MAX_EXPONENT, self.rate, 0)
        by_precision = (along * (mean + deviation / 2) + 0.5) / precision
        slope = (rate * (force * growing - self.share * growth * by_precision)).sum(-1)
        by_last = by_feature[..., -1] * (1 - features[..., -1] ** 2) / self.width
        result[..., self.index] += slope + by_last
        return self._from_directions(deviation * root), result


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
        offsets = _pick(vectors, self.indices) - along_last(self.centres, vectors)
        limited = xp.clip(offsets, -MAX_EXPONENT / 2, MAX_EXPONENT / 2)
        shifts = limited[..., None] * along_last(self.rates, limited[..., None])
        return -shifts.sum(-2), limited == offsets

    def forward(self, u: Array) -> tuple[Array, Array]:
        exponents, _ = self._exponents(u)
        return u * namespace(exponents).exp(exponents), exponents.sum(-1)

    def inverse(self, x: Array) -> Array:
        exponents, _ = self._exponents(x)
        return x * namespace(exponents).exp(-exponents)

    def pull_back(self, x: Array, gradient: Array) -> tuple[Array, Array]:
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
        centre, width, skew = (along_last(x, u) for x in (self.centre, self.width, self.skew))
        s = (u - centre) / width
        radius = namespace(s).sqrt(1 + s * s)
        return u + width * skew * (radius - 1), 1 + skew * s / radius, skew / (width * radius**3)

    def inverse(self, x: Array) -> Array:
        centre, width, skew = (along_last(y, x) for y in (self.centre, self.width, self.skew))
        t = (x - centre) / width + skew  # = s + skew·√(1 + s²), a quadratic in s
        radius = (namespace(t).sqrt(t * t + 1 - skew**2) - skew * t) / (1 - skew**2)
        return x - width * skew * (radius - 1)

    def pull_back(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        _, slope, curvature = self.with_derivatives(u := self.inverse(x))
        return u, gradient * slope + curvature / slope


@pytree
class Composition:
    """Maps applied one within another. The first is outermost, and so the last to act on u."""

    maps: tuple[Any, ...] = ()

    @property
    def scales(self) -> list[int]:
        """The coordinates that its scale layers follow."""
        layers = [part for part in self.maps if isinstance(part, ScaleLayer)]
        return list(dict.fromkeys(int(layer.index) for layer in layers))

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

    def pull_back(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        for part in self.maps:
            x, gradient = part.pull_back(x, gradient)
        return x, gradient


BIJECTIONS = (Centring, Composition, ScaleLayer, Straightening)  # for checkpoints and pickles
