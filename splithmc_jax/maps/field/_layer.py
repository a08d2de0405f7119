"""The field layer: a sparse Gaussian for thousands of parameters, given the few scales g.

Each of its numbers is read from a table in g, so the map never calls the target. Its parts act in
turn, and each has a known determinant whatever the table holds. So a poor table costs only time.
"""

import math
from typing import Any

import jax
import numpy as np

from ..._support.arrays import Array, along_last, matmul, namespace, pytree, rescale
from ..._support.varying import scan
from ._paths import Paths

_FARTHEST = 20.0  # in units of `reach`: further from the centre, the polynomials are constant
_IN_BOUNDS: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def _taken(x: Array, indices: Array) -> Array:
    if (xp := namespace(x, indices)) is np:
        return np.take(x, indices, axis=-1)
    return xp.asarray(x).at[..., indices].get(**_IN_BOUNDS)


def _added(x: Array, indices: Array, amounts: Array) -> Array:
    """A copy of x with `amounts` added at `indices` of the last axis. Indices may repeat."""
    if (xp := namespace(x, indices, amounts)) is not np:
        return xp.asarray(x).at[..., indices].add(amounts, **_IN_BOUNDS)
    places = np.arange(0, x.size, x.shape[-1])[:, None] + indices
    result = np.array(x, np.result_type(x, amounts), order="C")
    np.add.at(result.reshape(-1), places.ravel(), amounts.ravel())
    return result


@pytree
class Features:
    """The functions of the scales g in which every table is linear.

    First come products of Chebyshev polynomials in tanh((g − centre)/reach), some of them times
    gates. A gate is 2·sigmoid(rate·(g − mouth)). As an sd goes to zero the polynomials level off,
    as means and weights do, and the sd's gate closes as a funnel's neck does. Last come two ramps
    for each gate, which a log width follows down that neck and up the other side.
    """

    centre: Array  # (k,)
    reach: Array  # (k,)
    mouths: Array  # (k,): where the gates begin to close
    rates: Array  # (k,): how fast the gates close. A gate with a rate of zero stays at 1.
    degrees: Array  # (terms, k)
    is_gated: Array  # (terms, k): 0 or 1

    def __call__(self, g: Array) -> Array:
        xp, offsets = namespace(self, g), g - along_last(self.centre, g)
        y = xp.clip(rescale(offsets, 1 / self.reach), -_FARTHEST, _FARTHEST)
        angles = 2 * xp.arctan(xp.exp(-y))[..., None, :]
        lines = rescale(g - along_last(self.mouths, g), self.rates)
        log_gates = math.log(2) - xp.logaddexp(0, -lines)
        terms = xp.cos(angles * along_last(self.degrees, angles)).prod(-1)
        return xp.concatenate(
            [terms * xp.exp(matmul(log_gates, self.is_gated.T)), log_gates, lines - log_gates], -1
        )


@pytree
class Lookup:
    """Many numbers as linear functions of the features, through a few shared combinations."""

    mixing: Array  # (features, rank)
    values: Array  # (..., rank, n)

    def __call__(self, features: Array) -> Array:
        return matmul(matmul(features, self.mixing), self.values)


@pytree
class Widths:
    """x = width·u."""

    table: Lookup  # gives the log widths

    def forward(self, features: Array, u: Array) -> tuple[Array, Any]:
        logs = self.table(features)
        return u * namespace(logs).exp(logs), logs.sum(-1)

    def inverse(self, features: Array, x: Array) -> Array:
        return x * namespace(self, x).exp(-self.table(features))


@pytree
class Shift:
    """x = mean + u."""

    table: Lookup

    def forward(self, features: Array, u: Array) -> tuple[Array, Any]:
        return u + self.table(features), 0.0

    def inverse(self, features: Array, x: Array) -> Array:
        return x - self.table(features)


