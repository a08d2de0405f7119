"""Any target: rotate behind a map that walkers fit, and kick with the rest of the gradient."""

from typing import ClassVar

import numpy as np

from ...execution._devices import place
from ...execution._job import Job
from ...execution._runner import Runner
from ...kernels._gaussian_split import rotate_only, split_whitened
from ...kernels._metropolis import Metropolis
from ...maps._bijections import Affine
from ...maps._gaussian import from_scales
from ...maps._map import Map
from ...maps._rules import GAUSSIAN
from .._state import WarmupState
from ..stages._steps import usual_cap
from ..walking._arrival import find_modes, in_superchains, set_out, settle
from ..walking._fields import with_field
from ..walking._reuse import recentred
from ..walking._schedule import Schedule
from ..walking._walking import Walking
from ._on_rows import PILOT, with_steps
from ._pilots import run_pilot
from ._probes import check_target
from ._split import Split
from ._tuning import refitted, tune_steps

_TALL = 10_000  # rows. With fewer, a kernel without kicks takes longer to compile than it saves.
_WITHOUT_KICKS = 0.9  # the acceptance rate that a kernel without kicks must show
_MOST_LEARNT = 8192  # parameters; with more, too few draws fit in memory to learn from
_LEAST_WARMUP = 60  # transitions that are needed to learn a map


class MappedSplit(Split):
    methods: ClassVar[tuple[str, ...]] = ("transport_split", "scale_split", "gaussian_split")

    def __init__(self, job: Job, runner: Runner) -> None:
        super().__init__(job, runner)
        self.refines = job.problem.num_rows < _TALL  # so many rows leave no stiff place
        self._walking, named = Walking(job, runner, refits=not job.gaussian), job.settings.method
        has_layers = named != "gaussian_split" and not self.refusal("scale_split")
        learns = named in (None, "transport_split") and not self.refusal("transport_split")
        self._schedule = Schedule(self._walking, has_layers, learns)

    def refusal(self, method: str) -> str | None:
        job, budget = self.job, self.job.settings.num_warmup
        if method == "scale_split" and job.model is not None:
            return "a regression from shmc.models has no scale parameters"
        if method == "scale_split" and job.problem.guess is not None:
            return "a regression from shmc.models standardises its own effects"
        if method in ("field_split", "transport_split") and job.problem.num_rows:
            return "a regression without group effects is nearly Gaussian as it stands"
        if method != "gaussian_split" and job.gaussian is not None:
            return "it fits its own approximation, so it takes no gaussian"
        if method == "transport_split" and len(job.start) > _MOST_LEARNT:
            return f"it can learn a map of at most {_MOST_LEARNT:,} parameters"
        if method == "transport_split" and budget is not None and budget < _LEAST_WARMUP:
            return f"it learns in warm-up, and needs a num_warmup of at least {_LEAST_WARMUP}"
        return None

    def begin(self, earlier: Affine | None = None) -> WarmupState | None:
        """Bring walkers to the posterior's mass, and look for other modes.

        They start behind the user's Gaussian, or else another split's, the model's guess, or a unit
        Gaussian.
        """
        job, walking = self.job, self._walking
        gaussian = Affine(*job.gaussian) if job.gaussian else earlier
        gaussian = gaussian or from_scales(*job.problem.guess or (job.start, 1 + 0 * job.start))
        state = WarmupState("walk", "gaussian_split", Map(gaussian))
        if job.settings.method == state.method or self.refusal("scale_split"):
            self.expect(state)
        state = settle(walking, state._replace(trail=set_out(walking, gaussian.shift)))
        return in_superchains(walking, find_modes(walking, state))

    def resume(self, state: WarmupState) -> WarmupState | None:
        self.expect(state)
        return recentred(self._walking, state)

    def kernel(self, state: WarmupState) -> Metropolis:
        density = place(state.map.density(self.job.density, self.runner.dtype), self.job.mesh)
        if state.skips_kicks:
            return rotate_only(density)
        return split_whitened(density, cap=usual_cap(len(self.job.start)))

    def advance(self, state: WarmupState) -> tuple[WarmupState, bool]:
        if state.stage == "walk":
            return self._or_field(self._schedule.walk(state)), True
        if state.stage == "learn":
            return self._schedule.learn(state, lambda x: self.expect(state._replace(map=x))), True
        job, (_, layers, learnt) = self.job, state.map
        method = "scale_split" if layers.maps else job.settings.method or "gaussian_split"
        state = self._tuned(state._replace(method="transport_split" if learnt.maps else method))
        if again := self._schedule.reconsidered(state):
            return again, True
        if better := refitted(self, state):
            state = self._tuned(better)
        return state._replace(stage="done"), True

    def _tuned(self, state: WarmupState) -> WarmupState:
        job = self.job
        if job.settings.num_warmup == 0 and job.starts is not None:
            state = state.with_chains_at(job.starts)
        return self._without_kicks(tune_steps(self, self.evaluated(state)))

    def _or_field(self, state: WarmupState) -> WarmupState:
        """Try a field layer before learning a map, for a large formula whose own guess was poor."""
        job = self.job
        is_large = job.problem.guess is not None and len(job.start) > GAUSSIAN.most_dense
        if not (state.stage == "learn" and is_large and job.settings.method is None):
            return state
        new = with_field(self._walking, np.median(state.trail.walkers.vectors, axis=0))
        if new is None or new.price > max(state.price, state.true_price):
            return state
        self.expect(new)
        chains = state.trail.walkers.vectors[: self.runner.num_chains]
        return state._replace(
            method=new.method, map=new.map, step_size=new.step_size
        ).with_chains_at(chains)

    def _without_kicks(self, state: WarmupState) -> WarmupState:
        """Drop the kicks on tall data, if a pilot shows that enough proposals are still accepted.

        A draw then needs only the density's value, as in the critical split with no critical rows.
        """
        problem = self.job.problem
        is_tall = problem.rows is None and problem.num_rows >= _TALL
        if not is_tall or state.num_steps > 1 or self.remaining(state) < 1:
            return state
        bare, pilot = run_pilot(self, with_steps(state, 1)._replace(skips_kicks=True), PILOT // 2)
        if pilot.acceptance > max(self.job.settings.target_acceptance or 0, _WITHOUT_KICKS):
            return bare
        return state._replace(num_transitions=bare.num_transitions)

    def check(self, state: WarmupState) -> WarmupState:
        return check_target(self, state)
