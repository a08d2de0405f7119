"""A regression's critical split, with one compiled program for any number of critical rows."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._support import hosts
from .._support.arrays import Array, PyTree, matmul, namespace, with_entry
from .._support.compiled import accelerated, on_accelerator
from ..rows._posterior import Posterior
from ..rows.splits._lines import Centre, linearize
from ..rows.splits._products import GroupedRows
from ..rows.splits._skew import Skew, main_direction, section
from ..rows.splits._stand_ins import StandIns, choose_stand_ins
from ._capped import rotate_kick_rotate
from ._critical import CriticalKick, CriticalParts, critical_split
from ._metropolis import Metropolis

_NUM_BLOCKS = 32  # so the share of critical rows is chosen to within 3%
_MAX_CRITICAL = 2**17  # rows of a shard, which bounds the memory for their sorted copy
_MAX_STAND_INS = 600  # the time to choose stand-in rows grows as the square of their number
_STAND_IN_BLOCKS = 3  # with more critical blocks than this, weighting the rows gains little
FEW_ROWS = 1000  # below this, a transition's time is all overhead


class _Cubic(NamedTuple):
    """The stand-in rows, and the cubic that all the rows' lines miss, as in `_skew`."""

    stand_ins: StandIns
    units: Array  # of the rows, most critical first
    third: Array
    direction: Array


@accelerated
def _divided(
    model: Posterior, centre: Centre, *, num_stand_ins: int, **options: Any
) -> tuple[CriticalParts, Array, Array, _Cubic | None]:
    """The kernel's parts, each row's score, the rows' rounding, and any stand-ins' cubic.

    The stand-ins get higher scores than all other rows. `options` go to `critical_split`.
    """
    fit, cubic = linearize(model, centre), None
    if num_stand_ins and fit.lines.hermite_terms is not None:
        rows, score, terms = hosts.fetch((model.rows, fit.lines.score, fit.lines.hermite_terms))
        xp = namespace(score)
        terms = terms * rows.weights[:, None]
        units = matmul(rows.design, centre.root)
        units = units / (xp.linalg.norm(units, axis=1, keepdims=True) + 1e-30)
        direction = main_direction(units, terms[:, 0])
        stand_ins = choose_stand_ins(units, terms, num_stand_ins, matmul(units, direction))
        raised = (1 + score.max()) * np.arange(num_stand_ins + 1, 1, -1, dtype=score.dtype)
        score = (
            with_entry(score.copy(), raised, stand_ins.rows)
            if xp is np
            else score.at[stand_ins.rows].set(raised)
        )
        order = xp.argsort(-score, stable=True)
        cubic = _Cubic(stand_ins, units[order], terms[order, 0], direction)
        fit = fit._replace(lines=fit.lines._replace(score=score))
    return critical_split(model, centre, fit, **options), fit.lines.score, fit.rounding, cubic


@accelerated
def _weighted(cubic: _Cubic, weights: Array, count: Any) -> tuple[Array, Skew]:
    """The critical rows' weights if the first `count` are visited, and the skew of what is left."""
    xp, weights, numbers = namespace(cubic), hosts.fetch(weights), np.arange(len(cubic.third))
    own = xp.resize(cubic.stand_ins.weights(count), len(numbers)).astype(weights.dtype)
    shares = xp.where(numbers < count, xp.where(count <= len(cubic.stand_ins.rows), own, 1), 0)
    rest = section(cubic.units, cubic.third * (1 - shares), cubic.direction)
    return weights * xp.where(numbers < count, shares, 1)[: len(weights)], Skew.of(
        cubic.direction, rest
    )


class CriticalBlocks:
    """Builds critical-split kernels that differ in how many blocks of rows are critical.

    The rows are sorted, most critical first, and a kernel visits only the first few blocks.

    Args:
        num_rows: The number of rows in each shard, not counting padding.
        place: Puts arrays on the devices.
        is_whole: Whether one device holds all the rows. Only then are stand-ins chosen.
    """

    def __init__(
        self,
        model: Posterior,
        centre: Centre,
        *,
        num_rows: int,
        force_dtype: Any,
        place: Callable[[PyTree], PyTree],
        is_whole: bool,
    ) -> None:
        self.num_rows, self._place = num_rows, place
        capacity = min(model.rows.length, _MAX_CRITICAL)
        self.num_blocks = math.ceil(capacity / math.ceil(capacity / _NUM_BLOCKS))
        self._block_size = size = math.ceil(capacity / self.num_blocks)
        # On an accelerator an iteration costs more than its rows do, so each takes several blocks.
        self._at_once = _STAND_IN_BLOCKS if on_accelerator() else 1

        count = min(_STAND_IN_BLOCKS, _MAX_STAND_INS // size) * size
        split, self.scores, self._rounding, self._cubic = _divided(
            model,
            centre,
            num_stand_ins=count if is_whole and num_rows >= FEW_ROWS else 0,
            num_critical=capacity,
            block_size=self._at_once * size,
            force_dtype=force_dtype,
        )
        if is_whole and not on_accelerator() and GroupedRows.suit(model):
            grouped = GroupedRows.of(hosts.fetch(split.density.model.rows), centre.root)
            split = split._replace(density=dataclasses.replace(split.density, grouped=grouped))
        self._split = place(split)
        self._kicks: dict[int, CriticalKick] = {}

    @property
    def rounding(self) -> float:
        """The sd of the rounding error in the accept step's sum."""
        return float(hosts.fetch(self._rounding))

    def visited(self, num_blocks: int) -> int:
        """The number of blocks that a kernel visits when it is asked for `num_blocks`."""
        return min(math.ceil(num_blocks / self._at_once) * self._at_once, self.num_blocks)

    def fraction(self, num_blocks: int) -> float:
        return min(self.visited(num_blocks) * self._block_size / self.num_rows, 1.0)

    def kernel(self, num_blocks: int, cap: float) -> Metropolis:
        if (num_blocks := self.visited(num_blocks)) not in self._kicks:
            self._kicks[num_blocks] = self._kick(num_blocks)
        split = self._split
        return rotate_kick_rotate(split.density, self._kicks[num_blocks], cap, split.baseline)

    def _kick(self, num_blocks: int) -> CriticalKick:
        kick, count = self._split.kick, num_blocks * self._block_size
        rows = kick.model.rows
        if self._cubic is not None:
            weights, skew = self._place(_weighted(self._cubic, rows.weights, np.int32(count)))
            rows, kick = rows._replace(weights=weights), dataclasses.replace(kick, skew=skew)
        model = dataclasses.replace(kick.model, rows=rows)
        turns, cost = math.ceil(num_blocks / self._at_once), self.fraction(num_blocks)
        return dataclasses.replace(kick, model=model, num_blocks=turns, cost=cost)
