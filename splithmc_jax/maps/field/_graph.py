"""Plan, from the pattern alone, an order of elimination and probes that give a whole Hessian."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._rules import FIELD
from ._pattern import Pattern

# What is left becomes a dense core once it has over this many coordinates, and this share of all
# possible links.
_SMALL_CORE, _FULL = 32, 0.3
_SHADES = 4  # parts into which each colour is split if the pattern is blurred


class Elimination(NamedTuple):
    """How to probe and factorise the field, which is every coordinate but the hubs.

    Rows and columns are places in `order`.
    """

    order: np.ndarray  # of elimination
    core_size: int  # this many coordinates at the end of the order are treated as dense
    colours: np.ndarray  # for each place. Those of one colour are moved together.
    rows: np.ndarray  # an entry is read in its row, from the probe of its column's colour
    columns: np.ndarray


def _neighbours(links: Any, node: int) -> np.ndarray:
    return links.indices[links.indptr[node] : links.indptr[node + 1]]


def _level(links: Any) -> np.ndarray:
    """A mask of coordinates to eliminate together: each has few links, and no two are linked."""
    degrees = np.diff(links.indptr)
    is_open, is_chosen = degrees <= np.median(degrees), np.zeros(len(degrees), bool)
    for node in np.argsort(degrees, stable=True):
        if is_open[node]:
            is_chosen[node], is_open[_neighbours(links, node)] = True, False
    return is_chosen


def _eliminate(links: Any) -> tuple[np.ndarray, int] | None:
    """An order of elimination and the dense core's size, or None if the factor would be too large.

    Eliminating a coordinate links all of its neighbours.
    """
    left, levels, count = np.arange(links.shape[0]), list[np.ndarray](), 0
    while 1 < len(left) <= _SMALL_CORE or links.nnz < _FULL * len(left) ** 2:
        is_gone = _level(links)
        between = links[is_gone][:, ~is_gone]
        count += between.nnz
        if count + (np.diff(between.indptr).astype(float) ** 2).max() / 2 > FIELD.most_weights:
            return None
        links = (links[~is_gone][:, ~is_gone] + between.T @ between).tocsr()
        levels, left = [*levels, left[is_gone]], left[~is_gone]
        if count + links.nnz / 2 > FIELD.most_weights:
            return None
    fits = count + len(left) ** 2 / 2 <= FIELD.most_weights
    return (np.concatenate([*levels, left]), len(left)) if fits else None


def _colours(conflicts: Any) -> np.ndarray:
    colours = np.full(conflicts.shape[0], -1)
    for node in np.argsort(-np.diff(conflicts.indptr), stable=True):
        taken = set(colours[_neighbours(conflicts, node)].tolist())
        colours[node] = next(x for x in range(len(taken) + 1) if x not in taken)
    return colours


def plan_for(pattern: Pattern) -> Elimination | None:
    """Plan the elimination and probes for a pattern. None if the factor would be too large."""
    field = np.delete(np.arange(len(pattern.widths)), pattern.hubs)
    if (found := _eliminate(pattern.links[field][:, field])) is None:
        return None
    order = field[found[0]]
    links = pattern.links[order][:, order]
    # By symmetry one of a link's two entries will do, and the row with fewer links is easier.
    ranks = np.argsort(np.argsort(np.diff(links.indptr), stable=True))
    rows, columns = links.nonzero()
    rows, columns = (x[ranks[rows] <= ranks[columns]] for x in (rows, columns))
    reads = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), links.shape)
    conflicts = reads.T @ links
    colours = _colours((conflicts + conflicts.T).tocsr())
    if pattern.is_blurred:  # the fewer move together, the less a dense part adds to each entry
        colours = np.unique(
            colours * _SHADES + np.arange(len(order)) % _SHADES, return_inverse=True
        )[1]
    return Elimination(order, found[1], colours, rows, columns)
