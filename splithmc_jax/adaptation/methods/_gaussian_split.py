"""Any target: rotate under a fitted Gaussian, and kick with the rest of the gradient."""

from typing import Any, NamedTuple

from ...execution._job import Job
from ...execution._runner import Runner
from ...kernels._gaussian_split import rotate_only
from ...kernels._metropolis import Metropolis
from .._approximation import FittedGaussian
from .._first_gaussian import first_fit
from .._method import Method
from .._pilots import run_pilot
from .._probes import check_target
from .._state import JITTER, SHORTEST_STEP, WarmupState
from .._tuning import tune_steps, with_steps

_TALL = 10_000  # rows. With fewer, compiling one more kernel takes longer than it saves.
_PILOT, _WITHOUT_KICKS = 20, 0.9  # transitions, and the acceptance rate that they must show


class Kicks(NamedTuple):
    skips_kicks: bool = False


class GaussianSplit(Method[Kicks]):
    name, first_detail, approximation_kind = "gaussian_split", Kicks(), FittedGaussian

    def __init__(self, job: Job, runner: Runner) -> None:
        super().__init__(job, runner)
        self.refines = job.problem.num_rows < _TALL  # so many rows leave no stiff place

    def begin(self) -> WarmupState[Kicks]:
        return first_fit(self)

    def adopt(self, state: WarmupState, evidence: Any = None) -> WarmupState[Kicks]:
        stage = "explore" if self.remaining(state) > 0 else "tune"
        state = state._replace(method=self.name, detail=Kicks(), has_wall=False, stage=stage)
        return state._replace(step_size=SHORTEST_STEP, jitter=JITTER)

    def kernel(self, state: WarmupState[Kicks]) -> Metropolis:
        if state.detail.skips_kicks:
            return rotate_only(self.approximation.density(state))
        return super().kernel(state)

    def tune(self, state: WarmupState[Kicks]) -> tuple[WarmupState[Kicks], bool]:
        state, problem = tune_steps(self, state), self.job.problem
        is_tall = problem.rows is None and problem.num_rows >= _TALL
        if not is_tall or state.num_steps > 1 or self.remaining(state) < 1:
            return state, True
        # As in the critical split with no critical rows, a pass of values may be all that it needs.
        bare, pilot = run_pilot(self, with_steps(state, 1)._replace(detail=Kicks(True)), _PILOT)
        if pilot.acceptance > max(self.job.settings.target_acceptance or 0, _WITHOUT_KICKS):
            return bare, True
        return state._replace(num_transitions=bare.num_transitions), True

    def check(self, state: WarmupState) -> list[str]:
        return check_target(self, state)
