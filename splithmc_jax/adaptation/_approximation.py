"""One half of a method: the map from whitened points to the job's coordinates, and its refit."""

import math
from typing import Any

import jax
import numpy as np

from .._support.arrays import Array, cast
from .._support.functions import Target
from ..approximate._refit import match_moments, refit
from ..approximate._scales import Sample
from ..execution._devices import place
from ..execution._job import Job
from ..execution._runner import Runner
from ..gaussian import Gaussian, Whitened
from ._state import SHORTEST_STEP, Tuning, WarmupState

_LEAST_DRAWS = 8  # to refit to
_SHIFT_PER_CHANGE = 3  # a mean that moves by 3 sds counts as much as a scale that grows by e


def as_compiled(bijection: Any, dtype: np.dtype) -> Any:
    """With its numbers in the dtype of the run, and its indices in 32 bits."""
    return jax.tree.map(
        lambda x: np.asarray(x, np.int32 if x.dtype.kind == "i" else dtype), bijection
    )


class Approximation:
    """This one is a Gaussian that stays as it began."""

    def __init__(self, job: Job, runner: Runner) -> None:
        self.job, self.runner = job, runner

    def vectors(self, state: WarmupState, points: Array) -> np.ndarray:
        """Whitened points in the job's coordinates, in float64."""
        return state.mean + state.factor.color(points.astype(np.float64))

    def points(self, state: WarmupState, vectors: Array) -> Array:
        """The inverse of that."""
        return state.factor.whiten(vectors - state.mean)

    def frame(self, state: WarmupState) -> Any:
        """The map from whitened points to the user's positions."""
        return self.job.coordinates.to_gaussian(state.mean, state.factor)

    def density(self, state: WarmupState) -> Target:
        """The whole target, as a function of whitened points."""
        frame = cast(Gaussian(state.mean, state.factor), self.runner.dtype)
        return Whitened(self.job.density, place(frame, self.job.mesh))

    def refit(self, state: WarmupState, evidence: Any) -> tuple[WarmupState, float]:
        """A better approximation after a round, and the largest change of a log scale in it."""
        return state, 0.0

    def refit_gaussian(
        self, state: WarmupState, draws: Sample, chains: Array
    ) -> tuple[WarmupState, float]:
        """`draws` and `chains` are in the coordinates that the Gaussian is over."""
        new = refit(state.factor, *draws)
        centre = self.vectors(state._replace(mean=new.mean), np.zeros((1, len(new.mean))))
        if np.isneginf(self.runner.gradients(self.job.density, centre)[0][0]):
            new, state = match_moments(state.factor, draws.vectors), state._replace(has_wall=True)
        points = new.factor.whiten(chains - new.mean)
        shift = np.abs(new.factor.whiten(new.mean - state.mean)).max()
        state = state._replace(mean=new.mean, factor=new.factor, points=points)
        if new.change > 1:  # the old step belongs to the old scales
            state = state._replace(step_size=max(state.step_size, SHORTEST_STEP))
        return state, max(new.change, min(shift / _SHIFT_PER_CHANGE, 1.0))

    def describe(self, state: WarmupState, tuning: Tuning) -> Tuning:
        gaussian = self.job.coordinates.to_gaussian(state.mean, state.factor)
        return tuning._replace(gaussian=gaussian, approximation=self.frame(state))


class FittedGaussian(Approximation):
    """It follows the draws, unless it is the user's."""

    def refit(self, state: WarmupState, evidence: Any) -> tuple[WarmupState, float]:
        if self.job.gaussian is not None:
            return state, 0.0
        if len(evidence.draws.vectors) < _LEAST_DRAWS:
            return state, math.inf
        return self.refit_gaussian(state, evidence.draws, self.vectors(state, state.points))
