"""Learn a map behind which the draws look like those of a standard normal.

Training reads only the draws and gradients that warm-up has, and never calls the target. It is in
JAX and float32, on standardised draws. The other functions here also run in NumPy.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ..._support.arrays import Array, Layout, cast, matmul, namespace, once, with_floats
from ..._support.factors import Dense, Diagonal
from ..._support.noise import threefry
from ..._support.varying import while_loop
from .._bijections import Affine, Composition, Sample, Straightening, pulled_back
from .._gaussian import principal_axes
from .._rules import GAUSSIAN, LEARNING
from ._layers import Conditional, Coupling, Network, Reordering, Tails, Transport

_MAX_SKEW, _MAX_TAIL_SKEW, _MAX_LOG_POWER = 0.9, 0.7, 0.7  # which keep the maps invertible

Weights = dict[str, Any]


class _Fixed(NamedTuple):
    """The Gaussian that training starts from."""

    root: Dense  # of the conditioners' correlations
    regression: Array  # of the other coordinates on the conditioners
    means: Array  # of the other coordinates before centring, in their sds
    sds: Array  # given the conditioners
    directions: Array
    stretches: Array  # along those directions


class Learner(NamedTuple):
    """A map, in the form that can be trained further."""

    standardising: Composition
    fixed: _Fixed
    weights: Weights
    moments: Any  # Adam's

    @property
    def bijection(self) -> Composition:
        return Composition((*self.standardising.maps, _build(self.fixed, self.weights)))


def untrained(draws: Sample, conditioners: Array) -> Learner:
    """A learner whose map is still linear: that of the Gaussian that fits the draws best."""
    xp, count, size = namespace(draws), len(conditioners), draws.vectors.shape[1]
    is_other = (np.arange(size, dtype=np.int32)[:, None] != conditioners[None]).all(1)
    others = xp.argsort(~is_other, stable=True)[: size - count].astype(conditioners.dtype)
    order = xp.concatenate([conditioners, others])
    mean, sd = draws.vectors.mean(0)[order], draws.vectors.std(0)[order]
    maps = Composition((Reordering(order, order.argsort()), Affine(mean, Diagonal(sd))))
    vectors, gradients = pulled_back(maps, draws)
    g, rest = vectors[:, :count], vectors[:, count:]
    ridge = 100 * xp.finfo(g.dtype).eps * np.eye(count, dtype=g.dtype)
    lower = xp.linalg.cholesky(matmul(g.T, g) / len(g) + ridge)
    root = Dense(lower, xp.linalg.inv(lower))
    regression = matmul(root.inverse.T, matmul(root.whiten(g).T, rest)) / len(g)
    axes: tuple[Array, ...] = sd[:0], regression[:0], sd[:0]
    if size > count:
        rank = size if size <= GAUSSIAN.most_dense else 2 * GAUSSIAN.rank
        axes = principal_axes(Sample(rest - matmul(g, regression), gradients[:, count:]), rank)
    fixed = _Fixed(root, regression, (mean / sd)[count:], *axes)
    weights = cast(_first_weights(count, size - count, len(fixed.stretches)), g.dtype)
    zeros = np.zeros(Layout.of(weights).size, g.dtype)
    return Learner(maps, fixed, weights, optax.ScaleByAdamState(np.int32(0), zeros, zeros))


def _first_weights(count: int, size: int, rank: int) -> Weights:
    rng = np.random.default_rng(0)

    def network(num_units: int, num_outputs: int) -> Network:
        hidden = rng.normal(size=(count + 1, num_units)) / np.sqrt(count / 2 + 1)
        return Network(hidden, *np.zeros((2, count + 1 + num_units, num_outputs)))

    weights: Weights = {
        "couplings": [network(LEARNING.units // 2, count) for _ in range(2)],
        "lower": np.zeros((count, count)),
        "shift": np.zeros(count),
        "tails": np.zeros((6, count)),
    }
    rest = {
        "network": network(LEARNING.units, size + rank),
        "gates": np.zeros((count + 1, size + rank)),
        "gated": np.zeros((count + 1, size + rank)),
        "floors": np.zeros(size + rank + 1),
        "rates": np.zeros((count + 1, size)),
        "anchors": np.zeros(size),
        "mixing": np.zeros((rank, rank)),
        "shape": np.zeros((3, size)),
    }
    return weights | rest if size else weights


def _triangular(weights: Array) -> Dense:
    """A lower triangular matrix from square weights, with their exponentials on its diagonal.

    The entries below the diagonal are scaled down more in a larger matrix.
    """
    xp, size = namespace(weights), len(weights)
    identity = xp.eye(size, dtype=weights.dtype)
    matrix = xp.tril(weights, -1) / max(size / 4, 1) ** 0.5 + identity * xp.exp(weights)
    if xp is np:
        return Dense(matrix, np.linalg.inv(matrix))
    return Dense(matrix, jax.scipy.linalg.solve_triangular(matrix, identity, lower=True))


def _coupling(network: Network, parity: int) -> Coupling:
    """A coupling that moves the coordinates of one parity, by amounts that depend on the rest."""
    (num_inputs, count), dtype = network.shifts.shape, network.shifts.dtype
    is_moved = np.arange(count) % 2 == parity
    is_read = np.r_[~is_moved, np.ones(num_inputs - count)].astype(dtype)[:, None]
    mask = is_read * is_moved.astype(dtype)[None]
    hidden = network.hidden * is_read[: count + 1]
    return Coupling(Network(hidden, network.shifts * mask, network.log_widths * mask))


def _build(fixed: _Fixed, weights: Weights) -> Transport:
    """Build the map from its weights.

    Weights of zero give the Gaussian, and each is scaled to matter about as much as another.
    """
    xp, lower = namespace(weights), _triangular(weights["lower"])
    centre, width, skew, power, inner, outer = weights["tails"]
    bend = Straightening(centre, 0.7 * xp.exp(width), _MAX_TAIL_SKEW * xp.tanh(2 * skew))
    power = xp.exp(_MAX_LOG_POWER * xp.tanh(2 * power))
    tails = Tails(2 * xp.exp(inner), bend, power, 2 * xp.exp(inner + outer))
    root = Dense(matmul(fixed.root.matrix, lower.matrix), matmul(lower.inverse, fixed.root.inverse))
    linear = Affine(fixed.root.color(weights["shift"]), root)
    flow = Composition((tails, linear, *map(_coupling, weights["couplings"], (0, 1))))
    if "network" not in weights:
        return Transport(flow, None)
    mixing, (centre, width, skew) = _triangular(weights["mixing"]), weights["shape"]
    stretches = fixed.stretches[:, None]
    rest = Conditional(
        network=weights["network"],
        gates=2 * weights["gates"],
        gated=weights["gated"],
        floors=LEARNING.floor * xp.exp(-4 * (weights["floors"][:-1] + weights["floors"][-1])),
        regression=fixed.regression,
        rates=weights["rates"],
        anchors=(1 + weights["anchors"]) * fixed.means,
        sds=fixed.sds,
        directions=fixed.directions,
        mixing=Dense(stretches * mixing.matrix, mixing.inverse / stretches.T),
        shape=Straightening(2 * centre, xp.exp(width), _MAX_SKEW * xp.tanh(2 * skew)),
    )
    return Transport(flow, rest)


def _loss(weights: Weights, fixed: _Fixed, batch: Sample) -> Array:
    """The log of the batch's mean √(1 + |u + gradient|²), which a few wild draws cannot dominate.

    Behind a perfect map the gradient at a point u is −u, so the loss is 0.
    """
    points, gradients = pulled_back(_build(fixed, weights), batch)
    return jnp.log(jnp.sqrt(1 + jnp.sum((points + gradients) ** 2, axis=1)).mean())


def trained(learner: Learner, draws: Sample, seed: Array, last: Array, total: Array) -> Learner:
    """The learner once it has taken the `last` of a `total` of Adam's steps, on random batches.

    The rate decays as a cosine. Adam sees the weights as one flat vector, which makes a far smaller
    program.
    """
    standard = pulled_back(learner.standardising, draws)
    standard, fixed, weights = cast((standard, learner.fixed, learner.weights), np.float32)
    layout, adam = Layout.of(weights), optax.scale_by_adam(b2=0.99)

    def step(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        flat, moments = carry
        places = np.arange(LEARNING.batch, dtype=np.uint32)
        rows = threefry(seed, jnp.full(places.shape, moments.count, np.uint32), places)[0]
        batch = Sample(*(x[once(rows % len(x))] for x in standard))
        gradient = layout.ravel(jax.grad(_loss)(layout.unravel(flat), fixed, batch))
        gradient = jnp.where(jnp.isfinite(gradient), gradient, 0)
        rate = LEARNING.rate * (1 + jnp.cos(np.pi * cast(moments.count / total, "f4"))) / 2
        update, moments = adam.update(gradient / jnp.maximum(jnp.linalg.norm(gradient), 1), moments)
        return flat - rate * (update + LEARNING.significant * jnp.sign(flat)), moments

    first = layout.ravel(weights), with_floats(learner.moments, np.float32)
    flat, moments = while_loop(lambda carry: carry[1].count < last, step, first)
    weights, moments = with_floats((layout.unravel(flat), moments), draws.vectors.dtype)
    return learner._replace(weights=weights, moments=moments)
