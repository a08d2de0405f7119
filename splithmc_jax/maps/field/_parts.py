"""Make the layer's parts from the modes at some values of the scales.

Links that hardly move a whitened draw are left out, since the map pays for each at every step.
"""

import math

import numpy as np
from scipy.linalg import solve_triangular

from .._rules import FIELD
from ._graph import Elimination
from ._layer import DenseLinks, Links, Lookup, Narrowing, Part, Shift, Widths
from ._marginal import Marginal
from ._modes import FieldMode, log_widths

_CHUNKS_A_LEVEL = 3  # on average, so that about a seventh of the links are padding
_NUM_JUDGES = 8  # modes at which the weights that are dropped must not matter
# Thresholds on a link's weight, times its column's sd, over its row's width.
_CUTS = np.geomspace(0.1, 1e-4, 13)


def _table(rows: list[np.ndarray]) -> Lookup:
    """A lookup with one feature for each mode, which selects that mode's values."""
    return Lookup(np.eye(len(rows)), np.stack(rows, axis=-2))


def _significant(
    plan: Elimination, modes: list[FieldMode], rng: np.random.Generator
) -> tuple[np.ndarray, ...]:
    """The rows and columns of the links that matter at some mode, as places in the order."""
    num_sparse, kept = len(plan.order) - plan.core_size, []
    for mode in modes[:: math.ceil(len(modes) / _NUM_JUDGES)]:
        precision, lower = mode.precision, mode.precision.factor.L[:, :num_sparse].tocoo()
        draws = precision._replace(sums=()).color(rng.normal(size=(4, len(mode.vector))))
        columns, rows, weights = (x[lower.row > lower.col] for x in (*lower.coords, lower.data))
        pulls = weights * np.sqrt(precision.pivots[rows]) * draws[:, plan.order[columns]]
        sizes = np.sqrt((pulls**2).mean(0))
        for cut in (*_CUTS, 0):
            errors = [np.bincount(rows, pull * (sizes < cut)) ** 2 for pull in pulls]
            if np.sum(errors) / len(pulls) < 4 * FIELD.table_error:
                break
        kept.append(rows[sizes >= cut].astype(np.int64) * len(plan.order) + columns[sizes >= cut])
    return np.divmod(np.unique(np.concatenate(kept)), len(plan.order))


def _chunks(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Group the links' indices into equal chunks, padded with -1, that can be solved in turn."""
    depths, last = np.zeros(columns.max() + 1, int), -1
    while last < (last := depths.sum()):
        np.maximum.at(depths, rows, depths[columns] + 1)
    levels = [np.flatnonzero(depths[rows] == depth) for depth in range(1, depths.max() + 1)]
    size = math.ceil(len(rows) / len(levels) / _CHUNKS_A_LEVEL)
    padded = [np.pad(x, (0, -len(x) % size), constant_values=-1) for x in levels]
    return np.concatenate(padded).reshape(-1, size)


def _triangular(lower: np.ndarray) -> np.ndarray:
    """How each coordinate moves those eliminated before it, from a precision's unit factor."""
    unit = np.eye(len(lower))
    return solve_triangular(lower, unit, lower=True, unit_diagonal=True, check_finite=False) - unit


def exact_parts(marginal: Marginal, rng: np.random.Generator) -> tuple[Part, ...]:
    """The layer's parts, exact at each of the marginal's modes but for the links left out.

    Their tables have a feature for each mode, which is 1 there and 0 at the others.
    """
    plan = marginal.curvature.plan
    hubs = marginal.curvature.hubs
    free = marginal.free
    modes = marginal.modes
    size, num_sparse = len(modes[0].vector), len(plan.order) - plan.core_size
    order, precisions = plan.order, [mode.precision for mode in modes]
    ridges = []
    for precision in precisions:
        root = np.linalg.cholesky(precision.curvature[np.ix_(free, free)])
        moves = _triangular(root / np.diagonal(root)) + np.eye(len(free))
        ridges.append(
            (moves @ precision.ridges[free] - (hubs[free, None] == np.arange(size)))[::-1]
        )
    parts: list[Part] = [Widths(_table([log_widths(mode, hubs, free) for mode in modes]))]

    cores = [x.factor.L[num_sparse:, num_sparse:].toarray() for x in precisions]
    if any(np.tril(core, -1).any() for core in cores):
        core = order[num_sparse:]
        parts.append(DenseLinks(core[::-1], core, _table([_triangular(x)[::-1] for x in cores])))
    rows, columns = _significant(plan, modes, rng)
    if len(rows):
        chunks = _chunks(rows, columns)
        weights = [np.r_[-np.ravel(x.factor.L[columns, rows]), 0][chunks] for x in precisions]
        parts.append(Links(order[rows][chunks], order[columns][chunks], _table(weights)))
    for sums in zip(*(x.sums for x in precisions), strict=True):
        directions = _table([x.direction / (x.weights @ x.direction) for x in sums])
        parts.append(
            Narrowing(sums[0].weights, directions, _table([np.log([x.share]) for x in sums]))
        )
    if len(free):
        parts.append(DenseLinks(hubs[free][::-1], np.arange(size), _table(ridges)))
    is_scale = np.isin(np.arange(size), np.delete(hubs, free))
    return (*parts, Shift(_table([mode.vector * ~is_scale for mode in modes])))
