"""Find the basis in which a regression is well conditioned, in float64 on the host."""

import numpy as np

from ..._support import hosts
from ..._support.arrays import Array
from ..._support.factors import Dense
from ..inputs._tables import Table

_TYPICAL_CURVATURE = 0.25
_MAX_PASSES = 3


def find_columns(
    table: Table, weights: Array, gram: Array, prior_scale: Array, local: bool
) -> Dense:
    """The change of basis T for which Tᵀ(XᵀWX/4 + prior precision)T is the identity.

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
