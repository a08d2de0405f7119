"""The bijections of a learnt map, in the form of those in `_bijections`.

A few coordinates g are conditioners. Given them the rest is nearly Gaussian, with a mean and widths
that are small learnt functions of g. A log Jacobian here leaves out its `log_constant`.
"""

from collections.abc import Callable
from typing import Any

from .._support.arrays import Array, along_last, dot_rows, matmul, namespace, pytree, rescale
from .._support.factors import Dense
from ._bijections import Composition, Straightening

_USUAL_SOFTPLUS = 0.8  # the mean of softplus(x) for a standard normal x
_MAX_GATE = 30.0  # so that float32 stays finite

# Maps the gradients in a function's outputs to the gradient in its input g. Such functions are
# written by hand because `jax.vjp` does not run in NumPy.
ChainRule = Callable[..., Array]


def _softplus(x: Array) -> Array:
    return namespace(x).logaddexp(x, 0)


def _joined(*parts: Array) -> Array:
    return namespace(parts).concatenate(parts, axis=-1)


def _with_one(g: Array) -> Array:
    return _joined(g, namespace(g).ones_like(g[..., :1]))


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
        return self.pull_back(x, x)[0]

    def pull_back(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        xp, y = namespace(self, x), rescale(x, 1 / self.outer)
        cosh = xp.sqrt(1 + y * y)
        gradient = rescale(rescale(gradient, self.outer) * cosh + y / cosh, self.power)
        angle = rescale(xp.arcsinh(y), 1 / self.power)
        angle, gradient = self.straightening.pull_back(angle, gradient)
        cosh = xp.sqrt(1 + (t := xp.sinh(angle)) ** 2)
        return rescale(t, self.inner), rescale((gradient - t / cosh) / cosh, 1 / self.inner)


@pytree
class Network:
    """A network that maps k conditioners to n shifts and n log widths.

    Far out, the shifts grow linearly and the log widths stay bounded.
    """

    hidden: Array  # (k + 1, units)
    shifts: Array  # (k + 1 + units, n)
    log_widths: Array  # (k + 1 + units, n)

    def __call__(self, g: Array) -> tuple[Array, Array, ChainRule]:
        xp, units = namespace(self, g), matmul(line := _with_one(g), self.hidden)
        soft, bounded = _softplus(units), xp.tanh(_joined(line / 2, units))

        def chain_rule(by_shift: Array, by_log_width: Array) -> Array:
            first, count = matmul(by_shift, self.shifts.T), g.shape[-1]
            second = matmul(by_log_width, self.log_widths.T) * (1 - bounded**2)
            by_units = first[..., count + 1 :] * xp.exp(units - soft) + second[..., count + 1 :]
            return (first + second / 2)[..., :count] + matmul(by_units, self.hidden[:-1].T)

        shift = matmul(_joined(line, soft - _USUAL_SOFTPLUS), self.shifts)
        return shift, matmul(bounded, self.log_widths), chain_rule


@pytree
class Coupling:
    """A coupling layer, x = shift + width·u. The network reads only the unchanged coordinates."""

    network: Network

    def forward(self, u: Array) -> tuple[Array, Array]:
        shift, log_width, _ = self.network(u)
        return shift + namespace(shift).exp(log_width) * u, log_width.sum(-1)

    def inverse(self, x: Array) -> Array:
        shift, log_width, _ = self.network(x)
        return (x - shift) * namespace(shift).exp(-log_width)

    def pull_back(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        shift, log_width, chain_rule = self.network(x)
        width = namespace(shift).exp(log_width)
        through = chain_rule(gradient, gradient * (x - shift) + 1)
        return (x - shift) / width, gradient * width + through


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

    def _moments(self, g: Array) -> tuple[tuple[Array, ...], ChainRule]:
        """The mean and log width of each coordinate and of each direction, and their chain rule."""
        xp, line, size = namespace(self, g), _with_one(g), len(self.sds)
        (shift, log_width, by_network), gate = self.network(g), matmul(line, self.gates)
        growth = xp.exp(xp.clip(gate, -_MAX_GATE, _MAX_GATE))
        steady = 1 / (1 + growth)  # the steady part's share of the precision
        shift = shift + (1 - 2 * steady) * (gated := matmul(line, self.gated))
        variance = 2 * (steady + along_last(self.floors, steady))
        log_width = log_width + xp.log(variance) / 2
        factor = xp.exp(rate := matmul(line, self.rates))
        mean = matmul(g, self.regression) + rescale(factor - 1 - rate, self.anchors)
        mean = mean + (moved := factor * rescale(shift[..., :size], self.sds))

        def chain_rule(
            by_mean: Array, by_width: Array, by_shift: Array, by_stretch: Array
        ) -> Array:
            by_rate = by_mean * (rescale(factor - 1, self.anchors) + moved) + by_width
            by_shift = _joined(rescale(by_mean * factor, self.sds), by_shift)
            by_width = _joined(by_width, by_stretch)
            by_gate = (2 * gated * by_shift - by_width / variance) * steady * (1 - steady)
            slopes = by_mean, by_rate, by_gate, (1 - 2 * steady) * by_shift
            weights = self.regression, self.rates[:-1], self.gates[:-1], self.gated[:-1]
            return matmul(_joined(*slopes), _joined(*weights).T) + by_network(by_shift, by_width)

        moments = mean, rate + log_width[..., :size], shift[..., size:], log_width[..., size:]
        return moments, chain_rule

    def _replacing(self, vectors: Array, old: Array, new: Array) -> Array:
        """`vectors`, with their components along the directions changed from `old` to `new`."""
        return vectors + dot_rows(new - old, self.directions)

    def forward(self, g: Array, u: Array) -> tuple[Array, Array]:
        xp, (mean, log_width, shift, log_stretch) = namespace(self, u), self._moments(g)[0]
        shaped, log_jacobian = self.shape.forward(u)
        along = matmul(shaped, self.directions)
        mixed = self.mixing.color(shift + xp.exp(log_stretch) * along)
        x = mean + xp.exp(log_width) * rescale(self._replacing(shaped, along, mixed), self.sds)
        return x, log_jacobian + log_width.sum(-1) + log_stretch.sum(-1)

    @property
    def log_constant(self) -> Any:
        return namespace(self).log(self.sds).sum() + self.mixing.log_determinant()

    def _undo(self, moments: tuple[Array, ...], x: Array) -> tuple[Array, Array]:
        """Invert the map as far as shape(u). Also return its stretched directional components."""
        xp, (mean, log_width, shift, log_stretch) = namespace(self, x), moments
        standard = rescale((x - mean) * xp.exp(-log_width), 1 / self.sds)
        stretched = self.mixing.whiten(mixed := matmul(standard, self.directions)) - shift
        return self._replacing(standard, mixed, stretched * xp.exp(-log_stretch)), stretched

    def inverse(self, g: Array, x: Array) -> Array:
        return self.shape.inverse(self._undo(self._moments(g)[0], x)[0])

    def pull_back(self, g: Array, x: Array, gradient: Array) -> tuple[Array, Array, Array]:
        """u, the gradient in u, and the term that this map adds to the gradient in g."""
        exp, (moments, chain_rule) = namespace(self, x).exp, self._moments(g)
        (mean, log_width, _, log_stretch), (shaped, stretched) = moments, self._undo(moments, x)
        force = rescale(gradient * exp(log_width), self.sds)
        inner = self.mixing.transpose().color(along := matmul(force, self.directions))
        through = chain_rule(gradient, gradient * (x - mean) + 1, inner, inner * stretched + 1)
        force = self._replacing(force, along, inner * exp(log_stretch))
        return *self.shape.pull_back(shaped, force), through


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

    def pull_back(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        if self.rest is None:
            return self.flow.pull_back(x, gradient)
        (g, others), (own, theirs) = self._split(self.rest, x), self._split(self.rest, gradient)
        others, theirs, through = self.rest.pull_back(g, others, theirs)
        first, own = self.flow.pull_back(g, own + through)
        return _joined(first, others), _joined(own, theirs)


LEARNT = (Affine, Conditional, Coupling, Network, Reordering, Tails, Transport)
