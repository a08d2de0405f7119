"""Find the faults of a target that its draws would not reveal, once the kernel is final."""

import numpy as np

from ... import _rules as rules
from ...kernels._metropolis import Chain
from ...maps._rules import LEARNING
from .._faults import Fault, rounding_details
from .._state import WarmupState
from ..stages._checks import inspect, rays_along
from ..stages._scouts import is_close
from ..walking._walking import scaled
from ..walking._watching import furthest
from ._split import Split

_TRIAL = 30  # transitions from each mode
# Chains that start at a mode are stuck if they spend over this share of their time there.
_APART = 0.8


def with_rounding(
    split: Split, state: WarmupState, energy: float, position: float = 0
) -> WarmupState:
    if max(energy, position) < rules.MAX_ROUNDING:
        return state
    return state.with_fault(
        Fault.ROUNDING, **rounding_details(split.runner.dtype, energy, position)
    )


def check_target(split: Split, state: WarmupState) -> WarmupState:
    """Record any coarse rounding, unreached mode or heavy tail as a fault.

    The checks use the Gaussian and the layers alone, so that a learnt map cannot hide a tail.
    """
    job, (gaussian, layers, _) = split.job, state.map

    def values(inner: np.ndarray) -> np.ndarray:
        vectors, log_jacobian = layers.forward(inner)
        return split.runner.gradients(job.density, vectors)[0] + log_jacobian

    chains = layers.inverse(state.map.vectors(state.points[: rules.MOST_RAYS]))
    heavy, energy, position = inspect(values, gaussian, chains, np.finfo(split.runner.dtype).eps)
    state = with_rounding(split, state, max(float(energy), job.problem.rounding), float(position))
    state = _check_modes(split, state)
    if heavy < 0 or Fault.OTHER_MODE in state.faults:
        return state
    if job.model is not None:  # a regression's basis mixes the user's parameters
        heavy = job.coordinates.furthest(gaussian.factor.color(rays_along(gaussian, heavy[None])))
    return state.with_fault(Fault.HEAVY, name=job.coordinates.name(int(heavy)))


def _check_modes(split: Split, state: WarmupState) -> WarmupState:
    """Record `Fault.OTHER_MODE` if the chains do not reach one of the recorded modes.

    Trial chains start at each mode. If they stay there, chains from elsewhere cannot come in.
    """
    runner, metropolis, plain = split.runner, split.tuned(state), state.map.unlearnt
    modes = [np.array(mode[1:]) for mode in state.modes]
    if not (modes := [x for x in modes if not is_close(plain.points(x))]):
        return state

    def later_draws(chains: Chain) -> np.ndarray:
        length = scaled(_TRIAL, max(runner.num_chains, 16))
        draws = runner.run(metropolis, chains, state.num_transitions, length).draws
        return plain.points(state.map.vectors(draws[: LEARNING.batch, length // 2 :]))

    usual = later_draws(Chain(state.points, state.logdensity, metropolis.flow.forces(None)))
    for mode in modes:
        way, there = plain.points(mode), np.tile(state.map.points(mode), (runner.num_chains, 1))
        if (usual @ way > way @ way / 2).any():
            continue
        has_left = later_draws(runner.chains_at(metropolis, there)) @ way < way @ way / 2
        if has_left.mean() < 1 - _APART:
            name = furthest(split.job, state.map.vectors(state.points) - mode)
            return state.with_fault(Fault.OTHER_MODE, name=name)
    return state
