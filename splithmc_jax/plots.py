"""Plots of what ArviZ cannot show. They need the `plots` extra, and each returns its axes."""

from typing import Any

import jax
import numpy as np

from ._support import checks
from ._support.arrays import Layout, PyTree, on_host
from ._support.extras import require
from ._support.targets import Target, evaluate
from .gaussian import Gaussian, check_gaussian, factor_of
from .models._regression import Regression, posterior_of
from .models.splits._split import count_rows, row_scores

__all__ = ["critical_rows", "gaussian_fit"]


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

    Where the curves part, the kicks have work to do.

    Args:
        direction: A position-shaped direction, or the index of a parameter in `ravel_pytree`'s
            order, which the others then follow as the Gaussian expects. The default is the
            parameter along which the fit is worst.
        width: How far to go each way, in standard deviations.

    >>> target = lambda x: x - jnp.exp(x)
    >>> ax = shmc.plots.gaussian_fit(target, shmc.laplace(target, 0.0))
    """
    check_gaussian(gaussian, target)
    ax, layout, factor = _axes(ax, 5), Layout.of(gaussian.mean), on_host(factor_of(gaussian))

    def energy(points: np.ndarray) -> np.ndarray:
        values = jax.vmap(lambda z: evaluate(target, gaussian.color(z)))(
            points.astype(layout.dtype)
        )
        return np.asarray(evaluate(target, gaussian.mean) - values)

    def unit(vectors: np.ndarray) -> np.ndarray:
        return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)

    if direction is None:
        lines = unit(factor.transpose().color(np.eye(min(layout.size, 512), layout.size)))
        misfit = np.abs(energy(2 * lines) - 2) + np.abs(energy(-2 * lines) - 2)
        direction = int(misfit.argmax())
    if isinstance(direction, int | np.integer):
        if not 0 <= direction < layout.size:
            raise ValueError(f"direction is {direction}, but there are {layout.size} parameters.")
        line = factor.transpose().color(np.eye(1, layout.size, direction)[0])
        label = layout.name(int(direction))
    else:
        direction, label = checks.position(direction, "direction"), "the direction"
        checks.same_shapes(direction, "direction", gaussian.mean, "the Gaussian's mean")
        line = factor.whiten(on_host(layout.ravel(direction)))
    steps = np.linspace(-1, 1, 201) * checks.positive("width", width)
    energies = energy(steps[:, None] * unit(line))
    ax.plot(steps, energies, label="target, $U$")
    ax.plot(steps, steps**2 / 2, "--", label="Gaussian, $U_0$")
    lowest = np.nanmin(np.where(np.isfinite(energies), energies, 0))
    ax.set(xlabel=f"standard deviations along {label}", ylabel="energy above the mean's")
    ax.set_ylim(min(lowest, 0) - 0.5, width**2)
    ax.legend()
    return ax


def critical_rows(model: Regression, gaussian: Gaussian, fraction: float, *, ax: Any = None) -> Any:
    """Each row's score against its linear predictor, with the top `fraction` marked as critical.

    A multinomial model shows each row's margin: its top class's log odds over the next.

    >>> model = shmc.models.logistic(*shmc.datasets.simulated(num_rows=500))
    >>> ax = shmc.plots.critical_rows(model, shmc.variational(model), 0.2)
    """
    posterior = posterior_of(model, "critical_rows")
    check_gaussian(gaussian, model)
    ax, scores = _axes(ax, 5.5), np.asarray(row_scores(posterior, gaussian))
    basis, label = on_host(posterior.basis), "linear predictor, without any offset"
    working = basis.whiten(on_host(posterior.layout.ravel(gaussian.mean)))
    predictor = np.asarray(posterior.rows.change(basis.coefficients(working)))
    if predictor.ndim == 2:
        ranked = np.sort(np.pad(predictor, ((1, 0), (0, 0))), axis=0)
        predictor, label = ranked[-1] - ranked[-2], "margin between the top two classes"
    critical, rest = np.split(np.argsort(-scores), [count_rows(fraction, len(scores))])
    share = scores[critical].sum() / scores.sum()
    shown = np.maximum(scores, 1e-9 * scores.max())
    ax.scatter(predictor[rest], shown[rest], s=5, color="0.65", label="replaced by a line")
    text = f"critical: {fraction:.0%} of rows, {share:.0%} of the score"
    ax.scatter(predictor[critical], shown[critical], s=7, color="C3", label=text)
    ax.set(xlabel=label, ylabel="score: force that a line misses", yscale="log")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize="small")
    return ax
