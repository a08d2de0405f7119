"""Scouts climb from scattered points, to find other modes. Each step costs each one a gradient."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ... import _rules as rules
from ..._support.arrays import Array, matmul, namespace, rescale
from ..._support.varying import while_loop
from ...maps._bijections import Affine
from ._walk import Evaluate


def is_close(offsets: Array) -> Any:
    """Whether chains would soon cross these whitened offsets, allowing for the noise in a mean."""
    return (offsets**2).sum(-1) < rules.CLOSE**2 + offsets.shape[-1] / rules.LEAST_WALKERS


class Home(NamedTuple):
    """A place where walkers have settled."""

    gaussian: Affine
    level: Any  # the walkers' mean log density

    @property
    def log_mass(self) -> float:
        """The log of the posterior mass here, up to a constant that all homes share."""
        return float(self.level + self.gaussian.factor.log_determinant())


class Scouts(NamedTuple):
    """The state of several BFGS climbs, in the whitened coordinates of the home's Gaussian."""

    points: Array  # (scouts, d)
    logdensity: Array
    forces: Array
    covariances: Array  # (scouts, d, d): the inverse curvature
    reach: Array  # the longest step to try next

    @property
    def steps(self) -> Array:
        """Each scout's quasi-Newton step."""
        return matmul(self.covariances, self.forces[..., None])[..., 0]

    @property
    def is_at_rest(self) -> Any:
        return (self.steps * self.forces).sum(1) < rules.AT_REST


def scouts_at(points: Array, logdensity: Array, forces: Array) -> Scouts:
    unit = np.tile(np.eye(points.shape[1], dtype=points.dtype), (len(points), 1, 1))
    return Scouts(
        points, logdensity, forces, unit, namespace(logdensity).full_like(logdensity, rules.CLOSE)
    )


def _scatter(home: Home, start: Array, noise: Array) -> Array:
    """Scatter a point around the start for each row of noise, at growing distances.

    A coordinate's unit is the largest of a few of the home's sds, the distance from the start to
    the home, and 1.
    """
    xp, gaussian = namespace(home, start), home.gaussian
    sds = xp.linalg.norm(gaussian.factor.matrix, axis=1)
    units = xp.maximum(xp.maximum(rules.SCATTER_SDS * sds, abs(gaussian.shift - start)), 1)
    radii = np.geomspace(*rules.SCATTER_RADII, len(noise), dtype=noise.dtype)
    return start[None] + rescale(radii[:, None] * noise, units)


