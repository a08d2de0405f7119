"""The evidence by bridge sampling (Meng and Wong, 1996), between the draws and the fit's map."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from .._support import checks
from .._support.arrays import Array, Layout, PyTree
from .._support.compiled import compiled
from .._support.functions import Target
from ..adaptation._state import Tuning
from ..diagnostics._series import LEAST_DRAWS, Series
from ..maps._bijections import Composition
from ..maps._warped import flattened
from ..targets._coordinates import Coordinates
from ..targets._freezing import freeze
from ..targets._problem import Problem

_SHARE = 0.25  # the estimate may cost this share of the gradients that the fit spent
_FEWEST, _MOST, _MOST_ENTRIES = 64, 8192, 2**23  # points on each side of the bridge
_BLOCK, _BATCH = 256, 16  # points in one compiled call, and evaluated at once within it
_PIECES = 8  # into which the draws are cut, to find their ESS
_LEAST_SHARED = 25  # points' worth of overlap. With less, the standard error is itself unreliable.
_THINNED_SLACK = 1.0  # that split's `lp` leaves out the remainders of most rows
_OTHER_TARGET = (
    "These draws are not of this target: its log density at them differs from their `lp` by more "
    "than a constant. Pass the model and the data that were sampled."
)
_NO_OVERLAP = (
    "The fit's map and its draws hardly overlap, so the evidence and its standard error may be far "
    'off. Sample with method="transport_split", or with more draws.'
)


class LogEvidence(NamedTuple):
    """The logarithm of the marginal likelihood.

    Attributes:
        estimate: The logarithm of the integral of the target's density.
        standard_error: The estimate's error, from the draws' own noise and from rounding.
    """

    estimate: float
    standard_error: float


@compiled
def _values(density: Target, vectors: Array) -> Array:
    return jax.lax.map(lambda x: density(x), vectors, batch_size=_BATCH)


def _logdensity(coordinates: Coordinates, flat: Array) -> np.ndarray:
    vectors = coordinates.whiten(flat).astype(coordinates.layout.dtype)
    size = min(len(flat), _BLOCK)
    blocks = np.resize(vectors, (math.ceil(len(flat) / size), size, flat.shape[1]))
    return np.concatenate([_values(coordinates.density, x) for x in blocks], dtype=float)[
        : len(flat)
    ]


def _log_proposal(points: Array, log_jacobian: Any, map: Composition) -> np.ndarray:
    return -(points**2 + math.log(math.tau)).sum(1) / 2 - log_jacobian - map.log_constant


def bridge(at_draws: np.ndarray, at_proposals: np.ndarray) -> tuple[float, float, float]:
    """The bridge estimate, its standard error, and the overlap of the draws and the proposal.

    Both arguments hold log(density/proposal). The draws come chain by chain. The overlap is 1 for a
    perfect proposal.
    """
    from scipy.optimize import brentq
    from scipy.special import expit

    def terms(estimate: float) -> tuple[np.ndarray, np.ndarray]:
        return expit(estimate - at_draws) + 1e-150, expit(at_proposals - estimate) + 1e-150

    ends = np.r_[at_draws, at_proposals[np.isfinite(at_proposals)]]
    estimate = brentq(
        lambda x: np.diff([side.mean() for side in terms(x)])[0],
        ends.min() - 400,
        ends.max() + 400,
        maxiter=2000,
    )
    own, proposed = terms(estimate)
    length, ess = len(own) // _PIECES, float(len(own))
    if length >= LEAST_DRAWS:
        ess = min(float(Series(own[: length * _PIECES].reshape(1, _PIECES, -1)).ess_mean()[0]), ess)
    variance = (own.var(ddof=1) / ess + proposed.var(ddof=1) / len(proposed)) / own.mean() ** 2
    return estimate, math.sqrt(variance), 2 * own.mean()


def _count(gradients: float, size: int, available: int) -> int:
    """The number of points on each side of the bridge, in whole blocks if there is more than one.

    Each point takes one value of the density, which costs half a gradient.
    """
    count = min(int(np.clip(_SHARE * gradients, _FEWEST, _MOST)), _MOST_ENTRIES // size, available)
    return count - count % _BLOCK if count > _BLOCK else max(count, min(_FEWEST, available))


def _is_same_target(now: np.ndarray, lp: np.ndarray, epsilon: float, slack: float) -> bool:
    """Whether a density differs from the draws' `lp` by a constant, to within `slack`."""
    gaps = now - lp
    spread = np.median(np.abs(gaps - np.median(gaps)))
    return spread < slack + epsilon**0.25 * (1 + lp.std()) + 8 * epsilon * np.abs([lp, now]).max()


