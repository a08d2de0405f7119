"""Watch the chains in warm-up: find the lost and the stuck, and notice a run without end."""

import numpy as np

from ._runner import Block
from ._state import Walk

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


def find_lost(block: Block) -> np.ndarray:
    """Chains whose log density is far below the others'. They take no part in pooled estimates."""
    recent = block.stats["lp"][:, block.stats["lp"].shape[1] // 2 :].astype(np.float64)
    middle = np.median(recent)
    spread = 1.5 * np.median(np.abs(recent - middle))
    return recent.mean(1) < min(middle - 20 - 6 * spread, recent.mean(1).max())


def recover(walk: Walk, block: Block, *, is_last: bool) -> bool:
    """Move hopeless chains onto others. Returns whether any chain still needs time."""
    lp, acceptance = block.stats["lp"], block.stats["acceptance_rate"].mean(1)
    lost = find_lost(block)
    gap, gain = np.median(lp[:, -1]) - lp[:, -1], lp[:, -1] - lp[:, 0]
    is_climbing = gain > gap / 4
    stuck = (acceptance < 0.02) & (np.median(acceptance) > 0.5)
    moving = (lost | stuck) if is_last else lost & ~is_climbing
    donors = np.flatnonzero(~lost & ~stuck)
    if moving.any() and len(donors):
        movers, state = np.flatnonzero(moving), walk.state
        sources = walk.job.rng(4, state.num_transitions).choice(donors, len(movers))
        is_at_home = (acceptance > 0.3) & (gain < 5 + 2 * np.sqrt(state.points.shape[1]))
        is_healthy = (~lost | is_at_home)[movers]
        is_healthy |= _has_valley(walk, state.points[movers], state.points[sources])
        if is_healthy.any():
            offsets = state.vectors(state.points[movers]) - state.vectors(state.points[sources])
            coordinates = walk.job.coordinates
            name = coordinates.name(coordinates.furthest(offsets[is_healthy]))
            state.notes.append(_MOVED.format(chains=movers[is_healthy].tolist(), name=name))
        state.points = state.points.copy()
        state.points[movers] = state.points[sources]
    return bool((lost | stuck).any())


def _has_valley(walk: Walk, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Whether the log density dips on the line from each start to its end."""
    shares = np.r_[0, np.geomspace(0.01, 0.9, 15)][:, None, None]
    line = walk.state.vectors(starts + shares * (ends - starts))
    values, _ = walk.runner.gradients(walk.job.density, line.reshape(-1, line.shape[-1]))
    values = np.nan_to_num(values, nan=-np.inf).reshape(len(shares), -1)
    return (values < np.maximum.accumulate(values) - 2).any(0)


def has_run_off(walk: Walk, block: Block, *, is_last: bool) -> bool:
    """Record this round. Raise if the density grows without bound; note if a direction is flat."""
    state, job, lp = walk.state, walk.job, block.stats["lp"]
    offsets = state.vectors(state.points) - job.start
    distances = np.median(np.abs(offsets), axis=0)
    level, name = (
        float(np.median(lp[:, -1])),
        job.coordinates.name(job.coordinates.furthest(offsets)),
    )
    state.rounds.append([level, float(distances.max()), float(np.ptp(lp))])
    gains, growth, _ = np.diff(state.rounds[-6:], axis=0).T
    keeps_rising = len(gains) == 5 and gains.min() > 20 + len(distances) and growth.min() > 0
    is_far = distances.max() > 1e10 * max(state.rounds[0][1], 1)
    has_risen = level > max(state.rounds[0][0], 0) + 20
    is_level = state.rounds[0][2] == 0
    if (has_risen and (is_far or level > 1e10 or (is_last and keeps_rising))) or (
        is_far and is_level
    ):
        raise ValueError(_IMPROPER.format(name=name))
    if is_far:
        state.notes.append(
            f"The chains ran off without bound along a flat direction, furthest in {name}: it is "
            "unidentified, and the density looks improper. Give it a proper prior."
        )
    return is_far
