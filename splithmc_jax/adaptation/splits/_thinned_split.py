"""A tall regression: rotate under its Laplace Gaussian, and accept on a few of its rows."""

import functools

import numpy as np

from ...approximate._newton import identity_at
from ...approximate._tall import fit_tall, strides
from ...execution._devices import place
from ...kernels._metropolis import Metropolis
from ...kernels._thinned import NO_BOUND, ThinnedRows
from ...maps._bijections import Affine
from ...rows._posterior import NormalPrior
from ...rows.splits._lines import centre_from_working
from ...rows.splits._remainders import has_bound
from ...rows.splits._taylor import Expansion
from .._rules import ROWS, STEPS
from .._state import Status
from ..stages._steps import usual_cap
from ._on_rows import SplitOnRows

_PASS_COST = 2.0  # gradients' worth, in a pass that also sums the curvature


class ThinnedSplit(SplitOnRows):
    methods = ("thinned_split",)
    _rows: ThinnedRows | None = None

    def refusal(self, method: str) -> str | None:
        if self.job.model is not None and not has_bound(self.job.model.family):
            return NO_BOUND
        if refusal := super().refusal(method):
            return refusal
        return None if self.job.settings.force_dtype is None else "it takes no force_dtype"

    def begin(self, earlier: Affine | None = None) -> Status | None:
        job, is_chosen = self.job, self.job.settings.method in self.methods
        assert job.model is not None
        if job.model.rows.weights.size < ROWS.least_thinned and not is_chosen:
            return None
        gaussian = Affine(*job.gaussian) if job.gaussian else identity_at(job.start)
        expansion = None
        for stride in () if job.gaussian else strides(job.model):
            climb = functools.partial(fit_tall, job.model, gaussian, np.int32(stride))
            if (fit := self.fitted(climb, _PASS_COST / stride)).is_done:
                gaussian, expansion = fit.gaussian, fit.extra
            elif stride == 1:
                return None
        self._rows = self._divide(gaussian, expansion)
        if not (is_chosen or self._rows.plan.work < ROWS.most_thinned_work):
            self._rows = None
            return None
        return self.first_status(gaussian)

    def _divide(self, gaussian: Affine, expansion: Expansion | None) -> ThinnedRows:
        model = self.job.model
        assert model is not None
        rows = ThinnedRows.of(
            model, centre_from_working(model, gaussian.shift, gaussian.factor), expansion
        )
        return rows.placed(functools.partial(place, mesh=self.job.mesh))

    def rows(self, status: Status) -> ThinnedRows:
        if self._rows is None:  # the run is being resumed
            self._rows = self._divide(status.map.gaussian, None)
        return self._rows

    def kernel(self, status: Status) -> Metropolis:
        return self.rows(status).kernel(usual_cap(len(self.job.start)), status.num_stand_ins)

    def tune(self, status: Status) -> tuple[Status, bool]:
        """Search for the step, and then again with stand-ins if too little is accepted."""
        assert self.job.model is not None
        has_kicks = self.rows(status).plan.num_critical or not isinstance(
            self.job.model.prior, NormalPrior
        )
        status, pilot = self.search(
            status._replace(step_size=ROWS.length), STEPS.most if has_kicks else 1
        )
        if pilot is None:
            return status, True
        if pilot.acceptance < ROWS.unbeatable - ROWS.noise or not self.is_sound(pilot):
            guided = status._replace(
                num_stand_ins=ROWS.stand_ins, step_size=min(status.step_size, 1.1)
            )
            guided, better = self.search(guided)
            # Stand-ins help most in the far tails, which a pilot hardly sees, so they win a tie.
            if better and better.acceptance > pilot.acceptance - ROWS.noise:
                return guided, self.is_sound(better)
            status = status._replace(num_transitions=guided.num_transitions)
        return status, self.is_sound(pilot) or not self.room(status, 1)

    def fraction(self, status: Status) -> float:
        return float(self.rows(status).surrogate.row_share)
