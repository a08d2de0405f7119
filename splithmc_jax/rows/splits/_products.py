"""A quicker pass of values for a plain logistic model: one logarithm for every sixteen rows.

A row's log likelihood is −max(x, 0) − log(1 + e^−|x|), where x is the log odds against its label.
The terms in brackets lie between 1 and 2, so a few of them can be multiplied first.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._support.arrays import Array, matmul, pytree
from .._families import Bernoulli
from .._posterior import Posterior
from .._rows import Rows

_GROUP = 16
_MOST_ROWS = 2**15  # the pass holds them all at once, for each chain
_CERTAIN = -1e4  # log odds at which a row adds exactly nothing


@pytree
class GroupedRows:
    """The log likelihood at a whitened point, less its value at the centre."""

    loadings: Array  # (d, rows): rows last, so that each chain's values are contiguous in memory
    log_odds: Array  # at the centre
    at_centre: Array  # minus each group's log likelihood at the centre

    @staticmethod
    def suit(model: Posterior) -> bool:
        if type(model.family) is not Bernoulli or model.rows.length > _MOST_ROWS:
            return False
        return bool(np.isin(model.rows.weights, (0, 1)).all())

    @classmethod
    def of(cls, rows: Rows, root: Array) -> "GroupedRows":
        """Group `rows`, which are on the host and have the predictor at the centre as offset."""
        sign, padding = (1 - 2 * rows.y) * rows.weights, (0, -rows.length % _GROUP)
        loadings = np.pad((rows.design @ root).T * sign, ((0, 0), padding))
        log_odds = np.where(sign == 0, _CERTAIN, sign * rows.offset)
        log_odds = np.pad(log_odds, padding, constant_values=_CERTAIN)
        at_centre = np.logaddexp(0, log_odds.astype(np.float64)).reshape(_GROUP, -1).sum(0)
        return cls(np.ascontiguousarray(loadings), log_odds, at_centre.astype(log_odds.dtype))

    def __call__(self, point: Array) -> Array:
        members = (self.log_odds + matmul(point, self.loadings)).reshape(_GROUP, -1)
        product: Any = 1
        total = self.at_centre
        for log_odds in members:  # unrolled, so that it all fuses into one loop
            product, total = product * (1 + jnp.exp(-jnp.abs(log_odds))), total - log_odds.clip(0)
        return matmul(total - jnp.log(product), jnp.ones_like(total))
