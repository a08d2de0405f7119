"""Bring the walkers from the start to the posterior's mass, and look for other modes."""

import math

import numpy as np

from ..._support import hosts
from ..._support.arrays import Array, with_floats
from ...approximate._mode import check_start
from .._faults import Fault
from .._rules import CHECKS, SCOUTS, WALK
from .._state import Status
from ..stages._advance import WalkPlan
from ..stages._checks import position_rounding
from ..stages._scouts import Home, is_near, real_homes, sightings
from ..stages._walkers import find_lost, replacements
from ._walking import Walking, furthest


def set_out(walking: Walking, status: Status, start: Array) -> Status:
    """Start walkers at the user's starts, or else all at `start`.

    A start whose log density or gradient is not finite raises a ValueError.
    """
    job = walking.job
    status = walking.set_out(status, start[None] if job.starts is None else job.starts)
    vectors, gradients, values, *_ = status.state.walkers
    for chain in np.flatnonzero(~np.isfinite(values + 0 * gradients.sum(1))):
        where = "the start" if job.starts is None else f"the start of chain {chain}"
        check_start(job.coordinates, vectors[chain], values[chain], gradients[chain], where)
    return status


def settle(walking: Walking, status: Status, *, refits: bool = True) -> Status:
    """Walk until the walkers have settled.

    If the user gave the starts, a lost walker gets time to come in before it is replaced.
    """
    plan = WalkPlan.until_settled(status.state)._replace(refits=refits)
    status = walking.walk(status, plan._replace(replaces=walking.job.starts is None))
    if walking.job.starts is None or not status.report.has_lost:
        return status
    end = max(math.ceil(WALK.patience / walking.round), status.report.num_rounds)
    status = walking.walk(status, plan._replace(end=end, replaces=False))
    before = walking.walkers(status).logdensity
    status = walking.walk(status, plan._replace(end=status.report.num_rounds + 1, replaces=False))
    sources = replacements(find_lost(walking.walkers(status)))
    status = _with_moves_noted(walking, status, before, sources)
    return walking.with_walkers_from(status, sources)


def _with_moves_noted(walking: Walking, status: Status, before: Array, sources: Array) -> Status:
    """Record `Fault.MOVED` if a chain that is about to be replaced may be in a mode of its own.

    Such a chain has stopped climbing since its log density was `before`, and a dip in the density
    parts it from its replacement in `sources`.
    """
    walkers, size, noticeable = walking.walkers(status), walking.size, WALK.lost_gap / 4
    is_low = walkers.logdensity[sources] - walkers.logdensity > WALK.lost_gap
    is_moved = is_low & (walkers.logdensity - before < noticeable + np.sqrt(size))
    if not len(movers := np.flatnonzero(is_moved[: walking.runner.num_chains])[: SCOUTS.count]):
        return status
    starts, ends = walkers.vectors[movers], walkers.vectors[sources[movers]]
    line = starts + np.r_[0, np.geomspace(0.01, 1, 15)][:, None, None] * (ends - starts)
    values = walking.evaluate(line.reshape(-1, size))[0].reshape(len(line), -1)
    values = np.nan_to_num(values, nan=-np.inf)
    if not (is_apart := (values < np.maximum.accumulate(values) - noticeable).any(0)).any():
        return status
    name = furthest(walking.job, (starts - ends)[is_apart])
    return status.with_fault(Fault.MOVED, chains=movers[is_apart].tolist(), name=name)


def _home(walking: Walking, status: Status) -> Home:
    """The status's Gaussian, and the walkers' latest mean log density, both behind the layers."""
    gaussian, layers, _ = with_floats(hosts.fetch(status.map.unlearnt), np.float64)
    log_jacobian = layers.forward(layers.inverse(walking.walkers(status).vectors))[1]
    return Home(gaussian, status.report.level + log_jacobian.mean())


def without_slight_modes(walking: Walking, status: Status) -> Status:
    """Drop the recorded modes whose mass is negligible beside that of the walkers' own mode.

    When the modes were found, the walkers may have seen little of their own mode's mass.
    """
    if not status.modes:
        return status
    least = _home(walking, status).log_mass + math.log(SCOUTS.real_mass)
    return status._replace(modes=tuple(mode for mode in status.modes if mode[0] > least))


def find_modes(walking: Walking, status: Status) -> Status:
    """Record other modes, by settling walkers wherever a scout saw a peak.

    Warm-up moves to a mode with far more mass than the first, unless the user gave the starts.
    """
    job = walking.job
    if not walking.may_scout or status.faults:
        return status

    def values(vectors: np.ndarray) -> np.ndarray:
        return walking.evaluate(vectors)[0].astype(walking.runner.dtype)

    def visit(vector: Array) -> Status | None:
        """Settle walkers at this vector. None if they come home, as is checked now and then."""
        there = walking.set_out(status, vector[None])
        plan = WalkPlan.until_settled(there.state)
        for last in np.geomspace(1, plan.last, 8).round():
            there = walking.walk(there, plan._replace(last=last))
            if is_near(first, walking.walkers(there).vectors.mean(0), values):
                return None
            if there.report.is_settled:
                break
        return there

    first = _home(walking, status)
    # From far down a funnel's neck, rounding hides the way out. So also try the origin, which is
    # seldom in a neck.
    rounding = position_rounding(first.gaussian, float(np.finfo(walking.runner.dtype).eps))
    places = [0 * job.start] if rounding > CHECKS.rounding**2 and job.start.any() else []
    places += sightings(first, walking.scout(first))
    places = [x for x in places if not is_near(first, x, values) and np.isfinite(values(x[None]))]
    visits = [*filter(None, map(visit, places))]
    others = [_home(walking, there) for there in visits]
    best, *_ = homes = real_homes(first, others, values)
    if job.starts is None:
        status = next((x for x, home in zip(visits, others, strict=True) if home is best), status)
    elif best is not first:  # the chains stay where the user put them, and a warning follows
        homes.append(first)
    modes = tuple([home.log_mass, *home.gaussian.shift.tolist()] for home in homes)
    return status._replace(modes=modes if len(modes) > 1 else ())


def in_superchains(walking: Walking, status: Status) -> Status:
    """Put the chains of each superchain at one point, as nested R-hat requires of the starts."""
    if (groups := walking.job.superchains()) is None or walking.job.starts is not None:
        return status
    return walking.with_walkers_from(status, np.r_[groups, len(groups) : walking.count])
