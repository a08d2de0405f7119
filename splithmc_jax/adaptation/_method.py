"""What a method of sampling must provide, and what warm-up's stages can ask of any method."""

import dataclasses
import math
import operator
from collections.abc import Sequence
from typing import Any, ClassVar, Generic

import numpy as np

from ..execution._job import Job, Stream
from ..execution._runner import Block, Runner
from ..kernels._gaussian_split import split_whitened
from ..kernels._metropolis import Chain, Metropolis
from ._approximation import Approximation
from ._state import Detail, Tuning, WarmupState

_USUAL_CHAINS = 16  # the lengths of rounds and pilots are written for this many
_LENGTH_FACTORS = (0.5, 6)  # every chain needs time to move, and few chains cannot wait for ever
_MAX_HALVINGS = 60  # enough to cross the whole range of a float's scales
_MOST_BLOCKED = 0.7  # with more proposals lost at a wall, the trajectory is too long after all


def _unrefined(block: Block, state: WarmupState) -> np.ndarray:
    """Each proposal's acceptance rate as the step size alone earns it: 0 if it had to be refined.

    A proposal beyond a wall is lost at any step size, so it must not count against the step.
    """
    acceptance = block.stats["acceptance_rate"] * (block.stats["n_steps"] == state.num_steps)
    blocked = block.stats["diverging"]
    if not state.has_wall or blocked.mean() > _MOST_BLOCKED:
        return acceptance
    return np.where(blocked, acceptance[~blocked].mean(), acceptance)


class Method(Generic[Detail]):
    """An approximation and a transition. It serves one job, and all that lasts is in the state.

    A subclass gives `name`, `first_detail`, `begin` and `tune`. Its transition is a rotation with
    kicks by the whole density, unless it gives another `kernel`.
    """

    name: ClassVar[str]
    first_detail: Detail
    approximation_kind: ClassVar[type[Approximation]] = Approximation
    builds_on: ClassVar[tuple[str, ...]] = ()  # methods that may prepare the way, if it is named
    refines = False  # its transitions find their own step
    rivals: Sequence["Method"] = ()  # the better methods that apply

    def __init__(self, job: Job, runner: Runner) -> None:
        self.job, self.runner = job, runner
        self.approximation = self.approximation_kind(job, runner)
        self._latest: tuple[tuple[Any, ...], Metropolis] | None = None
        self._is_expected = False

    def refusal(self) -> str | None:
        """Why it cannot apply to this job, or None."""
        return None

    def begin(self) -> WarmupState | None:
        """The first approximation, with the chains placed. None leaves it to the next method."""
        raise NotImplementedError

    def can_foresee(self) -> bool:
        """Whether `foresee` may take over. Nothing is compiled for a later method until it has."""
        return False

    def foresee(self, state: WarmupState) -> WarmupState | None:
        """Begin from a later method's first Gaussian, before any chain has run, or decline."""
        return None

    def adopt(self, state: WarmupState, evidence: Any = None) -> WarmupState | None:
        """Go on from another method's chains, or decline with None.

        It is offered the `Evidence` of each round of a later method. With none, an earlier method
        has given up.
        """
        return None

    def kernel(self, state: WarmupState) -> Metropolis:
        """On whitened points. Its step size, step count and jitter are set from the state."""
        return split_whitened(self.approximation.density(state), cap=state.cap)

    def tune(self, state: WarmupState) -> tuple[WarmupState, bool]:
        """The final kernel, and whether the method suits this posterior."""
        raise NotImplementedError

    def improve(self, state: WarmupState, tuned: "Method") -> WarmupState:
        """Once a later method is tuned, a chance to do better. Returns the state to go on with."""
        return state

    def check(self, state: WarmupState) -> list[str]:
        """Warnings about the target, once the kernel is final."""
        return []

    def describe(self, state: WarmupState) -> Tuning:
        steps = float(state.step_size), int(state.num_steps), float(state.jitter)
        tuning = Tuning(self.name, *steps, fraction=None, num_warmup=state.num_transitions)
        return self.approximation.describe(state, tuning)

    def restore(self, saved: dict[str, Any]) -> Detail:
        """Its detail, from the fields that a checkpoint holds."""
        first: Any = self.first_detail
        return first._replace(**{name: saved[name] for name in first._fields if name in saved})

    # What follows serves every method, and none needs to change it.

    def tuned(self, state: WarmupState) -> Metropolis:
        """The kernel is built again only when the approximation or the stage is another."""
        parts = (state.mean, state.factor, state.detail, state.stage)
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
        """Begin to compile its programs. One is traced while another compiles."""
        if not self._is_expected:
            self._is_expected = True
            self.runner.expect(self.tuned(state), self.approximation.frame(state))

    def at_origin(self, mean: Any, factor: Any, stage: str = "explore") -> WarmupState:
        origin = np.zeros((self.job.settings.num_chains, len(mean)))
        stage = "tune" if self.job.settings.num_warmup == 0 else stage
        return WarmupState(stage, self.name, mean, factor, origin, self.first_detail)

    def budget(self, state: WarmupState) -> float:
        """The user's number of transitions, less any that are held back to `improve` with."""
        if (budget := self.job.settings.num_warmup) is None:
            return math.inf
        may_be_improved = any(self.name in rival.builds_on for rival in self.rivals)
        return budget // 2 if may_be_improved and state.stage != "improve" else budget

    def remaining(self, state: WarmupState) -> float:
        return max(self.budget(state) - state.num_transitions, 0)

    def scaled(self, length: int) -> int:
        """A length meant for 16 chains: longer for fewer, and shorter for more."""
        return math.ceil(length * np.clip(_USUAL_CHAINS / self.runner.num_chains, *_LENGTH_FACTORS))

    def evaluated(self, state: WarmupState) -> WarmupState:
        """With the log density at its points. A new map can round one over the support's edge."""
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

    def first_state(self, mean: Any, factor: Any, stage: str = "explore") -> WarmupState:
        return self.placed(self.at_origin(mean, factor, stage))

    def placed(self, state: WarmupState) -> WarmupState:
        """With the chains at the user's starts, or else at draws from the approximation."""
        self.expect(state)
        if (starts := self.job.starts) is None:
            return state._replace(points=self._scatter(state))
        return state._replace(points=np.asarray(self.approximation.points(state, starts)))

    def _scatter(self, state: WarmupState) -> np.ndarray:
        """Draws from the Gaussian, pulled in where the density is far too low."""
        metropolis, groups = self.tuned(state), self.job.superchains()
        at_mean = self.runner.chains_at(metropolis, state.points).logdensity[0]
        if not np.isfinite(at_mean):
            raise ValueError("The log density is not finite at the mean of the Gaussian.")
        points = self.job.rng(Stream.STARTS).normal(size=state.points.shape)
        points = points if groups is None else points[groups]
        lowest = at_mean - 10 - 2 * points.shape[1]  # a Gaussian's draws lie d/2 below its mean
        for _ in range(_MAX_HALVINGS):
            is_low = self.runner.chains_at(metropolis, points).logdensity < lowest
            if not is_low.any():
                return points
            points[is_low] /= 2
        return np.where(is_low[:, None], 0, points)
