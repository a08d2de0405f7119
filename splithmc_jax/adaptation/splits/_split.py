"""What a split must provide, and the runs of its kernel that tuning is made of."""

import dataclasses
import math
import operator
from typing import Any, ClassVar

import numpy as np

from ...execution._job import Job
from ...execution._runner import Block, Runner
from ...kernels._metropolis import Chain, Metropolis
from ...maps._bijections import Affine
from .._state import Tuning, WarmupState

# If a larger share of proposals is lost at a wall, the trajectory is too long after all.
_MOST_BLOCKED = 0.7


def _unrefined(block: Block, state: WarmupState) -> np.ndarray:
    """Each proposal's acceptance rate at the unrefined step size: 0 if it had to be refined.

    A proposal beyond a wall is lost at any step size, so it must not count against the step.
    """
    acceptance = block.stats["acceptance_rate"] * (block.stats["n_steps"] == state.num_steps)
    blocked = block.stats["diverging"]
    if not state.has_wall or blocked.mean() > _MOST_BLOCKED:
        return acceptance
    return np.where(blocked, acceptance[~blocked].mean(), acceptance)


class Split:
    """A sampling method's set-up and tuning for one job. All that must last is in `WarmupState`."""

    methods: ClassVar[tuple[str, ...]]  # the values of `method=` that select this split
    refines = False  # whether a transition may refine its own step

    def __init__(self, job: Job, runner: Runner) -> None:
        self.job, self.runner = job, runner
        self._latest: tuple[tuple[Any, ...], Metropolis] | None = None

    def refusal(self, method: str) -> str | None:
        """Why one of the split's methods cannot apply to this job, or None if it can."""
        raise NotImplementedError

    def begin(self, earlier: Affine | None = None) -> WarmupState | None:
        """The first state, or None to leave the job to the next split.

        `earlier` is the Gaussian of a split that gave up.
        """
        raise NotImplementedError

    def resume(self, state: WarmupState) -> WarmupState | None:
        """The first state from an earlier fit's map, or None if that is plainly of no use."""
        return None

    def kernel(self, state: WarmupState) -> Metropolis:
        """Build the kernel on points behind the map. `tuned` then sets its steps from the state."""
        raise NotImplementedError

    def advance(self, state: WarmupState) -> tuple[WarmupState, bool]:
        """Run the next stage. Return the state, and whether the split still suits the target."""
        raise NotImplementedError

    def check(self, state: WarmupState) -> WarmupState:
        """The state with any faults of the target recorded. It runs once the kernel is final."""
        return state

    def fraction(self, state: WarmupState) -> float | None:
        """The share of a regression's rows whose gradients the kernel computes."""
        return None

    # The methods below serve every split, and none overrides them.

    def describe(self, state: WarmupState) -> Tuning:
        steps = float(state.step_size), int(state.num_steps), float(state.jitter)
        coordinates, counts = self.job.coordinates, (self.fraction(state), state.num_transitions)
        maps = state.map.outline(coordinates), state.map.frame(coordinates)
        return Tuning(
            state.method, *steps, *counts, *maps, tuple(map(coordinates.name, state.map.scales))
        )

    def tuned(self, state: WarmupState) -> Metropolis:
        """The kernel with the state's steps. It is rebuilt only if the map or its rows change."""
        parts = state.map, state.num_blocks, state.num_stand_ins, state.skips_kicks
        if self._latest is None or not all(map(operator.is_, parts, self._latest[0])):
            self._latest = parts, self.kernel(state)
        return dataclasses.replace(
            self._latest[1],
            step_size=float(state.step_size),
            num_steps=int(state.num_steps),
            jitter=float(state.jitter),
            max_refinements=int(state.max_refinements) if self.refines else None,
        )

    def expect(self, state: WarmupState) -> None:
        """Start compiling the state's programs, so that one is traced while another compiles."""
        self.runner.expect(self.tuned(state), state.map.frame(self.job.coordinates))

    def remaining(self, state: WarmupState) -> float:
        """The transitions left of the user's `num_warmup`, or infinity if none was given."""
        budget = self.job.settings.num_warmup
        return math.inf if budget is None else max(budget - state.num_transitions, 0)

    def evaluated(self, state: WarmupState) -> WarmupState:
        """The state with the log density at its points filled in.

        A new map can round a point over the support's edge. That chain becomes a copy of a valid
        one.
        """
        self.expect(state)
        points, logdensity, _ = self.runner.chains_at(self.tuned(state), state.points)
        is_valid = np.isfinite(logdensity)
        if not is_valid.any():
            raise ValueError(
                "Warm-up lost every chain to a log density that is not finite. The density looks "
                "improper, or too coarse in float32. Check its sign, or use float64."
            )
        sources = np.where(is_valid, np.arange(len(is_valid)), is_valid.argmax())
        return state._replace(points=points[sources], logdensity=logdensity[sources])

    def run(
        self, state: WarmupState, length: int, *, counter: int | None = None
    ) -> tuple[WarmupState, Block]:
        """Make transitions. To compare kernels on the same noise, pass the same `counter`."""
        length, metropolis = int(min(length, self.remaining(state))), self.tuned(state)
        chains = Chain(state.points, state.logdensity, metropolis.flow.forces(None))
        counter = state.num_transitions if counter is None else counter
        block = self.runner.run(metropolis, chains, counter, length)
        block.stats["unrefined"] = _unrefined(block, state)
        points, logdensity, _ = block.chains
        total = state.num_transitions + length
        return state._replace(points=points, logdensity=logdensity, num_transitions=total), block
