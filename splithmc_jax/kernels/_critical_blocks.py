"""A regression's critical split, with one compiled program for any number of critical rows."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._support.arrays import PyTree
from .._support.hosts import fetch
from ..rows._posterior import Posterior
from ..rows.splits._lines import Centre, Linearized, linearize
from ..rows.splits._products import GroupedRows
from ..rows.splits._skew import Skew, main_direction, section
from ..rows.splits._stand_ins import StandIns, choose_stand_ins
from ._capped import rotate_kick_rotate
from ._critical import CriticalKick, critical_split
from ._metropolis import Metropolis

_NUM_BLOCKS = 32  # so the share of critical rows is chosen to within 3%
_MAX_CRITICAL = 2**17  # rows of a shard, which bounds the memory for their sorted copy
_MAX_STAND_INS = 600  # the time to choose stand-in rows grows as the square of their number
_STAND_IN_BLOCKS = 3  # with more critical blocks than this, weighting the rows gains little
FEW_ROWS = 1000  # below this, a transition's time is all overhead


class CriticalBlocks:
    """Builds critical-split kernels that differ in how many blocks of rows are critical.

    The rows are sorted, most critical first, and a kernel visits only the first few blocks.

    Args:
        num_rows: The number of rows in each shard, not counting padding.
        place: Puts arrays on the devices.
        is_whole: Whether one device holds all the rows. They can then be regrouped on the host.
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
        self._at_once = 1 if jax.default_backend() == "cpu" else _STAND_IN_BLOCKS

        fit = linearize(model, centre)
        self.rounding = float(fetch(fit.rounding))
        self._stand_ins: StandIns | None = None
        count = min(_STAND_IN_BLOCKS, _MAX_STAND_INS // size) * size
        if is_whole and count and num_rows >= FEW_ROWS and fit.lines.hermite_terms is not None:
            fit = self._choose_stand_ins(model, centre, fit, count)
        self.scores = fit.lines.score  # the kernel takes the highest-scoring rows first
        options = {"num_critical": capacity, "force_dtype": force_dtype}
        split = critical_split(model, centre, fit, block_size=self._at_once * size, **options)
        if is_whole and GroupedRows.suit(model):
            grouped = GroupedRows.of(fetch(split.density.model.rows), centre.root)
            split = split._replace(density=dataclasses.replace(split.density, grouped=grouped))
        self._split = place(split)
        self._kicks: dict[int, CriticalKick] = {}

    def _choose_stand_ins(
        self, model: Posterior, centre: Centre, fit: Linearized, count: int
    ) -> Linearized:
        """Choose `count` stand-in rows and find the skew that the rows share.

        Returns `fit` with the stand-ins' scores raised above all others.
        """
        rows, score, terms = fetch((model.rows, fit.lines.score, fit.lines.hermite_terms))
        terms, units = terms * rows.weights[:, None], rows.design @ centre.root
        units /= np.maximum(np.linalg.norm(units, axis=1, keepdims=True), 1e-30)
        direction = main_direction(units, terms[:, 0])
        self._stand_ins = choose_stand_ins(units, terms, count, units @ direction)
        score = score.copy()
        score[self._stand_ins.rows] = (1 + score.max()) * (1 + np.arange(count, 0, -1))
        order = np.argsort(-score, stable=True)
        self._cubic = units[order], terms[order, 0], direction
        self._section = section(*self._cubic)
        return fit._replace(lines=fit.lines._replace(score=score))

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
        if self._stand_ins:
            shares = np.ones(min(count, rows.length), rows.weights.dtype)
            if count <= len(self._stand_ins.rows):
                shares[:] = self._stand_ins.weights(count)
            weights = np.array(rows.weights)
            weights[:count] *= shares
            units, third, direction = self._cubic
            rest = self._section - section(units[:count], third[:count] * shares, direction)
            rows = rows._replace(weights=self._place(weights))
            kick = dataclasses.replace(kick, skew=self._place(Skew.of(direction, rest)))
        model = dataclasses.replace(kick.model, rows=rows)
        turns, cost = math.ceil(num_blocks / self._at_once), self.fraction(num_blocks)
        return dataclasses.replace(kick, model=model, num_blocks=turns, cost=cost)
