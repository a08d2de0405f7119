"""Find roughly where the posterior lies, by mean-field iteration, in float64 unless it is traced.

Each round replaces the rows by their best quadratics, solves for the coefficients and the effects,
and updates the effects' covariances and the family's parameter. The result shapes the model's
coordinates. So it decides how fast the chains mix, and never what they converge to.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._support.arrays import Array, Scalar, cast, default_float, is_traced, namespace, on_host
from ..._support.varying import while_loop
from ...rows._families import Custom, Family, values_at
from ...rows._rows import Rows
from ...targets._freezing import freeze
from ..inputs._factors import GroupFactor
from ._auxiliary import Auxiliary, Sigma
from ._density import Leftover
from ._mixed import Mixed, Reduced, Solution, reduce_curvatures, solve_mixed, updated_covariance

_MAX_ROUNDS = 40
_TOLERANCE = 0.1  # posterior sds that a round may still move a parameter
_NODES, _WEIGHTS = np.array([-(3**0.5), 0, 3**0.5]), np.array([1, 4, 1]) / 6  # Gauss–Hermite
_SPREADS = (0.01, 2.0)  # bounds on a predictor's sd: enough to difference, and fit for three nodes
_LONGEST_STEP = 2.0  # the most that a round moves a predictor, in its units
_NUDGE = 1e-4  # the finite-difference step in a raw parameter
_LEAST_CURVATURE = 1e-10


class MeanField(NamedTuple):
    rows: Rows
    leftover: Leftover | None
    factors: list[GroupFactor]  # the fewest levels first
    sd_means: list[Array]  # of the priors on each factor's sds
    precision: Array  # of the coefficients' prior
    unit: Scalar  # of the predictor: 1 on a log or logit scale, or else the sd of y


class JointCentre(NamedTuple):
    solution: Solution
    covariances: list[Array]
    reduced: list[Reduced]
    auxiliary: Auxiliary
    raw: Array
    raw_widths: Array


class _Round(NamedTuple):
    """What a round leaves for the next."""

    auxiliary: Auxiliary
    raw: Array
    raw_widths: Array
    covariances: list[Array]
    predictor: Array
    spread: Array  # of each row's predictor
    centre: Any = None  # the `JointCentre` that this round found
    move: Scalar = np.inf  # the round's largest move of a parameter, in posterior sds
    number: Scalar = 0


def find_centre(field: MeanField, auxiliary: Auxiliary) -> JointCentre:
    """Run mean-field rounds until no parameter moves much, and return the last round's centre.

    Traced rows, which never have groups, run the same rounds in a JAX loop.
    """
    rows, raw = field.rows, auxiliary.start()
    # A predictor of zero fits its row best, or on a logit scale is at least safe.
    predictor = spread = 0 * rows.weights
    if isinstance(auxiliary.family(raw), Custom) and field.unit != 1:  # this family peaks at y
        predictor = rows.y.reshape(rows.length, -1)[:, 0]
    covariances = [np.diag(means**2) / 4 for means in field.sd_means]
    advance = functools.partial(_advance, field)
    state = advance(_Round(auxiliary, raw, np.ones(len(raw)), covariances, predictor, spread))

    def goes_on(state: _Round) -> Any:
        return (state.move > _TOLERANCE) & (state.number < _MAX_ROUNDS)

    if is_traced(rows):
        return while_loop(goes_on, advance, state).centre
    while goes_on(state):
        state = advance(state)
    return state.centre


def _advance(field: MeanField, state: _Round) -> _Round:
    (auxiliary, raw, raw_widths, covariances, predictor, spread), rows = state[:6], field.rows
    xp, old = namespace(rows), state.centre and state.centre.solution
    slope, curvature = _lines(field, auxiliary, raw, predictor, spread)
    mixed = Mixed(rows.design, curvature, field.precision, field.factors, covariances)
    solution = solve_mixed(mixed, slope + curvature * (predictor - rows.offset), old)
    reduced = reduce_curvatures(mixed)
    centre = JointCentre(solution, covariances, reduced, auxiliary, raw, raw_widths)

    step = rows.offset + solution.change - predictor
    if old is not None and not isinstance(auxiliary, Sigma):
        longest = xp.where(rows.weights > 0, xp.abs(step), 0).max() / field.unit
        step *= xp.minimum(_LONGEST_STEP / longest, 1)
    variance = ((solution.design @ solution.root) ** 2).sum(1)
    moves, updated = [np.inf if old is None else solution.distance(old)], []
    curvatures = [own.curvature for own in reduced]
    for parts in zip(
        field.factors, solution.effects, curvatures, covariances, field.sd_means, strict=True
    ):
        covariance, own_variance, move = updated_covariance(*parts)
        updated.append(covariance)
        variance += own_variance
        moves.append(move)
    predictor, spread = predictor + step, xp.sqrt(variance)
    if len(raw):
        new, raw_widths = _update_raw(field, auxiliary, raw, predictor, spread)
        moves.append(xp.abs((new - raw) / raw_widths).max())
        auxiliary, raw = auxiliary.centred(new)
    move, number = xp.asarray(moves).max(), state.number + 1
    return _Round(auxiliary, raw, raw_widths, updated, predictor, spread, centre, move, number)


def on_rows(family: Family, predictors: Array, rows: Rows) -> Array:
    """The rows' log likelihoods at each of several predictors. A custom family runs in JAX."""
    if isinstance(family, Custom):
        arguments = cast((predictors, rows.y), default_float())
        return on_host(values_at(freeze(family, None), *arguments))
    return family.log_likelihood(predictors, rows.y)


