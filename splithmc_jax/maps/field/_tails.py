"""Follow each skewed scale out into both its tails, with the later scales at their best.

A station is a point on the way, at which the marginal density and the field's widths are found.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtr

from .._rules import FIELD
from ._marginal import Marginal
from ._modes import FieldMode, log_widths
from ._paths import KNOTS, Paths

# The distance of a test in sds, and the share by which the drop there may differ from a normal's.
_FAR, _AS_GAUSSIAN = 4.0, 0.3
# A tail is followed this far from the top, in the log density or in the scale.
_DROP, _DEPTH = 10.0, 5.0
_STRIDE, _LONGEST = 0.8, 1.0  # the gap between stations, in √(2·drop), and its limit in the scale
_STRAIGHT = 0.05  # the change in slope at which a tail is exponential, and needs no more depth
_MOST_STATIONS, _MOST_STEPS = 16, 3
_NEAR = 0.3  # a smaller predicted gain in the log density is taken without a check
_LEAST_SLOPE = 0.3  # of the log density, beyond the last station
# A neck's least rate of fall in a log variance, and the least factor by which a width shrinks along
# it.
_NECK_RATE, _NECK_FACTOR = 0.5, 8.0


class Neck(NamedTuple):
    """A tail in which some widths go to zero."""

    place: int  # of the neck's scale, among the scales
    rate: float  # of the narrowest log variance in that scale
    mouth: float  # the scale beyond which every width keeps to its own rate
    end: float  # the scale at its last station
    shares: np.ndarray  # (2, d): each log width's slope over `rate`, in this tail and in the other


class _Station(NamedTuple):
    scales: np.ndarray
    log_density: float  # with the later scales integrated out
    log_sizes: np.ndarray  # the logs of the later scales' sds, relative to those at the top
    mode: FieldMode
    log_widths: np.ndarray


def _station(marginal: Marginal, g: np.ndarray, root: np.ndarray, place: int) -> _Station | None:
    """The station at g, with the scales after `place` moved to their best. None if that fails.

    They move by a few steps of Newton's method, along the later rows of the triangular `root`.
    """
    if (middle := marginal(g)) == -np.inf:
        return None
    mode, later = marginal.modes[-1], root[place + 1 :] / 2
    for _ in range(_MOST_STEPS):
        above, below = marginal(g + np.stack([later, -later])) - middle
        if not np.isfinite(above + below).all():
            return None
        slopes, curvatures = above - below, np.clip(-4 * (above + below), 0.25, 25)
        step = 2 * (steps := np.clip(slopes / curvatures, -1, 1)) @ later
        if (gain := steps @ slopes / 2) < _NEAR:
            g, middle = g + step, middle + gain
            break
        if not (new := marginal(g + step)) > middle:
            break
        g, middle, mode = g + step, new, marginal.modes[-1]
    log_sizes = np.r_[np.zeros(place + 1), -np.log(curvatures) / 2]
    logs = log_widths(mode, marginal.curvature.hubs, marginal.free)
    return _Station(g, middle + log_sizes.sum(), log_sizes, mode, logs)


def _slopes(stations: list[_Station], place: int) -> np.ndarray:
    """The slopes from each station to the next: of the log density, and then of each log width."""
    table = np.array([np.r_[x.scales[place], x.log_density, x.log_widths] for x in stations])
    return np.diff(table[:, 1:], axis=0) / np.diff(table[:, :1], axis=0)


def _tail(
    marginal: Marginal, top: _Station, root: np.ndarray, place: int, sign: int
) -> list[_Station]:
    """The stations along one tail of the scale at `place`, from the top outwards."""
    stations, step, level = [top], sign * _STRIDE * root[place], 0.0
    while len(stations) < _MOST_STATIONS:
        step = step * min(_LONGEST / abs(step[place]), 1)
        if (new := _station(marginal, stations[-1].scales + step, root, place)) is None:
            break
        drop, last = top.log_density - new.log_density, level
        level = np.sqrt(2 * max(drop, 0))
        step = (new.scales - stations[-1].scales) * np.clip(_STRIDE / abs(level - last), 0.3, 2)
        stations.append(new)
        is_straight = np.ptp(_slopes(stations[-3:], place), axis=0).max() < _STRAIGHT
        if drop > _DROP or (is_straight and abs(new.scales[place] - top.scales[place]) > _DEPTH):
            break
    return stations


def _quantiles(values: np.ndarray, log_density: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The quantiles, at the normal scores `levels`, of a density that is known at `values`.

    Beyond those values, the density is given exponential tails.
    """
    ends = np.abs(np.diff(log_density) / np.diff(values))[[0, -1]]
    left, right = 2 * _DROP / np.maximum(ends, _LEAST_SLOPE)
    fine = np.linspace(0, 1, 512)
    inner = values[0] + fine * np.ptp(values)
    grid = np.r_[values[0] - left * fine[:0:-1], inner, values[-1] + right * fine[1:]]
    falls = 2 * _DROP * fine[1:]
    logs = np.r_[
        log_density[0] - falls[::-1],
        CubicSpline(values, log_density)(inner),
        log_density[-1] - falls,
    ]
    density = np.exp(logs - logs.max())
    masses = np.r_[0, np.cumsum(np.diff(grid) * (density[1:] + density[:-1]))]
    return np.interp(ndtr(levels) * masses[-1], masses, grid)


