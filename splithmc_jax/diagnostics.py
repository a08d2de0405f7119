"""Convergence diagnostics. Draws have leading axes (chain, draw); the other axes are parameters."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ._support import checks
from ._support.arrays import PyTree

__all__ = ["autocorrelation_time", "ess", "mcse", "nested_rhat", "rhat", "worst_ess"]

_TAILS = (0.05, 0.95)


def autocorrelation_time(series: Any) -> np.ndarray:
    """The paper's batch-means estimate along the last axis: τ = B·var(batch means)/var(series).

    N values make N^⅓ batches of size B = N^⅔, so the relative error is about √(2/N^⅓).

    >>> noise = np.random.default_rng(0).normal(size=(200, 10_000))
    >>> print(shmc.diagnostics.autocorrelation_time(noise.repeat(3, axis=1)).mean().round())
    3.0
    """
    series = np.asarray(series, np.float64)
    if series.ndim == 0 or (length := series.shape[-1]) < 8:
        raise ValueError(f"The series needs at least 8 values, but has shape {series.shape}.")
    num_batches = round(length ** (1 / 3))
    size = length // num_batches
    batches = series[..., : num_batches * size].reshape(*series.shape[:-1], num_batches, size)
    return size * batches.mean(-1).var(-1, ddof=1) / series.var(-1, ddof=1)


def _each(statistic: str, draws: PyTree, *args: Any, **options: Any) -> PyTree:
    from arviz_stats.base import array_stats  # it takes seconds to import

    function: Callable[..., Any] = getattr(array_stats, statistic)

    def apply(leaf: Any) -> np.ndarray:
        if np.ndim(leaf) < 2:
            raise ValueError(f"Draws need axes (chain, draw, ...), not shape {np.shape(leaf)}.")
        if np.size(leaf) == 0:
            return np.full(np.shape(leaf)[2:], np.nan)
        values = np.moveaxis(np.asarray(leaf, np.float64), (0, 1), (-2, -1))
        with np.errstate(all="ignore"):  # a constant has no R-hat, and gets NaN
            return np.asarray(function(values, *args, chain_axis=-2, draw_axis=-1, **options))

    return jax.tree.map(apply, draws)


def ess(draws: PyTree, method: str = "bulk") -> PyTree:
    """Effective sample size: "bulk", or "tail", the smaller at the 5% and 95% quantiles."""
    return _each("ess", draws, method=method, **({"prob": _TAILS} if method == "tail" else {}))


def worst_ess(draws: PyTree) -> float:
    """The least bulk or tail ESS of any parameter."""
    leaves = jax.tree.leaves([ess(draws, "bulk"), ess(draws, "tail")])
    return float(np.concatenate([leaf.ravel() for leaf in leaves]).min())


def rhat(draws: PyTree) -> PyTree:
    """Rank-normalised split R-hat. A single chain is compared by its halves."""

    def halved(leaf: Any) -> Any:
        if np.ndim(leaf) < 2 or len(leaf) > 1:
            return leaf
        half = leaf.shape[1] // 2
        return np.reshape(leaf[0, : 2 * half], (2, half, *leaf.shape[2:]))

    return _each("rhat", jax.tree.map(halved, draws), method="rank")


def nested_rhat(draws: PyTree, superchains: Any) -> PyTree:
    """R-hat for many short chains (Margossian and others, 2024).

    `superchains` gives each chain's group. Groups are equal in size, and each shares a start.
    """
    return _each("rhat_nested", draws, np.asarray(superchains), method="rank")


def mcse(draws: PyTree, method: str = "mean") -> PyTree:
    """The Monte Carlo standard error of the "mean" or the "sd"."""
    checks.one_of("method", method, ("mean", "sd"))
    if method == "mean":
        return _each("mcse", draws, method="mean")

    # arviz-stats 0.8 takes the ESS of the mean for this, which is too high if draws alternate.
    def for_sd(leaf: Any) -> np.ndarray:
        squares = (leaf - np.mean(leaf, (0, 1), dtype=np.float64)) ** 2
        with np.errstate(all="ignore"):
            return mcse(squares) / (2 * np.sqrt(squares.mean((0, 1))))

    return jax.tree.map(for_sd, jax.device_get(draws))
