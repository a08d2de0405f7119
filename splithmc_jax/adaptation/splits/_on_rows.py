"""What the two splits over a regression's rows have in common."""

from typing import Any

import numpy as np

from ...maps._bijections import Affine
from ...maps._map import Map
from .._state import WarmupState
from ._pilots import Pilot
from ._split import Split
from ._starts import with_chains

STEPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
PILOT = 40  # transitions: enough to show divergences, sticky tails and slow parameters
NOISE = 0.02  # in a pilot's acceptance rate
_MAX_SIZE = 512  # parameters; beyond this, the d×d sums cost more than they save
# A trajectory's length and jitter. Overshooting a quarter turn makes up for rejections, but gains
# less with a single step.
_ONE_STEP, _SEVERAL_STEPS = (1.8, 0.2), (2.1, 0.3)
# Among many steps one more costs little, and guards against stiff regions not yet seen.
_LEAST_ACCEPTANCE = {4: 0.78, 8: 0.88, np.inf: 0.93}  # keyed by the most steps that each is for


def with_steps(state: WarmupState, num_steps: int) -> WarmupState:
    """Set a trajectory of a little over a quarter turn in `num_steps`, to suit a close Gaussian."""
    length, jitter = _ONE_STEP if num_steps == 1 else _SEVERAL_STEPS
    return state._replace(num_steps=num_steps, step_size=length / num_steps, jitter=jitter)


def least_acceptance(num_steps: int) -> float:
    return next(least for most, least in _LEAST_ACCEPTANCE.items() if num_steps <= most)


def is_safe(pilot: Pilot, least: float = 0.6) -> bool:
    """Whether nothing diverged, and proposals are accepted in the tails too."""
    return not pilot.divergence and pilot.extreme_acceptance > least


class SplitOnRows(Split):
    """A split whose Gaussian comes from a few passes over the rows, and is never refitted."""

    def refusal(self, method: str) -> str | None:
        """Refuse all but a plain regression that is small enough to sum d×d terms over its rows."""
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
        return with_chains(self, WarmupState("tune", self.methods[0], Map(Affine(mean, factor))))
