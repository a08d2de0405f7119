"""R-hat and ESS for many series at once, as Vehtari and others (2021) define them.

The figures are ArviZ's, to about five digits. ArviZ takes one parameter at a time. Here one ranking
serves every diagnostic, and only as many lags are computed as each series needs.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

LEAST_DRAWS = 4
MAX_RHAT = 1.01
_TAILS = (0.05, 0.95)
_FEW_LAGS = 16, 64  # lag counts to try by direct sums, before an FFT computes all lags
_BLOCK_ENTRIES = 2**16  # draws to take at a time, so that they stay in the processor's cache


def _halves(series: np.ndarray) -> np.ndarray:
    count, num_chains, length = series.shape
    whole = np.delete(series, length // 2, 2) if length % 2 else series
    return whole.reshape(count, 2 * num_chains, length // 2)


@functools.lru_cache(4)
def _normal_scores(size: int) -> np.ndarray:
    """The normal scores of the ranks 1, 1½, 2, … up to `size`. Half ranks arise from ties."""
    from scipy.special import ndtri

    return ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4)).astype(np.float32)


def _sort(values: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sort each row of `values` in place, and return it with `places` in the same order.

    Each index in `places` is stored in the low bits of its value, which is three times as fast as
    `argsort`. The values therefore come back slightly rounded.
    """
    mask = 2 ** (values.shape[1] - 1).bit_length() - 1
    values += 1e-300  # a processor may flush tinier numbers to zero, and so lose the index bits
    bits = values.view(np.int64)
    bits &= ~mask
    bits |= places
    values.sort()
    places = bits & mask
    bits ^= places
    return values, places


