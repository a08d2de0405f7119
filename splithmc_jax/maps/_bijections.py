"""What all maps share: the form of a bijection, its simplest cases, and the evidence to fit it to.

Each bijection acts on the last axis, in NumPy or in JAX. `forward(u)` gives x and log |∂x/∂u|, and
`inverse(x)` gives u. A constant that `forward` leaves out of that logarithm is its `log_constant`.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from .._support.arrays import Array, along_last, namespace, pytree, total


class Bijection(Protocol):
    def forward(self, u: Array, /) -> tuple[Array, Any]: ...

    def inverse(self, x: Array, /) -> Array: ...


class Sample(NamedTuple):
    """Draws, and the gradient of the log density at each."""

    vectors: Any  # (n, d)
    gradients: Any


def pulled_back(bijection: Any, draws: Sample) -> Sample:
    """The draws behind a bijection, with the gradients of the density there.

    JAX derives the gradients. Only the parts that are fitted in NumPy have a `pull_back` by hand,
    which saves compiling a program for each trial.
    """
    if isinstance(bijection, Composition):
        for part in bijection.maps:
            draws = pulled_back(part, draws)
        return draws
    if hasattr(bijection, "pull_back") and namespace(bijection, draws) is np:
        return Sample(*bijection.pull_back(*draws))
    points = bijection.inverse(draws.vectors)
    (_, log_jacobian), chain_rule = jax.vjp(bijection.forward, points)
    return Sample(points, *chain_rule((draws.gradients, jnp.ones_like(log_jacobian))))


def standardised(columns: Array) -> Any:
    """Centred columns of unit length, so that their products are correlations."""
    xp, centred = namespace(columns), columns - columns.mean(0)[None]
    return xp.nan_to_num(centred / xp.linalg.norm(centred, axis=0)[None], posinf=0, neginf=0)


@pytree
class Affine:
    """x = shift + factor·u."""

    shift: Array
    factor: Any

    def forward(self, u: Array) -> tuple[Array, Any]:
        return along_last(self.shift, u) + self.factor.color(u), 0.0

    @property
    def log_constant(self) -> Any:
        return self.factor.log_determinant()

    def inverse(self, x: Array) -> Array:
        return self.factor.whiten(x - along_last(self.shift, x))

    def pull_back(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        return self.inverse(x), self.factor.transpose().color(gradient)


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
        return x, total(namespace(slope).log(slope))

    def with_derivatives(self, u: Array) -> tuple[Array, Array, Array]:
        centre, width, skew = (along_last(x, u) for x in (self.centre, self.width, self.skew))
        s = (u - centre) / width
        radius = namespace(s).sqrt(1 + s * s)
        return (
            u + width * skew * (radius - 1),
            1 + skew * s / radius,
            skew / (width * radius * radius * radius),
        )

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
        """The indices of the scales that the scale layers and field layers follow."""
        return list(dict.fromkeys(x for part in self.maps for x in getattr(part, "scales", ())))

    @property
    def log_constant(self) -> Any:
        """The constant that `forward` leaves out of the log Jacobian."""
        return sum(getattr(part, "log_constant", 0.0) for part in self.maps)

    def forward(self, u: Array) -> tuple[Array, Array]:
        log_jacobian = namespace(u).zeros(u.shape[:-1], u.dtype)
        for part in reversed(self.maps):
            u, own = part.forward(u)
            log_jacobian = log_jacobian + own
        return u, log_jacobian

    def inverse(self, x: Array) -> Array:
        for part in self.maps:
            x = part.inverse(x)
        return x
