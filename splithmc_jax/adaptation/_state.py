"""The state of a warm-up: all that the next stage needs, so that a checkpoint can resume it."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from ..maps._map import Map
from ._faults import Fault
from .stages._walk import Evidence, Walkers

_NOTHING: Mapping[Any, Any] = {}
NO_MAP = (
    "{} needs the earlier fit's map, which is not kept for a set of sample_many, nor in a file "
    "from an earlier release. Fit it again with sample."
)


class Trail(NamedTuple):
    """The walkers, and the evidence from those of their latest rounds that are not stale."""

    walkers: Walkers = Walkers(*[None] * len(Walkers._fields))
    rounds: tuple[Evidence, ...] = ()
    num_rounds: int = 0  # since the walkers set out
    arrival: int = 0  # the last round in which the walkers were seen to be still travelling


class WarmupState(NamedTuple):
    """The progress of a warm-up. Each stage takes one of these and returns the next."""

    stage: str  # "walk", "learn", "tune" or "done"; or "unfinished", in an old checkpoint
    method: str
    map: Map
    trail: Trail = Trail()  # emptied when tuning begins
    num_passes: int = 0  # in this stage
    price: float = math.inf  # gradients for each effective draw, as the walkers judge it
    true_price: float = 0.0  # the price that a trial of exact transitions found, with no learnt map
    # An earlier fit's `num_steps` for this map, or 0 once pilots have tried it.
    reused_steps: int = 0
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
    skips_kicks: bool = False
    has_wall: bool = False  # the posterior presses against the edge of its support
    modes: tuple[list[float], ...] = ()  # [log mass, *mean] of each mode, if several were found
    faults: Mapping[Fault, dict[str, Any]] = _NOTHING  # with the details for their warnings
    notes: tuple[str, ...] = ()  # the model's own warnings
    costs: Mapping[str, list[float]] = _NOTHING  # for each phase, its seconds and gradients

    @property
    def warnings(self) -> list[str]:
        return [*(fault.sentence(**x) for fault, x in self.faults.items()), *self.notes]

    def with_fault(self, fault: Fault, **details: Any) -> "WarmupState":
        """The state with this fault recorded. A fault that is already there keeps its details."""
        return self._replace(faults={**self.faults, fault: self.faults.get(fault, details)})

    def with_chains_at(self, vectors: Any) -> "WarmupState":
        """The state at the "tune" stage, with the walkers dropped and the chains at `vectors`."""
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
