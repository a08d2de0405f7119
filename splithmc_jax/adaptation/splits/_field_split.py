"""A target with a sparse Hessian: rotate behind a field layer, which needs no walk."""

import numpy as np

from ..._support.arrays import on_host
from ...execution._job import Stream
from ...maps._bijections import Affine
from ...maps._map import Map
from ...maps._rules import FIELD, GAUSSIAN
from .._faults import Fault
from .._rules import WALK
from .._state import Status
from ..stages._walkers import replacements
from ..walking._arrival import set_out
from ..walking._growing import with_field
from ._mapped import MappedSplit
from ._starts import scattered

_NO_FIELD = (
    "The method 'field_split' cannot apply: the Hessian is not sparse enough, or the density has "
    "no nearly Gaussian peak once a few scales are held."
)


class FieldSplit(MappedSplit):
    methods = ("field_split",)

    def begin(self, earlier: Affine | None = None) -> Status | None:
        """Fit a field layer and start the chains behind it, or return None to leave it to walkers.

        Unless the user names this method, a small target is left to them. So is a formula, whose
        own guess is quicker.
        """
        job, is_named = self.job, self.job.settings.method is not None
        if not is_named and (
            len(job.start) <= GAUSSIAN.most_dense or job.problem.guess is not None
        ):
            return None
        gaussian = self.walking.first_gaussian
        checked = set_out(
            self.walking, Status("walk", self.methods[0], Map(gaussian)), gaussian.shift
        )
        if status := with_field(self.walking, on_host(checked.state.origin)):
            return self._without_poor_starts(self.evaluated(scattered(self, status)))
        if is_named:
            raise ValueError(_NO_FIELD)
        return None

    def reuse(self, status: Status) -> Status | None:
        """Reuse an earlier field layer, unless a few importance weights show that the field moved.

        The layer is not reused with the user's starts, since only a fit can check those.
        """
        points = self.job.rng(Stream.STARTS).normal(size=(WALK.least_walkers, len(self.job.start)))
        vectors, log_jacobian = status.map.bijection.forward(points)
        weights = self.walking.evaluate(vectors)[0] + log_jacobian + (points**2).sum(1) / 2
        if self.job.starts is not None or not weights.std() < FIELD.failure_gap:
            return None
        return self._without_poor_starts(self.evaluated(scattered(self, status)))

    def reopen(self, status: Status) -> Status:
        return status._replace(stage="tune")

    def _without_poor_starts(self, status: Status) -> Status:
        """Replace each chain whose importance weight is far below the median by a copy of another.

        With so many parameters, only that weight shows that a draw is poor.
        """
        points, values = self.runner.gathered((status.points, status.logdensity))
        weights = values + (points**2).sum(1) / 2
        is_poor = weights < np.median(weights) - FIELD.failure_gap
        return status._replace(points=points[replacements(is_poor)])

    def advance(self, status: Status) -> tuple[Status, bool]:
        """Tune the steps. If the chains hardly move, give up, so that walkers begin afresh.

        The split never gives up if the user named it, or for a formula, which has had its walk.
        """
        job, status = self.job, self._tuned(status, status.reused_steps > 0)._replace(stage="done")
        if Fault.HOPELESS in status.faults and not (job.settings.method or job.problem.guess):
            return status._replace(map=Map(self.walking.first_gaussian)), False
        return status, True
