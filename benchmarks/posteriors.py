"""Posteriors with known answers, and the rule by which a run agrees with one. Tests use them too.

The six models, their data and their reference moments are from posteriordb
(github.com/stan-dev/posteriordb, BSD 3-Clause).
"""

import json
import os
import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid, sigmoid
from jax.scipy.stats import cauchy, gamma, norm
from jax.tree_util import Partial

from splithmc_jax import datasets, diagnostics

SHARED = Path(os.environ.get("SPLITHMC_SHARED", Path(__file__).parents[2] / "shared"))
MOMENTS = ("mean", "sd", "mcse_mean", "mcse_sd")

Data = dict[str, Any]
Evaluated = tuple[jax.Array, jax.Array]  # the log density, and the parameters on their own scale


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


POSTERIORDB: dict[str, Callable[[Data, jax.Array], Evaluated]] = {
    "eight_schools_noncentered": eight_schools_noncentered,
    "kidscore_momhsiq": kidscore_momhsiq,
    "kilpisjarvi": kilpisjarvi,
    "arK": ark,
    "garch11": garch11,
    "gp_pois_regr": gp_pois_regr,
}


class Posterior(NamedTuple):
    logdensity: Callable[[jax.Array], jax.Array]
    start: np.ndarray
    constrain: Callable[[Any], np.ndarray]  # draws, to (chain, draw, parameter) as in the reference
    reference: dict[str, np.ndarray]


def _moments(record: Data) -> dict[str, np.ndarray]:
    return {name: np.array(record[name]) for name in MOMENTS}


def posteriordb(name: str) -> Posterior:
    record = json.loads((SHARED / "reference" / "posteriordb" / f"{name}.json").read_text())
    data = {k: np.array(v, float) if isinstance(v, list) else v for k, v in record["data"].items()}
    model = Partial(POSTERIORDB[name], data)
    constrain = jax.jit(jax.vmap(jax.vmap(lambda x: model(x)[1])))
    reference = _moments(record["reference"])
    start = np.zeros(len(reference["mean"]))
    return Posterior(lambda x: model(x)[0], start, lambda x: np.asarray(constrain(x)), reference)


class Hierarchy(NamedTuple):
    model: Callable[[], None]  # for NumPyro
    unconstrain: Callable[[Any], np.ndarray]  # draws, to the scale and the order of the reference
    reference: dict[str, np.ndarray]


def everyday(name: str) -> Hierarchy:
    """One of the hierarchical models that come with the reference posteriors."""
    folder = SHARED / "everyday"
    source = runpy.run_path(str(folder / "everyday_models.py"))
    model, record = source["MODELS"][name](), json.loads((folder / f"{name}.json").read_text())
    return Hierarchy(model, lambda draws: source["free"](model, draws)[0], _moments(record))


def regression_data(name: str) -> datasets.Dataset:
    return datasets.load(name, SHARED / "data" if SHARED.is_dir() else None)


def regression_reference(name: str) -> dict[str, np.ndarray]:
    return _moments(json.loads((SHARED / "reference" / f"{name}.json").read_text()))


def intercept_first(draws: dict[str, Any]) -> np.ndarray:
    """A regression's draws as (chain, draw, parameter), in the order of the references."""
    lead = np.shape(draws["coef"])[:2]
    names = [name for name in ("intercept", "coef") if name in draws]
    return np.concatenate([np.reshape(draws[name], (*lead, -1)) for name in names], axis=-1)


def moments(draws: np.ndarray) -> dict[str, np.ndarray]:
    draws = np.asarray(draws, np.float64)
    errors = (diagnostics.mcse(draws, "mean"), diagnostics.mcse(draws, "sd"))
    return dict(zip(MOMENTS, (draws.mean((0, 1)), draws.std((0, 1), ddof=1), *errors), strict=True))


class Verdict(NamedTuple):
    worst_z: float
    worst_rhat: float
    worst_ess: float

    @property
    def agrees(self) -> bool:
        return self.worst_z < 4.5 and self.worst_rhat < 1.01 and self.worst_ess > 400


def judge(draws: np.ndarray, reference: dict[str, np.ndarray]) -> Verdict:
    """Compare every mean and sd with the reference's, in joint standard errors."""
    own = moments(draws)
    errors = [
        (own[name] - reference[name]) / np.hypot(own[f"mcse_{name}"], reference[f"mcse_{name}"])
        for name in ("mean", "sd")
    ]
    worst_rhat = float(diagnostics.rhat(draws).max())
    return Verdict(float(np.abs(errors).max()), worst_rhat, diagnostics.worst_ess(draws))
