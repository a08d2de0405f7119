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
from ._ranks import normal_scores
from ._series import LEAST_DRAWS, Series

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


def ess(draws: PyTree, method: str = "bulk") -> PyTree:
    """Effective sample size: "bulk", or "tail", the smaller at the 5% and 95% quantiles.

    It is NaN for a parameter that never moves.
    """
    if method in _ESS:
        return _by_series(_ESS[method], draws, np.fmin)
    from arviz_stats.base import array_stats  # it takes seconds to import

    def by_arviz(table: np.ndarray) -> np.ndarray:
        found = array_stats.ess(table := table.astype(np.float64), method=method)
        return np.where(np.ptp(table, (1, 2)) > 0, found, np.nan)

    with np.errstate(all="ignore"):
        return _each(by_arviz, draws, np.fmin)


def worst_ess(draws: PyTree) -> float:
    """The least bulk or tail ESS of any parameter, or 0 if none moves.

    A constant among others that move, such as the diagonal of a correlation matrix, is left out.
    """

    def least(series: Series) -> Array:
        return np.where(series.sd == 0, np.inf, series.least_ess())

    leaves = jax.tree.leaves(_by_series(least, draws, np.fmin))
    worst = float(np.concatenate([leaf.ravel() for leaf in leaves]).min())
    return 0.0 if worst == np.inf else worst


def rhat(draws: PyTree) -> PyTree:
    """Rank-normalised split R-hat. A single chain is compared by its halves."""
    return _by_series(Series.rhat, draws, np.fmax)


def nested_rhat(draws: PyTree, superchains: Any) -> PyTree:
    """R-hat for many short chains (Margossian and others, 2024). One draw a chain is enough.

    `superchains` gives a label for each chain's group. Groups are equal in size, and each shares a
    start.
    """
    _, groups, sizes = np.unique(superchains, return_inverse=True, return_counts=True)
    if groups.ndim != 1 or len(sizes) < 2 or np.ptp(sizes):
        raise ValueError(f"superchains must make two or more groups of one size, not of {sizes}.")
    members = np.argsort(groups, stable=True).reshape(len(sizes), -1)

    def figure(series: Series) -> Array:
        if (count := series.draws.shape[1]) != len(groups):
            raise ValueError(f"superchains has {len(groups)} labels for {count} chains.")
        return _nested(series.draws[:, members])

    return _by_series(figure, draws, np.fmax)


def _nested(draws: Any) -> np.ndarray:
    """Nested R-hat of ranks and of folded ranks. The axes are (series, group, chain, draw)."""
    if (half := draws.shape[3] // 2) >= LEAST_DRAWS // 2:
        draws = np.concatenate([draws[..., :half], draws[..., -half:]], 2)
    rows, rhats = draws.reshape(len(draws), -1), []
    for values in rows, np.abs(rows - np.median(rows, 1, keepdims=True)):
        scores = normal_scores(values, values.shape[1])[0].reshape(draws.shape)
        parts = scores.mean(3, float, keepdims=True).swapaxes(2, 3), scores
        within = sum(x.var(3, ddof=int(x.shape[3] > 1)).mean((1, 2)) for x in parts)
        rhats.append(np.sqrt(1 + scores.mean((2, 3), float).var(1, ddof=1) / within))
    return np.where(np.isnan(rows).any(1), np.nan, np.fmax(*rhats))


def mcse(draws: PyTree, method: str = "mean") -> PyTree:
    """The Monte Carlo standard error of the "mean" or the "sd"."""
    checks.one_of("method", method, ("mean", "sd"))
    figure = Series.mcse_mean if method == "mean" else Series.mcse_sd
    return _by_series(figure, draws, np.fmax)
