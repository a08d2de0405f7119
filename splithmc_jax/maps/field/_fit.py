"""Fit the field layer to a target, or find out cheaply that it has no field."""

from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from ..._support.derivatives import Evaluate
from ..._support.tasks import run_alone
from .._rules import FIELD, SCALES
from ._curvature import Curvature
from ._graph import plan_for
from ._hubs import find_scales
from ._layer import Field
from ._marginal import Marginal, find_top
from ._modes import find_mode
from ._parts import exact_parts
from ._paths import Paths
from ._pattern import Pattern
from ._tables import ModeSet, interpolated
from ._tails import Neck, follow_tails

_MOST_CLIMBS = 4
_IN_DOUBT = 0.05  # after a failed climb, this much bending makes a hub a scale
_NUM_PAIRS = 64  # of antithetic draws. They give the mean to an eighth of the misfit's square root.
_ROUNDS = (3, 4, 6, 8, 12)  # pairs of modes that each round adds, for each scale
# The spread of those modes and its limit, in sds. Some lie on the limit, so that no table
# extrapolates.
_SPREAD, _EDGE = 1.4, 4.0
_PROGRESS = 0.7  # a round that leaves a larger share of the failures is the last
# Draws that test a layer, and the factor by which their scales are widened.
_NUM_TRIALS, _TRIAL_SPREAD = 128, 1.3


class FittedField(NamedTuple):
    layer: Field
    shift: np.ndarray  # from the mode to the mean, behind the layer
    misfits: np.ndarray  # |u + force|² of some draws, with the scales held


class Climb(NamedTuple):
    marginal: Marginal
    root: np.ndarray | None  # rows that span the scales' sds, if the top was reached


def climb(
    evaluate: Evaluate, pattern: Pattern, dtype: np.dtype, rng: np.random.Generator
) -> Climb | None:
    """Choose the scales among the hubs, and climb to the top of their marginal density.

    Which hubs are scales is only certain at the top, so the two alternate. Returns None if the
    factor would be too large, if there is no mode even with all hubs held, or if the pattern leaves
    out too much.
    """
    if (plan := plan_for(pattern)) is None:
        return None
    curvature = Curvature(evaluate, pattern, plan, dtype, rng)
    task = find_mode(curvature, np.zeros(0, int), pattern.point, pattern.widths, None)
    if (mode := run_alone(evaluate, task)) is None:
        return None
    places, found = find_scales(curvature, mode, [], [], rng), None
    if pattern.is_blurred:
        precision = curvature.with_stiff_sums(mode.vector, mode.precision, mode.widths, rng)
        if curvature.has_soft_direction(mode.vector, precision, rng):
            return None
    first = mode
    for _ in range(_MOST_CLIMBS):
        marginal, before = Marginal(curvature, places, mode), places
        root = find_top(marginal, marginal.scales(mode))
        if root is None:
            places = find_scales(curvature, marginal.best, places, places, rng, _IN_DOUBT)
        else:
            found, is_wide = Climb(marginal, root), np.linalg.norm(root, axis=0) > SCALES.wide
            places = find_scales(
                curvature, marginal.best, places, [*compress(places, is_wide)], rng
            )
        if places == before:
            break
        # A scale that was left free may have run down a neck.
        mode = marginal.best if {*places} < {*before} else first
    return found or Climb(marginal, None)


