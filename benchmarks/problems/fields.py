"""Models with thousands of latent parameters, each as a function of one flat vector.

The scales come first. All but `returns` have simulated data. A field is drawn with a symmetric root
of its covariance, since the signs of eigenvectors differ from one processor to another.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import beta, cauchy, norm

from benchmarks.problems import gym
from benchmarks.problems.posterior import Posterior


def _half_normal(log_sd: Any) -> Any:
    return jnp.sum(log_sd - jnp.exp(2 * log_sd) / 2)


def _poisson(counts: np.ndarray, log_means: Any) -> Any:
    return jnp.sum(counts * log_means - jnp.exp(log_means))


def returns() -> Posterior:
    """Stochastic volatility of the S&P 500 over 2,516 days, as in the Inference Gym."""
    y = np.diff(gym.read("internal/datasets/sp500_closing_prices")["CLOSING_PRICES"])
    y -= y.mean()

    def logdensity(x: Any) -> Any:
        (logit, level, log_sd), path = x[:3], x[3:]
        phi, sd, h = jnp.tanh(logit / 2), jnp.exp(log_sd), level + path
        priors = beta.logpdf((1 + phi) / 2, 21, 2.5) + cauchy.logpdf(level, 0, 5)
        priors += cauchy.logpdf(sd, 0, 2) + log_sd
        moves = norm.logpdf(path[0], 0, sd / jnp.sqrt(1 - phi**2))
        moves += norm.logpdf(path[1:], phi * path[:-1], sd).sum()
        return priors + moves - (h + y**2 * jnp.exp(-h)).sum() / 2

    def constrain(x: Any) -> np.ndarray:
        scales = np.stack([np.tanh(x[..., 0] / 2), x[..., 1], np.exp(x[..., 2])], -1)
        return np.concatenate([scales, x[..., 1:2] + x[..., 3:]], -1)

    return Posterior(logdensity, np.zeros(len(y) + 3), constrain)


def returns_moments() -> dict[str, np.ndarray]:
    """The Gym's own, from a long run of Stan. A mean's error stands in for an sd's too."""
    truth = gym.read("targets/ground_truth/stochastic_volatility_sp500")
    parts = "PERSISTENCE_OF_VOLATILITY", "MEAN_LOG_VOLATILITY", "WHITE_NOISE_SHOCK_SCALE"
    mean, sd, error = (
        np.hstack([truth[f"IDENTITY_{part}_{moment}"] for part in (*parts, "LOG_VOLATILITY")])
        for moment in ("MEAN", "STANDARD_DEVIATION", "MEAN_STANDARD_ERROR")
    )
    return {"mean": mean, "sd": sd, "mcse_mean": error, "mcse_sd": error}


_TREND_PRIOR = np.array([-3.0, -1.0, -1.0])  # for the log sds of the slope, level and noise


def _trend_data(days: int) -> np.ndarray:
    slope, level, noise = (
        sd * x
        for sd, x in zip(
            (0.02, 0.3, 0.5), np.random.default_rng(0).normal(size=(3, days)), strict=True
        )
    )
    return np.cumsum(np.cumsum(slope) + level) + noise


def trend(days: int = 1000) -> Posterior:
    """A local linear trend: three log sds, then the level and the slope on each day."""
    y = _trend_data(days)

    def logdensity(x: Any) -> Any:
        sds, (level, slope) = jnp.exp(x[:3]), x[3:].reshape(2, days)
        errors = jnp.diff(slope), jnp.diff(level) - slope[:-1], y - level
        terms = (norm.logpdf(error, 0, sd).sum() for error, sd in zip(errors, sds, strict=True))
        return norm.logpdf(x[:3], _TREND_PRIOR).sum() + sum(terms)

    return Posterior(logdensity, np.zeros(2 * days + 3))


