"""The figures by which every run is judged, and the one verdict on them."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._support import hosts
from .._support.arrays import Array, PyTree, namespace
from .._support.compiled import in_threads
from ._series import Series

MAX_RHAT = 1.01
MIN_ESS = 400

_TOLERABLE_TIME = 10  # transitions for each effective draw
_LEAST_CONTRAST = 2  # short chains understate their own wandering, by less than this factor
_FALSE_ALARMS = 1e-6  # for each series
_LEAST_MIXED = 50  # an ESS. With less, values may be few or heaped only because the chains stick.
_MOST_GRAIN = 0.1  # sds, so that a value is rounded by up to half of that
_MOST_CUT_OFF = 0.005
# Draws to take at a time. On the host they then stay in the cache, and a device's sorts and FFTs
# stay within a few gigabytes.
_HOST_ENTRIES, _DEVICE_ENTRIES = 2**16, 2**25


class Diagnostics(NamedTuple):
    """Each field has a value for each series. A constant has only a mean and an sd."""

    mean: Any
    sd: Any
    kurtosis: Any
    ess: Any  # the lesser of the bulk's and the tails'
    rhat: Any
    contrast: Any
    grain: Any
    cut_off: Any

    @property
    def is_coarse(self) -> Any:
        """Whether the draws never change, or lie on a coarse grid although the chains mix."""
        return (self.sd == 0) | (self.ess > _LEAST_MIXED) & (self.grain > _MOST_GRAIN)

    @property
    def is_cut_off(self) -> Any:
        return (self.ess > _LEAST_MIXED) & (self.cut_off > _MOST_CUT_OFF)

    def of(self, series: Any) -> "Diagnostics":
        return Diagnostics(*(x[..., series] for x in self))


def _figures(series: Series) -> list[Array]:
    mixing = series.least_ess(), series.rhat(), series.contrast()
    return [series.mean, series.sd, series.kurtosis(), *mixing, series.grain(), series.cut_off()]


def diagnose(table: Array, length: Any = None) -> Diagnostics:
    """Diagnose a table with the axes (series, chain, draw), where it is. See `Series`."""
    if namespace(table) is np:
        return Diagnostics(*in_blocks(_figures, [table]))
    count, num_chains, room = table.shape
    num_blocks = math.ceil(count / max(_DEVICE_ENTRIES // (num_chains * room), 1))
    blocks = jnp.resize(table, (num_blocks, math.ceil(count / num_blocks), num_chains, room))
    found = jax.lax.map(lambda block: _figures(Series(block, length)), blocks)
    return Diagnostics(*(x.ravel()[:count] for x in found))


def diagnose_draws(draws: PyTree, series: np.ndarray | None = None) -> Diagnostics:
    """Diagnose draws on the host: all of their `tables`, or only these sorted `series`."""
    own = tables(draws)
    if series is not None:
        starts = np.cumsum([0, *map(len, own)])
        parts = np.split(series, np.searchsorted(series, starts[1:-1]))
        own = [table[part - start] for table, part, start in zip(own, parts, starts, strict=False)]
    return Diagnostics(*in_blocks(_figures, own))


def tables(draws: PyTree, num_leading: int = 2) -> list[Array]:
    """Views of the draws with the series first, and then the leading axes (chain, draw).

    A complex leaf gives its real part, and then its imaginary part.
    """
    found = []
    for leaf in jax.tree.leaves(draws):
        lead, size = leaf.shape[:num_leading], math.prod(leaf.shape[num_leading:])
        table = namespace(leaf).moveaxis(leaf.reshape(*lead, size), -1, 0)
        found += [table.real, table.imag] if np.iscomplexobj(table) else [table]
    return found


def in_blocks(figures: Callable[[Series], Any], tables: Sequence[Array]) -> np.ndarray:
    """Apply `figures` to the series of some tables on the host, and join them on the last axis."""
    _, num_chains, length = tables[0].shape
    step = max(_HOST_ENTRIES // max(num_chains * length, 1), 1)
    # A table is often a transposed view, which is quicker to read several series at a time.
    wide = 16 * step
    parts = [table[i : i + wide] for table in tables for i in range(0, len(table), wide)]

    @np.errstate(all="ignore")
    def of_part(part: np.ndarray) -> np.ndarray:
        part = np.ascontiguousarray(part)
        return np.hstack([figures(Series(part[i : i + step])) for i in range(0, len(part), step)])

    is_large = sum(x.size for x in parts) > 16 * _HOST_ENTRIES
    return np.hstack(in_threads(of_part, parts, hosts.num_cores() if is_large else 1))


def allowed_rhat(length: int, time: float = _TOLERABLE_TIME) -> float:
    """The R-hat that chains of this length and autocorrelation time may show, though they agree."""
    return max(MAX_RHAT, math.sqrt(1 + 2 * time / length))


def shortfall(ess: Any, rhat: Any, min_ess: float, max_rhat: float = MAX_RHAT) -> Any:
    """How many times as long the chains must run to meet both aims. Under 1 if they do."""
    return namespace(ess, rhat).fmax(min_ess / ess, (rhat**2 - 1) / (max_rhat**2 - 1))


def disagree(figures: Diagnostics, num_chains: int, length: int) -> np.ndarray:
    """Whether each R-hat is too high, and higher than short chains give by chance.

    Under `allowed_rhat`, one over 1.01 counts only if the chains' own wandering cannot explain it.
    """
    is_high = figures.rhat > allowed_rhat(length)
    is_doubtful = (figures.rhat > MAX_RHAT) & (figures.contrast > _LEAST_CONTRAST) & ~is_high
    if is_doubtful.any():
        from scipy.special import fdtrc  # it is slow to import

        freedom = 2 * num_chains - 1, num_chains * length / _TOLERABLE_TIME
        is_doubtful &= fdtrc(*freedom, figures.contrast) < _FALSE_ALARMS
    return is_high | is_doubtful
