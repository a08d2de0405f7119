"""Plots of what ArviZ cannot show. They need the `plots` extra, and each returns its axes."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ._support import checks
from ._support.arrays import Layout, PyTree, on_host
from ._support.extras import require
from ._support.functions import Target, evaluate
from .adaptation._state import Tuning
from .chains import run_chains
from .gaussian import Gaussian, check_gaussian, factor_of
from .kernels import scale_split_hmc
from .kernels._critical_blocks import CriticalBlocks
from .models._regression import Regression
from .rows._posterior import Posterior, posterior_of
from .rows._rows import padded
from .rows.splits._lines import centre_from_gaussian, count_rows, row_scores
from .targets._freezing import freeze
from .targets._problem import position_names

__all__ = ["critical_rows", "funnel", "gaussian_fit"]

_NUM_CHAINS, _NUM_DRAWS = 16, 150  # for a scatter plot


def _axes(ax: Any, width: float) -> Any:
    pyplot = require("matplotlib.pyplot", "plots", "Plotting")
    return pyplot.subplots(figsize=(width, 3.6), layout="constrained")[1] if ax is None else ax


def gaussian_fit(
    target: Target,
    gaussian: Gaussian,
    direction: PyTree = None,
    *,
    width: float = 4.0,
    ax: Any = None,
) -> Any:
    """The target's energy and the Gaussian's, along a line through the Gaussian's mean.

    The energy is minus the log density. Where the two curves differ, sampling needs more steps.

    Args:
        direction: A position-shaped direction, or one parameter, which the others then follow as
            the Gaussian expects. Give its name, such as "coef[age]", or its index in
            `ravel_pytree`'s order. The default is the parameter along which the fit is worst.
        width: How far to go each way, in standard deviations.

    >>> target = lambda x: x - jnp.exp(x)
    >>> ax = shmc.plots.gaussian_fit(target, shmc.laplace(target, 0.0))
    """
    check_gaussian(gaussian, target)
    ax, layout, factor = _axes(ax, 5), Layout.of(gaussian.mean), on_host(factor_of(gaussian))

    def energy(points: np.ndarray) -> np.ndarray:
        points = points.astype(layout.dtype)
        values = jax.vmap(lambda z: evaluate(target, gaussian.color(z)))(points)
        return np.asarray(evaluate(target, gaussian.mean) - values)

    def unit(vectors: np.ndarray) -> np.ndarray:
        return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)

    names = position_names(target, layout)
    if isinstance(direction, str):
        if direction not in names:
            raise ValueError(f"No parameter is named {direction!r}. The first are {names[:10]}.")
        direction = names.index(direction)
    if direction is None:
        lines = unit(factor.transpose().color(np.eye(min(layout.size, 512), layout.size)))
        misfit = np.abs(energy(2 * lines) - 2) + np.abs(energy(-2 * lines) - 2)
        direction = int(misfit.argmax())
    if isinstance(direction, int | np.integer):
        if not 0 <= direction < layout.size:
            raise ValueError(f"direction is {direction}, but there are {layout.size} parameters.")
        line = factor.transpose().color(np.eye(1, layout.size, direction)[0])
        label = names[direction]
    else:
        direction, label = checks.position(direction, "direction"), "the direction"
        checks.same_shapes(direction, "direction", gaussian.mean, "the Gaussian's mean")
        line = factor.whiten(on_host(layout.ravel(direction)))
    steps = np.linspace(-1, 1, 201) * checks.positive("width", width)
    energies = energy(steps[:, None] * unit(line))
    ax.plot(steps, energies, label="posterior")
    ax.plot(steps, steps**2 / 2, "--", label="Gaussian")
    lowest = np.nanmin(np.where(np.isfinite(energies), energies, 0))
    ax.set(xlabel=f"standard deviations along {label}", ylabel="fall in log density")
    ax.set_ylim(min(lowest, 0) - 0.5, width**2)
    ax.legend()
    return ax


def _rows_of_fit(posterior: Posterior, gaussian: Gaussian) -> np.ndarray:
    """The rows in the order in which `sample` makes them critical."""
    frozen, num_rows = freeze(posterior, posterior.initial_position), posterior.rows.length
    frozen = dataclasses.replace(frozen, rows=padded(frozen.rows))
    centre = centre_from_gaussian(frozen, gaussian)
    blocks = CriticalBlocks(
        frozen, centre, num_rows=num_rows, force_dtype=None, place=lambda x: x, is_whole=True
    )
    return np.argsort(-np.asarray(blocks.scores)[:num_rows], stable=True)


def critical_rows(
    model: Regression, gaussian: Gaussian | Tuning, fraction: float | None = None, *, ax: Any = None
) -> Any:
    """Which rows are critical: each row's score against its linear predictor.

    The critical split replaces most rows' gradients by straight lines. A row's score is the size of
    the error in that. A multinomial model shows the top class's log odds over the next one's.

    Args:
        gaussian: The `tuning` of a critical split on one device, for the rows that it used. Or a
            Gaussian, for the top-scoring rows under it.
        fraction: With a Gaussian, the share of the rows to mark.

    >>> model = shmc.models.logistic(*shmc.datasets.simulated(num_rows=500))
    >>> ax = shmc.plots.critical_rows(model, shmc.variational(model), 0.2)
    """
    posterior, order = posterior_of(model, "critical_rows"), None
    if isinstance(tuning := gaussian, Tuning):
        if tuning.method != "critical_split" or tuning.gaussian is None or fraction is not None:
            raise ValueError(
                "critical_rows needs the tuning of a critical split, from sample or warmup, and no "
                "fraction beside it. Or pass a Gaussian and a fraction."
            )
        check_gaussian(tuning.gaussian, model)
        fraction, order = tuning.fraction, _rows_of_fit(posterior, tuning.gaussian)
    elif fraction is None:
        raise TypeError("With a Gaussian, critical_rows needs a fraction. Or pass result.tuning.")
    frame: Any = getattr(gaussian, "gaussian", gaussian)
    check_gaussian(frame, model)
    ax, scores = _axes(ax, 5.5), np.asarray(row_scores(posterior, frame))
    basis, label = on_host(posterior.basis), "linear predictor, without any offset"
    working = basis.whiten(on_host(posterior.layout.ravel(frame.mean)))
    predictor = np.asarray(posterior.rows.change(basis.coefficients(working)))
    if predictor.ndim == 2:
        ranked = np.sort(np.pad(predictor, ((1, 0), (0, 0))), axis=0)
        predictor, label = ranked[-1] - ranked[-2], "margin between the top two classes"
    order = np.argsort(-scores) if order is None else order
    critical, rest = np.split(order, [count_rows(fraction, len(scores))])
    share = scores[critical].sum() / scores.sum()
    shown = np.maximum(scores, 1e-9 * scores.max())
    ax.scatter(predictor[rest], shown[rest], s=5, color="0.65", label="replaced by a line")
    text = f"critical: {fraction:.0%} of rows, {share:.0%} of the score"
    ax.scatter(predictor[critical], shown[critical], s=7, color="C3", label=text)
    ax.set(xlabel=label, ylabel="score: error of the straight line", yscale="log")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize="small")
    return ax


def funnel(target: Target, tuning: Any, *, scale: int = 0, axes: Any = None) -> Any:
    """Plot a scale against the parameter that it narrows most, as written and as sampled.

    The draws come from a short run made here. Returns two axes. Parameters are unconstrained.

    Args:
        tuning: From `sample` or `warmup`, where the method was "scale_split".
        scale: Which of `tuning.scales` to show.

    >>> target = lambda x: -(x[0] ** 2 + x[1] ** 2 * jnp.exp(-2 * x[0])) / 2 - x[0]
    >>> before, after = shmc.plots.funnel(target, shmc.warmup(0, target, jnp.zeros(2)).tuning)
    """
    if not (getattr(tuning, "scales", ()) and (frame := tuning.approximation)):
        raise ValueError("funnel needs the tuning of a run of sample or warmup that found scales.")
    if not 0 <= scale < len(tuning.scales):
        raise ValueError(f"scale is {scale}, but the scales are {tuning.scales}.")
    pyplot = require("matplotlib.pyplot", "plots", "Plotting")
    layout, index = Layout.of(frame.mean), frame.bijection.scales[scale]
    noise = np.random.default_rng(0).normal(size=(_NUM_CHAINS, layout.size)).astype(layout.dtype)
    steps = tuning.step_size, tuning.num_steps
    kernel = scale_split_hmc(target, frame, *steps, jitter=tuning.jitter)
    draws = run_chains(0, kernel, frame.color(noise), _NUM_DRAWS).draws
    written = on_host(layout.ravel(jax.device_get(draws))).reshape(-1, layout.size)
    seen = frame.bijection.inverse(written)
    is_high = written[:, index] > np.median(written[:, index])
    change = np.abs(np.log(written[is_high].std(0) / written[~is_high].std(0)))
    change[frame.bijection.scales] = -1
    other = int(change.argmax())
    if axes is None:
        axes = pyplot.subplots(1, 2, figsize=(8, 3.6), layout="constrained")[1]
    names = position_names(target, layout)
    titles = ("as the model is written", "as the chains see it")
    for ax, points, title in zip(axes, (written, seen), titles, strict=True):
        ax.scatter(points[:, other], points[:, index], s=4, alpha=0.5, linewidths=0)
        ax.set(title=title, xlabel=names[other], ylabel=f"{names[index]}, unconstrained")
    return axes
