"""Look for other modes of each set, and put a chain in each, so that R-hat can see them."""

import functools

import jax
import numpy as np

from .._support.arrays import with_entry
from ..adaptation._rules import WALK
from ..adaptation.stages._scouts import Home, is_close, real_homes, sightings
from ..adaptation.stages._traced import Tuned
from ._batch import Batch, taken


def search(batch: Batch, tuned: Tuned) -> tuple[Tuned, dict[int, np.ndarray]]:
    """Move each set to its best mode. For each row that has several with real mass, return them."""
    scouts = batch.fetched(batch.scout(tuned))
    if not (rows := np.flatnonzero(~is_close(scouts.points).all(1)).tolist()):
        return tuned, {}
    first = jax.tree.map(np.array, batch.fetched(tuned))

    def home(sets: Tuned, row: int) -> Home:
        return taken(Home(sets.map.gaussian, sets.level), row)

    seen = {row: sightings(home(first, row), taken(scouts, row)) for row in rows}
    visits: dict[int, list[Tuned]] = {row: [first] for row in rows if seen[row]}
    for number in range(max(map(len, seen.values()))):
        starts, num_calm = jax.tree.map(np.array, first), np.zeros(len(first.level), int)
        for row in (row for row in visits if len(seen[row]) > number):
            starts.map.gaussian.shift[row], starts.points[row] = seen[row][number], 0
            num_calm[row] = WALK.calm_rounds
        there = batch.fetched(batch.fit(batch.filled(starts), num_calm))
        for row in np.flatnonzero(num_calm).tolist():
            visits[row].append(there)

    modes = {}
    for row, own in visits.items():
        homes = [home(sets, row) for sets in own]
        best, *_ = real = real_homes(homes[0], homes[1:], functools.partial(batch.values, row))
        modes[row] = np.array([x.gaussian.shift for x in real])
        chosen = next(sets for sets, x in zip(own, homes, strict=True) if x is best)
        with_entry(first, taken(chosen, row), row)
    return batch.filled(first), {row: x for row, x in modes.items() if len(x) > 1}
