"""NumPyro models of the kinds that a Gaussian or a few scale layers do not follow."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import factor, sample

from benchmarks.problems.wild import Model, codes, half, normal, on, standard

MODELS: dict[str, Callable[[], Model]] = {}


def _states(name: str, length: int) -> jax.Array:
    return sample(name, dist.ImproperUniform(dist.constraints.real_vector, (), (length,)))


@on("MASS", "SP500", MODELS)
def volatility(d: Any) -> None:
    """Stochastic volatility over 300 days, with a centred random walk."""
    level = _states("level", 300)
    factor("walk", dist.Normal(0, half("step", 0.5)).log_prob(jnp.diff(level)).sum())
    sample("y", dist.Normal(0, jnp.exp(level / 2)), obs=d.iloc[-300:, -1].values)


@on("MASS", "SP500", MODELS)
def reverting_volatility(d: Any) -> None:
    """The same on other days, with a log variance that reverts to its mean."""
    offset, step = (level := _states("level", 300)) - normal("mean", 0, 2), half("step", 0.5)
    memory = 2 * sample("memory", dist.Beta(20, 1.5)) - 1
    factor("first", dist.Normal(0, step / jnp.sqrt(1 - memory**2)).log_prob(offset[0]))
    factor("walk", dist.Normal(memory * offset[:-1], step).log_prob(offset[1:]).sum())
    sample("y", dist.Normal(0, jnp.exp(level / 2)), obs=d.iloc[1900:2200, -1].values)


def _populations(rates: Any, first: Any, num_years: int = 21) -> jax.Array:
    """The logarithms in Lotka and Volterra's equations, by Runge and Kutta's rule."""

    def slope(z: jax.Array) -> jax.Array:
        prey, hunters = jnp.exp(z)
        return jnp.stack([rates[0] - rates[1] * hunters, rates[3] * prey - rates[2]])

    def step(z: jax.Array, _: None, h: float = 1 / 3) -> tuple[jax.Array, jax.Array]:
        a = slope(z)
        b = slope(z + h / 2 * a)
        c = slope(z + h / 2 * b)
        return z + h / 6 * (a + 2 * b + 2 * c + slope(z + h * c)), z

    return jax.lax.scan(step, jnp.asarray(first), length=3 * num_years)[1][::3]


TRUE_RATES = (0.55, 0.028, 0.8, 0.024)


def _predators() -> Model:
    """Simulated counts of a predator and its prey. Cycles of other lengths make poor modes."""
    noise = np.random.default_rng(0).normal(0, 0.25, (21, 2))
    counts = np.exp(_populations(TRUE_RATES, np.log([33.0, 6.0])) + noise)

    def model() -> None:
        rates = sample("rates", dist.LogNormal(np.log([1, 0.05, 1, 0.05]), 1))
        path = _populations(rates, normal("first", np.log(10), 1, 2))
        sigma = sample("sigma", dist.LogNormal(-1, 1).expand([2]))
        sample("y", dist.LogNormal(path, sigma), obs=counts)

    return model


MODELS["predators"] = _predators


@on("MASS", "UScrime", MODELS)
def horseshoe(d: Any) -> None:
    """A plain horseshoe, on 15 correlated columns."""
    X = standard(d.drop(columns=["rownames", "y"]))
    scale = sample("tau", dist.HalfCauchy(0.1)) * sample("lam", dist.HalfCauchy(1).expand([15]))
    mean = normal("a", 0, 10) + X @ (scale * normal("z", 0, 1, 15))
    sample("y", dist.Normal(mean, half("sigma")), obs=np.log(d.y.values))


@on("AER", "CPS1985", MODELS)
def six_scales(d: Any) -> None:
    """Six crossed factors, all centred."""
    mean = normal("a", 2, 1)
    groups = d.education, d.experience // 4, d.occupation, d.age // 5
    groups += d.sector + d.union, d.ethnicity + d.gender + d.region
    for number, group in enumerate(map(codes, groups)):
        mean += normal(f"b{number}", 0, half(f"sd{number}", 0.5), group.max() + 1)[group]
    sample("y", dist.Normal(mean, half("sigma")), obs=np.log(d.wage.values))


@on("datasets", "airmiles", MODELS)
def trend(d: Any) -> None:
    """A local linear trend, centred, with three variances."""
    level, slope = _states("level", len(d)), _states("slope", len(d) - 1)
    factor("turns", dist.Normal(0, half("sd_slope", 0.1)).log_prob(jnp.diff(slope)).sum())
    factor("steps", dist.Normal(slope, half("sd_level", 0.2)).log_prob(jnp.diff(level)).sum())
    sigma = sample("sigma", dist.LogNormal(-3, 0.5))
    sample("y", dist.Normal(level, sigma), obs=np.log(d.value.values))


@on("datasets", "stackloss", MODELS)
def robust_regression(d: Any) -> None:
    """Student's t errors, with their degrees of freedom unknown."""
    mean = normal("a", 0, 50) + standard(d.iloc[:, 1:4]) @ normal("b", 0, 20, 3)
    errors = dist.StudentT(sample("df", dist.Gamma(2, 0.1)), mean, half("sigma", 10))
    sample("y", errors, obs=d.iloc[:, 4].values)
