"""Tell the scales from the other hubs, which are as Gaussian as the field."""

import numpy as np

from .._rules import FIELD, SCALES
from ._curvature import Curvature
from ._modes import FieldMode

_NUM_PROBES = 4


def _bending(
    curvature: Curvature, mode: FieldMode, noise: np.ndarray, place: int, scales: list[int]
) -> float:
    """Score a hub as a scale, which it is from 1 up.

    The score measures how much one sd of the hub changes the whitened Hessian of all that is free
    to follow it. Changes that all have one sign also move the hub's marginal density away from the
    joint mode. That adds to the score, and so does the hub's own skew.
    """
    x, precision, widths, _ = mode
    free = np.delete(np.arange(len(curvature.hubs)), [place, *scales])
    root, solve, own = precision.root(free), precision.solver(free), precision.curvature[place]
    ridge, size = precision.ridges[place], own[place]
    if np.isfinite(precision.log_determinant(free)):
        pulls = root[:, curvature.hubs] @ own
        ridge, size = ridge - pulls @ root, size - pulls @ pulls
    step, reach = ridge / np.sqrt(max(abs(size), 1)) / 2, curvature.reach(x, widths)
    draws = precision.color(noise) + noise[:, curvature.hubs[free]] @ root
    points = x + np.vstack([0 * x, reach * draws])
    gradients = curvature.evaluate(np.vstack([points + step, points - step, x]))[1]
    above, below = np.split(gradients[:-1], 2)
    skew = 8 * step @ (above[0] + below[0] - 2 * gradients[-1])
    changes = ((above - below)[1:] - (above - below)[0]) / reach
    squares, trace = ((changes * other).sum() / len(draws) for other in (solve(changes), draws))
    bending = squares / FIELD.scale_bending + (trace / 2 / FIELD.scale_pull) ** 2 + skew**2
    return float(np.nan_to_num(bending, nan=np.inf))


def find_scales(
    curvature: Curvature,
    mode: FieldMode,
    known: list[int],
    kept: list[int],
    rng: np.random.Generator,
    least: float = 1.0,
) -> list[int]:
    """The scales' places among the hubs. The search starts from `known`, and never drops `kept`.

    An effect changes the curvature along its own scale, and is harmless once that is held. So
    the strongest are added one by one, and then any that the rest make needless are dropped.
    """
    noise, scales = rng.normal(size=(_NUM_PROBES, len(mode.vector))), list(known)

    def judged(places: list[int]) -> dict[int, float]:
        return {x: _bending(curvature, mode, noise, x, scales) for x in places}

    suspects = [x for x in range(len(curvature.hubs)) if x not in scales]
    while len(scales) < SCALES.most:
        if not (
            found := {x: bending for x, bending in judged(suspects).items() if bending > least}
        ):
            break
        scales.append(max(found, key=found.__getitem__))
        suspects = [x for x in found if x not in scales]
    while (found := judged([x for x in scales if x not in kept])) and min(found.values()) < 1:
        scales.remove(min(found, key=found.__getitem__))
    return sorted(scales)
