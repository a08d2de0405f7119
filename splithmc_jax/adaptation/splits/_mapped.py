"""Any target: rotate behind a map that walkers fit, and kick with the rest of the gradient."""

import functools
import math
from typing import ClassVar

from ...execution._devices import place
from ...kernels._gaussian_split import split_whitened
from ...kernels._metropolis import Metropolis
from ...maps._bijections import Affine
from ...maps._map import Map
from ...maps._rules import LEARNING
from .._faults import Fault
from .._rules import PASSES, ROWS
from .._state import Status
from ..stages._steps import usual_cap
from ..walking._arrival import find_modes, in_superchains, set_out, settle
from ..walking._reuse import recentred
from ..walking._schedule import Schedule
from ._probes import check_target
from ._split import Split
from ._tuning import tune_steps


class MappedSplit(Split):
    methods: ClassVar[tuple[str, ...]] = ("transport_split", "scale_split", "gaussian_split")

    @property
    def refines(self) -> bool:
        return self.job.problem.num_rows < ROWS.tall

    @functools.cached_property
    def _schedule(self) -> Schedule:
        named = self.job.settings.method
        has_layers = named != "gaussian_split" and not self.refusal("scale_split")
        learns = named in (None, "transport_split") and not self.refusal("transport_split")
        return Schedule(self.walking, has_layers, learns)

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
        if method == "transport_split" and len(job.start) > LEARNING.most_parameters:
            return f"it can learn a map of at most {LEARNING.most_parameters:,} parameters"
        if method == "transport_split" and budget is not None and budget < PASSES.least_warmup:
            return f"it learns in warm-up, and needs a num_warmup of at least {PASSES.least_warmup}"
        return None

    def begin(self, earlier: Affine | None = None) -> Status | None:
        """Bring walkers to the posterior's mass, and look for other modes.

        They start behind the user's Gaussian, or else another split's, the model's guess, or a unit
        Gaussian.
        """
        job, walking = self.job, self.walking
        gaussian = Affine(*job.gaussian) if job.gaussian else earlier or walking.first_gaussian
        status = Status("walk", "gaussian_split", Map(gaussian))
        if job.settings.method == status.method or self.refusal("scale_split"):
            self.expect(status)
        status = settle(walking, set_out(walking, status, gaussian.shift))
        return in_superchains(walking, find_modes(walking, status))

    def reuse(self, status: Status) -> Status | None:
        return recentred(self.walking, status)

    def reopen(self, status: Status) -> Status:
        """Send walkers on from the chains, behind the Gaussian and its layers."""
        vectors = status.map.vectors(self.points(status))
        (faults := dict(status.faults)).pop(Fault.HOPELESS, None)
        status = status._replace(stage="walk", map=status.map.unlearnt, faults=faults, thin=1)
        status = status._replace(num_passes=0, price=math.inf, points=None, logdensity=None)
        return settle(self.walking, self.walking.set_out(status, vectors))

    def kernel(self, status: Status) -> Metropolis:
        density = place(status.map.density(self.job.density, self.runner.dtype), self.job.mesh)
        return split_whitened(density, cap=usual_cap(self.walking.size))

    def advance(self, status: Status) -> tuple[Status, bool]:
        """Run the next stage. If a trial shows a dear kernel, go back and learn a map."""
        schedule, (_, layers, learnt) = self._schedule, status.map
        if status.stage == "walk":
            return schedule.walk(status), True
        if status.stage == "learn":
            return schedule.learn(status, self.expect), True
        method = "scale_split" if layers.maps else self.job.settings.method or "gaussian_split"
        status = status._replace(method="transport_split" if learnt.maps else method)
        may_grow = schedule.could_learn(status) and not (learnt.maps or status.true_price)
        status = self._tuned(status, may_grow or status.reused_steps > 0)
        if may_grow and not status.reused_steps and schedule.is_worth_learning(status):
            return self.reopen(status._replace(true_price=status.price))._replace(
                num_passes=PASSES.ripe
            ), True
        return status._replace(stage="done"), True

    def _tuned(self, status: Status, wants_price: bool) -> Status:
        if self.job.settings.num_warmup == 0 and self.job.starts is not None:
            status = status.with_chains_at(self.job.starts)
        return tune_steps(self, self.evaluated(status), wants_price)

    def check(self, status: Status) -> Status:
        return check_target(self, status)