def send_out(evaluate: Evaluate, home: Home, start: Array, noise: Array) -> Scouts:
    """Probe a scattered point for each row of noise, and start scouts at the highest probes.

    A scout comes from each range of distances, or else the nearest would always be the highest.
    """
    values, gradients = evaluate(vectors := _scatter(home, start, noise))
    xp, count = namespace(values), len(noise) // rules.PROBES
    is_valid = xp.isfinite(values) & xp.isfinite(gradients).all(1)
    heights = xp.where(is_valid, values, -np.inf)
    rows = heights.reshape(count, -1).argmax(1) + np.arange(0, len(noise), len(noise) // count)
    points, forces = home.gaussian.pull_back(vectors[rows], gradients[rows])
    return scouts_at(points, heights[rows], forces)


def climb(evaluate: Evaluate, gaussian: Affine, old: Scouts) -> Scouts:
    """Take one BFGS step. A scout that would lose height stays, and tries a shorter step next."""
    xp, steps = namespace(old), old.steps
    lengths = xp.linalg.norm(steps, axis=1)
    steps = steps * xp.minimum(old.reach / lengths, 1)[:, None]
    values, gradients = evaluate(gaussian.forward(old.points + steps)[0])
    forces = gaussian.factor.transpose().color(gradients)
    is_gain = (values > old.logdensity) & xp.isfinite(values) & xp.isfinite(forces).all(1)
    reach = xp.minimum(old.reach, lengths) * xp.where(is_gain, 3, 1 / 4).astype(lengths.dtype)

    changes = old.forces - forces
    answers = matmul(old.covariances, changes[..., None])
    curvature, expected = ((x * changes).sum(1)[:, None, None] for x in (steps, answers[..., 0]))
    # BFGS is slow to widen its covariance, so scale the whole matrix up first where the density is
    # flatter than expected.
    boldness = xp.clip(xp.where(curvature > 0, curvature / expected, np.inf), 1, 2)
    crossed = boldness * answers * steps[:, None]
    update = (1 + boldness * expected / curvature) * steps[..., None] * steps[:, None]
    update = (update - crossed - crossed.swapaxes(1, 2)) / curvature
    covariances = boldness * old.covariances + xp.where(curvature > 0, update, 0)

    def chosen(new: Array, old: Array) -> Array:
        return xp.where(is_gain.reshape(-1, *[1] * (new.ndim - 1)), new, old)

    moved = Scouts(old.points + steps, values, forces, covariances, reach)
    return Scouts(*map(chosen, moved, old))._replace(reach=reach)


def is_climbing(scouts: Scouts) -> Any:
    is_able = namespace(scouts).isfinite(scouts.logdensity) & (scouts.reach > 1e-9)
    return is_able & ~scouts.is_at_rest & ~is_close(scouts.points)


def climbed(evaluate: Evaluate, gaussian: Affine, scouts: Scouts) -> tuple[Scouts, Any]:
    """Climb in a compiled loop until all scouts stop. Return them and the number of steps.

    The host's loop, in contrast, stops evaluating each scout as soon as that one is done.
    """

    def goes_on(state: tuple[Scouts, Any]) -> Any:
        return is_climbing(state[0]).any() & (state[1] < rules.MOST_CLIMBING)

    return while_loop(goes_on, lambda x: (climb(evaluate, gaussian, x[0]), x[1] + 1), (scouts, 0))


@np.errstate(all="ignore")
def sightings(home: Home, scouts: Scouts) -> list[Array]:
    """Places worth a closer look, best first: peaks that may hold mass, and far higher ground."""
    if is_close(scouts.points).all():
        return []
    size, order = scouts.points.shape[1], np.argsort(-scouts.logdensity)
    heights = scouts.logdensity - home.level - size / 2
    masses = heights + np.linalg.slogdet(scouts.covariances)[1] / 2
    is_peak = scouts.is_at_rest & (np.fmax(masses, heights) > 2 * math.log(rules.REAL_MASS))
    is_peak[order[0]] |= heights[order[0]] > rules.LOST_GAP
    found = [0 * scouts.points[0]]
    for point in scouts.points[order][is_peak[order]]:
        if not is_close(point - np.array(found)).any():
            found.append(point)
    return [home.gaussian.forward(point)[0] for point in found[1 : rules.MOST_MODES]]


def is_near(home: Home, vector: Any, values: Callable[[np.ndarray], np.ndarray]) -> bool:
    """Whether a vector is near the home, or near a periodic copy of it.

    A copy lies whole turns of 2π away in some angles, along which the density repeats itself.
    """
    turns = math.tau * np.round((vector - home.gaussian.shift) / math.tau)
    is_same, is_copy = is_close(home.gaussian.inverse(np.stack([vector, vector - turns])))
    if is_same or not is_copy:
        return bool(is_same)
    found = values(np.outer([0, 1, 2, -1], turns) + np.asarray(home.gaussian.shift))
    return bool(np.ptp(found) < 0.01 + 32 * np.finfo(found.dtype).eps * abs(found[0]))


@np.errstate(all="ignore")
def real_homes(
    first: Home, others: Iterable[Home], values: Callable[[np.ndarray], np.ndarray]
) -> list[Home]:
    """The home to sample from, followed by any other distinct homes that hold real mass.

    `first` leads unless another home has `BETTER_MASS` times its mass.
    """
    if not (others := list(others)):
        return [first]
    homes = [first]
    for home in others:
        is_known = any(is_near(old, home.gaussian.shift, values) for old in homes)
        homes += [home] if np.isfinite(home.log_mass) and not is_known else []
    favour = math.log(rules.BETTER_MASS)
    best, *rest = sorted(homes, key=lambda home: -home.log_mass - favour * (home is first))
    return [best, *(x for x in rest if x.log_mass - best.log_mass > math.log(rules.REAL_MASS))]
