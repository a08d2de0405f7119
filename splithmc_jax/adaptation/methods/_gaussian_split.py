"""Any target: rotate under a fitted Gaussian, and kick with the rest of the gradient."""

import math

import numpy as np

from ..._support.arrays import cast, on_host
from ...approximate._refit import from_scales, match_moments, refit
from ...approximate._scales import Draws
from ...execution._devices import place
from ...gaussian import Gaussian, Whitened
from ...kernels._gaussian_split import rotate_only, split_whitened
from ...kernels._metropolis import Metropolis
from .._explore import LEAST_DRAWS, MAX_STEPS, Evidence
from .._first_gaussian import best_start, first_gaussian
from .._method import Method
from .._pilots import run_pilot
from .._probes import check_precision, check_tails
from .._state import JITTER, TRAJECTORY_LENGTH, WarmupState
from .._tuning import tune_steps, with_steps

_SHORTEST_STEP = TRAJECTORY_LENGTH / MAX_STEPS  # that still makes a whole trajectory
_SHIFT_PER_CHANGE = 3  # a mean that moves by 3 sds counts as much as a scale that grows by e
_TALL = 10_000  # rows. With fewer, compiling one more kernel takes longer than it saves.
_PILOT, _WITHOUT_KICKS = 20, 0.9  # transitions, and the acceptance rate that they must show


def whitened_density(method: Method, state: WarmupState) -> Whitened:
    """The whole target, as a function of points that the state's Gaussian whitens."""
    frame = cast(Gaussian(state.mean, state.factor), method.runner.dtype)
    return Whitened(method.job.density, place(frame, method.job.mesh))


class GaussianSplit(Method):
    name = "gaussian_split"

    def begin(self) -> WarmupState:
        start = best_start(self.job, self.runner)
        if self.job.gaussian is None and (joint := self.job.coordinates.joint) is not None:
            return self.first_state(on_host(joint.centre), from_scales(on_host(joint.widths)))
        return self.first_state(*self.job.gaussian or first_gaussian(self.job, self.runner, *start))

    def adopt(self, state: WarmupState, evidence: Evidence | None = None) -> WarmupState | None:
        stage = "explore" if self.remaining(state) > 0 else "tune"
        return state._replace(
            method=self.name, own={}, stage=stage, step_size=_SHORTEST_STEP, jitter=JITTER
        )

    def kernel(self, state: WarmupState) -> Metropolis:
        density = whitened_density(self, state)
        if state.own.get("skips_kicks"):
            return rotate_only(density)
        return split_whitened(density, cap=state.cap)

    def refit(self, state: WarmupState, evidence: Evidence) -> tuple[WarmupState, float]:
        if self.job.gaussian is not None:
            return state, 0.0
        if len(evidence.draws.vectors) < LEAST_DRAWS:
            return state, math.inf
        return self.refit_gaussian(state, evidence.draws, self.vectors(state, state.points))

    def refit_gaussian(
        self, state: WarmupState, draws: Draws, chains: np.ndarray
    ) -> tuple[WarmupState, float]:
        """`draws` and `chains` are in the coordinates that the Gaussian is over."""
        new = refit(state.factor, *draws)
        centre = self.vectors(state._replace(mean=new.mean), np.zeros((1, len(new.mean))))
        if np.isneginf(self.runner.gradients(self.job.density, centre)[0][0]):
            new = match_moments(state.factor, draws.vectors)
            state = state._replace(own={**state.own, "has_wall": True})
        points = new.factor.whiten(chains - new.mean)
        shift = np.abs(new.factor.whiten(new.mean - state.mean)).max()
        state = state._replace(mean=new.mean, factor=new.factor, points=points)
        if new.change > 1:  # the old step belongs to the old scales
            state = state._replace(step_size=max(state.step_size, _SHORTEST_STEP))
        return state, max(new.change, min(shift / _SHIFT_PER_CHANGE, 1.0))

    def tune(self, state: WarmupState) -> tuple[WarmupState, bool]:
        state, joint = tune_steps(self, state), self.job.coordinates.joint
        is_tall = joint is not None and not joint.groupings and joint.rows.length >= _TALL
        if not is_tall or state.num_steps > 1 or self.remaining(state) < 1:
            return state, True
        # As in the critical split with no critical rows, a pass of values may be all that it needs.
        bare = with_steps(state, 1)._replace(own={**state.own, "skips_kicks": True})
        bare, pilot = run_pilot(self, bare, _PILOT)
        if pilot.acceptance > max(self.job.settings.target_acceptance or 0, _WITHOUT_KICKS):
            return bare, True
        return state._replace(num_transitions=bare.num_transitions), True

    def check(self, state: WarmupState) -> list[str]:
        return check_precision(self, state) + check_tails(self, state)
