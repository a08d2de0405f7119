"""Coordinates in which a regression is well conditioned, whatever the scale of its columns.

They are found in float64 on the host, before the data are rounded. Everything that touches the
rows then works in them, so float32 copes with timestamps, dollars and collinear columns.
"""

import dataclasses

import numpy as np

from .._support import hosts
from .._support.arrays import STATIC, Array, matmul, namespace, pytree, rescale
from .._support.factors import Dense, Diagonal, densify
from .inputs._tables import Table

_TYPICAL_CURVATURE = 0.25
_MAX_PASSES = 3


@pytree
class Basis:
    """The linear map from working coordinates to a flat position.

    Adding one vector to every class leaves a multinomial likelihood as it was. So there the first
    block of coordinates is the mean over classes, and only the later blocks, each a class's
    difference from the first, reach the rows.
    """

    columns: Dense | Diagonal
    prior_scale: Array  # (columns,)
    means: Array | None = None  # of X's columns, if the design and the prior are centred on them
    num_classes: int = dataclasses.field(default=1, metadata=STATIC)

    def color(self, working: Array) -> Array:
        return self._move_intercept(self._color_centred(working), -1)

    def whiten(self, flat: Array) -> Array:
        return self._whiten_centred(self.centred(flat))

    def centred(self, flat: Array) -> Array:
        """A flat position as the prior sees it: with the intercept at the centre of the columns."""
        return self._move_intercept(flat, 1)

    def for_prior(self) -> "Basis":
        """The map straight to what the prior sees, in which no large terms cancel."""
        return dataclasses.replace(self, means=None)

    def _move_intercept(self, flat: Array, sign: int) -> Array:
        if self.means is None:
            return flat
        coef, intercept = flat[..., : -self.num_classes], flat[..., -self.num_classes :]
        by_class = coef.reshape(*flat.shape[:-1], len(self.means), self.num_classes)
        shift = matmul(by_class.swapaxes(-1, -2), self.means)
        return namespace(self, flat).concatenate([coef, intercept + sign * shift], axis=-1)

    def _color_centred(self, working: Array) -> Array:
        if self.num_classes == 1:
            return self.columns.color(working)
        xp = namespace(self, working)
        blocks = working.reshape(*working.shape[:-1], self.num_classes, -1)
        mean = rescale(blocks[..., :1, :], self.prior_scale)
        contrasts = xp.concatenate([0 * mean, self.columns.color(blocks[..., 1:, :])], axis=-2)
        by_class = mean + (contrasts - contrasts.mean(axis=-2, keepdims=True))
        return by_class.swapaxes(-1, -2).reshape(working.shape)

    def _whiten_centred(self, flat: Array) -> Array:
        if self.num_classes == 1:
            return self.columns.whiten(flat)
        by_class = flat.reshape(*flat.shape[:-1], -1, self.num_classes).swapaxes(-1, -2)
        mean = rescale(by_class.mean(axis=-2, keepdims=True), 1 / self.prior_scale)
        contrasts = self.columns.whiten(by_class[..., 1:, :] - by_class[..., :1, :])
        return namespace(self, flat).concatenate([mean, contrasts], axis=-2).reshape(flat.shape)

    def transpose(self) -> Dense:
        return self._dense().transpose()

    def log_determinant(self) -> Array:
        return self._dense().log_determinant()

    def _dense(self) -> Dense:
        return densify(self, len(self.prior_scale) * self.num_classes, self.prior_scale.dtype)

    def coefficients(self, working: Array) -> Array:
        """The part of the working coordinates that multiplies the design."""
        if self.num_classes == 1:
            return working
        return working.reshape(*working.shape[:-1], self.num_classes, -1)[..., 1:, :]


def find_columns(
    table: Table, weights: np.ndarray, gram: np.ndarray, prior_scale: np.ndarray, local: bool
) -> Dense:
    """T for which Tᵀ(XᵀWX/4 + prior precision)T is the identity.

    `gram` is XᵀWX, which squares the condition number. Where that is too much for float64, another
    pass in the coordinates found so far finishes the job.
    """
    matrix = inverse = np.eye(len(prior_scale))
    for index in range(_MAX_PASSES):
        if index:
            blocks = table.weighted_blocks(len(matrix) > table.values.shape[1], weights, matrix)
            gram = np.asarray(sum(block.T @ block for block, _ in blocks))
            gram = hosts.total(gram) if local else gram
        ridge = matrix / prior_scale[:, None]
        gram = _TYPICAL_CURVATURE * gram + ridge.T @ ridge
        scale = np.sqrt(np.diagonal(gram))
        values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
        roots = np.sqrt(np.maximum(values, 1e-13))
        matrix = matrix @ (vectors / scale[:, None] / roots)
        inverse = (vectors * scale[:, None] * roots).T @ inverse
        if values[0] > 1e-10:
            break
    if local:  # hosts whose LAPACK rounds differently must still share one basis
        matrix, inverse = map(np.array, hosts.gather([matrix.tolist(), inverse.tolist()])[0])
    return Dense(matrix, inverse)
