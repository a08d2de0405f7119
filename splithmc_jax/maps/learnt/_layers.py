"""The bijections of a learnt map.

A few coordinates g are conditioners. Given them the rest is nearly Gaussian, with a mean and widths
that are small learnt functions of g.
"""

from typing import Any

from ..._support.arrays import Array, along_last, dot_rows, matmul, namespace, pytree, rescale
from ..._support.factors import Dense
from .._bijections import Composition, Straightening

_USUAL_SOFTPLUS = 0.8  # the mean of softplus(x) for a standard normal x
_MAX_GATE = 30.0  # so that float32 stays finite


def _joined(*parts: Array) -> Array:
    return namespace(parts).concatenate(parts, axis=-1)


def _with_one(g: Array) -> Array:
    return _joined(g, namespace(g).ones_like(g[..., :1]))


@pytree
class Reordering:
    """u = x[order]."""

    order: Array
    places: Array  # the inverse permutation of `order`

    def forward(self, u: Array) -> tuple[Array, Any]:
        return namespace(self, u).take(u, self.places, axis=-1, mode="clip"), 0.0

    def inverse(self, x: Array) -> Array:
        return namespace(self, x).take(x, self.order, axis=-1, mode="clip")

    def pull_back(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        return self.inverse(x), self.inverse(gradient)


@pytree
class Tails:
    """x = outer·sinh(power·S(asinh(u/inner))), for each coordinate, with S a `Straightening`.

    Far out, x grows as |u| to the power·(1 ± skew). The logarithm of an sd needs that: it has an
    exponential tail on one side, which is a power of 2, and a cliff on the other.
    """

    inner: Array
    straightening: Straightening
    power: Array
    outer: Array

    def forward(self, u: Array) -> tuple[Array, Array]:
        xp, t = namespace(self, u), rescale(u, 1 / self.inner)
        angle, slope, _ = self.straightening.with_derivatives(xp.arcsinh(t))
        y = xp.sinh(rescale(angle, self.power))
        return rescale(y, self.outer), xp.log(slope * xp.sqrt((1 + y * y) / (1 + t * t))).sum(-1)

    @property
    def log_constant(self) -> Any:
        return namespace(self).log(self.outer * self.power / self.inner).sum()

    def inverse(self, x: Array) -> Array:
        xp = namespace(self, x)
        angle = rescale(xp.arcsinh(rescale(x, 1 / self.outer)), 1 / self.power)
        return rescale(xp.sinh(self.straightening.inverse(angle)), self.inner)


@pytree
class Network:
    """A network that maps k conditioners to n shifts and n log widths.

    Far out, the shifts grow linearly and the log widths stay bounded.
    """

    hidden: Array  # (k + 1, units)
    shifts: Array  # (k + 1 + units, n)
    log_widths: Array  # (k + 1 + units, n)

    def __call__(self, g: Array) -> tuple[Array, Array]:
        xp, line = namespace(self, g), _with_one(g)
        units = matmul(line, self.hidden)
        shift = matmul(_joined(line, xp.logaddexp(units, 0) - _USUAL_SOFTPLUS), self.shifts)
        return shift, matmul(xp.tanh(_joined(line / 2, units)), self.log_widths)


@pytree
class Coupling:
    """A coupling layer, x = shift + width·u. The network reads only the unchanged coordinates."""

    network: Network

    def forward(self, u: Array) -> tuple[Array, Array]:
        shift, log_width = self.network(u)
        return shift + namespace(shift).exp(log_width) * u, log_width.sum(-1)

    def inverse(self, x: Array) -> Array:
        shift, log_width = self.network(x)
        return (x - shift) * namespace(shift).exp(-log_width)


@pytree
class Conditional:
    """The map of the n other coordinates, given g: x = mean + width·mix(shape(u)).

    The mix shifts and stretches along r orthonormal directions. With r fixed its cost is linear
    in n. So n + r widths follow g: some effects have a scale of their own, and others share one
    along smooth curves, as in a random walk or a Gaussian process.
    """

    network: Network  # with n + r outputs
    gates: Array  # (k + 1, n + r): a precision is the sum of a steady part and e^gate
    gated: Array  # (k + 1, n + r): a shift that comes in as the gate opens
    floors: Array  # (n + r,): the share of the steady variance left when the gate is wide open
    regression: Array  # (k, n)
    rates: Array  # (k + 1, n): where a model writes an effect as sd·x, x shrinks at this rate
    anchors: Array  # (n,): the mean of such an x shrinks at the same rate, from here towards zero
    sds: Array  # (n,)
    directions: Array  # (n, r)
    mixing: Dense  # among the directions
    shape: Straightening

    def _moments(self, g: Array) -> tuple[Array, Array, Array, Array]:
        """The mean and log width of each coordinate, and then of each direction."""
        xp, line, size = namespace(self, g), _with_one(g), len(self.sds)
        shift, log_width = self.network(g)
        growth = xp.exp(xp.clip(matmul(line, self.gates), -_MAX_GATE, _MAX_GATE))
        steady = 1 / (1 + growth)  # the steady part's share of the precision
        shift = shift + (1 - 2 * steady) * matmul(line, self.gated)
        log_width = log_width + xp.log(2 * (steady + along_last(self.floors, steady))) / 2
        rate = matmul(line, self.rates)
        mean = matmul(g, self.regression) + rescale(xp.exp(rate) - 1 - rate, self.anchors)
        mean = mean + xp.exp(rate) * rescale(shift[..., :size], self.sds)
        return mean, rate + log_width[..., :size], shift[..., size:], log_width[..., size:]

    def _replacing(self, vectors: Array, old: Array, new: Array) -> Array:
        """`vectors`, with their components along the directions changed from `old` to `new`."""
        return vectors + dot_rows(new - old, self.directions)

    def forward(self, g: Array, u: Array) -> tuple[Array, Array]:
        xp, (mean, log_width, shift, log_stretch) = namespace(self, u), self._moments(g)
        shaped, log_jacobian = self.shape.forward(u)
        along = matmul(shaped, self.directions)
        mixed = self.mixing.color(shift + xp.exp(log_stretch) * along)
        x = mean + xp.exp(log_width) * rescale(self._replacing(shaped, along, mixed), self.sds)
        return x, log_jacobian + log_width.sum(-1) + log_stretch.sum(-1)

    @property
    def log_constant(self) -> Any:
        return namespace(self).log(self.sds).sum() + self.mixing.log_determinant()

    def inverse(self, g: Array, x: Array) -> Array:
        xp, (mean, log_width, shift, log_stretch) = namespace(self, x), self._moments(g)
        standard = rescale((x - mean) * xp.exp(-log_width), 1 / self.sds)
        mixed = matmul(standard, self.directions)
        along = (self.mixing.whiten(mixed) - shift) * xp.exp(-log_stretch)
        return self.shape.inverse(self._replacing(standard, mixed, along))


@pytree
class Transport:
    """The learnt map: `flow` maps the leading conditioners, and `rest` the others given them."""

    flow: Composition
    rest: Conditional | None

    @property
    def log_constant(self) -> Any:
        return self.flow.log_constant + (self.rest.log_constant if self.rest else 0.0)

    def _split(self, rest: Conditional, vectors: Array) -> tuple[Array, Array]:
        return vectors[..., : len(rest.regression)], vectors[..., len(rest.regression) :]

    def forward(self, u: Array) -> tuple[Array, Array]:
        if self.rest is None:
            return self.flow.forward(u)
        first, others = self._split(self.rest, u)
        g, log_jacobian = self.flow.forward(first)
        others, more = self.rest.forward(g, others)
        return _joined(g, others), log_jacobian + more

    def inverse(self, x: Array) -> Array:
        if self.rest is None:
            return self.flow.inverse(x)
        g, others = self._split(self.rest, x)
        return _joined(self.flow.inverse(g), self.rest.inverse(g, others))
