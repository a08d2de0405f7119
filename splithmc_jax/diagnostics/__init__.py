"""Convergence diagnostics. Draws have leading axes (chain, draw); the other axes are parameters.

A complex parameter gets the worse of the results for its real and imaginary parts.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._support import checks
from .._support.arrays import Array, PyTree
from ._checks import in_blocks
from ._series import Series

__all__ = ["autocorrelation_time", "ess", "mcse", "nested_rhat", "rhat", "worst_ess"]

_ESS = {"bulk": Series.ess_bulk, "tail": Series.ess_tail, "mean": Series.ess_mean}


def _worse_part(
    figure: Callable[[np.ndarray], np.ndarray], values: np.ndarray, worse: np.ufunc, axis: Any
) -> np.ndarray:
    """Apply `figure`, which reduces `axis`. Complex values get the worse of their two parts.

    A constant part may give NaN, and then the other part's result is used.
    """
    if not np.iscomplexobj(values):
        return figure(values)
    with np.errstate(all="ignore"):
        figures = worse(figure(values.real), figure(values.imag))
    return np.where(np.isnan(values).any(axis), np.nan, figures)


def autocorrelation_time(series: Any) -> np.ndarray:
    """The paper's batch-means estimate along the last axis: τ = B·var(batch means)/var(series).

    N values make N^⅓ batches of size B = N^⅔, so the relative error is about √(2/N^⅓).

    >>> noise = np.random.default_rng(0).normal(size=(200, 10_000))
    >>> print(shmc.diagnostics.autocorrelation_time(noise.repeat(3, axis=1)).mean().round())
    3.0
    """
    series = np.asarray(series)
    if series.ndim == 0 or series.shape[-1] < 8:
        raise ValueError(f"The series needs at least 8 values, but has shape {series.shape}.")
    return _worse_part(_time_by_batches, series, np.fmax, -1)


def _time_by_batches(series: np.ndarray) -> np.ndarray:
    series, length = np.asarray(series, np.float64), series.shape[-1]
    num_batches = round(length ** (1 / 3))
    size = length // num_batches
    batches = series[..., : num_batches * size].reshape(*series.shape[:-1], num_batches, size)
    return size * batches.mean(-1).var(-1, ddof=1) / series.var(-1, ddof=1)


def _each(figure: Callable[[np.ndarray], np.ndarray], draws: PyTree, worse: np.ufunc) -> PyTree:
    """Apply `figure` to each leaf of the draws, as an array of (parameter, chain, draw)."""

    def apply(leaf: Any) -> np.ndarray:
        if len(shape := np.shape(leaf)) < 2:
            raise ValueError(f"Draws need axes (chain, draw, ...), not shape {shape}.")
        if np.size(leaf) == 0:
            return np.full(shape[2:], np.nan)
        table = np.moveaxis(np.asarray(leaf).reshape(*shape[:2], -1), 2, 0)
        return np.reshape(_worse_part(figure, table, worse, (1, 2)), shape[2:])

    return jax.tree.map(apply, draws)


def _by_series(figure: Callable[[Series], Array], draws: PyTree, worse: np.ufunc) -> PyTree:
    return _each(lambda table: in_blocks(figure, [table]), draws, worse)


def _by_arviz(statistic: str, draws: PyTree, worse: np.ufunc, *args: Any, **options: Any) -> PyTree:
    from arviz_stats.base import array_stats  # it takes seconds to import

    function = getattr(array_stats, statistic)
    with np.errstate(all="ignore"):  # a constant has no R-hat, and gets NaN
        return _each(lambda x: function(x.astype(np.float64), *args, **options), draws, worse)


def ess(draws: PyTree, method: str = "bulk") -> PyTree:
    """Effective sample size: "bulk", or "tail", the smaller at the 5% and 95% quantiles."""
    if method not in _ESS:
        return _by_arviz("ess", draws, np.fmin, method=method)
    return _by_series(_ESS[method], draws, np.fmin)


def worst_ess(draws: PyTree) -> float:
    """The least bulk or tail ESS of any parameter."""
    leaves = jax.tree.leaves(_by_series(Series.least_ess, draws, np.fmin))
    return float(np.concatenate([leaf.ravel() for leaf in leaves]).min())


def rhat(draws: PyTree) -> PyTree:
    """Rank-normalised split R-hat. A single chain is compared by its halves."""
    return _by_series(Series.rhat, draws, np.fmax)


def nested_rhat(draws: PyTree, superchains: Any) -> PyTree:
    """R-hat for many short chains (Margossian and others, 2024).

    `superchains` gives each chain's group. Groups are equal in size, and each shares a start.
    """
    return _by_arviz("rhat_nested", draws, np.fmax, np.asarray(superchains), method="rank")


def mcse(draws: PyTree, method: str = "mean") -> PyTree:
    """The Monte Carlo standard error of the "mean" or the "sd"."""
    checks.one_of("method", method, ("mean", "sd"))
    figure = Series.mcse_mean if method == "mean" else Series.mcse_sd
    return _by_series(figure, draws, np.fmax)
