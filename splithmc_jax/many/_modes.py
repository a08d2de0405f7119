"""Look for other modes of each set, and put a chain in each, so that R-hat can see them."""

import functools
from collections.abc import Iterator

import numpy as np

from ..adaptation._modes import real_peaks
from ..adaptation.pure._stages import Standing
from ..approximate._ascent import Peak
from ..gaussian import factor_of
from ._batch import Batch

_RADII = np.geomspace(0.5, 3, 4).repeat(2)  # of the other starts, which come in opposite pairs


def _peak(standing: Standing) -> Peak:
    converged, gaussian = not np.isnan(standing.peak), standing.gaussian
    return Peak(
        gaussian.mean, standing.peak if converged else np.inf, factor_of(gaussian), converged
    )


def search(batch: Batch, size: int) -> Iterator[tuple[Standing, list[np.ndarray]]]:
    """For each set: the best beginning, and the modes with real mass."""
    directions = np.random.default_rng(0).normal(size=(len(_RADII) // 2, size))
    offsets = _RADII[:, None] * np.stack([directions, -directions], 1).reshape(-1, size)
    for row, standings in enumerate(batch.beginnings(offsets)):
        first, *others = peaks = [*map(_peak, standings)]
        real = real_peaks(first, others, functools.partial(batch.values, row))
        place = [peak is real[0] for peak in peaks].index(True)
        yield standings[place], [peak.position for peak in real]


def spread_over(standing: Standing, modes: list[np.ndarray]) -> Standing:
    if len(modes) < 2:
        return standing
    points = standing.points.copy()
    points[: len(modes)] = standing.gaussian.whiten(np.array(modes))[: len(points)]
    return standing._replace(points=points)
