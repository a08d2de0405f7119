"""One factor's group effects, as a function of numbers that are nearly standard normal.

Let L be the Cholesky factor of the effects' covariance, so that a group's effects are L·a for a
standard normal a. Near the centre, the group's rows act like a Gaussian factor of curvature A and
pull h. Given all else, a then has about the precision RRᵀ = I + LᵀAL and the mean (RRᵀ)⁻¹Lᵀh. The
model's position holds u, with a = mean + R⁻ᵀu. That is non-centred for a group with few rows, and
centred for one with many. The density includes the Jacobian, so it is exact however rough A and h
are.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from ..._support.arrays import STATIC, Array, Scalar, matmul, pytree
from . import _scales
from ._scales import Spread

_TINY = 4  # the most rows of a matrix that `_product` multiplies elementwise


class Effects(NamedTuple):
    sd: Array
    correlation_root: Array
    values: Array  # (q, G)
    change: Array  # of each row's predictor, beyond what the coefficients lead one to expect
    log_prior: Scalar  # with the Jacobian


@pytree
class Grouping:
    """One factor's group effects. Shapes are for q terms, G groups and p coefficients."""

    index: Array  # each row's group
    terms: Array  # (q, rows)
    row_curvature: Array | None  # each row's curvature, less what later factors take up
    curvature: Array  # (q, q, G): A, summed from those over each group's rows
    centre: Array  # (2·q·G,): the effects that are expected at the centre, and then the pulls h
    response: Array  # (p, 2·q·G): how `centre` moves with the coefficients
    sd: Array  # (q,), at the centre
    # For each later factor: the share of A that it cannot take up, the rest, and the part of that
    # rest which it leaves at the centre.
    sharing: Array
    origin: Array | None  # as in `GroupFactor`
    spread: Spread
    concentration: Scalar  # of the LKJ prior
    name: str = dataclasses.field(metadata=STATIC)
    blocks: tuple[int, ...] = dataclasses.field(metadata=STATIC)  # sizes of correlated sets

    def widening(self, position: dict) -> Array:
        """The variance of the first term's effects, as a ratio to its value at the centre."""
        return (self.spread.value(position["raw_sd"][self.name])[0] / self.sd[0]) ** 2

    def gain(self, precision: Scalar, later: list[Array]) -> Scalar:
        """The ratio of the curvature A to its value at the centre.

        `precision` is that ratio for the rows' own curvature, and `later` holds each later factor's
        `widening`. Wider effects within a group tell less about the group's own.
        """
        gain = precision
        for (fixed, rest, left), widening in zip(self.sharing, later, strict=True):
            now_left = left / (left + (1 - left) * precision * widening)
            gain *= (fixed + rest * now_left) / (fixed + rest * left)
        return gain

    def effects(self, position: dict, shift: Array, earlier: Array | None, gain: Scalar) -> Effects:
        """The factor's effects at a position, with their log prior and change to the predictors.

        `shift` is the coefficients' move from the centre, `earlier` is the earlier factors' change
        to the predictors, and `gain` scales the curvature A.
        """
        raw_sd, raw_corr = position["raw_sd"][self.name], position.get("raw_corr", {})
        unit_root, log_prior = _scales.correlation_root(
            raw_corr.get(self.name), self.blocks, self.concentration
        )
        sd, sd_prior = self.spread.with_log_prior(raw_sd)
        size, count = self.curvature.shape[1:]
        root = sd[:, None] * unit_root

        expected, pull = (self.centre + matmul(shift, self.response)).reshape(2, size, count)
        if earlier is not None and self.row_curvature is not None:
            pull -= self._sum(self.terms * (self.row_curvature * earlier)[None])
        inner = _product(gain * jnp.kron(root, root).T, self.curvature.reshape(-1, count))
        factor = _scales.cholesky_plus_identity(inner.reshape(size, size, count))
        mean = jnp.stack(_scales.solve_lower(factor, _product(gain * root.T, pull)))
        raw = position["raw_effects"][self.name].T
        standard = jnp.stack(_scales.solve_transposed(factor, mean + raw))
        values = _product(root, standard)

        pivots = jnp.stack([factor[k][k] for k in range(size)])
        log_prior += sd_prior - jnp.sum(standard**2 / 2 + jnp.log(pivots))
        change = (self.terms * self._at_rows(values - expected)).sum(0)
        return Effects(sd, unit_root, values, change, log_prior)

    def as_written(self, effects: Effects) -> dict[str, Array]:
        """The "sd", "effects" and "corr" of the terms as the formula has them."""
        sd, root, values = effects.sd, effects.correlation_root, effects.values
        if self.origin is not None:
            root, values = (matmul(self.origin, x) for x in (sd[:, None] * root, values))
            sd = jnp.linalg.norm(root, axis=1)
            root = root / sd[:, None]
        if len(sd) == 1:
            return {"sd": sd, "effects": values.T}
        corr = jnp.where(jnp.eye(len(sd), dtype=bool), 1, matmul(root, root.T).clip(-1, 1))
        return {"sd": sd, "effects": values.T, "corr": corr.astype(sd.dtype)}

    def _at_rows(self, values: Array) -> Array:
        rows = jnp.asarray(values).at[:, self.index]
        return rows.get(mode="promise_in_bounds", wrap_negative_indices=False)

    def _sum(self, values: Array) -> Array:
        sums = jnp.zeros(self.curvature.shape[1:], values.dtype).at[:, self.index]
        return sums.add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def _product(matrix: Array, columns: Array) -> Array:
    """`matrix @ columns`, in plain arithmetic for a tiny matrix, where that is quicker."""
    if len(matrix) > _TINY:
        return matmul(matrix, columns)
    return (matrix[:, :, None] * columns[None]).sum(1)