def _scores(ordered: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The normal scores of sorted values, in the original order. Ties share their mean rank."""
    table, size = _normal_scores(ordered.shape[1]), ordered.shape[1]
    in_order, repeats = np.tile(table[::2], len(ordered)), np.zeros(ordered.shape, bool)
    np.equal(ordered[:, 1:], ordered[:, :-1], out=repeats[:, 1:])
    if len(tied := np.flatnonzero(repeats)):
        opens = np.flatnonzero(np.diff(tied, prepend=-2) > 1)
        first, lengths = tied[opens] - 1, np.diff(opens, append=len(tied))
        in_order[first] = shared = table[2 * (first - first // size * size) + lengths]
        in_order[tied] = shared.repeat(lengths)
    scores = np.empty(ordered.shape, np.float32)
    for row, own, values in zip(scores, places, in_order.reshape(ordered.shape), strict=True):
        row[own] = values
    return scores


def _rhat(scores: np.ndarray) -> np.ndarray:
    length, means = scores.shape[2], _means(scores)
    deviations = scores - means[..., None]
    within = np.vecdot(deviations, deviations).mean(1, dtype=float) / (length - 1)
    return np.sqrt(means.var(1, ddof=1, dtype=float) / within + (length - 1) / length)


def _means(chains: np.ndarray) -> np.ndarray:
    return np.vecdot(chains, np.ones(chains.shape[2], chains.dtype)) / chains.shape[2]


def _lagged_sums(chains: np.ndarray, means: np.ndarray, num_lags: int) -> np.ndarray:
    """For each series and lag, the sum over its chains of the products of deviations."""
    count, num_chains, length = chains.shape
    spaced = np.zeros((count, num_chains, length + num_lags), chains.dtype)
    np.subtract(chains, means[..., None], out=spaced[..., :length])
    if num_lags == length:
        return np.fft.irfft((np.abs(np.fft.rfft(spaced)) ** 2).sum(1, dtype=float))[:, :length]
    rows = spaced.reshape(count, -1)
    later = np.lib.stride_tricks.sliding_window_view(rows, rows.shape[1] - num_lags + 1, 1)
    return np.vecdot(later[:, :1], later).astype(float)


def _geyer(correlations: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The autocorrelation time by Geyer's monotone sequence, and whether these lags sufficed."""
    last = max((length - 3) // 2, 0)
    evens = correlations[:, 0::2][:, : last + 1]
    pairs = evens + correlations[:, 1::2][:, : last + 1]
    rows, numbers = np.arange(len(pairs)), np.arange(pairs.shape[1])
    is_end = ~(pairs > 0) | (numbers == last)
    end = is_end.argmax(1)
    total = np.minimum.accumulate(pairs, 1).sum(1, where=numbers < end[:, None])
    extra = np.where(pairs[rows, end] >= 0, evens[rows, end], np.maximum(evens[rows, end], 0))
    return 2 * total - 1 + extra, is_end.any(1)


def _ess(chains: np.ndarray) -> np.ndarray:
    count, num_chains, length = chains.shape
    size, means = num_chains * length, _means(chains)
    between, is_constant = means.var(1, ddof=1, dtype=float), (means == means[:, :1]).all(1)
    is_constant[is_constant] = np.ptp(chains[is_constant], (1, 2)) == 0
    times, rows = np.ones(count), np.flatnonzero(~is_constant)
    for num_lags in (*(x for x in _FEW_LAGS if x < length), length):
        if not len(rows):
            break
        own = chains[rows] if len(rows) < count else chains
        sums = _lagged_sums(own, means[rows], num_lags) / size
        within, overall = sums[:, :1] * length / (length - 1), sums[:, :1] + between[rows, None]
        correlations = 1 - (within - sums) / overall
        correlations[:, :1] = overall / overall  # NaN if a draw is infinite
        found, is_known = _geyer(correlations, length)
        times[rows], rows = np.maximum(found, 1 / np.log10(size)), rows[~is_known]
    return size / times


def _figure(compute: Callable[["Series"], np.ndarray]) -> Callable[["Series"], np.ndarray]:
    @functools.wraps(compute)
    def guarded(self: "Series") -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.where(self._is_valid, compute(self) if self._is_valid.any() else 0, np.nan)

    return guarded


class Series:
    """Diagnostics of draws with the axes (series, chain, draw), with one value for each series.

    A value is NaN if the series has a NaN draw, or the chains are too short. The R-hat of a
    constant series is NaN too.
    """

    def __init__(self, draws: np.ndarray) -> None:
        self.draws = np.ascontiguousarray(draws, np.float64)
        self._halves = _halves(self.draws)
        self.range = self.draws.min((1, 2), initial=np.inf), self.draws.max((1, 2), initial=-np.inf)
        self._is_valid = ~np.isnan(self.range[0]) & (draws.shape[2] >= LEAST_DRAWS)

    @functools.cached_property
    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        rows = self._halves.reshape(len(self.draws), -1)
        rows = rows - np.clip(0, *self.range)[:, None]  # so that `_sort` rounds to no ties
        rows[np.isnan(rows[:, 0])] = 0
        if not np.isfinite(self.range).all():
            np.clip(rows, -1e300, 1e300, out=rows)
        return _sort(rows, np.arange(rows.shape[1]))

    @functools.cached_property
    def _ranked(self) -> np.ndarray:
        return _scores(*self._sorted).reshape(self._halves.shape)

    def _at(self, ranks: list[int]) -> np.ndarray:
        rows, places = self._halves.reshape(len(self.draws), -1), self._sorted[1]
        return np.take_along_axis(rows, places[:, ranks], 1).T

    @_figure
    def ess_mean(self) -> np.ndarray:
        return _ess(self._halves)

    @_figure
    def ess_bulk(self) -> np.ndarray:
        return _ess(self._ranked)

    @_figure
    def ess_tail(self) -> np.ndarray:
        if self.draws.shape[2] % 2:  # the quantiles count each chain's middle draw
            ends = np.quantile(self.draws, _TAILS, axis=(1, 2), method="lower")
        else:
            ends = self._at([int(share * (self.draws[0].size - 1)) for share in _TAILS])
        flags = np.empty((2, *self._halves.shape), np.float32)
        np.less_equal(self._halves[None], ends[..., None, None], out=flags)
        return _ess(flags.reshape(-1, *flags.shape[2:])).reshape(2, -1).min(0)

    def least_ess(self) -> np.ndarray:
        return np.minimum(self.ess_bulk(), self.ess_tail())

    @_figure
    def rhat(self) -> np.ndarray:
        if self.draws.shape[1] == 1:
            return Series(self._halves).rhat()
        ordered, places = self._sorted
        middle = [ordered.shape[1] // 2 - 1, ordered.shape[1] // 2]
        # Rounding decides which middle draw is nearer the median. Decide as ArviZ does.
        low, high = self._at(middle)
        lean = np.sign(((low + high) / 2 - low) - (high - (low + high) / 2)) * (high - low)
        median = ordered[:, middle].mean(1) + 1e-6 * np.nan_to_num(lean)
        distances = ordered - median[:, None]
        folded = _scores(*_sort(np.abs(distances, out=distances), places)).reshape(
            self._halves.shape
        )
        bulk, tail = _rhat(self._ranked), _rhat(folded)
        return np.where(tail > bulk, tail, bulk)

    @_figure
    def mcse_mean(self) -> np.ndarray:
        return self.draws.std((1, 2), ddof=1) / np.sqrt(self.ess_mean())

    @_figure
    def mcse_sd(self) -> np.ndarray:
        squares = Series((self.draws - self.draws.mean((1, 2), keepdims=True)) ** 2)
        return squares.mcse_mean() / (2 * np.sqrt(squares.draws.mean((1, 2))))


def in_blocks(figures: Callable[[Series], Any], draws: np.ndarray) -> np.ndarray:
    """Apply `figures` to the series a block at a time, and join the results on the last axis."""
    step = max(_BLOCK_ENTRIES // max(draws.shape[1] * draws.shape[2], 1), 1)
    starts = range(0, max(len(draws), 1), step)
    return np.concatenate([figures(Series(draws[i : i + step])) for i in starts], -1)
