"""Short runs that measure a kernel. Every choice comes from them, and never from a clock."""

import math
from typing import NamedTuple

import numpy as np

from ..._support.arrays import Array
from ...execution._runner import Block
from .._state import WarmupState
from ._split import Split

MAX_CORRELATION = 0.6  # at lag one: a draw is then worth a quarter of an independent one

_MAX_ENTRIES = 2**23  # numbers in the draws that a pilot's statistics read
_EXTREME_SHARE = 0.1
_QUANTILES = (0.05, 0.5, 0.95)


class Pilot(NamedTuple):
    acceptance: float
    extreme_acceptance: float  # from the tenth of states with the lowest, or highest, density
    divergence: float
    correlation: float  # at lag one, of the slowest parameter
    density_correlation: float  # of the log density
    jump: float  # the slowest parameter's mean square move, over its variance across all chains
    overlap: float  # the least share of a parameter's variance that lies within the chains
    time: float  # the longest autocorrelation time, of a parameter or its distance from the mean


def extremes(lp: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the states of lowest density, and of those of highest."""
    low, high = np.quantile(lp, [share, 1 - share], method="nearest")
    return lp <= low, lp >= high


def extreme_acceptance(stats: dict[str, np.ndarray], share: float) -> list[float]:
    """The acceptance rate from each of the `extremes`."""
    acceptance = stats["acceptance_rate"][:, 1:]
    return [float(acceptance[mask].mean()) for mask in extremes(stats["lp"][:, :-1], share)]


def run_pilot(split: Split, state: WarmupState, length: int) -> tuple[WarmupState, Pilot]:
    """Run a pilot and measure it. `length` is for 16 chains, and is scaled to the actual number.

    The scaling is bounded: each of many chains needs time to move, and a few must not take too
    long.
    """
    state, block = split.run(
        state, math.ceil(length * np.clip(16 / split.runner.num_chains, 0.5, 6))
    )
    return state, measure(split, state, block)


def measure(split: Split, state: WarmupState, block: Block) -> Pilot:
    _, points, stats = block
    acceptance, divergence = stats["unrefined"].mean(), stats["diverging"].mean()
    if points.shape[1] < 3:
        return Pilot(acceptance, acceptance, divergence, 0.0, 0.0, 2.0, 1.0, 1.0)
    draws = _parameters(split, state, points)
    correlations = _correlation(draws), _correlation(stats["lp"].astype(np.float64))
    overlap, folded = _overlap(draws), _overlap(np.abs(draws - draws.mean((0, 1))))
    time = draws.shape[1] * (1 - min(overlap, folded))
    extreme = min(extreme_acceptance(stats, _EXTREME_SHARE))
    return Pilot(acceptance, extreme, divergence, *correlations, _jump(draws), overlap, time)


def _parameters(split: Split, state: WarmupState, points: np.ndarray) -> Array:
    """The draws as the user's own parameters, for as many chains as fit in `_MAX_ENTRIES`."""
    points = points[: max(_MAX_ENTRIES // points[0].size, 1)]
    return split.job.coordinates.color(state.map.vectors(points))


def mixing_time(split: Split, state: WarmupState, points: np.ndarray) -> float:
    """Transitions for each effective draw, at the worst median or tail of any parameter."""
    draws = _parameters(split, state, points).transpose(2, 0, 1)
    levels = np.quantile(draws, _QUANTILES, axis=(1, 2), keepdims=True)
    return max(float(_times(draws <= level).max()) for level in levels)


def _times(series: np.ndarray) -> np.ndarray:
    """Geyer's autocorrelation time of each parameter, for axes (parameter, chain, draw).

    The variance is over all chains, so chains that sit apart give a long time.
    """
    length, series = series.shape[-1], series.astype(np.float32)
    spectra = np.abs(np.fft.rfft(series - series.mean(-1, keepdims=True), 2 * length)) ** 2
    within = np.fft.irfft(spectra.mean(1))[:, : length - length % 2] / length
    variance = series.var((1, 2))[:, None]
    correlations = np.where(variance > 0, 1 - (within[:, :1] - within) / variance, 0)
    pairs = np.minimum.accumulate(correlations[:, ::2] + correlations[:, 1::2], axis=1)
    return np.maximum(2 * np.maximum(pairs, 0).sum(1) - 1, 1)


def _overlap(draws: Array) -> float:
    return float(np.nan_to_num(draws.var(1).mean(0) / draws.var((0, 1)), nan=1).min())


def _jump(draws: Array) -> float:
    """The least mean square move of any parameter, over its variance.

    That is 2 for independent draws, and about 4/τ for a long autocorrelation time τ.
    """
    jumps, variances = (np.diff(draws, axis=1) ** 2).mean((0, 1)), draws.var((0, 1))
    return float(np.where(variances > 0, jumps / variances, 0).min())


def _correlation(draws: Array) -> float:
    """The largest lag-one autocorrelation of any parameter.

    Variances are within chains, since no length of trajectory joins separate modes.
    """
    jumps, variances = (np.diff(draws, axis=1) ** 2).mean((0, 1)), draws.var(1).mean(0)
    return float(np.where(variances > 0, 1 - jumps / (2 * variances), 0).max())
