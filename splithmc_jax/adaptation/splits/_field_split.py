"""A target with a sparse Hessian: rotate behind a field layer, which needs no walk."""

import numpy as np

from ... import _rules as rules
from ...execution._job import Stream
from ...maps._bijections import Affine
from ...maps._gaussian import from_scales
from ...maps._map import Map
from ...maps._rules import FIELD, GAUSSIAN
from .._faults import Fault
from .._state import WarmupState
from ..stages._walk import stand_ins
from ..walking._arrival import set_out
from ..walking._fields import with_field
from ._mapped import MappedSplit
from ._starts import scattered

_NO_FIELD = (
    "The method 'field_split' cannot apply: the Hessian is not sparse enough, or the density has "
    "no nearly Gaussian peak once a few scales are held."
)


class FieldSplit(MappedSplit):
    methods = ("field_split",)

    def begin(self, earlier: Affine | None = None) -> WarmupState | None:
        """Fit a field layer and start the chains behind it, or return None to leave it to walkers.

        Unless the user names this method, a small target is left to them. So is a formula, whose
        own guess is quicker.
        """
        job, is_named = self.job, self.job.settings.method is not None
        if not is_named and (
            len(job.start) <= GAUSSIAN.most_dense or job.problem.guess is not None
        ):
            return None
        start = job.problem.guess[0] if job.problem.guess else job.start
        if state := with_field(self._walking, set_out(self._walking, start).walkers.vectors[0]):
            return self._without_poor_starts(self.evaluated(scattered(self, state)))
        if is_named:
            raise ValueError(_NO_FIELD)
        return None

    def resume(self, state: WarmupState) -> WarmupState | None:
        """Reuse an earlier field layer, unless a few importance weights show that the field moved.

        The layer is not reused with the user's starts, since only a fit can check those.
        """
        points = self.job.rng(Stream.STARTS).normal(size=(rules.LEAST_WALKERS, len(self.job.start)))
        vectors, log_jacobian = state.map.bijection.forward(points)
        weights = self._walking.evaluate(vectors)[0] + log_jacobian + (points**2).sum(1) / 2
        if self.job.starts is not None or not weights.std() < FIELD.failure_gap:
            return None
        return self._without_poor_starts(self.evaluated(scattered(self, state)))

    def _without_poor_starts(self, state: WarmupState) -> WarmupState:
        """Replace each chain whose importance weight is far below the median by a copy of another.

        With so many parameters, only that weight shows that a draw is poor.
        """
        weights = state.logdensity + (state.points**2).sum(1) / 2
        is_poor = weights < np.median(weights) - FIELD.failure_gap
        return state._replace(points=state.points[stand_ins(is_poor)])

    def advance(self, state: WarmupState) -> tuple[WarmupState, bool]:
        """Tune the steps. If the chains hardly move, give up, so that walkers begin afresh.

        The split never gives up if the user named it, or for a formula, which has had its walk.
        """
        job, state = self.job, self._tuned(state)._replace(stage="done")
        if Fault.HOPELESS in state.faults and not (job.settings.method or job.problem.guess):
            return state._replace(map=Map(from_scales(job.start, 1 + 0 * job.start))), False
        return state, True