def _path(stations: list[_Station], place: int) -> np.ndarray:
    """The scales and the log sizes, midway between the knots and just beyond them."""
    table = np.array([np.r_[x.scales, x.log_sizes] for x in stations])
    values, spacing = table[:, place], float(KNOTS[1] - KNOTS[0])
    levels = np.r_[KNOTS - spacing / 2, KNOTS[-1] + spacing / 2].astype(float)
    own = _quantiles(values, np.array([x.log_density for x in stations]), levels)
    path = CubicSpline(values, table)(np.clip(own, values[0], values[-1]))
    path[:, place] = own
    return path


def _neck(marginal: Marginal, tails: list[list[_Station]], place: int) -> list[Neck]:
    """The scale's neck, on the side where a width shrinks most, as a list of one or none.

    A short neck needs no gate, and is left out.
    """
    inward, outward = sorted(tails, key=lambda x: (x[-1].log_widths - x[0].log_widths).min())
    narrowing, along = inward[0].log_widths - inward[-1].log_widths, _slopes(inward, place)[:, 1:]
    slopes = np.array([along[-1], _slopes(outward, place)[-1, 1:]])
    rate = 2 * slopes[0, narrowing.argmax()]
    goes_on = inward[0].log_density - inward[-1].log_density < _DROP
    if abs(rate) < _NECK_RATE or narrowing.max() < (np.log(_NECK_FACTOR) if goes_on else _DEPTH):
        return []
    # Down a neck, means come to rest as the variances shrink. Effects that are multiplied by a
    # growing sd narrow too, but their means shrink only as fast as their widths.
    vectors = np.array([x.mode.vector for x in inward[-3:]])
    values, is_narrow = vectors[:, marginal.indices[place]], narrowing > narrowing.max() / 2
    speeds = np.median(np.abs(np.diff(vectors[:, is_narrow], axis=0).T / np.diff(values)), axis=0)
    is_still = speeds[-1] < 0.01 * np.median(inward[-1].mode.widths[is_narrow])
    is_slowing = speeds[0] > speeds[-1] * np.exp(0.75 * abs(rate) * np.ptp(values) / 2)
    bends = np.flatnonzero(np.abs(along - along[-1]).max(1) > abs(rate) / 4)
    mouth, end = (inward[x].scales[place] for x in (bends.max(initial=0), -1))
    return [Neck(place, rate, mouth, end, slopes / rate)] if is_still or is_slowing else []


def _drops(marginal: Marginal, top: FieldMode, row: np.ndarray) -> np.ndarray:
    """The log density's drop at `_FAR` sds each way along `row`, as a multiple of a normal's."""
    values = marginal(marginal.scales(top) + np.outer([-_FAR, _FAR], row))
    return (top.log_marginal - values) / (_FAR**2 / 2)


def _least_drop(marginal: Marginal, top: FieldMode, covariance: np.ndarray, place: int) -> float:
    """The smaller of one scale's two `_drops`, with all the other scales moved to their best."""
    order = np.roll(np.arange(len(covariance)), -place)
    root = np.linalg.cholesky(covariance[np.ix_(order, order)]).T[:, np.argsort(order)]
    if (drops := _drops(marginal, top, root[0])).min() > 1 - _AS_GAUSSIAN / 2 and drops.max() < 2:
        return 1.0
    far = (marginal.scales(top) + sign * _FAR * root[0] for sign in (-1, 1))
    stations = filter(None, (_station(marginal, g, root, 0) for g in far))
    return min((top.log_marginal - x.log_density for x in stations), default=np.inf) / (_FAR**2 / 2)


def follow_tails(marginal: Marginal, root: np.ndarray) -> tuple[Paths, list[Neck]]:
    """Fit the scales' own bijection and find their necks. The rows of `root` span the scales' sds.

    This reorders the marginal's scales to put the one with the longest tail first, since the others
    are more Gaussian given that one.
    """
    best, covariance, count = marginal.best, root.T @ root, len(root)
    drops = np.array([_least_drop(marginal, best, covariance, x) for x in range(count)])
    order = np.argsort(drops / np.sqrt(np.diagonal(covariance)), stable=True)
    marginal.reorder(order)
    root = np.linalg.cholesky(covariance[np.ix_(order, order)]).T
    centre, lines, necks = (top := marginal.scales(best)).copy(), root.copy(), []
    rises = np.zeros((count, len(KNOTS), 2 * count))
    for place, row in enumerate(root):
        if (np.abs(_drops(marginal, best, row) - 1) < _AS_GAUSSIAN).all():
            continue
        if (first := _station(marginal, top, root, place)) is None:
            continue
        left, right = tails = [_tail(marginal, first, root, place, sign) for sign in (-1, 1)]
        if len(left) > 1 and len(right) > 1:
            path = _path([*left[:0:-1], *right], place)
            rises[place], lines[place] = np.diff(path, axis=0), 0
            rises[place, [0, -1], count:] = 0
            rises[place, :, place] -= (least := rises[place, :, place].min())
            lines[place, place] = least / (KNOTS[1] - KNOTS[0])
            centre += path[len(KNOTS) // 2 :][:2, :count].mean(0) - first.scales
            necks += _neck(marginal, tails, place)
    return Paths(centre, lines, *np.split(rises, 2, axis=2)), necks[: FIELD.most_necks]