def _values(field: MeanField, auxiliary: Auxiliary, raw: Any, mean: Any, spread: Any) -> Any:
    """The rows' log likelihoods at each node, and the spread of the nodes."""
    if isinstance(auxiliary, Sigma):
        spread = namespace(spread, auxiliary).maximum(spread, _SPREADS[0] * auxiliary.unit)
    else:
        spread = spread.clip(*(x * field.unit for x in _SPREADS))
    return on_rows(auxiliary.family(raw), mean + _NODES[:, None] * spread, field.rows), spread


def _lines(field: MeanField, auxiliary: Auxiliary, raw: Any, mean: Any, spread: Any) -> Any:
    """Each row's weighted slope and curvature, averaged over its predictor by Stein's identity."""
    values, spread = _values(field, auxiliary, raw, mean, spread)
    slope = (_WEIGHTS * _NODES) @ values / spread
    curvature = (_WEIGHTS * (1 - _NODES**2)) @ values / spread**2
    least: Any = _LEAST_CURVATURE / field.unit**2
    if isinstance(auxiliary.family(raw), Custom):  # a custom family may be convex, as in t's tails
        least = least + np.where(curvature > 0, 0, slope**2 / 2)
    weights = field.rows.weights
    return weights * slope, weights * namespace(weights).maximum(curvature, least)


def _update_raw(
    field: MeanField, auxiliary: Auxiliary, raw: Array, mean: Array, spread: Array
) -> tuple[Array, Array]:
    """A better value of the family's parameter, and its rough sds."""
    rows, xp = field.rows, namespace(field.rows)
    if isinstance(auxiliary, Sigma):
        count, squares = field.leftover or (0, 0)
        count, squares = count + rows.weights.sum(), squares + rows.weights @ (mean**2 + spread**2)
        ratio = xp.sqrt(squares / count) / auxiliary.unit
        return xp.log(xp.maximum(ratio, 1e-3)[None]), xp.array([(2 * count) ** -0.5])

    def terms(raw: Array) -> Array:
        values = _WEIGHTS @ _values(field, auxiliary, raw, mean, spread)[0]
        return xp.append(values, auxiliary.log_prior(raw))

    # The scores' outer product gives a direction, and a parabola along it the length of the step.
    weights, here = xp.append(rows.weights, 1), terms(raw)
    nudged = ((terms(raw + _NUDGE * axis) - here) / _NUDGE for axis in np.eye(len(raw)))
    scores = np.array([*nudged]) if xp is np else jax.jacfwd(terms)(raw).T
    information = (scores * weights) @ scores.T + xp.eye(len(raw))
    step = xp.linalg.solve(information, scores @ weights)
    step /= xp.maximum(xp.abs(step).max(), 1)
    rise = scores @ weights @ step
    bend = 2 * (rise - weights @ (terms(raw + step) - here))
    length = xp.minimum(xp.where(bend > 0, rise / bend, 1), 1 / (xp.abs(step).max() + 1e-300))
    return raw + length * step, xp.sqrt(xp.diagonal(xp.linalg.inv(information)))
