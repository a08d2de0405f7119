"""Learn a map behind which the draws look like those of a standard normal.

Training reads only the draws and gradients that warm-up has, and never calls the target. So its
program depends on shapes alone. It is in float32, on standardised draws.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from .._support.arrays import Array, Layout, cast, matmul, namespace, on_host
from .._support.compiled import compiled
from .._support.factors import Dense, Diagonal
from ..dynamics._bijections import Composition, Straightening
from ..dynamics._learnt import Affine, Conditional, Coupling, Network, Reordering, Tails, Transport
from ._refit import MAX_DENSE, principal_axes
from ._scales import Sample
from ._warp import pulled_back

_UNITS, _COUPLING_UNITS = 16, 8
_RANK = 64  # directions, where there are too many coordinates for a full set
_NUM_STEPS, _BATCH, _RATE = 1000, 64, 0.01
_STEPS_AT_ONCE, _MAX_ENTRIES = 50, 2**23  # between looks at Ctrl-C, and in their batches
# Adam's update is a gradient over its noise. A weight stays at zero unless that is this large,
# which is about what chance gives with a few thousand draws.
_SIGNIFICANT = 0.1
# Where a map is too wide, refinement helps. Where it is too narrow, chains wander for long. So a
# funnel closes only to this share of its variance, unless the draws show that it goes on.
_FLOOR = 0.007
_MAX_SKEW, _MAX_TAIL_SKEW, _MAX_LOG_POWER = 0.9, 0.7, 0.7

Weights = dict[str, Any]


class _Fixed(NamedTuple):
    """The Gaussian that training starts from."""

    root: Dense  # of the conditioners' correlations
    regression: Array  # of the rest on them
    means: Array  # of the rest, in sds and before it was centred
    sds: Array  # given the conditioners
    directions: Array
    stretches: Array  # along those


class Learner(NamedTuple):
    """A map, in the form that can be trained further."""

    standardising: Composition
    fixed: _Fixed
    weights: Weights

    @property
    def conditioners(self) -> list[int]:
        return self.standardising.maps[0].order[: len(self.fixed.regression)].tolist()

    @property
    def maps(self) -> tuple[Any, ...]:
        return *self.standardising.maps, _build(self.fixed, on_host(self.weights))

    def trained(self, draws: Sample, rng: np.random.Generator) -> "Learner":
        standard = np.stack(pulled_back(self.standardising, draws), 1).astype(np.float32)
        weights, fixed = cast((self.weights, self.fixed), np.float32)
        shapes = jax.eval_shape(_optimizer().init, Layout.of(weights).ravel(weights))
        moments = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
        at_once = min(_STEPS_AT_ONCE, math.ceil(_MAX_ENTRIES / _BATCH / standard[0].size))
        for _ in range(_NUM_STEPS // at_once):
            batches = standard[rng.integers(len(standard), size=(at_once, _BATCH))]
            weights, moments = jax.block_until_ready(_train(fixed, weights, moments, batches))
        return self._replace(weights=jax.device_get(weights))


def untrained(draws: Sample, conditioners: list[int], rng: np.random.Generator) -> Learner:
    """Its map is linear: that of the Gaussian that fits the draws best."""
    count, size = len(conditioners), draws.vectors.shape[1]
    order = np.r_[conditioners, np.delete(np.arange(size), conditioners)]
    mean, sd = draws.vectors.mean(0)[order], draws.vectors.std(0)[order]
    maps = Reordering(order, order.argsort()), Affine(mean, Diagonal(sd))
    vectors, gradients = pulled_back(Composition(maps), draws)
    g, rest = np.split(vectors, [count], axis=1)
    lower = np.linalg.cholesky(g.T @ g / len(g) + 1e-10 * np.eye(count))
    regression = np.linalg.lstsq(g, rest)[0]
    rank = size if size <= MAX_DENSE else _RANK
    axes = principal_axes(rest - g @ regression, gradients[:, count:], rank)
    fixed = _Fixed(Dense(lower, np.linalg.inv(lower)), regression, (mean / sd)[count:], *axes)
    weights = _first_weights(count, size - count, len(fixed.stretches), rng)
    return Learner(Composition(maps), fixed, weights)


def _first_weights(count: int, size: int, rank: int, rng: np.random.Generator) -> Weights:
    def network(num_units: int, num_outputs: int) -> Network:
        hidden = rng.normal(size=(count + 1, num_units)) / np.sqrt(count / 2 + 1)
        return Network(hidden, *np.zeros((2, count + 1 + num_units, num_outputs)))

    weights: Weights = {
        "couplings": [network(_COUPLING_UNITS, count) for _ in range(2)],
        "lower": np.zeros((count, count)),
        "shift": np.zeros(count),
        "tails": np.zeros((6, count)),
    }
    rest = {
        "network": network(_UNITS, size + rank),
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
    """Its diagonal is the exponential of theirs. The larger it is, the less the rest counts."""
    xp, size = namespace(weights), len(weights)
    identity = xp.eye(size, dtype=weights.dtype)
    matrix = xp.tril(weights, -1) / max(size / 4, 1) ** 0.5 + identity * xp.exp(weights)
    if xp is np:
        return Dense(matrix, np.linalg.inv(matrix))
    return Dense(matrix, jax.scipy.linalg.solve_triangular(matrix, identity, lower=True))


def _coupling(network: Network, parity: int) -> Coupling:
    """It moves every other coordinate, by amounts that depend on the rest."""
    (num_inputs, count), dtype = network.shifts.shape, network.shifts.dtype
    is_moved = np.arange(count) % 2 == parity
    is_read = np.r_[~is_moved, np.ones(num_inputs - count)].astype(dtype)[:, None]
    mask = is_read * is_moved
    hidden = network.hidden * is_read[: count + 1]
    return Coupling(Network(hidden, network.shifts * mask, network.log_widths * mask))


def _build(fixed: _Fixed, weights: Weights) -> Transport:
    """Weights of zero give the Gaussian, and each is scaled to matter about as much as another."""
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
        floors=_FLOOR * xp.exp(-4 * (weights["floors"][:-1] + weights["floors"][-1])),
        regression=fixed.regression,
        rates=weights["rates"],
        anchors=(1 + weights["anchors"]) * fixed.means,
        sds=fixed.sds,
        directions=fixed.directions,
        mixing=Dense(stretches * mixing.matrix, mixing.inverse / stretches.T),
        shape=Straightening(2 * centre, xp.exp(width), _MAX_SKEW * xp.tanh(2 * skew)),
    )
    return Transport(flow, rest)


def _loss(weights: Weights, fixed: _Fixed, batch: Array) -> Array:
    """Behind a perfect map the gradient is −u. A few wild draws cannot dominate this misfit."""
    points, gradients = _build(fixed, weights).pull_back(batch[:, 0], batch[:, 1])
    return jnp.log(jnp.sqrt(1 + jnp.sum((points + gradients) ** 2, axis=1)).mean())


def _optimizer() -> optax.GradientTransformation:
    return optax.chain(
        optax.stateless(lambda update, _: jnp.where(jnp.isfinite(update), update, 0)),
        optax.clip_by_global_norm(1.0),
        optax.scale_by_adam(b2=0.99),
        optax.stateless(lambda update, weights: update + _SIGNIFICANT * jnp.sign(weights)),
        optax.scale_by_learning_rate(optax.cosine_decay_schedule(_RATE, _NUM_STEPS)),
    )


@compiled
def _train(fixed: _Fixed, weights: Weights, moments: Any, batches: Array) -> tuple[Weights, Any]:
    """The optimiser sees one flat vector, which makes a far smaller program."""
    layout = Layout.of(weights)

    def step(carry: tuple[Array, Any], batch: Array) -> tuple[tuple[Array, Any], None]:
        flat, moments = carry
        gradient = layout.ravel(jax.grad(_loss)(layout.unravel(flat), fixed, batch))
        update, moments = _optimizer().update(gradient, moments, flat)
        return (flat + update, moments), None

    flat, moments = jax.lax.scan(step, (layout.ravel(weights), moments), batches)[0]
    return layout.unravel(flat), moments
