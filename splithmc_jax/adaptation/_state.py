"""Where a warm-up stands. It holds all that the next stage needs, so a checkpoint can resume it."""

import math
from collections.abc import Mapping
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

TRAJECTORY_LENGTH = 2.3  # before jitter; the mean is then a little over a quarter turn, π/2
MAX_STEPS = 16  # until the Gaussian is good, longer trajectories are wasted
SHORTEST_STEP = TRAJECTORY_LENGTH / MAX_STEPS  # that still makes a whole trajectory
FEW_LEVELS = 2  # of refinement, while the step itself may still be far too long
JITTER = 0.5  # so wide a range of steps cannot resonate with any one direction

_NOTHING: Mapping[str, Any] = {}


Detail = TypeVar("Detail")


def usual_cap(size: int) -> float:
    """On a kick's impulse: a little over a typical momentum's length, √d."""
    return 2 + math.sqrt(size)


class WarmupState(NamedTuple, Generic[Detail]):
    """A stage takes one of these and returns the next."""

    stage: str  # "explore", "tune", "improve" or "done"
    method: str
    mean: np.ndarray  # with `factor`, the Gaussian, in the job's coordinates
    factor: Any
    points: np.ndarray  # (chains, d), whitened by that Gaussian
    detail: Detail  # the method's own named tuple, of numbers, arrays and bijections
    has_wall: bool = False  # the posterior presses against the edge of its support
    logdensity: Any = None  # at the points. Each stage computes it anew, so it is not saved.
    step_size: float = TRAJECTORY_LENGTH
    num_steps: int = 1
    jitter: float = JITTER
    max_refinements: int = 0
    time: float | None = None  # transitions for each effective draw, roughly, in the last pilot
    thin: int = 1  # transitions for each draw, at least
    num_transitions: int = 0  # made so far by each chain
    level: int = 0  # in the schedule of exploring rounds
    rounds: tuple[list[float], ...] = ()  # see `_recovery.record_round`
    modes: tuple[list[float], ...] = ()  # with real mass, if several were found
    notes: tuple[str, ...] = ()  # warnings for the user
    costs: Mapping[str, list[float]] = _NOTHING  # for each phase, its seconds and gradients

    @property
    def cap(self) -> float:
        """Chains that are still on their way in need the whole force."""
        return math.inf if self.stage == "explore" else usual_cap(len(self.mean))

    def with_notes(self, *notes: str) -> "WarmupState[Detail]":
        return self._replace(notes=(*self.notes, *notes))

    def without_notes(self, template: str) -> "WarmupState[Detail]":
        opening = template.partition("{")[0]
        return self._replace(notes=tuple(x for x in self.notes if not x.startswith(opening)))

    def has_note(self, template: str) -> bool:
        return self.without_notes(template).notes != self.notes


class Tuning(NamedTuple):
    """What warm-up chose.

    Attributes:
        method: "thinned_split", "critical_split", "transport_split", "scale_split" or
            "gaussian_split".
        step_size: The largest step.
        num_steps: Steps in each trajectory.
        jitter: A transition shortens its steps by a random share, of at most this.
        fraction: The share of a regression's rows whose gradients are computed, or None.
        num_warmup: The transitions that each chain made in warm-up.
        gaussian: A `Gaussian` approximation of the posterior. `load` leaves it out.
        approximation: The argument for `scale_split_hmc`. `load` leaves it out.
        scales: The names of the parameters that were found to set the widths of others.
    """

    method: str
    step_size: float
    num_steps: int
    jitter: float
    fraction: float | None
    num_warmup: int
    gaussian: Any = None
    approximation: Any = None
    scales: tuple[str, ...] = ()
