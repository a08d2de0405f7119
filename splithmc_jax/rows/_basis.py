"""Coordinates in which a regression is well conditioned, whatever the scale of its columns.

They are found in float64 on the host, before the data are rounded. Everything that touches the
rows then works in them, so float32 copes with timestamps, dollars and collinear columns.
"""

import dataclasses

import numpy as np

from .._support.arrays import STATIC, Array, matmul, namespace, pytree, rescale
from .._support.factors import Dense, Diagonal, densify


@pytree
class Basis:
    """The linear map from working coordinates to a flat position.

    Adding one vector to every class leaves a multinomial likelihood as it was. So there the first
    block of coordinates is the mean over classes, and only the later blocks, each a class's
    difference from the first, reach the rows.
    """

    columns: Dense | Diagonal
    prior_scale: Array  # (columns,)
    means: Array | None = None  # the means of X's columns, if design and prior are centred on them
    num_classes: int = dataclasses.field(default=1, metadata=STATIC)

    def color(self, working: Array) -> Array:
        return self._move_intercept(self._color_centred(working), -1)

    def whiten(self, flat: Array) -> Array:
        return self._whiten_centred(self.centred(flat))

    def centred(self, flat: Array) -> Array:
        """A flat position as the prior sees it: with the intercept at the centre of the columns."""
        return self._move_intercept(flat, 1)

    def for_prior(self) -> "Basis":
        """This basis without the intercept's shift, so `color` gives what the prior sees.

        Going there directly avoids the cancellation of large terms.
        """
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

    @property
    def lengths(self) -> Array | float:
        """How far a unit change of each parameter alone moves the working coordinates.

        A diagonal basis gives 1.
        """
        if isinstance(self.columns, Diagonal):
            return 1.0
        return np.linalg.norm(self.columns.inverse, axis=0).repeat(self.num_classes)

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
