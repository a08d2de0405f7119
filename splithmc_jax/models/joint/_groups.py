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

import jax
import jax.numpy as jnp

from ..._support.arrays import STATIC, Array, Scalar, matmul, pytree
from . import _scales
from ._scales import Spread, times


class Effects(NamedTuple):
    sd: Array
    correlation_root: _scales.Matrix
    values: list[Array]  # for each term, over the groups
    change: Array  # of each row's predictor, beyond what the coefficients lead one to expect
    log_prior: Scalar  # with the Jacobian


@pytree
class Grouping:
    """For q terms, G groups and p coefficients."""

    index: Array  # each row's group
    terms: Array  # (q, rows)
    row_curvature: Array  # what later factors leave of each row's
    curvature: Array  # (q, q, G): A, the sum of those
    centre: Array  # (q, G): the effects expected at the centre
    response: Array  # (q, p, G): how they follow the coefficients
    precision: Array  # (q, q): of the effects' prior at the centre
    sd: Array  # (q,): likewise
    # For each later factor: the share of A that it cannot take up, the rest, and the part of that
    # rest which it leaves at the centre.
    sharing: Array
    spread: Spread
    concentration: Scalar  # of the LKJ prior
    name: str = dataclasses.field(metadata=STATIC)
    blocks: tuple[int, ...] = dataclasses.field(metadata=STATIC)  # sizes of correlated sets

    def widening(self, position: dict) -> Array:
        """The variance of its first term's effects, over what it is at the centre."""
        return (self.spread.value(position["raw_sd"][self.name])[0] / self.sd[0]) ** 2

    def gain(self, precision: Scalar, later: list[Array]) -> Scalar:
        """A over what it is at the centre, from that ratio for the rows and each later `widening`.

        Wider effects within a group tell less about the group's own.
        """
        gain = precision
        for (fixed, rest, left), widening in zip(self.sharing, later, strict=True):
            now_left = left / (left + (1 - left) * precision * widening)
            gain *= (fixed + rest * now_left) / (fixed + rest * left)
        return gain

    def effects(self, position: dict, shift: Array, earlier: Array | None, gain: Scalar) -> Effects:
        """Given the coefficients' `shift` from the centre, and the `earlier` factors' change."""
        raw_sd, raw_corr = position["raw_sd"][self.name], position.get("raw_corr", {})
        unit_root, log_prior = _scales.correlation_root(
            raw_corr.get(self.name), self.blocks, self.concentration
        )
        sd = self.spread.value(raw_sd)
        root = [[_scales.dot([x], [sd[i]]) for x in row] for i, row in enumerate(unit_root)]
        columns = _scales.transposed(root)
        curvature = [list(row) for row in self.curvature]

        expected = [x + matmul(shift, y) for x, y in zip(self.centre, self.response, strict=True)]
        stiffness = self.curvature + self.precision[..., None]
        pull = times([list(row) for row in stiffness], expected)
        if earlier is not None:
            forces = self.row_curvature * earlier
            pull = [x - self._sum(forces * term) for x, term in zip(pull, self.terms, strict=True)]

        inner = [[gain * x for x in times(columns, times(curvature, y))] for y in columns]
        factor = _scales.cholesky_plus_identity(inner)
        mean = _scales.solve_lower(factor, [gain * x for x in times(columns, pull)])
        raw = position["raw_effects"][self.name].T
        standard = _scales.solve_transposed(factor, [x + u for x, u in zip(mean, raw, strict=True)])
        values = times(root, standard)

        per_group = [-(a**2) / 2 - jnp.log(factor[k][k]) for k, a in enumerate(standard)]
        log_prior += self.spread.log_prior(raw_sd) + jnp.sum(sum(per_group))
        surprises = [self._at_rows(x - y) for x, y in zip(values, expected, strict=True)]
        return Effects(sd, unit_root, values, _scales.dot(list(self.terms), surprises), log_prior)

    def _at_rows(self, values: Array) -> Array:
        return values.at[self.index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def _sum(self, values: Array) -> Array:
        return jax.ops.segment_sum(
            values, self.index, self.centre.shape[1], mode="promise_in_bounds"
        )
