"""Targets of the Inference Gym (Sountsov, Radul and others). Its package has their data."""

import importlib.util
import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm


class Target(NamedTuple):
    logdensity: Callable[[Any], Any]
    squares: np.ndarray  # the true mean square of each judged value
    judged: Callable[[np.ndarray], np.ndarray] = np.asarray  # of draws, as (draw, parameter)

    def bias(self, draws: Any) -> float:
        """b²: the worst squared error of a mean square, over the variance of the square."""
        found = self.judged(np.asarray(draws, float)) ** 2
        return float(np.max((found.mean(0) - self.squares) ** 2 / found.var(0)))


def read(path: str) -> dict[str, Any]:
    """Without importing the package, which would look for TensorFlow."""
    folder = importlib.util.find_spec("inference_gym").submodule_search_locations[0]
    return runpy.run_path(Path(folder, f"{path}.py"))


def banana() -> Target:
    def logdensity(x: Any) -> Any:
        return -((x[0] / 10) ** 2) / 2 - (x[1] - 0.03 * (x[0] ** 2 - 100)) ** 2 / 2

    return Target(logdensity, np.array([100, 19]))


def gaussian() -> Target:
    """Rotated, with a condition number of about 10⁵."""
    rng = np.random.RandomState(10)
    precisions, axes = np.sort(rng.gamma(0.5, 1, 100)), np.linalg.qr(rng.randn(100, 100))[0]
    return Target(lambda x: -precisions @ (x @ axes) ** 2 / 2, axes**2 @ (1 / precisions))


def answers() -> Target:
    """Item response theory: 400 students and 100 questions."""
    data, sign = read("internal/datasets/synthetic_item_response_theory"), np.zeros((400, 100))
    sign[data["STUDENT_IDS"], data["QUESTION_IDS"]] = 2.0 * data["CORRECT"] - 1

    def logdensity(x: Any) -> Any:
        losses = np.abs(sign) * jax.nn.softplus(-sign * (x[0] + x[1:401, None] - x[401:]))
        return -losses.sum() - ((x[0] - 0.75) ** 2 + x[1:] @ x[1:]) / 2

    truth = read("targets/ground_truth/synthetic_item_response_theory")
    parts = "MEAN_STUDENT_ABILITY", "CENTERED_STUDENT_ABILITY", "QUESTION_DIFFICULTY"
    mean, sd = (
        np.hstack([truth[f"IDENTITY_{part}_{moment}"] for part in parts])
        for moment in ("MEAN", "STANDARD_DEVIATION")
    )
    return Target(logdensity, mean**2 + sd**2)


def brownian() -> Target:
    """A random walk with a gap in its data. Its moments are by quadrature over its two log sds."""
    data = read("internal/datasets/brownian_motion_missing_middle_observations")
    y = data["OBSERVED_LOC"].astype(float)
    seen = np.flatnonzero(np.isfinite(y))

    def logdensity(x: Any) -> Any:
        walk = norm.logpdf(jnp.diff(x[2:], prepend=0.0), 0, jnp.exp(x[0])).sum()
        noise = norm.logpdf(y[seen], x[2:][seen], jnp.exp(x[1])).sum()
        return norm.logpdf(x[:2], 0, 2).sum() + walk + noise

    logs = np.dstack(np.meshgrid(np.linspace(-7, 1, 160), np.linspace(-12, 1, 260))).reshape(-1, 2)
    (step, noise), times = np.exp(2 * logs.T[..., None]), np.arange(1, 31)
    values, axes = np.linalg.eigh(np.minimum.outer(times[seen], times[seen]))
    variance, z, reach = (
        step * values + noise,
        y[seen] @ axes,
        np.minimum.outer(times, times[seen]) @ axes,
    )
    weights = np.exp(-(logs**2).sum(1) / 8 - (np.log(variance) + z**2 / variance).sum(1) / 2)
    path = (step * z / variance @ reach.T) ** 2 + step * times - step**2 / variance @ reach.T**2
    squares = np.average(np.c_[step, noise, path], 0, weights)
    return Target(logdensity, squares, lambda x: np.c_[np.exp(x[:, :2]), x[:, 2:]])


TARGETS = {make.__name__: make for make in (banana, gaussian, answers, brownian)}
