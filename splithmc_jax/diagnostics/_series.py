"""R-hat and ESS for many series at once, as Vehtari and others (2021) define them.

The figures are ArviZ's, to about five digits. They are computed where the draws are, in NumPy or
in JAX, and one ranking serves them all.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._support.arrays import Array, along_last, matmul, namespace
from ._ranks import normal_scores

LEAST_DRAWS = 4
_TAILS = (0.05, 0.95)
_NUM_STEPS = 200  # between the percentiles that show a grid
_FEW_LAGS = 16, 64  # NumPy tries this many by direct sums, before an FFT computes all lags


class Mixing(NamedTuple):
    """How well half chains mix, for each series."""

    rhat: Array
    time: Array  # the autocorrelation time
    own_time: Array  # the same about each half chain's own mean, and so blind to their distances


def _lagged_sums(deviations: Array, num_lags: int) -> Array:
    """For each series and lag, the sum over its chains of the products of deviations."""
    xp, (count, num_chains, length) = namespace(deviations), deviations.shape
    if num_lags == length:
        spectra = xp.abs(xp.fft.rfft(deviations, 2 * length)) ** 2
        return xp.fft.irfft(spectra.sum(1), 2 * length)[:, :length]
    spaced = np.zeros((count, num_chains, length + num_lags), deviations.dtype)
    spaced[..., :length] = deviations
    rows = spaced.reshape(count, -1)
    later = np.lib.stride_tricks.sliding_window_view(rows, rows.shape[1] - num_lags + 1, 1)
    return np.vecdot(later[:, :1], later).astype(float)


def _geyer(correlations: Any, length: Any) -> tuple[Array, Any]:
    """The autocorrelation time by Geyer's monotone sequence, and whether these lags sufficed."""
    xp, evens = namespace(correlations), correlations[..., :-1:2]
    pairs = evens + correlations[..., 1::2]
    numbers = along_last(np.arange(pairs.shape[-1], dtype=np.int32), pairs)
    is_end = ~(pairs > 0) | (numbers >= (length - 3) // 2)
    end = is_end.argmax(-1)[..., None]
    least = np.minimum.accumulate(pairs, -1) if xp is np else jax.lax.cummin(pairs, pairs.ndim - 1)
    extra = xp.where(pairs >= 0, evens, xp.maximum(evens, 0))
    terms = xp.where(numbers < end, 2 * least, xp.where(numbers == end, extra, 0))
    return terms.sum(-1) - 1, is_end.any(-1)


def _figure(compute: Callable[["Series"], Array]) -> Callable[["Series"], Array]:
    @functools.wraps(compute)
    def guarded(self: "Series") -> Array:
        if self.draws.shape[2] < LEAST_DRAWS:
            return np.full(len(self.draws), np.nan)
        with np.errstate(all="ignore"):
            return self.xp.where(self.has_nan | (self.sd == 0), np.nan, compute(self))

    return guarded


class Series:
    """Diagnostics of draws with the axes (series, chain, draw), with one value for each series.

    A value is NaN if the series has a NaN draw or never moves, or if the chains are too short.
    In JAX, only the first `length` draws of each chain need be filled.
    """

    def __init__(self, draws: Array, length: Any = None) -> None:
        self.xp = xp = namespace(draws)
        self._limits = jnp.finfo(draws.dtype if draws.dtype.kind == "f" else float)
        self.draws = draws = np.ascontiguousarray(draws, np.float64) if xp is np else draws
        count, num_chains, room = draws.shape
        self._length = room if length is None else length
        self._half = self._length // 2
        if length is None and room % 2 == 0:
            self._halves = draws.reshape(count, 2 * num_chains, room // 2)
        else:
            later = xp.take(draws, self._length - self._half + np.arange(room // 2), 2, mode="clip")
            self._halves = xp.concatenate([draws[..., : room // 2], later], 1)
        self.size = 2 * num_chains * self._half

    def _only(self, length: Any, values: Array, filler: float = 0) -> Array:
        """The values, with `filler` in place of all but the first `length` of each chain."""
        if isinstance(length, int):
            return values
        return jnp.where(np.arange(values.shape[2])[None, None] < length, values, filler)

    def _average(self, values: Array) -> Array:
        return self._only(self._length, values).sum((1, 2)) / (values.shape[1] * self._length)

    @functools.cached_property
    def mean(self) -> Array:
        first = self.xp.nan_to_num(self.draws[:, :1, :1])  # so that a constant's mean is exact
        return first[:, 0, 0] + self._average(self.draws - first)

    @functools.cached_property
    def has_nan(self) -> Array:
        return self._only(self._length, self.xp.isnan(self.draws), False).any((1, 2))

    @functools.cached_property
    def _squares(self) -> Array:
        return (self.draws - self.mean[:, None, None]) ** 2

    @functools.cached_property
    def sd(self) -> Array:
        count = self.draws.shape[1] * self._length
        return self.xp.sqrt(self._average(self._squares) * count / (count - 1))

    def kurtosis(self) -> Array:
        """In excess of a Gaussian's."""
        squares = self._squares / self._average(self._squares)[:, None, None]
        return self._average(squares * squares) - 3

    def _mixing(self, halves: Array) -> Mixing:
        xp, length = self.xp, self._half
        ones = np.ones(halves.shape[2], halves.dtype)
        means = matmul(self._only(length, halves), ones) / length
        deviations = self._only(length, halves - means[..., None])
        between = means.var(1, ddof=1, keepdims=True)
        few = [x for x in _FEW_LAGS if xp is np and x < length]
        for num_lags in (*few, halves.shape[2]):
            sums = _lagged_sums(deviations, num_lags) / self.size
            within = sums[:, :1] * length / (length - 1)
            overall = sums[:, :1] + between
            correlations = xp.stack([1 - (within - sums) / overall, sums / sums[:, :1]])
            is_first = np.arange(num_lags)[None, None] == 0
            times, is_known = _geyer(xp.where(is_first, overall / overall, correlations), length)
            if few and is_known.all():
                break
        times = xp.where(overall[:, 0] == 0, 1, xp.maximum(times, 1 / xp.log10(self.size)))
        return Mixing(xp.sqrt(overall / within)[:, 0], *times)

    def _ranked(self, halves: Array) -> tuple[Array, Array]:
        rows = self._only(self._half, halves, np.inf).reshape(len(halves), -1)
        scores, places = normal_scores(rows, self.size)
        return scores.reshape(halves.shape), places

    @functools.cached_property
    def _ranks(self) -> tuple[Array, Array]:
        return self._ranked(self._halves)

    def _at(self, rank: Any) -> Any:
        """Each series' value of this rank, with the shape (series, 1, 1)."""
        rows, places = self._halves.reshape(len(self.draws), -1), self._ranks[1]
        return self.xp.take_along_axis(rows, places[:, rank, None], 1)[..., None]

    @functools.cached_property
    def _percentiles(self) -> Array:
        """Evenly spaced values in rising order, from the least to the greatest."""
        rows, places = self._halves.reshape(len(self.draws), -1), self._ranks[1]
        whole, rest = divmod(self.size - 1, _NUM_STEPS)
        steps = np.arange(_NUM_STEPS + 1, dtype=np.int32)
        return self.xp.take_along_axis(
            rows, places[:, steps * whole + steps * rest // _NUM_STEPS], 1
        )

    @_figure
    def grain(self) -> Array:
        """The least gap between values, in sds. It is near zero unless they lie on a grid."""
        gaps = self.xp.diff(self._percentiles)
        return self.xp.where(gaps > 0, gaps, np.inf).min(1) / self.sd

    @_figure
    def cut_off(self) -> Array:
        """The share of the mass that seems to lie nearer to a bound than the draws' dtype can tell.

        Near a bound, the mass within a distance falls as a power of it. The median and the outer
        tenth give that power. If draws come as near to zero as their dtype allows, the share is 1.
        """
        xp, ordered, limits = self.xp, self._percentiles, self._limits
        ends, tenths = (ordered[:, np.array([i, -1 - i])] for i in (0, _NUM_STEPS // 10))
        least = limits.eps * xp.abs(ends) + limits.tiny
        near, far = (xp.abs(x - ends) + least for x in (tenths, ordered[:, _NUM_STEPS // 2, None]))
        power = math.log(5) / (xp.log(far) - xp.log(near))
        shares = xp.where(power < 1, xp.exp(power * (xp.log(least) - xp.log(near))) / 10, 0).max(1)
        is_one_sided = (ends >= 0).all(1) | (ends <= 0).all(1)
        return xp.where(is_one_sided & (xp.abs(ends).min(1) < limits.tiny**0.97), 1, shares)

    @functools.cached_property
    def _bulk(self) -> Mixing:
        return self._mixing(self._ranks[0])

    @functools.cached_property
    def _folded(self) -> Mixing:
        """That of the distances from the median."""
        low, high = self._at(self.size // 2 - 1), self._at(self.size // 2)
        median, lean = (low + high) / 2, 0.0
        if self.xp is np:  # in ArviZ, rounding decides which of the two is nearer the median
            lean = 1e-6 * np.nan_to_num(np.sign((median - low) - (high - median)) * (high - low))
        distances = self.xp.maximum(self._halves - high - lean, low - self._halves + lean)
        return self._mixing(self._ranked(distances)[0])

    @_figure
    def ess_mean(self) -> Array:
        return self.size / self._mixing(self._halves - self._halves[:, :1, :1]).time

    @_figure
    def ess_bulk(self) -> Array:
        return self.size / self._bulk.time

    @_figure
    def ess_tail(self) -> Array:
        xp = self.xp
        ends: Any
        if xp is np and self._length % 2:  # the quantiles count each chain's middle draw
            ends = np.quantile(self.draws, _TAILS, axis=(1, 2), method="lower", keepdims=True)
        else:
            ends = [self._at(xp.int32(share * (self.size - 1))) for share in _TAILS]
        flags = xp.concatenate([self._halves <= end for end in ends])
        times = self._mixing(flags.astype(self._ranks[0].dtype)).time
        return self.size / times.reshape(2, -1).max(0)

    def least_ess(self) -> Array:
        return self.xp.minimum(self.ess_bulk(), self.ess_tail())

    @_figure
    def rhat(self) -> Array:
        """A single chain is compared by its halves."""
        return self.xp.where(
            self._folded.rhat > self._bulk.rhat, self._folded.rhat, self._bulk.rhat
        )

    @_figure
    def contrast(self) -> Array:
        """The variance of the half chains' means, over what their own wandering would give.

        It is 0 if they are too short to show how they wander.
        """
        ratios = []
        for rhat, _, time in (self._bulk, self._folded):
            ratio = (self._half * (rhat**2 - 1) + 1) / time
            ratios.append(self.xp.where(self._half >= 20 * self.xp.maximum(time, 1), ratio, 0))
        return self.xp.fmax(*ratios)

    @_figure
    def mcse_mean(self) -> Array:
        return self.sd / self.xp.sqrt(self.ess_mean())

    @_figure
    def mcse_sd(self) -> Array:
        squares = Series(self._squares)
        return squares.mcse_mean() / (2 * self.xp.sqrt(squares.mean))
