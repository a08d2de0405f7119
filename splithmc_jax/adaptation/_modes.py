"""Look for other modes than the first, and warn of any with real mass that the chains miss."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from .._support.arrays import namespace
from ..approximate._ascent import Peak, ascend, together
from ..execution._job import Job, Stream
from ..execution._runner import Runner
from ..kernels._metropolis import Chain
from ._method import Method
from ._state import WarmupState

_NUM_PROBES, _MOST_STARTS, _MOST_STEPS = 64, 12, 40
_COORDINATES = 256  # over all starts: each costs a gradient in every step
MOST_PARAMETERS = _COORDINATES // 4
_RADII, _SDS = (0.3, 3), 5  # of the probes, in units that are at least this many sds
_SAME = 1  # squared sds between two ascents' ends
_REPEATS, _LEVEL = (0, 1, 2, -1), 0.01  # at so many turns, the log density must be this level
_NUM_NEAR, _NEAR, _SPIKE = 16, 0.3, 2.0  # points, their distance in sds, and a change too large
_REAL, _BETTER = math.log(0.01), math.log(10)  # a mode's mass against another's
_MOST_MODES, _TRIAL = 4, 30  # transitions
_APART = 0.8  # the share of their time by which chains from a mode must favour it

_UNSEEN = (
    "The density has another mode, furthest away in {name}, which holds real mass and which the "
    "chains do not reach. The draws and R-hat miss it. Sample from other starts, and compare. If "
    "it only swaps labels or signs, add a constraint that fixes them."
)


def climb_from(job: Job, runner: Runner, starts: Sequence[np.ndarray], steps: int) -> list[Peak]:
    evaluate = functools.partial(runner.gradients, job.density)
    return together(evaluate, [ascend(start, runner.dtype, steps) for start in starts])


def scatter_units(start: Any, mode: Any, sds: Any, converged: Any) -> Any:
    """For each parameter, about how far from the start to look for other modes."""
    xp = namespace(start, mode)
    return xp.maximum(xp.maximum(_SDS * sds * converged, abs(mode - start)), 1)


def _is_same(old: Peak, new: Peak, evaluate: Callable[[np.ndarray], np.ndarray]) -> bool:
    """Or a copy, where angles are whole turns away and the density repeats itself."""
    offset = new.position - old.position
    if np.sum(old.root.whiten(offset) ** 2) <= _SAME:
        return True
    turns = math.tau * np.round(offset / math.tau)
    if not turns.any() or np.sum(old.root.whiten(offset - turns) ** 2) > _SAME:
        return False
    values = evaluate(old.position + np.outer(_REPEATS, turns))
    return bool(np.ptp(values) < _LEVEL + 32 * np.finfo(values.dtype).eps * abs(values[0]))


def _is_smooth(peak: Peak, evaluate: Callable[[np.ndarray], np.ndarray]) -> bool:
    """Far out, rounding makes spikes that are no modes."""
    steps = np.random.default_rng(0).normal(size=(_NUM_NEAR, len(peak.position)))
    steps *= _NEAR / np.linalg.norm(steps, axis=1, keepdims=True)
    changes = evaluate(peak.position + peak.root.color(steps)) - peak.logdensity
    return not (np.abs(changes[np.isfinite(changes)]) > _SPIKE).any()


def real_peaks(
    first: Peak, others: Iterable[Peak], evaluate: Callable[[np.ndarray], np.ndarray]
) -> list[Peak]:
    """The one to begin at, and then any others with real mass. It is `first`, if that will do."""
    peaks = [first] * first.converged
    for peak in others:
        is_new = peak.converged and not any(_is_same(old, peak, evaluate) for old in peaks)
        if is_new and _is_smooth(peak, evaluate):
            peaks.append(peak)
    peaks.sort(key=lambda peak: -peak.log_mass - _BETTER * (peak is first))
    if not peaks or not (first.converged or peaks[0].logdensity > first.logdensity + _BETTER):
        return [first]
    best, *rest = peaks
    return [best, *(peak for peak in rest if peak.log_mass - best.log_mass > _REAL)][:_MOST_MODES]


def _other_starts(job: Job, runner: Runner, first: Peak) -> list[np.ndarray]:
    """The highest of some scattered points. None if the log density looks concave among them."""
    sds, rng = np.linalg.norm(first.root.matrix, axis=1), job.rng(Stream.MODES)
    units = scatter_units(job.start, first.position, sds, first.converged)
    offsets = np.geomspace(*_RADII, _NUM_PROBES)[:, None] * rng.normal(size=(_NUM_PROBES, len(sds)))
    values, gradients = runner.gradients(job.density, points := job.start + units * offsets)
    is_valid = np.isfinite(np.c_[values, gradients]).all(1)
    values, gradients, points = values[is_valid], gradients[is_valid], points[is_valid]
    # A concave function lies below each of its tangents.
    rises = ((points - points[:, None]) * gradients[:, None]).sum(-1)
    rounding = 1e3 * np.finfo(runner.dtype).eps * (abs(values) + abs(values[:, None]) + abs(rises))
    if not (values - values[:, None] - rises > _SAME + rounding).any():
        return []
    count = min(_COORDINATES // len(sds), _MOST_STARTS, len(points))
    # One from each range of distances, or else the nearest would always be the highest.
    ranges = np.array_split(np.arange(len(points)), count)
    return [points[rows[values[rows].argmax()]] for rows in ranges]


def find_modes(job: Job, runner: Runner, first: Peak) -> list[Peak]:
    if job.problem.num_rows or len(job.start) > MOST_PARAMETERS:
        return [first]
    others = climb_from(job, runner, _other_starts(job, runner, first), _MOST_STEPS)
    return real_peaks(
        first, others, lambda x: runner.gradients(job.density, x)[0].astype(runner.dtype)
    )


def check_modes(method: Method, state: WarmupState) -> list[str]:
    """Start chains at each mode. If they stay there, then chains from elsewhere cannot come in."""
    if not state.modes:
        return []
    runner, metropolis, approximation = method.runner, method.tuned(state), method.approximation

    def later_draws(chains: Chain) -> np.ndarray:
        return runner.run(metropolis, chains, state.num_transitions, _TRIAL).draws[:, _TRIAL // 2 :]

    usual = later_draws(Chain(state.points, state.logdensity, metropolis.flow.forces(None)))
    for mode in map(np.array, state.modes):
        point = approximation.points(state, mode)
        halfway = point @ point / 2
        if (usual @ point > halfway).any():
            continue
        there = runner.chains_at(metropolis, np.tile(point, (runner.num_chains, 1)))
        if np.mean(later_draws(there) @ point > halfway) > _APART:
            offsets = approximation.vectors(state, state.points) - mode
            coordinates = method.job.coordinates
            return [_UNSEEN.format(name=coordinates.name(coordinates.furthest(offsets)))]
    return []
