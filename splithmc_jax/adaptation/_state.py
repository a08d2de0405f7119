"""Where a warm-up stands. It holds all that the next stage needs, so a checkpoint can resume it."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from ._faults import Fault
from .stages._map import Map
from .stages._walk import Evidence, Walkers

_NOTHING: Mapping[Any, Any] = {}
NO_MAP = (
    "{} needs the earlier fit's map, which is not kept for a set of sample_many, nor in a file "
    "from an earlier release. Fit it again with sample."
)


class Trail(NamedTuple):
    """Walkers, and the evidence of their latest rounds that still counts."""

    walkers: Walkers = Walkers(*[None] * len(Walkers._fields))
    rounds: tuple[Evidence, ...] = ()
    num_rounds: int = 0  # since they set out
    arrival: int = 0  # the last of those in which they were seen to be travelling


class WarmupState(NamedTuple):
    """A stage takes one of these and returns the next."""

    stage: str  # "walk", "learn", "tune" or "done"; or "unfinished", in an old checkpoint
    method: str
    map: Map
    trail: Trail = Trail()  # until tuning begins
    num_passes: int = 0  # in this stage
    price: float = math.inf  # gradients for each effective draw, as the walkers judge it
    true_price: float = 0.0  # as a trial of a kernel with no learnt map found it
    reused_steps: int = 0  # that an earlier fit took behind this map, until pilots have tried it
    points: Any = None  # the chains behind the map, as (chains, d), once tuning has begun
    logdensity: Any = None  # at the points. Each stage computes it anew, so it is not saved.
    step_size: float = 1.0
    num_steps: int = 1
    jitter: float = 0.0
    max_refinements: int = 0
    thin: int = 1  # transitions for each draw, at least
    num_transitions: int = 0  # made so far by each chain
    num_blocks: int | None = None  # of critical rows. Until that is tuned, all of them.
    num_stand_ins: int = 0  # of the thinned split
    skips_kicks: bool = False
    has_wall: bool = False  # the posterior presses against the edge of its support
    modes: tuple[list[float], ...] = ()  # if several were found: each one's log mass and its place
    faults: Mapping[Fault, dict[str, Any]] = _NOTHING  # with the details for their warnings
    notes: tuple[str, ...] = ()  # the model's own warnings
    costs: Mapping[str, list[float]] = _NOTHING  # for each phase, its seconds and gradients

    @property
    def warnings(self) -> list[str]:
        return [*(fault.sentence(**x) for fault, x in self.faults.items()), *self.notes]

    def with_fault(self, fault: Fault, **details: Any) -> "WarmupState":
        """The first finding of a kind stands."""
        return self._replace(faults={**self.faults, fault: self.faults.get(fault, details)})

    def with_chains_at(self, vectors: Any) -> "WarmupState":
        """Ready for tuning."""
        return self._replace(stage="tune", trail=Trail(), points=self.map.points(vectors))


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