def _bias(marginal: Marginal, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The offset from the best mode to the mean given its scales, and the misfits around it."""
    (x, precision, *_), free, curvature = marginal.best, marginal.free, marginal.curvature
    noise, solve = rng.normal(size=(_NUM_PAIRS, len(x))), precision.solver(free)
    own = noise[:, curvature.hubs[free]]
    offsets = precision.color(noise) + own @ precision.root(free)
    squares = (noise[:, precision.order] ** 2).sum(1) + (own**2).sum(1)
    offsets, squares = np.vstack([offsets, -offsets]), np.tile(squares, 2)
    gradients = curvature.evaluate(x + offsets)[1]
    gradients -= (pull := gradients.mean(0))
    return solve(pull), np.abs(squares + (gradients * (2 * offsets + solve(gradients))).sum(1))


def _spread_modes(
    marginal: Marginal, design: ModeSet, paths: Paths, z: np.ndarray, ended: list[Neck]
) -> ModeSet:
    """Add a mode to the design at the scales that `paths` gives for each row of z.

    No mode lies beyond the end of a neck, and each lies at the end of the `ended` necks.
    """
    for g in (wanted := np.array(paths.forward(z)[0])):
        for place, rate, _, end, _ in design.necks:
            is_ended = place in [x.place for x in ended] or rate * (g[place] - end) < 0
            g[place] = end if is_ended else g[place]
    marginal(wanted)
    scales = np.array([marginal.scales(mode) for mode in marginal.modes])
    drops = marginal.modes[0].log_marginal - np.array([x.log_marginal for x in marginal.modes])
    return design._replace(scales=scales, importance=np.exp(-np.clip(drops / 4, 0, 20)))


def _failures(
    evaluate: Evaluate, layer: Field, shift: np.ndarray, gap: float, rng: Any
) -> np.ndarray:
    """Test the layer on draws, and return those whose log weight is `gap` below the median.

    Each is given by its scales' coordinates behind the layer, and the worst comes first.
    """
    u = rng.normal(size=(_NUM_TRIALS, len(shift)))
    u[:, layer.indices] *= _TRIAL_SPREAD
    x, log_jacobian = layer.forward(u + shift)
    weights = np.nan_to_num(
        evaluate(np.asarray(x))[0] + log_jacobian + (u * u).sum(1) / 2, nan=-np.inf
    )
    count = (weights < np.median(weights) - gap).sum() if np.median(weights) > -1e300 else None
    return u[np.argsort(weights)[:count]][:, layer.indices]


def fit_field(marginal: Marginal, root: np.ndarray, rng: np.random.Generator) -> FittedField | None:
    """Fit the field layer from the top of a climb, adding modes where draws show the tables wrong.

    Returns None if the field is far from Gaussian even with its scales held, or if no table follows
    it.
    """
    centre, (bias, misfits), count = marginal.best.vector, _bias(marginal, rng), len(root)
    if not misfits.mean() < FIELD.most_misfit * len(centre):
        return None
    marginal.modes, gap = [marginal.best], FIELD.failure_gap * (1 + misfits.mean() / 4) ** 0.5
    paths, necks = follow_tails(marginal, root)
    sds = np.std(paths.forward(rng.normal(size=(_NUM_TRIALS, count)))[0], axis=0)
    design, failures, fits = ModeSet(sds, necks), np.zeros((0, count)), dict[int, FittedField]()
    for length in _ROUNDS:
        for ended in design.slices():
            z = _SPREAD * rng.normal(size=(length * (count - len(ended)), count))
            z *= np.minimum(_EDGE / np.linalg.norm(z, axis=1, keepdims=True), 1)
            z = np.vstack([z, np.zeros(count) if ended else _EDGE * np.eye(count) + z[:count] / 3])
            design = _spread_modes(marginal, design, paths, np.r_[z, -z, failures[: len(z)]], ended)
        features, parts, error = interpolated(exact_parts(marginal, rng), design, rng)
        layer = Field(marginal.indices, paths, features, parts)
        shift = np.subtract(*layer.inverse(np.stack([centre + bias, centre])))
        failures = _failures(marginal.curvature.evaluate, layer, shift, gap, rng)
        is_stalled = len(failures) >= _PROGRESS * min(fits, default=np.inf)
        fits[len(failures)] = FittedField(layer, shift, misfits)
        if is_stalled or (len(failures) <= 1 and error < 4 * FIELD.table_error):
            break
    return fits[min(fits)] if min(fits) < FIELD.most_failures * _NUM_TRIALS else None
