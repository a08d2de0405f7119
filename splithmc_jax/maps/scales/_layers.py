"""The bijections that turn a Gaussian into a funnel. Each `pull_back` runs in NumPy alone."""

import jax
import numpy as np

from ..._support.arrays import Array, along_last, matmul, namespace, pytree, total
from ..._support.factors import Dense, Diagonal

MAX_EXPONENT = 40.0  # beyond this a layer stops following its scale, so that float32 stays finite


def _pick(vectors: Array, indices: Array) -> Array:
    """The entries at `indices` along the last axis.

    In JAX this is a product with a one-hot matrix, so that XLA compiles no kernel for it or for its
    gradient.
    """
    if namespace(vectors, indices) is np:
        return np.take(vectors, indices, axis=-1)
    choice = np.arange(vectors.shape[-1], dtype=np.int32)[:, None] == indices[None]
    return matmul(vectors, choice.astype(vectors.dtype))


def _limited(values: Array, limit: float) -> Array:
    if namespace(values) is np:
        return np.clip(values, -limit, limit)
    return jax.lax.clamp(values.dtype.type(-limit), values, values.dtype.type(limit))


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
    growing: Array  # (p + 1, d): no row for the last feature, the function of the scale

    @property
    def scales(self) -> list[int]:
        return [int(self.index)]

    def _offsets(self, vectors: Array) -> tuple[Array, Array]:
        """The offsets from `origin` of the scale and of the parents."""
        offsets = vectors - along_last(self.origin, vectors)
        return _pick(offsets, self.index[None]), _pick(offsets, self.parents)

    def features(self, vectors: Array) -> Array:
        """The pull's features: a constant 1, each parent, and a bounded function of the scale."""
        scale, parents = self._offsets(vectors)
        return np.concatenate([np.ones_like(scale), parents, np.tanh(scale / self.width)], axis=-1)

    def growth(self, vectors: Array) -> tuple[Array, Array]:
        """The growth φ and the precision P along each direction."""
        return self._growth(self._offsets(vectors)[0])

    def _growth(self, scale: Array) -> tuple[Array, Array]:
        growth = namespace(self, scale).exp(_limited(matmul(scale, self.rate[None]), MAX_EXPONENT))
        share = along_last(self.share, growth)
        return growth, 1 - share + share * growth

    def _conditional(self, vectors: Array) -> tuple[Array, Array]:
        """The mean and the sd along each direction, given the scale and the parents.

        The mean is multiplied by sd² because XLA would compile a kernel for each division.
        """
        xp, (scale, parents) = namespace(self, vectors), self._offsets(vectors)
        steady, growing = (along_last(x[0], vectors) for x in (self.steady, self.growing))
        steady = steady + matmul(xp.tanh(scale / self.width), self.steady[-1:])
        if len(self.parents):
            steady += matmul(parents, self.steady[1:-1])
            growing = growing + matmul(parents, self.growing[1:])
        growth, precision = self._growth(scale)
        sd = 1 / np.sqrt(precision) if xp is np else jax.lax.rsqrt(precision)
        return (steady + growth * growing) * sd * sd, sd

    def directions(self, vectors: Array) -> Array:
        return self.basis.whiten(vectors - along_last(self.origin, vectors))

    def _from_directions(self, values: Array) -> Array:
        return along_last(self.origin, values) + self.basis.color(values)

    def forward(self, u: Array) -> tuple[Array, Array]:
        mean, sd = self._conditional(u)
        return self._from_directions(mean + sd * self.directions(u)), total(namespace(sd).log(sd))

    def inverse(self, x: Array) -> Array:
        mean, sd = self._conditional(x)
        return self._from_directions((self.directions(x) - mean) / sd)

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
        offsets = _pick(vectors, self.indices) - along_last(self.centres, vectors)
        limited = _limited(offsets, MAX_EXPONENT / 2)
        return matmul(-limited, self.rates), limited == offsets

    def forward(self, u: Array) -> tuple[Array, Array]:
        exponents, _ = self._exponents(u)
        return u * namespace(exponents).exp(exponents), total(exponents)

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
