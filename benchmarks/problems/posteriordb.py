"""Six models of posteriordb (github.com/stan-dev/posteriordb, BSD 3-Clause), written in JAX."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.nn import log_sigmoid, sigmoid
from jax.scipy.stats import cauchy, gamma, norm

from benchmarks.problems import sources
from benchmarks.problems.posterior import Data, Evaluated, Posterior


def eight_schools_noncentered(data: Data, x: jax.Array) -> Evaluated:
    z, mu, tau = x[:-2], x[-2], jnp.exp(x[-1])
    theta = mu + tau * z
    prior = norm.logpdf(z).sum() + norm.logpdf(mu, 0, 5) + cauchy.logpdf(tau, 0, 5) + x[-1]
    return prior + norm.logpdf(data["y"], theta, data["sigma"]).sum(), jnp.r_[theta, mu, tau]


def kidscore_momhsiq(data: Data, x: jax.Array) -> Evaluated:
    sigma, mean = jnp.exp(x[3]), x[0] + x[1] * data["mom_hs"] + x[2] * data["mom_iq"]
    prior = cauchy.logpdf(sigma, 0, 2.5) + x[3]
    return prior + norm.logpdf(data["kid_score"], mean, sigma).sum(), jnp.r_[x[:3], sigma]


def kilpisjarvi(data: Data, x: jax.Array) -> Evaluated:
    alpha, beta, sigma = x[0], x[1], jnp.exp(x[2])
    prior = norm.logpdf(alpha, data["pmualpha"], data["psalpha"]) + x[2]
    prior += norm.logpdf(beta, data["pmubeta"], data["psbeta"])
    return prior + norm.logpdf(data["y"], alpha + beta * data["x"], sigma).sum(), jnp.r_[
        x[:2], sigma
    ]


def ark(data: Data, x: jax.Array) -> Evaluated:
    y, order, sigma = data["y"], data["K"], jnp.exp(x[-1])
    lags = jnp.stack([y[order - k : -k] for k in range(1, order + 1)], axis=1)
    prior = norm.logpdf(x[:-1], 0, 10).sum() + cauchy.logpdf(sigma, 0, 2.5) + x[-1]
    return prior + norm.logpdf(y[order:], x[0] + lags @ x[1:-1], sigma).sum(), jnp.r_[x[:-1], sigma]


def garch11(data: Data, x: jax.Array) -> Evaluated:
    mu, alpha0, alpha1 = x[0], jnp.exp(x[1]), sigmoid(x[2])
    beta1 = sigmoid(-x[2]) * sigmoid(x[3])
    jacobian = x[1] + (log_sigmoid(x[2:]) + log_sigmoid(-x[2:])).sum() + log_sigmoid(-x[2])

    def advance(variance: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        return alpha0 + alpha1 * (y - mu) ** 2 + beta1 * variance, variance

    _, variances = jax.lax.scan(advance, jnp.asarray(data["sigma1"] ** 2, x.dtype), data["y"])
    likelihood = norm.logpdf(data["y"], mu, jnp.sqrt(variances)).sum()
    return jacobian + likelihood, jnp.stack([mu, alpha0, alpha1, beta1])


def gp_pois_regr(data: Data, x: jax.Array) -> Evaluated:
    rho, alpha, z = jnp.exp(x[0]), jnp.exp(x[1]), x[2:]
    gaps = data["x"][:, None] - data["x"][None, :]
    covariance = alpha**2 * jnp.exp(-((gaps / rho) ** 2) / 2) + 1e-10 * jnp.eye(len(z))
    f = jnp.linalg.cholesky(covariance) @ z
    prior = gamma.logpdf(rho, 25, scale=1 / 4) + norm.logpdf(alpha, 0, 2) + x[0] + x[1]
    return prior + norm.logpdf(z).sum() + (data["k"] * f - jnp.exp(f)).sum(), jnp.r_[rho, alpha, f]


# Each model, the name of its data, and the number of its parameters.
MODELS: dict[str, tuple[Callable[[Data, jax.Array], Evaluated], str, int]] = {
    "eight_schools_noncentered": (eight_schools_noncentered, "eight_schools", 10),
    "kidscore_momhsiq": (kidscore_momhsiq, "kidiq", 4),
    "kilpisjarvi": (kilpisjarvi, "kilpisjarvi_mod", 3),
    "arK": (ark, "arK", 7),
    "garch11": (garch11, "garch", 4),
    "gp_pois_regr": (gp_pois_regr, "gp_pois_regr", 13),
}


def load(name: str) -> Posterior:
    model, source, size = MODELS[name]
    return Posterior.of(model, sources.posteriordb(source), size)