@pytree
class DenseLinks:
    """Add a multiple of each source coordinate to each target coordinate.

    Among the sources, each moves only those after it, so the map is triangular.
    """

    sources: Array  # (s,)
    targets: Array  # (t,)
    table: Lookup  # (s, rank, t)

    def forward(self, features: Array, u: Array) -> tuple[Array, Any]:
        values, mixed = self.table.values, matmul(features, self.table.mixing)
        amounts = _taken(u, self.sources)[..., None] * mixed[..., None, :]
        moves = matmul(amounts.reshape(*u.shape[:-1], -1), values.reshape(-1, values.shape[-1]))
        return _added(u, self.targets, moves), 0.0

    def inverse(self, features: Array, x: Array) -> Array:
        mixed, old = matmul(features, self.table.mixing), _taken(x, self.targets)

        def undo(targets: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
            return targets - _taken(targets, inputs[0]) * matmul(mixed, inputs[1]), None

        places = (self.sources[:, None] == self.targets[None]).argmax(1)[:, None]
        return _added(x, self.targets, scan(undo, old, (places, self.table.values))[0] - old)


@pytree
class Links:
    """x[row] = u[row] + Σ weight·x[column]: a sparse triangular system.

    The links come in chunks of one size, in which no column is a row of that chunk or a later
    one. So one short loop solves it, however many levels it has.
    """

    rows: Array  # (chunks, n)
    columns: Array
    table: Lookup  # (chunks, rank, n)

    def forward(self, features: Array, u: Array) -> tuple[Array, Any]:
        mixed = matmul(features, self.table.mixing)

        def step(x: Array, chunk: tuple[Array, Array, Array]) -> tuple[Array, None]:
            rows, columns, values = chunk
            return _added(x, rows, matmul(mixed, values) * _taken(x, columns)), None

        def solve(_: Any, u: Array) -> Array:
            return scan(step, u, (self.rows, self.columns, self.table.values))[0]

        def solve_transposed(_: Any, u: Array) -> Array:
            return scan(step, u, (self.columns, self.rows, self.table.values), reverse=True)[0]

        if namespace(self, u) is np:
            return solve(None, u), 0.0
        # As a linear solve, the gradient takes one more sweep. Differentiating the loop itself
        # would store the state at every chunk.
        inverse = jax.tree_util.Partial(self.inverse, features)
        return jax.lax.custom_linear_solve(inverse, u, solve, solve_transposed), 0.0

    def inverse(self, features: Array, x: Array) -> Array:
        mixed, values = matmul(features, self.table.mixing), self.table.values
        weights = matmul(mixed, values.swapaxes(0, 1).reshape(mixed.shape[-1], -1))
        return _added(x, self.rows.ravel(), -weights * _taken(x, self.columns.ravel()))


@pytree
class Narrowing:
    """Shrink the sum weightsᵀx, by moving x along the direction that disturbs the rest least."""

    weights: Array  # (d,)
    table: Lookup  # gives that direction
    log_share: Lookup  # gives the log of the factor by which the sum shrinks

    def _by(self, sign: float, features: Array, u: Array) -> tuple[Array, Any]:
        direction, log_share = self.table(features), sign * self.log_share(features)
        amount = (matmul(u, self.weights) / matmul(direction, self.weights))[..., None]
        return u + namespace(log_share).expm1(log_share) * amount * direction, log_share[..., 0]

    def forward(self, features: Array, u: Array) -> tuple[Array, Any]:
        return self._by(1, features, u)

    def inverse(self, features: Array, x: Array) -> Array:
        return self._by(-1, features, x)[0]


Part = Widths | DenseLinks | Links | Narrowing | Shift


def colored(parts: tuple[Part, ...], features: Array, u: Array) -> tuple[Array, Any]:
    log_jacobian = 0.0
    for part in parts:
        u, own = part.forward(features, u)
        log_jacobian = log_jacobian + own
    return u, log_jacobian


def whitened(parts: tuple[Part, ...], features: Array, x: Array) -> Array:
    for part in reversed(parts):
        x = part.inverse(features, x)
    return x


@pytree
class Field:
    """The whole field layer: `marginal` maps the scales, and `parts` map the other coordinates.

    The parts depend on the scales only through `features`, and never move them.
    """

    indices: Array  # (k,), of the scales
    marginal: Paths
    features: Features
    parts: tuple[Part, ...]

    @property
    def scales(self) -> list[int]:
        return self.indices.tolist()

    def forward(self, u: Array) -> tuple[Array, Array]:
        g, own = self.marginal.forward(z := _taken(u, self.indices))
        x, log_jacobian = colored(self.parts, self.features(g), u)
        return _added(x, self.indices, g - z), own + log_jacobian

    def inverse(self, x: Array) -> Array:
        u = whitened(self.parts, self.features(g := _taken(x, self.indices)), x)
        return _added(u, self.indices, self.marginal.inverse(g) - g)
