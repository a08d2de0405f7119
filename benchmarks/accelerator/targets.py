"""Posteriors that need no download, with answers from NumPy in float64.

No answer depends on the library, or on the device that is being judged.
"""

import functools
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

import splithmc_jax as shmc
from benchmarks import agreement, harness
from benchmarks.problems import sources

PAPERS = ("statlog", "ctg", "chess", "simulated")
Moments = dict[str, Any]


class Case(NamedTuple):
    logdensity: Callable[[jax.Array], jax.Array]  # of a flat vector
    guess: Callable[[], tuple[np.ndarray, np.ndarray]]  # a mean, and a root of a covariance
    answer: Callable[[], Moments]
    model: Callable[[], Any] | None = None  # builds the same posterior with shmc.models

    def target(self) -> tuple[Any, ...]:
        """The arguments of `sample` that follow the key."""
        return (self.model(),) if self.model else (self.logdensity, np.zeros(len(self.guess()[0])))


class Context(NamedTuple):
    """What the parts of one run share."""

    is_quick: bool
    folder: Path  # for answers that are slow to compute

    def case(self, name: str) -> Case:
        if name in PAPERS:
            case = _paper(name)
        elif name == "tall":
            case = tall(50_000 if self.is_quick else 1_000_000)
        else:
            case = _FUNCTIONS[name]()
        return case._replace(answer=functools.partial(self._kept, name, case.answer))

    def _kept(self, name: str, answer: Callable[[], Moments]) -> Moments:
        if not (path := self.folder / f"{name}.json").exists():
            harness.write_whole(path, harness.to_json(answer()))
        return {moment: np.array(x) for moment, x in json.loads(path.read_text()).items()}


def exact(mean: Any, sd: Any) -> Moments:
    return {"mean": mean, "sd": sd, "mcse_mean": 0.0, "mcse_sd": 0.0}


def _with_moments(logdensity: Callable, mean: np.ndarray, root: np.ndarray) -> Case:
    return Case(logdensity, lambda: (mean, root), lambda: exact(mean, np.linalg.norm(root, axis=1)))


class _Logistic:
    """A regression with N(0, 5²) priors, whose distinct rows each occur `counts` times."""

    def __init__(self, signed: np.ndarray, counts: np.ndarray) -> None:
        self._signed, self._counts, self._rough = signed, counts, signed.astype(np.float32)

    def _value(self, x: np.ndarray) -> np.ndarray:
        return -np.logaddexp(0, x @ self._signed.T) @ self._counts - (x**2).sum(-1) / 50

    def _gradient(self, x: np.ndarray) -> np.ndarray:
        """In float32, which is quicker. It guides the moves, and has no say in accepting them."""
        chances = (1 + np.tanh(np.float32(x / 2) @ self._rough.T)) / 2
        return -(chances * np.float32(self._counts)) @ self._rough - x / 25

    def laplace(self) -> tuple[np.ndarray, np.ndarray]:
        mode = np.zeros(self._signed.shape[1])
        for _ in range(100):
            chances = scipy.special.expit(self._signed @ mode)
            weighted = self._signed.T * (self._counts * chances * (1 - chances))
            covariance = np.linalg.inv(weighted @ self._signed + np.eye(len(mode)) / 25)
            gradient = self._gradient(mode)
            mode = mode + covariance @ gradient
            if gradient @ covariance @ gradient < 1e-4:
                return mode, np.linalg.cholesky(covariance)
        raise RuntimeError("Newton's method did not converge.")

    def moments(self) -> Moments:
        """From HMC with Laplace's covariance: 16 chains of 600 draws, with 6 steps."""
        (mode, root), rng, draws = self.laplace(), np.random.default_rng(0), []
        position = np.tile(mode, (16, 1))
        value = self._value(position)
        for _ in range(650):
            step, end = rng.uniform(0.2, 0.32, (16, 1)), position
            momentum = first = rng.normal(size=position.shape)
            for _ in range(6):
                end = end + step / 2 * momentum @ root.T
                momentum = momentum + step * self._gradient(end) @ root
                end = end + step / 2 * momentum @ root.T
            gain = (new := self._value(end)) - value + (first**2 - momentum**2).sum(1) / 2
            is_taken = np.log(rng.uniform(size=16)) < gain
            position = np.where(is_taken[:, None], end, position)
            value = np.where(is_taken, new, value)
            draws.append(position)
        kept = np.stack(draws[50:], 1)
        if not (rhat := shmc.diagnostics.rhat(kept).max()) < agreement.MAX_RHAT:
            raise RuntimeError(f"The reference has an R-hat of {rhat:.3f}.")
        return agreement.moments(kept)


