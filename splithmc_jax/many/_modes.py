"""Look for other modes of each set, and put a chain in each, so that R-hat can see them."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import _rules as rules
from ..adaptation.stages._rounds import Standing
from ..adaptation.stages._scouts import Home, real_homes, sightings
from ..maps._bijections import Affine
from ..maps._map import Map
from ._batch import Batch


def _home(standing: Standing) -> Home:
    return Home(standing.map.gaussian, standing.level)


def _moved(standing: Standing, vector: Any) -> Standing:
    map, points = Map(Affine(vector, standing.map.gaussian.factor)), 0 * standing.points
    return standing._replace(map=map, points=points, trust=0 * standing.trust)


def search(batch: Batch, standings: list[Standing]) -> Iterator[tuple[Standing, list[Any]]]:
    """Search for other modes, and yield each set's best standing and its modes with real mass."""
    seen = map(sightings, map(_home, standings), batch.scout(standings))
    visits: list[list[Standing]] = [[standing] for standing in standings]
    for vectors in itertools.zip_longest(*seen):
        pairs = zip(standings, vectors, strict=True)
        starts = [x if vector is None else _moved(x, vector) for x, vector in pairs]
        wanted = [0 if vector is None else 2 * rules.CALM_ROUNDS for vector in vectors]
        for own, standing, count in zip(visits, batch.fit(starts, wanted), wanted, strict=True):
            own += [standing] * bool(count)
    for row, own in enumerate(visits):
        first, *others = map(_home, own)
        best, *_ = real = real_homes(first, others, functools.partial(batch.values, row))
        chosen = next(x for x in own if x.map.gaussian is best.gaussian)
        yield chosen, [home.gaussian.shift for home in real]


def spread_over(standing: Standing, modes: list[np.ndarray]) -> Standing:
    if len(modes) < 2:
        return standing
    points = standing.points.copy()
    points[: len(modes)] = standing.map.points(np.array(modes))[: len(points)]
    return standing._replace(points=points)
