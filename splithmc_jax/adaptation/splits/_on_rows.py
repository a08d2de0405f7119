"""What the two splits over a regression's rows have in common."""

from typing import Any

import numpy as np

from ...dynamics._learnt import Affine
from ...execution._job import Stream
from .._state import WarmupState
from ..stages._map import Map
from ..walking._arrival import set_out, settle
from ..walking._walking import Walking
from ._pilots import Pilot
from ._split import Split

STEPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
PILOT = 40  # transitions: enough to show divergences, sticky tails and slow parameters
NOISE = 0.02  # in a pilot's acceptance rate
_MAX_SIZE = 512  # parameters; beyond this, the d×d sums cost more than they save
_MAX_HALVINGS = 60  # enough to cross the whole range of a float's scales
# Length and jitter. Overshooting a quarter turn makes up for rejections; one step gains less by it.
_ONE_STEP, _SEVERAL_STEPS = (1.8, 0.2), (2.1, 0.3)
# Among many steps one more costs little, and guards against stiff regions not yet seen.
_LEAST_ACCEPTANCE = {4: 0.78, 8: 0.88, np.inf: 0.93}  # by the most steps that each is for


def with_steps(state: WarmupState, num_steps: int) -> WarmupState:
    """For a Gaussian that fits closely: a little over a quarter turn, in this many steps."""
    length, jitter = _ONE_STEP if num_steps == 1 else _SEVERAL_STEPS
    return state._replace(num_steps=num_steps, step_size=length / num_steps, jitter=jitter)


def least_acceptance(num_steps: int) -> float:
    return next(least for most, least in _LEAST_ACCEPTANCE.items() if num_steps <= most)


def is_safe(pilot: Pilot, least: float = 0.6) -> bool:
    """Whether nothing diverged, and proposals are accepted in the tails too."""
    return not pilot.divergence and pilot.extreme_acceptance > least


class SplitOnRows(Split):
    """Its Gaussian comes from a few passes over the rows, and is never refitted."""

    def refusal(self, method: str) -> str | None:
        """It sums d×d terms over the rows."""
        if self.job.model is None:
            return (
                "it needs a regression from shmc.models whose only parameters are its coefficients"
            )
        if (size := len(self.job.start)) > _MAX_SIZE:
            return f"it takes at most {_MAX_SIZE} parameters, and this model has {size}"
        return None

    def tune(self, state: WarmupState) -> tuple[WarmupState, bool]:
        raise NotImplementedError

    def advance(self, state: WarmupState) -> tuple[WarmupState, bool]:
        state, suits = self.tune(self.evaluated(state))
        return state._replace(stage="done"), suits

    def first_state(self, mean: Any, factor: Any) -> WarmupState:
        """The user's starts and Gaussian may lie anywhere, so walkers bring those chains in."""
        job = self.job
        state = WarmupState("tune", self.methods[0], Map(Affine(mean, factor)))
        self.expect(state)
        if job.starts is None and job.gaussian is None:
            return state._replace(points=self._scatter(state))
        walking = Walking(job, self.runner, refits=False)
        state = state._replace(trail=set_out(walking, mean))
        state = settle(walking, state) if job.settings.num_warmup != 0 else state
        return state.with_chains_at(state.trail.walkers.vectors[: self.runner.num_chains])

    def _scatter(self, state: WarmupState) -> np.ndarray:
        """Draws from the Gaussian, pulled in where the density is far too low."""
        metropolis, groups = self.tuned(state), self.job.superchains()
        shape = self.runner.num_chains, len(self.job.start)
        at_mean = self.runner.chains_at(metropolis, np.zeros(shape)).logdensity[0]
        if not np.isfinite(at_mean):
            raise ValueError("The log density is not finite at the mean of the Gaussian.")
        points = self.job.rng(Stream.STARTS).normal(size=shape)
        points = points if groups is None else points[groups]
        lowest = at_mean - 10 - 2 * points.shape[1]  # a Gaussian's draws lie d/2 below its mean
        for _ in range(_MAX_HALVINGS):
            is_low = self.runner.chains_at(metropolis, points).logdensity < lowest
            if not is_low.any():
                return points
            points[is_low] /= 2
        return np.where(is_low[:, None], 0, points)