def logistic(X: np.ndarray, y: np.ndarray, rows: np.ndarray | None = None) -> Case:
    """The samplers get these `rows` of the data, which may repeat. By default, each once."""
    rows = np.arange(len(y)) if rows is None else rows
    signed = np.c_[np.ones(len(X)), X] * (1 - 2.0 * y)[:, None]
    on_host, X, y = _Logistic(signed, np.bincount(rows, minlength=len(y))), X[rows], y[rows]

    def logdensity(design: jax.Array, x: jax.Array) -> jax.Array:
        return -jax.nn.softplus(design @ x).sum() - x @ x / 50

    density = jax.tree_util.Partial(logdensity, signed.astype(np.float32)[rows])
    return Case(density, on_host.laplace, on_host.moments, lambda: shmc.models.logistic(X, y))


def has_real_data() -> bool:
    return bool(os.environ.get("SPLITHMC_DATA"))


def _paper(name: str) -> Case:
    if name != "simulated" and not has_real_data():
        raise sources.Unavailable("SPLITHMC_DATA does not name a folder with the paper's data.")
    return logistic(*sources.regression(name))


def simulated_rows(num_rows: int, num_columns: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(num_rows, num_columns))
    return X, 1 * (rng.logistic(size=num_rows) < X @ rng.normal(size=num_columns) / 3)


def tall(num_rows: int) -> Case:
    """Its rows are drawn from 2,000. That makes the answer cheap, and no sampler knows it."""
    return logistic(*simulated_rows(2000, 20), np.random.default_rng(1).integers(0, 2000, num_rows))


def function() -> Case:
    """A hundred skewed variables, mixed so that their scales differ a hundredfold."""
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(100, 100)))[0]
    mixing, shape = rotation * np.geomspace(0.1, 10, 100), 4.0

    def logdensity(x: jax.Array) -> jax.Array:
        return jnp.sum(shape * (logs := mixing @ x) - jnp.exp(logs))

    inverse = np.linalg.inv(mixing)
    mean, variance = scipy.special.polygamma([0, 1], shape)
    return _with_moments(logdensity, mean * inverse.sum(1), variance**0.5 * inverse)


def products() -> Case:
    """A linear regression whose intercept is 70 noise sds, which TF32 cannot resolve."""
    rng = np.random.default_rng(0)
    X = np.c_[np.ones(1000), rng.normal(size=(1000, 7))]
    y = X @ np.r_[70, np.ones(7)] + rng.normal(size=1000)
    covariance = np.linalg.inv(X.T @ X)
    moments = covariance @ X.T @ y, np.linalg.cholesky(covariance)
    return _with_moments(lambda x: -jnp.sum((y - X @ x) ** 2) / 2, *moments)


def banana() -> Case:
    def logdensity(x: jax.Array) -> jax.Array:
        return -(x[0] ** 2) / 2 - 2 * (x[1] - x[0] ** 2 / 2) ** 2

    return _with_moments(logdensity, np.array([0, 0.5]), np.diag([1, 0.75**0.5]))


def hierarchy(is_centred: bool = False) -> Case:
    """A log sd, a mean and the effects of 50 groups, from 1,000 rows.

    Given the sd the rest is Gaussian, so the answer takes a quadrature in one dimension.
    """
    rng, size, noise = np.random.default_rng(0), 50, 2.0
    group = rng.integers(size, size=1000)
    y = rng.normal(1, 0.5, size)[group] + rng.normal(0, noise, 1000)

    def logdensity(x: jax.Array) -> jax.Array:
        log_sd, mean, sd = x[0], x[1], jnp.exp(x[0])
        z, effects = ((x[2:] - mean) / sd, x[2:]) if is_centred else (x[2:], mean + sd * x[2:])
        prior = -((log_sd + 1) ** 2 + mean**2 + jnp.sum(z**2)) / 2 - is_centred * size * log_sd
        return prior - jnp.sum(((y - effects[group]) / noise) ** 2) / 2

    counts, sums = np.bincount(group) / noise**2, np.bincount(group, y) / noise**2
    logs, means, squares = [], [], []
    for log_sd in np.linspace(-6, 2, 200):
        to_effects = np.c_[np.ones(size), np.exp(log_sd) * np.eye(size)]
        covariance = np.linalg.inv(np.eye(size + 1) + to_effects.T * counts @ to_effects)
        mean = covariance @ (pull := sums @ to_effects)
        logs.append((pull @ mean + np.linalg.slogdet(covariance)[1] - (log_sd + 1) ** 2) / 2)
        shown = np.r_[np.eye(1, size + 1), to_effects] if is_centred else np.eye(size + 1)
        means.append(np.r_[log_sd, shown @ mean])
        squares.append(means[-1] ** 2 + np.r_[0, np.diag(shown @ covariance @ shown.T)])
    mean, square = scipy.special.softmax(logs) @ np.array([means, squares])
    return _with_moments(logdensity, mean, np.diag(np.sqrt(square - mean**2)))


_FUNCTIONS: dict[str, Callable[[], Case]] = {
    "function": function,
    "products": products,
    "banana": banana,
    "hierarchy": hierarchy,
    "centred": functools.partial(hierarchy, is_centred=True),
}


def as_table(draws: Any) -> np.ndarray:
    """(chain, draw, parameter), in the order of the answers."""
    return agreement.intercept_first(draws) if isinstance(draws, dict) else np.asarray(draws)