def _smoothed(y: np.ndarray, log_sds: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each row of log sds: a Kalman filter's log likelihood, and its smoother's moments."""
    variances, step = np.exp(2 * log_sds), np.array([[1.0, 1.0], [0.0, 1.0]])
    shocks = variances[:, [1, 0], None] * np.eye(2)
    mean, covariance = np.zeros((len(log_sds), 2, 1)), 1e7 * np.eye(2) + 0 * shocks  # a flat prior
    filtered, log_likelihood = [], 0.0
    for value in y:
        total, error = covariance[:, :1, :1] + variances[:, 2:, None], value - mean[:, :1]
        log_likelihood -= (np.log(total) + error**2 / total).ravel() / 2
        gain = covariance[:, :, :1] / total
        filtered.append((mean + gain * error, covariance - gain * covariance[:, :1]))
        mean, covariance = step @ filtered[-1][0], step @ filtered[-1][1] @ step.T + shocks
    smoothed = [filtered.pop()]
    for mean, covariance in reversed(filtered):
        ahead = step @ covariance @ step.T + shocks
        gain, later = np.linalg.solve(ahead, step @ covariance).mT, smoothed[-1]
        smoothed.append(
            (
                mean + gain @ (later[0] - step @ mean),
                covariance + gain @ (later[1] - ahead) @ gain.mT,
            )
        )
    means = np.stack([x[0][..., 0] for x in smoothed[::-1]], -1)
    spreads = np.stack([np.diagonal(x[1], axis1=1, axis2=2) for x in smoothed[::-1]], -1)
    return log_likelihood, means.reshape(len(means), -1), spreads.reshape(len(means), -1)


def trend_moments(days: int = 1000) -> dict[str, np.ndarray]:
    """By quadrature over the log sds, on a grid that closes in on their mass."""
    y, centre, sds = _trend_data(days), _TREND_PRIOR, np.full(3, 0.5)
    for reach in (3, 3, 3, 3, 7):
        grid = np.stack(np.meshgrid(*[np.arange(-reach, reach + 1)] * 3), -1).reshape(-1, 3)
        logs, means, variances = _smoothed(y, points := centre + sds * grid)
        logs += norm.logpdf(points, _TREND_PRIOR).sum(1)
        weights, means = np.exp(logs - logs.max()), np.c_[points, means]
        mean = np.average(means, 0, weights)
        sd = np.average(np.c_[0 * points, variances] + (means - mean) ** 2, 0, weights) ** 0.5
        centre, sds = mean[:3], np.maximum(sd[:3], sds / 3)
    return {"mean": mean, "sd": sd, "mcse_mean": 0 * sd, "mcse_sd": 0 * sd}


def plots(side: int = 50) -> Posterior:
    """Counts on a grid, with a smooth field whose sd and range are unknown."""
    rng, differences = np.random.default_rng(0), np.diff(np.eye(side), axis=0)
    values, axes = np.linalg.eigh(differences.T @ differences)
    spectrum, covariate = values[:, None] + values, rng.normal(size=(side, side))
    noise = axes.T @ rng.normal(size=(side, side)) @ axes
    truth = 0.6 * axes @ (noise / np.sqrt(spectrum + 0.1)) @ axes.T
    counts = rng.poisson(np.exp(1 + 0.3 * covariate + truth))

    def logdensity(x: Any) -> Any:
        (log_sd, log_decay, intercept, slope), field = x[:4], x[4:].reshape(side, side)
        priors = _half_normal(log_sd) + norm.logpdf(x[1:4], np.r_[-2, 0, 0], np.r_[1, 5, 1]).sum()
        decay, variance = jnp.exp(log_decay), jnp.exp(2 * log_sd)
        squares = sum((jnp.diff(field, axis=axis) ** 2).sum() for axis in (0, 1))
        squares += decay * (field**2).sum()
        smooth = (jnp.log((spectrum + decay) / variance).sum() - squares / variance) / 2
        return priors + smooth + _poisson(counts, intercept + slope * covariate + field)

    return Posterior(logdensity, np.zeros(side**2 + 4))


def areas(count: int = 2000, constraint: str = "soft") -> Posterior:
    """`bym2` on simulated counts in irregular areas."""
    from scipy.spatial import Delaunay

    rng = np.random.default_rng(0)
    corners = Delaunay(places := rng.random((count, 2))).simplices
    pairs = np.unique(np.sort(np.r_[corners[:, :2], corners[:, 1:], corners[:, ::2]]), axis=0)
    pairs = pairs[np.linalg.norm(np.subtract(*places[pairs.T]), axis=1) < 4 / count**0.5]
    links = np.zeros((count, count))
    links[pairs, pairs[:, ::-1]] = 1
    values, axes = np.linalg.eigh(np.diag(links.sum(1)) - links)
    root = axes[:, 1:] / np.sqrt(values[1:]) @ axes[:, 1:].T
    usual = np.exp(np.log((root**2).sum(1)).mean())
    covariate, expected = rng.normal(size=count), rng.gamma(3, 10 / 3, count)
    truth = 0.4**0.5 * rng.normal(size=count) + (0.6 / usual) ** 0.5 * root @ rng.normal(size=count)
    counts = rng.poisson(expected * np.exp(0.2 * covariate + 0.5 * truth))
    return bym2(counts, np.log(expected), covariate, pairs, usual, constraint)


def bym2(
    counts: np.ndarray,
    offset: np.ndarray,
    covariate: np.ndarray,
    pairs: np.ndarray,
    usual: float,
    constraint: str = "soft",
) -> Posterior:
    """A BYM2 model of counts: an ICAR field over `pairs` of neighbours, and independent effects.

    `usual` is the geometric mean of the field's variances. The field sums to zero by a "soft"
    penalty, by a "last" term that is minus the others' sum, or by NumPyro's "rotation".
    """
    from numpyro.distributions.transforms import ZeroSumTransform

    count, (one, other) = len(counts), pairs.T

    def logdensity(x: Any) -> Any:
        (log_sd, logit, intercept, slope), own, field = x[:4], x[4 : 4 + count], x[4 + count :]
        if constraint == "last":
            field = jnp.append(field, -field.sum())
        elif constraint == "rotation":
            field = ZeroSumTransform()(field)
        share = jax.nn.sigmoid(logit)
        priors = _half_normal(log_sd) + jnp.log(share * (1 - share)) / 2
        priors -= ((intercept / 5) ** 2 + slope**2 + own @ own) / 2
        priors -= (((field[one] - field[other]) ** 2).sum() + (1000 * field.mean()) ** 2) / 2
        effects = jnp.exp(log_sd) * (jnp.sqrt(1 - share) * own + jnp.sqrt(share / usual) * field)
        return priors + _poisson(counts, offset + intercept + slope * covariate + effects)

    return Posterior(logdensity, np.zeros(4 + 2 * count - (constraint != "soft")))


def volatility(days: int) -> Posterior:
    """Stochastic volatility of a series of any length."""
    from scipy.signal import lfilter

    shocks, noise = np.random.default_rng(0).normal(size=(2, days))
    y = np.exp(lfilter([0.25], [1, -0.95], shocks) / 2) * noise

    def logdensity(x: Any) -> Any:
        (logit, level, log_sd), path = x[:3], x[3:]
        moves = norm.logpdf(path, jnp.tanh(logit / 2) * jnp.append(0, path[:-1]), jnp.exp(log_sd))
        priors = _half_normal(log_sd) + norm.logpdf(logit, 3, 1) + norm.logpdf(level, 0, 5)
        return priors + moves.sum() - (level + path + y**2 * jnp.exp(-level - path)).sum() / 2

    return Posterior(logdensity, np.zeros(days + 3))


MODELS = {make.__name__: make for make in (returns, trend, plots, areas)}
MOMENTS = {"returns": returns_moments, "trend": trend_moments}
