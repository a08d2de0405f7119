"""Scouts climb from scattered points, to find other modes. Each step costs each one a gradient."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ..._support.arrays import Array, matmul, namespace, rescale, with_entry
from ..._support.compiled import portable
from ..._support.derivatives import Evaluate
from ..._support.noise import normals
from ..._support.varying import is_tracing, while_loop
from ...maps._bijections import Affine
from .._rules import SCOUTS, WALK


def is_close(offsets: Array) -> Any:
    """Whether chains would soon cross these whitened offsets, allowing for the noise in a mean."""
    return (offsets**2).sum(-1) < SCOUTS.close**2 + offsets.shape[-1] / WALK.least_walkers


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
        return (self.steps * self.forces).sum(1) < SCOUTS.at_rest

    @property
    def is_climbing(self) -> Any:
        is_able = namespace(self).isfinite(self.logdensity) & (self.reach > 1e-9)
        return is_able & ~self.is_at_rest & ~is_close(self.points)


def scouts_at(points: Array, logdensity: Array, forces: Array) -> Scouts:
    unit = np.tile(np.eye(points.shape[1], dtype=points.dtype), (len(points), 1, 1))
    return Scouts(
        points, logdensity, forces, unit, namespace(logdensity).full_like(logdensity, SCOUTS.close)
    )


def _scatter(home: Home, start: Array, noise: Array) -> Array:
    """Scatter a point around the start for each row of noise, at growing distances.

    A coordinate's unit is the largest of a few of the home's sds, the distance from the start to
    the home, and 1.
    """
    xp, gaussian = namespace(home, start), home.gaussian
    sds = xp.linalg.norm(gaussian.factor.matrix, axis=1)
    units = xp.maximum(xp.maximum(SCOUTS.sds * sds, abs(gaussian.shift - start)), 1)
    radii = np.geomspace(*SCOUTS.radii, len(noise), dtype=noise.dtype)
    return start[None] + rescale(radii[:, None] * noise, units)


def _send_out(evaluate: Evaluate, home: Home, start: Array, noise: Array) -> Scouts:
    """Probe a point for each row of noise, and start scouts at the highest away from home.

    A scout comes from each range of distances, or else the nearest would always be the highest.
    """
    values, gradients = evaluate(vectors := _scatter(home, start, noise))
    xp, count = namespace(values), len(noise) // SCOUTS.probes
    points, forces = home.gaussian.pull_back(vectors, gradients)
    is_valid = xp.isfinite(values) & xp.isfinite(gradients).all(1) & ~is_close(points)
    heights = xp.where(is_valid, values, -np.inf)
    rows = heights.reshape(count, -1).argmax(1) + np.arange(0, len(noise), len(noise) // count)
    return scouts_at(points[rows], heights[rows], forces[rows])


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


def climbed(evaluate: Evaluate, gaussian: Affine, scouts: Scouts, most: int) -> tuple[Scouts, Any]:
    """Climb until all scouts stop, for `most` steps at most. Also return the number of steps."""

    def step(carry: tuple[Scouts, Any]) -> tuple[Scouts, Any]:
        scouts, count = carry
        if is_tracing():
            return climb(evaluate, gaussian, scouts), count + 1
        rows = np.flatnonzero(scouts.is_climbing)  # the host need not evaluate the others
        moved = climb(evaluate, gaussian, Scouts(*(x[rows] for x in scouts)))
        return with_entry(scouts, moved, rows), count + 1

    return while_loop(lambda x: x[0].is_climbing.any() & (x[1] < most), step, (scouts, 0))


@portable
def scout(
    evaluate: Evaluate, home: Home, start: Array, seed: Array, *, count: int = SCOUTS.count
) -> tuple[Scouts, Any]:
    """Send out scouts, and return them at the end of their climb with the gradients they took."""
    shape = count * SCOUTS.probes, len(start)
    scouts = _send_out(
        evaluate, home, start, normals(seed, np.uint32(2**32 - 1), shape, start.dtype)
    )
    scouts, num_steps = climbed(evaluate, home.gaussian, scouts, SCOUTS.most_steps)
    return scouts, count * (SCOUTS.probes + num_steps)


@np.errstate(all="ignore")
def sightings(home: Home, scouts: Scouts) -> list[Array]:
    """Places worth a closer look, best first: peaks that may hold mass, and far higher ground."""
    if is_close(scouts.points).all():
        return []
    size, order = scouts.points.shape[1], np.argsort(-scouts.logdensity)
    heights = scouts.logdensity - home.level - size / 2
    masses = heights + np.linalg.slogdet(scouts.covariances)[1] / 2
    is_peak = scouts.is_at_rest & (np.fmax(masses, heights) > 2 * math.log(SCOUTS.real_mass))
    is_peak[order[0]] |= heights[order[0]] > WALK.lost_gap
    found = [0 * scouts.points[0]]
    for point in scouts.points[order][is_peak[order]]:
        if not is_close(point - np.array(found)).any():
            found.append(point)
    return [home.gaussian.forward(point)[0] for point in found[1 : SCOUTS.most_modes]]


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
    favour = math.log(SCOUTS.better_mass)
    best, *rest = sorted(homes, key=lambda home: -home.log_mass - favour * (home is first))
    return [best, *(x for x in rest if x.log_mass - best.log_mass > math.log(SCOUTS.real_mass))]
