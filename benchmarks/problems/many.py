"""One model for many small data sets. Each set's true parameters are a draw from the prior."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jax.tree_util import Partial


class ManySets(NamedTuple):
    log_likelihood: Callable[[Any, Any], Any]  # of one set's data, and its parameters
    data: dict[str, np.ndarray]  # with a leading axis of sets, as `truth` has
    truth: np.ndarray
    start: np.ndarray  # the mean of the normal prior
    prior_sd: np.ndarray

    def logdensity(self, data: Any, x: Any) -> Any:
        return self.log_likelihood(data, x) - jnp.sum(((x - self.start) / self.prior_sd) ** 2) / 2

    def target(self, data: Any) -> Callable[[Any], Any]:
        return Partial(self.logdensity, data)


def _prior(count: int, mean: list[float], sd: list[float]) -> tuple[Any, ...]:
    rng = np.random.default_rng(0)
    return rng, rng.normal(mean, sd, (count, len(mean))), np.array(mean, float), np.array(sd, float)


def stores(count: int) -> ManySets:
    """A logistic regression on 100 rows and five correlated columns."""
    rng, truth, *prior = _prior(count, [0] * 6, [1] * 6)
    X = rng.normal(size=(count, 100, 6)) + 0.7 * rng.normal(size=(count, 100, 1))
    X[..., 0] = 1
    sign = np.sign(np.einsum("knd,kd->kn", X, truth) + rng.logistic(size=(count, 100)))

    def log_likelihood(data: Any, x: Any) -> Any:
        return jax.nn.log_sigmoid(data["sign"] * (data["X"] @ x)).sum()

    return ManySets(log_likelihood, {"X": X, "sign": sign}, truth, *prior)


def genes(count: int) -> ManySets:
    """Negative binomial counts in 12 samples. Some sets are nearly all zeros."""
    rng, truth, *prior = _prior(count, [3, 0, 0, 1.5], [2, 1, 0.5, 1])
    X = np.c_[np.ones(12), np.arange(12) // 6, np.arange(12) % 2]
    mean, size = np.exp(truth[:, :3] @ X.T), np.exp(truth[:, 3:])
    counts = rng.negative_binomial(size, size / (size + mean)).astype(float)

    def log_likelihood(data: Any, x: Any) -> Any:
        y, odds, size = data["y"], X @ x[:3] - x[3], jnp.exp(x[3])
        ways = gammaln(y + size) - gammaln(size)
        return (ways - size * jax.nn.softplus(odds) - y * jax.nn.softplus(-odds)).sum()

    return ManySets(log_likelihood, {"y": counts}, truth, *prior)


def trials(count: int) -> ManySets:
    """A meta-analysis of eight trials, not centred. Some sets have a funnel."""
    rng, truth, *prior = _prior(count, [0, -1.2] + [0] * 8, [1, 0.8] + [1] * 8)
    error = rng.uniform(0.15, 0.6, (count, 8))
    y = rng.normal(truth[:, :1] + np.exp(truth[:, 1:2]) * truth[:, 2:], error)

    def log_likelihood(data: Any, x: Any) -> Any:
        effects = x[0] + jnp.exp(x[1]) * x[2:]
        return -jnp.sum(((data["y"] - effects) / data["error"]) ** 2) / 2

    return ManySets(log_likelihood, {"y": y, "error": error}, truth, *prior)


PROBLEMS = {make.__name__: make for make in (stores, genes, trials)}


def shops(count: int) -> Any:
    """A frame of purchases, with 30 to 500 rows for each shop."""
    import pandas

    rng = np.random.default_rng(0)
    shop = np.repeat(np.arange(count), rng.integers(30, 501, count))
    price, visits, is_member = *rng.normal(size=(2, len(shop))), rng.random(len(shop)) < 0.4
    columns = np.c_[np.ones(len(shop)), price, visits, is_member]
    odds = (columns * rng.normal([0, -0.7, 0.4, 0.5], 0.4, (count, 4))[shop]).sum(1)
    frame = {"shop": [f"shop {i:03d}" for i in shop], "price": price, "visits": visits}
    frame["kind"] = np.where(is_member, "member", "guest")
    return pandas.DataFrame(frame | {"bought": (odds + rng.logistic(size=len(shop)) > 0) * 1})
