"""Checks on finished draws. They use batch moments alone, so they cost little beside sampling."""

import math
from typing import NamedTuple

import jax
import numpy as np

from .._arrays import PyTree
from ._names import Names

MAX_RHAT = 1.01
MIN_ESS = 400
SHORT_CHAIN = 200  # draws; many chains shorter than this are judged by nested R-hat

_MAX_KURTOSIS = 9  # an exponential tail gives at most 6
_BLOCK_ENTRIES = 2**22

_REPARAMETERISE = "reparameterise (a non-centred form often helps), or use NUTS"


class Screen(NamedTuple):
    """For each parameter, the worse of the figures for it and for its distance from the mean."""

    rhat: np.ndarray
    ess: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    kurtosis: np.ndarray  # in excess of a Gaussian's


def _screen_columns(draws: np.ndarray) -> Screen:
    num_chains, length, size = draws.shape
    per_half = max(min(math.ceil(128 / num_chains), length // 20), 1)
    batch = length // (2 * per_half)
    draws = draws[:, length - 2 * per_half * batch :].astype(
        np.result_type(draws, "f4"), copy=False
    )
    centre = draws[:, :: max(length // 64, 1)].mean((0, 1), dtype=np.float64).astype(draws.dtype)
    deviations = (draws - centre).reshape(num_chains * 2, per_half, batch, size)

    def batch_means(subscripts: str, *operands: np.ndarray) -> np.ndarray:
        return np.einsum(subscripts, *operands).astype(np.float64) / batch

    squares = batch_means("hbnk,hbnk->hbk", deviations, deviations)
    signed = batch_means("hbnk->hbk", deviations)
    folded = batch_means("hbnk->hbk", np.abs(deviations, out=deviations))
    rhat, ess, half = np.zeros(size), np.full(size, np.inf), per_half * batch
    for means in (signed, folded):
        total = squares.mean((0, 1)) - means.mean((0, 1)) ** 2
        varies = total > 1e-5 * squares.mean((0, 1))  # not so for a constant, or a folded ±1
        within = np.maximum((squares.mean(1) - means.mean(1) ** 2).mean(0), 1e-12 * total)
        ratio = (half - 1) / half * (1 + means.mean(1).var(0, ddof=1) / within)
        rhat = np.maximum(rhat, np.where(varies, np.sqrt(ratio), 1))
        effective = means[..., 0].size * total / means.var((0, 1), ddof=1)
        ess = np.minimum(ess, np.where(varies, effective, np.inf))
    shift, square = signed.mean((0, 1)), squares.mean((0, 1))
    np.square(deviations, out=deviations)
    kurtosis = batch_means("hbnk,hbnk->hbk", deviations, deviations).mean((0, 1)) / square**2 - 3
    return Screen(rhat, ess, centre + shift, np.sqrt(np.abs(square - shift**2)), kurtosis)


def screen(draws: PyTree) -> Screen:
    """Split R-hat and batch-means ESS for every entry of every leaf."""
    parts = []
    for leaf in jax.tree.leaves(draws):
        table = leaf.reshape(*leaf.shape[:2], math.prod(leaf.shape[2:]))
        step = max(_BLOCK_ENTRIES // math.prod(leaf.shape[:2]), 1)
        with np.errstate(all="ignore"):
            parts += [
                _screen_columns(table[..., i : i + step]) for i in range(0, table.shape[2], step)
            ]
    return Screen(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def _extremes(lp: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.quantile(lp, [share, 1 - share], method="nearest")
    return lp <= low, lp >= high


def extreme_acceptance(stats: dict[str, np.ndarray], share: float) -> list[float]:
    """The acceptance rate from the states of lowest density, and from those of highest."""
    acceptance = stats["acceptance_rate"][:, 1:]
    return [float(acceptance[mask].mean()) for mask in _extremes(stats["lp"][:, :-1], share)]


def diagnose(draws: PyTree, stats: dict[str, np.ndarray], names: Names, is_raw: bool) -> list[str]:
    """What to warn about. `is_raw` says that the draws are on the scale that was sampled."""
    num_chains, length = stats["lp"].shape
    if length < 4:
        return [f"{length} draws a chain are too few to check R-hat or ESS. Raise num_draws."]
    leaves = [*jax.tree.leaves(draws), stats["lp"]]
    figures = screen(leaves)

    def name(index: int) -> str:
        return "the log density" if index == len(figures.sd) - 1 else names.entry(draws, index)

    def most_unusual(mask: np.ndarray) -> str:
        """The parameter whose mean over some of the draws is furthest from its usual one."""
        rows = tuple(index[:1000] for index in np.nonzero(mask))
        means = np.concatenate([leaf[rows].mean(0, dtype=np.float64).ravel() for leaf in leaves])
        shifts = np.abs(means - figures.mean) / np.where(figures.sd > 0, figures.sd, np.inf)
        return name(int(np.nan_to_num(shifts[:-1]).argmax()) if len(shifts) > 1 else 0)

    messages = []
    if count := int(stats["diverging"].sum()):
        messages.append(
            f"{count} of {stats['lp'].size} transitions diverged and were rejected, at unusual "
            f"values of {most_unusual(stats['diverging'])}. The draws may miss a narrow region. "
            "If the density is NaN or −∞ in places, put bounded parameters on an unconstrained "
            f"scale. Otherwise raise target_acceptance, {_REPARAMETERISE}."
        )
    if not np.isfinite(figures.mean).all():
        messages.append(
            f"The draws of {name(np.isfinite(figures.mean).argmin())} are not all finite."
        )
    is_short = num_chains >= 32 and length < SHORT_CHAIN  # their R-hat exceeds 1.01 by chance alone
    rhat, ess = np.nan_to_num(figures.rhat), np.nan_to_num(figures.ess, nan=np.inf)
    if rhat.max() > (math.sqrt(1 + 20 / length) if is_short else MAX_RHAT):
        messages.append(
            f"R-hat is {rhat.max():.3f} for {name(int(rhat.argmax()))}: the chains disagree. They may "
            "be in different modes, or a parameter may be unidentified or improper. "
            f"Raise num_draws or num_warmup, {_REPARAMETERISE}."
        )
    if ess.min() < MIN_ESS:
        messages.append(
            f"The effective sample size (ESS) is about {ess.min():.0f} for {name(int(ess.argmin()))}, "
            f"under {MIN_ESS}. Raise num_draws or num_chains."
        )
    kurtosis = np.nan_to_num(figures.kurtosis[:-1], posinf=0)
    if is_raw and kurtosis.max() > _MAX_KURTOSIS:
        messages.append(
            f"{name(int(kurtosis.argmax()))} has heavy tails (excess kurtosis {kurtosis.max():.0f}). "
            "The draws may cut off their far ends, so trust quantiles over the mean and sd. "
            "Sample it on a scale with lighter tails, or use NUTS."
        )
    share = max(0.005, 50 / stats["lp"].size)
    if share < 0.5 and (rate := min(rates := extreme_acceptance(stats, share))) < 0.25:
        mask = _extremes(stats["lp"], share)[rates.index(rate)]
        messages.append(
            f"The chains stick at extreme values of {most_unusual(mask)}, where only {rate:.0%} of "
            "proposals are accepted. The draws may cut off a heavy tail or the neck of a funnel. "
            f"Raise target_acceptance, {_REPARAMETERISE}."
        )
    return messages