def _differs_by_chance(gaps: np.ndarray, num_hidden: int, rounding: float) -> bool:
    """Whether these are the gaps in a log density that drawing its hidden part afresh would leave.

    Each is half the difference of two χ² variables: of mean 0, and of variance `num_hidden`.
    """
    sd, error = num_hidden**0.5, 6 * (4 / len(gaps)) ** 0.5
    return abs(gaps.mean()) < error * sd + rounding and gaps.std() < (1 + error) * sd + rounding


@np.errstate(all="ignore")
def log_evidence(
    problem: Problem,
    draws: PyTree,
    lp: np.ndarray,
    tuning: Tuning,
    gradients: float,
    key: Any,
    assume_normalised: bool,
) -> LogEvidence:
    """Estimate the log evidence from evenly spaced draws, and as many points from the fit's map.

    `gradients` is what the fit cost, and sets how many points are used.
    """
    rng, map = np.random.default_rng(checks.key_words(key)), flattened(tuning.approximation)
    example = jax.device_get(tuning.gaussian.mean)
    layout = Layout.of(example)
    count = _count(gradients, layout.size, lp.size)
    chosen = np.unravel_index(np.arange(count) * lp.size // count, lp.shape)
    positions = jax.device_get(problem.positions(jax.tree.map(lambda x: x[chosen], draws), rng))
    first = jax.tree.map(lambda x: x[0], positions)
    checks.same_shapes(first, "A position of this target", example, "one of the fit")
    constant = problem.log_constant(first)
    log_mass, mass_error = (0.0, 0.0) if assume_normalised else problem.prior_mass(first, key)
    coordinates = problem.coordinates(freeze(problem.density, first), first)
    epsilon = float(np.finfo(coordinates.layout.dtype).eps)

    flat: Array = np.concatenate(
        [x.reshape(count, -1) for x in jax.tree.leaves(positions)], 1, dtype=float
    )
    points, values = map.inverse(flat), _logdensity(coordinates, flat)
    at_draws = values - _log_proposal(points, map.forward(points)[1], map)
    is_sound = np.isfinite(at_draws)  # a draw may have rounded onto the edge of its support
    if is_sound.mean() < 0.5:
        raise ValueError(_OTHER_TARGET)
    now, then = values[is_sound], lp[chosen][is_sound]
    # A position comes back from its draw only to within its last digit, which is this many sds.
    blur = np.nanmedian(np.linalg.norm(map.inverse(flat * (1 + epsilon)) - points, axis=1))
    slack = 2 * blur + _THINNED_SLACK * (tuning.method == "thinned_split")
    if not (
        _differs_by_chance(now - then, problem.num_hidden, slack + 64 * epsilon * abs(now).max())
        if problem.num_hidden
        else _is_same_target(now, then, epsilon, slack)
    ):
        raise ValueError(_OTHER_TARGET)
    flat, log_jacobian = map.forward(points := rng.normal(size=flat.shape))
    at_proposals = _logdensity(coordinates, flat) - _log_proposal(points, log_jacobian, map)
    at_proposals[~(at_proposals < np.inf)] = -np.inf

    estimate, error, overlap = bridge(at_draws[is_sound], at_proposals)
    if overlap * count < _LEAST_SHARED:
        checks.warn(_NO_OVERLAP)
    rounding = epsilon * max(abs(np.median(values[is_sound])), abs(constant), 4 * layout.size)
    return LogEvidence(
        float(estimate + constant - log_mass),
        math.hypot(error, mass_error, rounding + problem.rounding, 1 - is_sound.mean()),
    )
