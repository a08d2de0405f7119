"""Find the faults of a target that its draws would not reveal, once the kernel is final."""

import numpy as np

from ..._support import hosts
from ..._support.arrays import Array
from ...execution._programs import Span
from .._faults import Fault, rounding_details
from .._rules import CHECKS, SCOUTS, scaled
from .._state import Status
from ..stages._checks import inspect, rays_along
from ..stages._scouts import is_close
from ..walking._walking import furthest
from ._split import Split


def with_rounding(split: Split, status: Status, energy: float, position: float = 0) -> Status:
    if max(energy, position) < CHECKS.rounding:
        return status
    return status.with_fault(
        Fault.ROUNDING, **rounding_details(split.runner.dtype, energy, position)
    )


def check_target(split: Split, status: Status) -> Status:
    """Record any coarse rounding, unreached mode or heavy tail as a fault.

    The checks use the Gaussian and the layers alone, so that a learnt map cannot hide a tail.
    """
    job, (gaussian, layers, _) = split.job, status.map

    def values(inner: np.ndarray) -> np.ndarray:
        vectors, log_jacobian = layers.forward(inner)
        return split.walking.evaluate(vectors)[0] + log_jacobian

    chains = layers.inverse(status.map.vectors(split.points(status)[: CHECKS.most_rays]))
    heavy, energy, position = inspect(values, gaussian, chains, np.finfo(split.runner.dtype).eps)
    status = with_rounding(split, status, max(float(energy), job.problem.rounding), float(position))
    status = _check_modes(split, status)
    if heavy < 0 or Fault.OTHER_MODE in status.faults:
        return status
    if job.model is not None:  # a regression's basis mixes the user's parameters
        heavy = job.coordinates.furthest(gaussian.factor.color(rays_along(gaussian, heavy[None])))
    return status.with_fault(Fault.HEAVY, name=job.coordinates.name(int(heavy)))


def _check_modes(split: Split, status: Status) -> Status:
    """Record `Fault.OTHER_MODE` if the chains do not reach one of the recorded modes.

    Trial chains start at each mode. If they stay there, chains from elsewhere cannot come in.
    """
    runner, metropolis, plain = split.runner, split.tuned(status), status.map.unlearnt
    modes = [np.array(mode[1:]) for mode in status.modes]
    if not (modes := [x for x in modes if not is_close(plain.points(x))]):
        return status

    def later_draws(points: Array) -> np.ndarray:
        chains, _ = runner.chains_at(metropolis, points)
        length = min(scaled(SCOUTS.trial, max(runner.num_chains, 16)), runner.capacity)
        block, _ = runner.run(metropolis, chains, Span(status.num_transitions, length))
        draws = hosts.fetch(block.points)[length // 2 : length, : CHECKS.most_rays]
        return plain.points(status.map.vectors(draws))

    usual = later_draws(status.points)
    for mode in modes:
        way, there = plain.points(mode), np.tile(status.map.points(mode), (runner.num_chains, 1))
        if (usual @ way > way @ way / 2).any():
            continue
        if (later_draws(there) @ way > way @ way / 2).mean() > SCOUTS.stuck_share:
            name = furthest(split.job, status.map.vectors(split.points(status)) - mode)
            return status.with_fault(Fault.OTHER_MODE, name=name)
    return status
