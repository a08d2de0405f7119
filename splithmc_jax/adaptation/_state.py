"""Where a call's warm-up stands: all that its next stage needs, and a checkpoint saves."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._support import hosts
from .._support.arrays import Array, on_host, with_floats
from ..maps._map import Map
from ._faults import Fault
from ._rules import PASSES
from .stages._steps import Trajectory

_NOTHING: Mapping[Any, Any] = {}
NO_MAP = (
    "{} needs the earlier fit's map, which is not kept for a set of sample_many, nor in a file "
    "from an earlier release. Fit it again with sample."
)


class Status(NamedTuple):
    """The host's account of a warm-up. Each stage takes one of these and returns the next."""

    stage: str  # "walk", "learn", "tune" or "done"
    method: str
    map: Map
    state: Any = None  # the `WarmupState`, with no map of its own, until tuning begins
    report: Any = None  # of the latest walk
    num_passes: int = 0  # in this stage
    price: float = math.inf  # gradients for each effective draw, as the walkers judge it
    true_price: float = 0.0  # the price that a trial of exact transitions found, with no learnt map
    reused_steps: int = 0  # an earlier fit's `num_steps` for this map, until pilots have tried it
    budget: float | None = None  # the `max_gradients` that cut warm-up short, if any did
    first_draw: int = 0  # the index of the first draw that this kernel makes
    points: Any = None  # the chains behind the map, as (chains, d), once tuning has begun
    logdensity: Any = None  # at the points. Each stage computes it anew, so it is not saved.
    step_size: float = 1.0
    num_steps: int = 1
    jitter: float = 0.0
    max_refinements: int = 0
    thin: int = 1  # transitions for each draw, at least
    num_transitions: int = 0  # made so far by each chain
    num_blocks: int | None = None  # of critical rows. None, until it is tuned, means all.
    num_stand_ins: int = 0  # weighted rows that stand in for the rest in the thinned split's kicks
    is_successor: bool = False  # another split has given up
    slowdown: float = 1.0  # the most by which refining has multiplied a pilot's cost
    has_wall: bool = False
    modes: tuple[list[float], ...] = ()  # [log mass, *mean] of each mode, if several were found
    faults: Mapping[Fault, dict[str, Any]] = _NOTHING  # with the details for their warnings
    notes: tuple[str, ...] = ()  # the model's own warnings
    costs: Mapping[str, list[float]] = _NOTHING  # for each phase, its seconds and gradients

    @property
    def warnings(self) -> list[str]:
        return [*(fault.sentence(**x) for fault, x in self.faults.items()), *self.notes]

    def with_fault(self, fault: Fault, **details: Any) -> "Status":
        """The status with this fault recorded. A fault that is already there keeps its details."""
        return self._replace(faults={**self.faults, fault: self.faults.get(fault, details)})

    def with_steps(self, steps: Trajectory) -> "Status":
        size, count, jitter = steps
        return self._replace(step_size=float(size), num_steps=int(count), jitter=float(jitter))

    @property
    def steps(self) -> Trajectory:
        return Trajectory(self.step_size, self.num_steps, self.jitter)

    @property
    def most_steps(self) -> float:
        """With more steps than this, an earlier fit's map is worse here than it was there."""
        return math.ceil(PASSES.reuse_slack * self.reused_steps) or math.inf

    def with_chains_at(self, vectors: Array) -> "Status":
        """The status at the "tune" stage, with the walkers dropped and the chains at `vectors`."""
        map = with_floats(hosts.fetch(self.map), np.float64)
        points = map.points(on_host(vectors))
        return self._replace(stage="tune", map=map, state=None, report=None, points=points)


class Tuning(NamedTuple):
    """What warm-up chose.

    Attributes:
        method: "thinned_split", "critical_split", "field_split", "transport_split",
            "scale_split" or "gaussian_split".
        step_size: The largest step.
        num_steps: Steps in each trajectory.
        jitter: A transition shortens its steps by a random share, of at most this.
        fraction: The share of a regression's rows whose gradients are computed, or None.
        num_warmup: The transitions that each chain made in warm-up.
        gaussian: A `Gaussian` approximation of the posterior.
        approximation: The argument for `scale_split_hmc`.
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
