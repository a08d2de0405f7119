"""What a split must provide, and the runs of its kernel that tuning is made of."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from ...execution._devices import place
from ...execution._pilots import MOMENTS, Pilot
from ...execution._programs import Span
from ...kernels._metropolis import Chain, Metropolis
from ...kernels._refinement import FINER
from ...maps._bijections import Affine
from .._rules import STEPS
from .._state import Status, Tuning
from ..stages._walkers import replacements
from ..walking._walking import Walking

_MOST_BLOCKED = 0.7  # if a wall stops more proposals, the trajectory is too long after all


class Split:
    """A sampling method's set-up and tuning for one job. All that must last is in the `Status`.

    Args:
        on_frame: Is shown the frame of each kernel that is about to be tuned.
    """

    methods: ClassVar[tuple[str, ...]]  # the values of `method=` that select this split

    def __init__(self, walking: Walking, on_frame: Callable[[Any], None]) -> None:
        self.walking, self.job, self.runner = walking, walking.job, walking.runner
        self._on_frame = on_frame
        self._latest: tuple[tuple[Any, ...], Metropolis] | None = None

    @property
    def refines(self) -> bool:
        """Whether a transition may refine its own step."""
        return False

    def refusal(self, method: str) -> str | None:
        """Why one of the split's methods cannot apply to this job, or None if it can."""
        raise NotImplementedError

    def begin(self, earlier: Affine | None = None) -> Status | None:
        """The first status, or None to leave the job to the next split.

        `earlier` is the Gaussian of a split that gave up.
        """
        raise NotImplementedError

    def reuse(self, status: Status) -> Status | None:
        """The first status from an earlier fit's map, or None if that is plainly of no use."""
        return None

    def reopen(self, status: Status) -> Status:
        """The status from which a warm-up that was cut short can go on."""
        return status._replace(stage="tune")

    def kernel(self, status: Status) -> Metropolis:
        """Build the kernel on points behind the map. `tuned` then sets its steps."""
        raise NotImplementedError

    def advance(self, status: Status) -> tuple[Status, bool]:
        """Run the next stage. Return the status, and whether the split still suits the target."""
        raise NotImplementedError

    def check(self, status: Status) -> Status:
        """The status with any faults of the target recorded. It runs once the kernel is final."""
        return status

    def fraction(self, status: Status) -> float | None:
        """The share of a regression's rows whose gradients the kernel computes."""
        return None

    # The methods below serve every split, and none overrides them.

    def describe(self, status: Status) -> Tuning:
        coordinates, map = self.job.coordinates, status.map
        counts = self.fraction(status), status.num_transitions
        scales = tuple(coordinates.name(index) for index in map.scales)
        maps = map.outline(coordinates), map.frame(coordinates)
        return Tuning(status.method, *status.steps, *counts, *maps, scales)

    def tuned(self, status: Status) -> Metropolis:
        """The kernel with the status's steps. It is rebuilt only if the map or its rows change."""
        parts = status.map, status.num_blocks, status.num_stand_ins
        if self._latest is None or not all(map(operator.is_, parts, self._latest[0])):
            is_same = self._latest is not None and self._latest[0][0] is status.map
            frame = (
                self._latest[1].frame
                if self._latest and is_same
                else place(status.map.frame(self.job.coordinates), self.job.mesh)
            )
            self._latest = parts, dataclasses.replace(self.kernel(status), frame=frame)
        levels = status.max_refinements if self.refines else None
        return dataclasses.replace(
            self._latest[1], **status.steps._asdict(), max_refinements=levels
        )

    def expect(self, status: Status) -> None:
        """Start compiling the status's programs, so that one is traced while another compiles."""
        kernel = self.tuned(status)
        self.runner.expect(kernel, self.walking.size)
        self._on_frame(kernel.frame)

    def room(self, status: Status, wanted: int) -> int:
        """How many of `wanted` transitions fit in one run, `num_warmup` and `max_gradients`."""
        if (budget := self.job.settings.num_warmup) is not None:
            wanted = min(wanted, max(budget - status.num_transitions, 0))
        slowdown = max(FINER, status.slowdown) if self.refines else 1
        price = self.runner.transition_cost(self.tuned(status)) * slowdown
        return self.runner.ledger.allows(
            min(wanted, self.runner.capacity), price, STEPS.gradient_share
        )

    def points(self, status: Status) -> np.ndarray:
        return self.runner.gathered(status.points)

    def evaluated(self, status: Status) -> Status:
        """The status with the log density at its points filled in.

        A new map can round a point over the support's edge. That chain becomes a copy of a valid
        one.
        """
        self.expect(status)
        chains, values = self.runner.chains_at(self.tuned(status), status.points)
        if (is_valid := np.isfinite(values)).all():
            return status._replace(points=chains.point, logdensity=chains.logdensity)
        if not is_valid.any():
            raise ValueError(
                "Warm-up lost every chain to a log density that is not finite. The density looks "
                "improper, or too coarse in float32. Check its sign, or use float64."
            )
        sources = replacements(~is_valid)
        points = self.runner.gathered(chains.point)[sources]
        return status._replace(points=points, logdensity=values[sources])

    def run(self, status: Status, length: int, depth: int = MOMENTS) -> tuple[Status, Pilot]:
        """Make some transitions, and measure them.

        A proposal beyond a wall is lost at any step size, so it does not count against the step.
        """
        kernel = self.tuned(status)
        chains = Chain(status.points, status.logdensity, kernel.flow.forces(None))
        block, pilot = self.runner.run(kernel, chains, Span(status.num_transitions, length), depth)
        self.runner.progress.tick(length)
        if status.has_wall and pilot.divergence < _MOST_BLOCKED:
            pilot = pilot._replace(acceptance=pilot.acceptance / (1 - pilot.divergence))
        points, logdensity, _ = block.chains
        total = status.num_transitions + length
        status = status._replace(slowdown=max(status.slowdown, self.runner.slowdown))
        return status._replace(points=points, logdensity=logdensity, num_transitions=total), pilot
