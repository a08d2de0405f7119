"""A regression: rotate under the variational Gaussian, and kick with only the critical rows."""

import functools
from typing import NamedTuple

import numpy as np

from ...approximate._variational import fit_variational
from ...execution._devices import place
from ...kernels._critical_blocks import FEW_ROWS, CriticalBlocks
from ...kernels._metropolis import Metropolis
from ...maps._bijections import Affine
from ...rows.splits._lines import centre_from_working
from .._rules import ROWS, STEPS
from .._state import Status
from ..stages._steps import Aims, StepSearch, Trajectory, trajectory, usual_cap
from ._on_rows import SplitOnRows
from ._probes import with_rounding

_PASS_COST = 16.0  # gradients' worth of row evaluations in a pass of quadrature
_BLOCKS = (0, 1, 2, 3, 6, 12, 32)  # the numbers of critical blocks to try, from the middle outwards


class _Candidate(NamedTuple):
    merit: float  # in proportion to the effective draws for each row read
    num_blocks: int
    steps: Trajectory


class CriticalSplit(SplitOnRows):
    methods = ("critical_split",)
    _blocks: CriticalBlocks | None = None

    def begin(self, earlier: Affine | None = None) -> Status | None:
        """Start from the user's Gaussian, or else fit the variational one.

        `earlier` is ignored: the rows' lines need the variational Gaussian, not the thinned
        split's.
        """
        job = self.job
        if job.gaussian is not None:
            return self.first_status(Affine(*job.gaussian))
        fit = self.fitted(functools.partial(fit_variational, job.model, job.start), _PASS_COST)
        return self.first_status(fit.gaussian) if fit.num_steps else None

    def blocks(self, status: Status) -> CriticalBlocks:
        """The blocks of critical rows. They are built once, as the Gaussian never changes."""
        if self._blocks is None:
            job, gaussian = self.job, status.map.gaussian
            assert job.model is not None
            self._blocks = CriticalBlocks(
                job.model,
                centre_from_working(job.model, gaussian.shift, gaussian.factor),
                num_rows=job.model.rows.length - job.padding,
                force_dtype=job.settings.force_dtype,
                place=functools.partial(place, mesh=job.mesh),
                is_whole=job.mesh is None,
            )
        return self._blocks

    def kernel(self, status: Status) -> Metropolis:
        blocks, count = self.blocks(status), status.num_blocks
        return blocks.kernel(
            blocks.num_blocks if count is None else count, usual_cap(len(self.job.start))
        )

    def tune(self, status: Status) -> tuple[Status, bool]:
        """Try the cheapest kernel, which does for tall data, and else search the critical rows."""
        status, pilot = self.search(status._replace(num_blocks=0), 1)
        if pilot is None or (pilot.acceptance > ROWS.unbeatable and self.is_sound(pilot)):
            return status if pilot else self._careful(status), True
        status = self._careful(status)
        if count := self.room(status, self.length):  # this frees chains that started badly
            status, _ = self.run(status, count)
        counts = sorted({*map(self.blocks(status).visited, _BLOCKS)})
        status, best = self._tried(status, counts[middle := (len(counts) - 1) // 2])
        for side in (counts[:middle][::-1], counts[middle + 1 :]):
            for num_blocks in side:
                status, other = self._tried(status.with_steps(best.steps), num_blocks)
                if other.merit <= best.merit > 0 or (not other.merit and side[0] < best.num_blocks):
                    break
                best = other
            if best.merit and best.num_blocks != counts[middle]:
                break
        return self._confirmed(status.with_steps(best.steps)._replace(num_blocks=best.num_blocks))

    def _careful(self, status: Status) -> Status:
        steps = trajectory(StepSearch(np.float64(ROWS.length / 4)), Aims(length=ROWS.length))
        return status.with_steps(steps)._replace(num_blocks=self.blocks(status).visited(8))

    def _tried(self, status: Status, num_blocks: int) -> tuple[Status, _Candidate]:
        """Search for the steps with these blocks, beginning with one fewer than the status has."""
        step_size = ROWS.length / max(status.num_steps - 1, 1)
        status = status._replace(num_blocks=num_blocks, step_size=step_size)
        status, pilot = self.search(status, 2 * STEPS.most)
        rows = self.tuned(status).cost() * self.blocks(status).num_rows
        work = max(rows, FEW_ROWS) + ROWS.step_work * status.num_steps
        least = self.job.settings.target_acceptance or Aims().least_acceptance
        acceptance = pilot.acceptance if pilot and pilot.acceptance >= least else 0.0
        return status, _Candidate(acceptance**ROWS.rejection_power / work, num_blocks, status.steps)

    def _confirmed(self, status: Status) -> tuple[Status, bool]:
        """Run longer to see divergences, sticky tails and lags. Add rows and steps if need be."""
        for _ in range(4):
            if not (count := self.room(status, max(self.length, ROWS.pilot // 2))):
                return status, True
            status, pilot = self.run(status, count)
            if self.is_sound(pilot):
                return status, True
            steps = trajectory(
                StepSearch(np.float64(status.step_size / 1.5)), Aims(length=ROWS.length)
            )
            num_blocks = self.blocks(status).visited(2 * (status.num_blocks or 0) + 2)
            status = status.with_steps(steps)._replace(num_blocks=num_blocks)
        return status, False

    def check(self, status: Status) -> Status:
        """Check the rows' rounding. The kernel works in differences, so no other counts."""
        return with_rounding(self, status, self.blocks(status).rounding)

    def fraction(self, status: Status) -> float:
        return self.blocks(status).fraction(status.num_blocks or 0)
