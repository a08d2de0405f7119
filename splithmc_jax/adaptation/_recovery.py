"""Watch the chains in warm-up: find the lost and the stuck, and notice a run without end."""

import numpy as np

from .._support.arrays import Array
from ..execution._job import Stream
from ..execution._runner import Block
from ._method import Method
from ._state import WarmupState

_LARGE_GAP = 20  # in the log density: a factor that no posterior's draws span by chance
_LOST_SDS = 6  # and this many of the log density's own standard deviations on top
_MAD_TO_SD = 1.5
_PATIENCE = 4  # rounds that a chain may need, at its present rate, to join the others
_STUCK, _MOVING, _MIXING = 0.02, 0.3, 0.5  # acceptance rates
_VALLEY = 2  # a dip in the log density that rounding and curvature would not explain
_RISING_ROUNDS, _RECENT = 5, 16  # rounds, and draws
_UNBOUNDED = 1e10  # a growth in distance, or a log density, that no proper posterior gives

_IMPROPER = (
    "The chains ran off without bound in warm-up, furthest in {name}: the density looks improper. "
    "Check the sign: the target must return a log density, not an energy or a loss. "
    "If the sign is right, give every parameter a proper prior."
)
_MOVED = (
    "Warm-up moved chains {chains}, which sat apart from the rest, furthest in {name}. They may "
    "have been in another mode, which the draws and R-hat now miss. Sample from those starts "
    "separately, and compare."
)
FLAT = (
    "The chains ran off without bound along a flat direction, furthest in {name}: it is "
    "unidentified, and the density looks improper. Give it a proper prior."
)


def find_lost(block: Block) -> np.ndarray:
    """Chains whose log density is far below the others'. They take no part in pooled estimates."""
    recent = block.stats["lp"][:, block.stats["lp"].shape[1] // 2 :].astype(np.float64)
    middle = np.median(recent)
    spread = _MAD_TO_SD * np.median(np.abs(recent - middle))
    return recent.mean(1) < min(middle - _LARGE_GAP - _LOST_SDS * spread, recent.mean(1).max())


def recover(
    method: Method, state: WarmupState, block: Block, *, is_last: bool
) -> tuple[WarmupState, bool]:
    """Move hopeless chains onto others. Also returns whether any chain still needs time."""
    lp, acceptance = block.stats["lp"], block.stats["acceptance_rate"].mean(1)
    lost = find_lost(block)
    gap, gain = np.median(lp[:, -1]) - lp[:, -1], lp[:, -1] - lp[:, 0]
    is_climbing = gain > gap / _PATIENCE
    stuck = (acceptance < _STUCK) & (np.median(acceptance) > _MIXING)
    movers = np.flatnonzero((lost | stuck) if is_last else lost & ~is_climbing)
    donors = np.flatnonzero(~lost & ~stuck)
    if len(movers) and len(donors):
        sources = method.job.rng(Stream.RECOVERY, state.num_transitions).choice(donors, len(movers))
        starts, ends = state.points[movers], state.points[sources]
        # A chain that mixes where it is, with a gain within the scatter of √d, may have a mode.
        is_mixing = (acceptance > _MOVING) & (gain < 5 + 2 * np.sqrt(state.points.shape[1]))
        is_healthy = (~lost | is_mixing)[movers] | _has_valley(method, state, starts, ends)
        if method.job.starts is None:  # else the user chose that place, and should hear of it
            is_healthy &= _may_hold_mass(method, state, block, movers, sources)
        if is_healthy.any():
            offsets = np.subtract(*(method.approximation.vectors(state, x) for x in (starts, ends)))
            name = _furthest(method, offsets[is_healthy])
            state = state.with_notes(_MOVED.format(chains=movers[is_healthy].tolist(), name=name))
        order = np.arange(len(lp))
        order[movers] = sources
        state = state._replace(points=state.points[order], logdensity=state.logdensity[order])
    return state, bool((lost | stuck).any())


def _may_hold_mass(
    method: Method, state: WarmupState, block: Block, movers: np.ndarray, sources: np.ndarray
) -> np.ndarray:
    """A place's mass is about its density times its widths, which its gradients show."""
    points = block.draws[np.r_[movers, sources], -_RECENT:]
    vectors = method.approximation.vectors(state, points.reshape(-1, points.shape[-1]))
    values, gradients = method.runner.gradients(method.job.density, vectors)
    slopes = state.factor.transpose().color(gradients).reshape(points.shape)
    masses = values.reshape(points.shape[:2]).mean(1) - np.log((slopes**2).mean(1)).sum(1) / 2
    return ~(np.subtract(*np.split(masses, 2)) < -_LARGE_GAP)


def _furthest(method: Method, offsets: Array) -> str:
    coordinates = method.job.coordinates
    return coordinates.name(coordinates.furthest(offsets))


def _has_valley(
    method: Method, state: WarmupState, starts: np.ndarray, ends: np.ndarray
) -> np.ndarray:
    """Whether the log density dips on the line from each start to its end."""
    shares = np.r_[0, np.geomspace(0.01, 0.9, 14), 1][:, None, None]
    line = method.approximation.vectors(state, starts + shares * (ends - starts))
    values, _ = method.runner.gradients(method.job.density, line.reshape(-1, line.shape[-1]))
    values = np.nan_to_num(values, nan=-np.inf).reshape(len(shares), -1)
    rims = np.minimum(np.maximum.accumulate(values), np.maximum.accumulate(values[::-1])[::-1])
    return (values < rims - _VALLEY).any(0)


def record_round(
    method: Method, state: WarmupState, block: Block, *, is_last: bool
) -> tuple[WarmupState, bool]:
    """Note the round's log density, its distance from the start, and the density's range.

    Raises if the density grows without bound, and returns whether the chains left along a flat
    direction.
    """
    lp = block.stats["lp"]
    offsets = method.approximation.vectors(state, state.points) - method.job.start
    level, distance = float(np.median(lp[:, -1])), float(np.median(np.abs(offsets), axis=0).max())
    state = state._replace(rounds=(*state.rounds, [level, distance, float(np.ptp(lp))]))
    first_level, first_distance, first_range = state.rounds[0]
    gains, growth, _ = np.diff(state.rounds[-_RISING_ROUNDS - 1 :], axis=0).T
    keeps_rising = len(gains) == _RISING_ROUNDS and growth.min() > 0
    keeps_rising = keeps_rising and gains.min() > _LARGE_GAP + offsets.shape[1]
    is_far = distance > _UNBOUNDED * max(first_distance, 1)
    has_risen = level > max(first_level, 0) + _LARGE_GAP
    is_rising = has_risen and (is_far or level > _UNBOUNDED or (is_last and keeps_rising))
    if is_rising or (is_far and first_range == 0):
        raise ValueError(_IMPROPER.format(name=_furthest(method, offsets)))
    if is_far:
        state = state.with_notes(FLAT.format(name=_furthest(method, offsets)))
    return state, is_far
