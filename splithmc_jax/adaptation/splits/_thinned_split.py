"""A tall regression: rotate under its Laplace Gaussian, and accept on a few of its rows."""

import functools
from typing import Any

from ..._rules import MAX_STEPS
from ...approximate._tall import fit_tall
from ...execution._devices import place
from ...kernels._metropolis import Metropolis
from ...kernels._thinned import NO_BOUND, ThinnedRows
from ...maps._bijections import Affine
from ...rows._posterior import NormalPrior
from ...rows.splits._lines import centre_from_working
from ...rows.splits._remainders import has_bound
from ...rows.splits._taylor import Expansion
from .._state import WarmupState
from ..stages._steps import usual_cap
from ._on_rows import NOISE, PILOT, STEPS, SplitOnRows, is_safe, least_acceptance, with_steps
from ._pilots import MAX_CORRELATION, Pilot, run_pilot

_LEAST_ROWS = 20_000  # with fewer, all of a run's full passes take about as long as compiling does
# A draw's work, as a share of a full pass. The critical split gives exact `lp`, so it wins a near
# tie.
_MOST_WORK = 0.5
_PASS_COST = 2.0  # gradients' worth, in a pass that also sums the curvature

# Weighted rows in each shard. They estimate a skew that most rows share to about a tenth.
_STAND_INS = 128
_GOOD = 0.9  # an acceptance rate that a costlier kernel can improve little


class ThinnedSplit(SplitOnRows):
    methods = ("thinned_split",)
    _rows: ThinnedRows | None = None

    def refusal(self, method: str) -> str | None:
        if self.job.model is not None and not has_bound(self.job.model.family):
            return NO_BOUND
        if refusal := super().refusal(method):
            return refusal
        return None if self.job.settings.force_dtype is None else "it takes no force_dtype"

    def begin(self, earlier: Affine | None = None) -> WarmupState | None:
        job, is_chosen = self.job, self.job.settings.method in self.methods
        assert job.model is not None
        if job.model.rows.weights.size < _LEAST_ROWS and not is_chosen:
            return None
        if job.gaussian is not None:
            (mean, factor), expansion = job.gaussian, None
        elif fit := fit_tall(job.model, job.start, self._tick):
            mean, factor, expansion = fit
        else:
            return None
        self._rows = self._divide(mean, factor, expansion)
        if not (is_chosen or self._rows.plan.work < _MOST_WORK):
            self._rows = None
            return None
        return self.first_state(mean, factor)

    def _tick(self, share: float) -> None:
        self.runner.spend(_PASS_COST * share)
        self.runner.progress.tick()

    def _divide(self, mean: Any, factor: Any, expansion: Expansion | None) -> ThinnedRows:
        model = self.job.model
        assert model is not None
        rows = ThinnedRows.of(model, centre_from_working(model, mean, factor), expansion)
        return rows.placed(functools.partial(place, mesh=self.job.mesh))

    def rows(self, state: WarmupState) -> ThinnedRows:
        if self._rows is None:  # the run is being resumed
            self._rows = self._divide(state.map.gaussian.shift, state.map.gaussian.factor, None)
        return self._rows

    def kernel(self, state: WarmupState) -> Metropolis:
        return self.rows(state).kernel(usual_cap(len(self.job.start)), state.num_stand_ins)

    def tune(self, state: WarmupState) -> tuple[WarmupState, bool]:
        state = with_steps(state, 1)
        if self.remaining(state) < 1:
            return state, True
        state, pilot = run_pilot(self, state, PILOT)
        assert self.job.model is not None
        if self.rows(state).plan.num_critical or not isinstance(self.job.model.prior, NormalPrior):
            state, pilot = self._add_steps(state, pilot)  # otherwise the kicks have nothing to add
        if not self._is_good(state, pilot) and self.remaining(state) >= 1:
            guided = with_steps(state, max(state.num_steps, 2))
            guided = guided._replace(num_stand_ins=_STAND_INS)
            guided, better = self._add_steps(*run_pilot(self, guided, PILOT))
            # Stand-ins help most in the far tails, which a pilot hardly sees, so they win a tie.
            if better.acceptance > pilot.acceptance - NOISE:
                state, pilot = guided, better
            else:
                state = state._replace(num_transitions=guided.num_transitions)
        wanted = self.job.settings.target_acceptance or least_acceptance(1)
        suits = pilot.acceptance >= wanted and pilot.correlation < MAX_CORRELATION
        return state, (suits and is_safe(pilot)) or self.remaining(state) < 1

    def _is_good(self, state: WarmupState, pilot: Pilot) -> bool:
        usual = max(_GOOD, least_acceptance(state.num_steps))
        wanted = self.job.settings.target_acceptance or usual
        return pilot.acceptance >= wanted and is_safe(pilot, least_acceptance(1))

    def _add_steps(self, state: WarmupState, pilot: Pilot) -> tuple[WarmupState, Pilot]:
        """Try more and shorter steps until the pilot is good, or two tries in a row fail."""
        num_failures = 0
        for num_steps in (count for count in STEPS if state.num_steps < count <= MAX_STEPS):
            if self._is_good(state, pilot) or num_failures == 2 or self.remaining(state) < 1:
                break
            tried, finer = run_pilot(self, with_steps(state, num_steps), PILOT)
            if finer.acceptance > pilot.acceptance + NOISE or self._is_good(tried, finer):
                state, pilot, num_failures = tried, finer, 0
            else:
                state, num_failures = with_steps(tried, state.num_steps), num_failures + 1
        return state, pilot

    def fraction(self, state: WarmupState) -> float:
        return float(self.rows(state).surrogate.row_share)
