"""From the pattern alone: an order of elimination, and the probes that give a whole Hessian."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ... import _rules as rules
from ._pattern import Pattern

_SMALL_CORE, _FULL = 32, 0.3  # what is left is a dense core if it is larger, and has so many links
_SHADES = 4  # into which a colour may be split


class Elimination(NamedTuple):
    """The field is all but the hubs. Rows and columns are places in its `order`."""

    order: np.ndarray  # of elimination
    core_size: int  # the last so many are treated as dense
    colours: np.ndarray  # for each place. Those of one colour are moved together.
    rows: np.ndarray  # an entry is read in its row, from the probe of its column's colour
    columns: np.ndarray


def _neighbours(links: Any, node: int) -> np.ndarray:
    return links.indices[links.indptr[node] : links.indptr[node + 1]]


def _level(links: Any) -> np.ndarray:
    """A mask of coordinates with few links, and none among them."""
    degrees = np.diff(links.indptr)
    is_open, is_chosen = degrees <= np.median(degrees), np.zeros(len(degrees), bool)
    for node in np.argsort(degrees, stable=True):
        if is_open[node]:
            is_chosen[node], is_open[_neighbours(links, node)] = True, False
    return is_chosen


def _eliminate(links: Any) -> tuple[np.ndarray, int] | None:
    """The order and the core's size. Eliminating a coordinate links all of its neighbours."""
    left, levels, count = np.arange(links.shape[0]), list[np.ndarray](), 0
    while 1 < len(left) <= _SMALL_CORE or links.nnz < _FULL * len(left) ** 2:
        is_gone = _level(links)
        between = links[is_gone][:, ~is_gone]
        count += between.nnz
        if count + (np.diff(between.indptr).astype(float) ** 2).max() / 2 > rules.MOST_WEIGHTS:
            return None
        links = (links[~is_gone][:, ~is_gone] + between.T @ between).tocsr()
        levels, left = [*levels, left[is_gone]], left[~is_gone]
        if count + links.nnz / 2 > rules.MOST_WEIGHTS:
            return None
    fits = count + len(left) ** 2 / 2 <= rules.MOST_WEIGHTS
    return (np.concatenate([*levels, left]), len(left)) if fits else None


def _colours(conflicts: Any) -> np.ndarray:
    colours = np.full(conflicts.shape[0], -1)
    for node in np.argsort(-np.diff(conflicts.indptr), stable=True):
        taken = set(colours[_neighbours(conflicts, node)].tolist())
        colours[node] = next(x for x in range(len(taken) + 1) if x not in taken)
    return colours


def plan_for(pattern: Pattern) -> Elimination | None:
    """None if the factor would have too many entries."""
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
