"""Where a warm-up stands. It holds all that the next stage needs, so a checkpoint can resume it."""

import dataclasses
import math
from typing import Any

import numpy as np

from ..kernels._metropolis import Chain, Metropolis
from ._job import Job
from ._runner import Block, Runner

LENGTH = 2.3  # of the longest jittered trajectory; the mean is a little over a quarter turn
JITTER = 0.5


@dataclasses.dataclass
class WarmupState:
    stage: str  # "explore", "tune" or "done"
    method: str  # "gaussian_split" or "critical_split"
    mean: np.ndarray  # with `factor`, the Gaussian, in the job's coordinates
    factor: Any
    points: np.ndarray  # (chains, d), whitened by that Gaussian
    step_size: float = LENGTH
    num_steps: int = 1
    jitter: float = JITTER
    num_blocks: int = 0  # of critical rows
    num_transitions: int = 0  # made so far by each chain
    level: int = 0  # in the schedule of exploring rounds
    rounds: list[list[float]] = dataclasses.field(default_factory=list)  # see has_run_off
    notes: list[str] = dataclasses.field(default_factory=list)  # warnings for the user
    costs: dict[str, list[float]] = dataclasses.field(default_factory=dict)  # seconds, gradients

    @property
    def cap(self) -> float:
        """On a kick's impulse. Chains that are still on their way in need the whole force."""
        return math.inf if self.stage == "explore" else 2 + math.sqrt(len(self.mean))

    def vectors(self, points: np.ndarray) -> np.ndarray:
        return self.mean + self.factor.color(points.astype(np.float64))

    def tuned(self, metropolis: Metropolis) -> Metropolis:
        step_size, num_steps = float(self.step_size), int(self.num_steps)
        return dataclasses.replace(
            metropolis, step_size=step_size, num_steps=num_steps, jitter=float(self.jitter)
        )


@dataclasses.dataclass
class Walk:
    """A warm-up's chains as they move, within one stage. It keeps to the budget of transitions."""

    job: Job
    runner: Runner
    state: WarmupState
    chains: Chain

    @property
    def remaining(self) -> float:
        budget = self.job.settings.num_warmup
        return math.inf if budget is None else budget - self.state.num_transitions

    def scaled(self, length: int) -> int:
        """A length meant for 16 chains: longer for fewer, and shorter for more."""
        return math.ceil(length * np.clip(16 / self.runner.num_chains, 0.5, 6))

    def run(self, metropolis: Metropolis, length: int, *, counter: int | None = None) -> Block:
        """Make transitions. To compare kernels on the same noise, pass the same `counter`."""
        length = int(min(length, self.remaining))
        counter = self.state.num_transitions if counter is None else counter
        block = self.runner.run(metropolis, self.chains, counter, length)
        self.chains, self.state.points = block.chains, block.chains.point
        self.state.num_transitions += length
        return block
