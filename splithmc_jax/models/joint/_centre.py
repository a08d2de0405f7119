"""Find roughly where the posterior lies, by mean-field iteration in float64 on the host.

Each round replaces the rows by their best quadratics, solves for the coefficients and the effects,
and updates the effects' covariances and the family's parameter. The result shapes the model's
coordinates. So it decides how fast the chains mix, and never what they converge to.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._support.arrays import cast, default_float, on_host
from ..._support.targets import freeze
from .._families import Custom, Family, values_at
from .._rows import Rows
from ..inputs._factors import Factor
from ._auxiliary import Auxiliary, Sigma
from ._density import Leftover
from ._mixed import Mixed, Reduced, Solution, reduce_curvatures, solve_mixed, updated_covariance

_MAX_ROUNDS = 40
_TOLERANCE = 0.1  # posterior sds that a round may still move a parameter
_NODES, _WEIGHTS = np.array([-(3**0.5), 0, 3**0.5]), np.array([1, 4, 1]) / 6  # Gauss–Hermite
_SPREADS = (0.01, 2.0)  # of a predictor: enough for differences, and no more than three nodes bear
_LONGEST_STEP = 2.0  # of a predictor, in its units
_NUDGE = 1e-4  # of a raw parameter, for its derivative
_LEAST_CURVATURE = 1e-10


class Problem(NamedTuple):
    rows: Rows
    leftover: Leftover | None
    factors: list[Factor]  # the fewest levels first
    sd_means: list[np.ndarray]  # of the priors on each factor's sds
    precision: np.ndarray  # of the coefficients' prior
    unit: float  # of the predictor: 1 on a log or logit scale, or else the sd of y


class Centre(NamedTuple):
    solution: Solution
    covariances: list[np.ndarray]
    reduced: list[Reduced]
    auxiliary: Auxiliary
    raw: np.ndarray
    raw_widths: np.ndarray


def find_centre(problem: Problem, auxiliary: Auxiliary) -> Centre:
    rows, factors, raw = problem.rows, problem.factors, auxiliary.start()
    covariances = [np.diag(means**2) / 4 for means in problem.sd_means]
    # A predictor of zero fits its row best, or on a logit scale is at least safe.
    predictor, spread, solution = np.zeros(rows.length), np.zeros(rows.length), None
    if problem.unit != 1 and isinstance(auxiliary.family(raw), Custom):  # it peaks at y instead
        predictor = rows.y.reshape(rows.length, -1)[:, 0]
    is_linear, raw_widths = isinstance(auxiliary, Sigma), np.ones_like(raw)
    for _ in range(_MAX_ROUNDS):
        slope, curvature = _lines(problem, auxiliary, raw, predictor, spread)
        pull = slope + curvature * (predictor - rows.offset)
        mixed = Mixed(rows.design, curvature, problem.precision, factors, covariances)
        old, solution = solution, solve_mixed(mixed, pull, solution)
        reduced = reduce_curvatures(mixed)
        curvatures = [own.curvature for own in reduced]
        centre = Centre(solution, covariances, reduced, auxiliary, raw, raw_widths)

        step = rows.offset + solution.change - predictor
        longest = np.abs(step[rows.weights > 0]).max(initial=0) / problem.unit
        is_free = is_linear or old is None or longest < _LONGEST_STEP
        predictor = predictor + step * (1 if is_free else _LONGEST_STEP / longest)
        variance = ((solution.design @ solution.root) ** 2).sum(1)
        moves = [np.inf if old is None else solution.distance(old)]
        covariances = []
        for parts in zip(
            factors, solution.effects, curvatures, centre.covariances, problem.sd_means, strict=True
        ):
            covariance, own_variance, move = updated_covariance(*parts)
            covariances.append(covariance)
            variance += own_variance
            moves.append(move)
        spread = np.sqrt(variance)
        if len(raw):
            new, raw_widths = _update_raw(problem, auxiliary, raw, predictor, spread)
            moves.append(np.abs((new - raw) / raw_widths).max())
            auxiliary, raw = auxiliary.centred(new)
        if not max(moves) > _TOLERANCE:
            break
    return centre


def on_rows(family: Family, predictors: np.ndarray, rows: Rows) -> np.ndarray:
    """Log likelihoods at each of several predictors. A family of the user's needs JAX for that."""
    if isinstance(family, Custom):
        arguments = cast((predictors, rows.y), default_float())
        return on_host(values_at(freeze(family, None), *arguments))
    return family.log_likelihood(predictors, rows.y)


def _values(problem: Problem, auxiliary: Auxiliary, raw: Any, mean: Any, spread: Any) -> Any:
    """The rows' log likelihoods at each node, and the spread of the nodes."""
    if isinstance(auxiliary, Sigma):
        spread = np.maximum(spread, _SPREADS[0] * auxiliary.unit)
    else:
        spread = np.clip(spread, *np.multiply(_SPREADS, problem.unit))
    return on_rows(auxiliary.family(raw), mean + _NODES[:, None] * spread, problem.rows), spread


def _lines(problem: Problem, auxiliary: Auxiliary, raw: Any, mean: Any, spread: Any) -> Any:
    """Each row's weighted slope and curvature, averaged over its predictor by Stein's identity."""
    values, spread = _values(problem, auxiliary, raw, mean, spread)
    slope = (_WEIGHTS * _NODES) @ values / spread
    curvature = (_WEIGHTS * (1 - _NODES**2)) @ values / spread**2
    least: Any = _LEAST_CURVATURE / problem.unit**2
    if isinstance(auxiliary.family(raw), Custom):  # it may curve the wrong way, as Student's t does
        least = least + np.where(curvature > 0, 0, slope**2 / 2)
    return problem.rows.weights * np.array([slope, np.maximum(curvature, least)])


def _update_raw(
    problem: Problem, auxiliary: Auxiliary, raw: np.ndarray, mean: np.ndarray, spread: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A better value of the family's parameter, and its rough sds."""
    rows = problem.rows
    if isinstance(auxiliary, Sigma):
        count, squares = np.add(problem.leftover or 0, (rows.weights.sum(), 0))
        squares += rows.weights @ (mean**2 + spread**2)
        ratio = np.sqrt(squares / count) / auxiliary.unit
        return np.log([max(ratio, 1e-3)]), np.array([(2 * count) ** -0.5])

    def terms(raw: np.ndarray) -> np.ndarray:
        values = _WEIGHTS @ _values(problem, auxiliary, raw, mean, spread)[0]
        return np.append(values, auxiliary.log_prior(raw))

    # The scores' outer product gives a direction, and a parabola along it the length of the step.
    weights, here = np.append(rows.weights, 1), terms(raw)
    scores = np.array([(terms(raw + _NUDGE * axis) - here) / _NUDGE for axis in np.eye(len(raw))])
    information = (scores * weights) @ scores.T + np.eye(len(raw))
    step = np.linalg.solve(information, scores @ weights)
    step /= max(np.abs(step).max(), 1)
    rise = scores @ weights @ step
    bend = 2 * (rise - weights @ (terms(raw + step) - here))
    length = min(rise / bend if bend > 0 else 1, 1 / (np.abs(step).max() + 1e-300))
    return raw + length * step, np.sqrt(np.diagonal(np.linalg.inv(information)))
