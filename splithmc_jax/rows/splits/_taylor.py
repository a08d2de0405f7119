"""One pass over the rows: the sum of their Taylor quadratics, and a bound on each remainder."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._support.arrays import Array, Scalar, matmul, pytree
from ..._support.compiled import compiled
from .._families import Family
from .._posterior import Posterior
from .._rows import Rows, even_blocks, scan_rows
from ._lines import Centre, Quadratic, fit_prior
from ._remainders import AtCentre, at_predictor, row_bounds

_BLOCK_ENTRIES = 2**17  # of the loadings, so that a block stays in the cache


@pytree
class Remainders:
    """The rows' remainders as functions of a whitened point, for K predictors a row."""

    family: Family
    mean: Array  # (K, columns): the coefficients at the centre
    root: Array  # (d, K, columns): their change along each whitened axis

    @classmethod
    def of(cls, model: Posterior, centre: Centre) -> "Remainders":
        mean = jnp.atleast_2d(model.basis.coefficients(centre.mean))
        root = model.basis.coefficients(centre.root.T).reshape(-1, *mean.shape)
        return cls(model.family, mean, root)

    def shift(self, point: Array) -> Array:
        """The change of the coefficients from the centre."""
        return matmul(point, self.root.reshape(len(point), -1)).reshape(self.mean.shape)

    def at_centre(self, rows: Rows) -> AtCentre:
        return at_predictor(self.family, _with_offset(rows, rows.change(self.mean)), rows.y)

    def changes(self, rows: Rows, shifts: Array) -> Array:
        """How each row's weighted remainder changes from the first shift to the second."""
        stacked = jnp.concatenate([self.mean[None], shifts])
        products = rows.change(stacked.reshape(-1, stacked.shape[-1]))
        products = products.reshape(3, len(self.mean), -1)
        at_centre = at_predictor(self.family, _with_offset(rows, products[0]), rows.y)
        before, after = jax.vmap(at_centre.remainder)(products[1:])
        return rows.weights * (after - before)


def _with_offset(rows: Rows, change: Array) -> Array:
    return change if rows.offset is None else change + rows.offset[None]


class Expansion(NamedTuple):
    likelihood: Quadratic  # its `mean` is the value at the centre
    prior: Quadratic
    reach: Array  # one for each row, as is `bound`: see `row_bounds`
    bound: Array


def block_size(model: Posterior) -> int:
    num_predictors = max(model.basis.num_classes - 1, 1)
    largest = max(_BLOCK_ENTRIES // (model.layout.size * num_predictors), 256)
    return even_blocks(model.rows.length, largest)


def count_blocks(model: Posterior) -> int:
    return math.ceil(model.rows.length / block_size(model))


@compiled
def expand(model: Posterior, centre: Centre, num_blocks: Scalar, stride: Scalar) -> Expansion:
    """Sum the rows' Taylor quadratics at the centre, and bound their remainders.

    Only `num_blocks` blocks of rows are visited, taking every `stride`th.
    """
    remainders, size = Remainders.of(model, centre), model.layout.size

    def visit(rows: Rows) -> tuple[Quadratic, tuple[Array, Array]]:
        predictor = _with_offset(rows, rows.change(remainders.mean))
        slope, curvature = at_predictor(model.family, predictor, rows.y).derivatives()
        loadings = rows.change(remainders.root.reshape(-1, rows.design.shape[1]))
        loadings = loadings.reshape(size, *predictor.shape)
        weighted = curvature * rows.weights[None, None]
        curved: Any = sum(weighted[None, :, k] * loadings[:, None, k] for k in range(len(weighted)))
        flat = loadings.reshape(size, -1)
        own = predictor if model.basis.num_classes > 1 else predictor[0]
        quadratic = Quadratic(
            rows.total(model.family.log_likelihood(own, rows.y)),
            matmul(flat, (slope * rows.weights[None]).ravel()),
            matmul(flat, curved.reshape(size, -1).T),
        )
        return quadratic, row_bounds(curvature, loadings)

    likelihood, (reach, bound) = scan_rows(visit, model.rows, block_size(model), num_blocks, stride)
    weights = model.rows.weights
    return Expansion(likelihood, fit_prior(model, centre), reach * (weights > 0), bound * weights)
