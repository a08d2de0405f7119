"""Fit the field layer to a target, or find out cheaply that it has no field."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from ... import _rules as rules
from ...dynamics._field import Field
from ._curvature import Curvature
from ._graph import plan_for
from ._hubs import find_scales
from ._marginal import Marginal, find_top
from ._modes import find_mode
from ._parts import exact_parts
from ._pattern import Evaluate, Pattern
from ._tables import ModeSet, interpolated
from ._tails import follow_tails

_MOST_CLIMBS = 4
_IN_DOUBT = 0.05  # the bending that makes a scale after a climb has failed
_NUM_PAIRS = 64  # of opposite draws, which give the mean to an eighth of the misfit's root
_ROUNDS = (3, 4, 8, 16)  # pairs of modes for each scale
_SPREAD, _EDGE = 1.4, 4.0  # of those, in sds. Some lie on the edge, so that no table extrapolates.


class FittedField(NamedTuple):
    layer: Field
    shift: np.ndarray  # behind it, from the mode to the mean
    misfits: np.ndarray  # |u + force|² of some draws, with the scales held


class Climb(NamedTuple):
    marginal: Marginal
    root: np.ndarray | None  # rows that span the scales' sds, if the top was reached


def climb(
    evaluate: Evaluate, pattern: Pattern, dtype: np.dtype, rng: np.random.Generator
) -> Climb | None:
    """To the top of the scales' density. Which hubs are scales is only certain there.

    None if the factor would be too large, or if there is no mode even with all hubs held.
    """
    if (plan := plan_for(pattern)) is None:
        return None
    curvature = Curvature(evaluate, pattern, plan, dtype, rng)
    if (
        mode := find_mode(curvature, np.zeros(0, int), pattern.point, pattern.widths, None)
    ) is None:
        return None
    places, found = find_scales(curvature, mode, [], [], rng), None
    if pattern.is_blurred:
        curvature.find_stiff_sums(mode.vector, mode.precision, rng)
    first = mode
    for _ in range(_MOST_CLIMBS):
        marginal, before = Marginal(curvature, places, mode), places
        root = find_top(marginal, marginal.scales(mode))
        if root is None:
            places = find_scales(curvature, marginal.best, places, places, rng, _IN_DOUBT)
        else:
            found, is_wide = Climb(marginal, root), np.linalg.norm(root, axis=0) > rules.WIDE_SCALE
            places = find_scales(
                curvature, marginal.best, places, [*compress(places, is_wide)], rng
            )
        if places == before:
            break
        # A scale that was left free may have run down a neck.
        mode = marginal.best if {*places} < {*before} else first
    return found or Climb(marginal, None)


def _bias(marginal: Marginal, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The way from the best mode to the mean given its scales, and the misfits around that."""
    (x, precision, *_), free, curvature = marginal.best, marginal.free, marginal.curvature
    noise, solve = rng.normal(size=(_NUM_PAIRS, len(x))), precision.solver(free)
    own = noise[:, curvature.hubs[free]]
    offsets = precision.color(noise) + own @ precision.root(free)
    squares = (noise[:, precision.order] ** 2).sum(1) + (own**2).sum(1)
    offsets, squares = np.vstack([offsets, -offsets]), np.tile(squares, 2)
    gradients = curvature.evaluate(x + offsets)[1]
    gradients -= (pull := gradients.mean(0))
    return solve(pull), np.abs(squares + (gradients * (2 * offsets + solve(gradients))).sum(1))


def _tabulated(
    marginal: Marginal, root: np.ndarray, rng: np.random.Generator
) -> tuple[Field, float]:
    """At more and more modes, until the tables' error is small, which it returns too."""
    marginal.modes, count = [marginal.best], len(root)
    paths, necks = follow_tails(marginal, root)
    sds = np.std(paths.forward(rng.normal(size=(256, count)))[0], axis=0)
    design = ModeSet(np.zeros((0, count)), np.zeros(0), sds, necks)
    for length in _ROUNDS:
        for ended in design.slices():
            z = _SPREAD * rng.normal(size=(length * (count - len(ended)), count))
            z *= np.minimum(_EDGE / np.linalg.norm(z, axis=1, keepdims=True), 1)
            z = np.vstack([z, np.zeros(count) if ended else _EDGE * np.eye(count) + z[:count] / 3])
            for g in np.array(paths.forward(np.vstack([z, -z]))[0]):
                for place, rate, end, _ in necks:
                    is_ended = place in [x.place for x in ended] or rate * (g[place] - end) < 0
                    g[place] = end if is_ended else g[place]
                marginal(g)
        scales = np.array([marginal.scales(mode) for mode in marginal.modes])
        drops = marginal.modes[0].log_marginal - np.array([x.log_marginal for x in marginal.modes])
        design = design._replace(scales=scales, importance=np.exp(-np.clip(drops / 4, 0, 20)))
        features, parts, error = interpolated(exact_parts(marginal, rng), design, rng)
        if error < 4 * rules.TABLE_ERROR:
            break
    return Field(marginal.indices, paths, features, parts), error


def fit_field(marginal: Marginal, root: np.ndarray, rng: np.random.Generator) -> FittedField | None:
    """From the top of a climb. None if the field is far from Gaussian even with its scales held, or
    if no table can follow it.
    """
    centre, (bias, misfits) = marginal.best.vector, _bias(marginal, rng)
    if not misfits.mean() < rules.FIELD_MISFIT * len(centre):
        return None
    layer, error = _tabulated(marginal, root, rng)
    if not error < rules.MOST_TABLE_ERROR:
        return None
    return FittedField(
        layer, np.subtract(*layer.inverse(np.stack([centre + bias, centre]))), misfits
    )
