"""A regression's critical split at every number of critical rows, all in one compiled program."""

import dataclasses
import math
from typing import Any

import numpy as np

from .._hosts import fetch
from ..dynamics import compose
from ..kernels._critical import critical_split
from ..kernels._metropolis import Metropolis
from ..models._lines import centre_from_working, linearize
from ..models._regression import Regression
from ..models._stand_ins import StandIns, choose_stand_ins
from ._devices import place
from ._job import Job
from ._state import WarmupState

_NUM_BLOCKS = 32
_MAX_CRITICAL = 2**17  # rows of a shard, which bounds the memory for their sorted copy
_MAX_STAND_INS = 600  # choosing them takes time as the square of this
FEW_ROWS = 1000  # below this, a transition's time is all overhead


class Ladder:
    """The rows are sorted, most critical first, and a kernel visits only the first few blocks."""

    def __init__(self, job: Job, model: Regression, state: WarmupState) -> None:
        self.num_rows = model._rows.length - job.padding
        capacity = min(model._rows.length, _MAX_CRITICAL)
        self.num_blocks = math.ceil(capacity / math.ceil(capacity / _NUM_BLOCKS))
        self._block_size = math.ceil(capacity / self.num_blocks)

        centre = centre_from_working(model, state.mean, state.factor)
        fit = linearize(model, centre)
        self.rounding = float(fetch(fit.rounding))
        self._stand_ins: StandIns | None = None
        count = min(3, _MAX_STAND_INS // self._block_size) * self._block_size
        if count and self.num_rows >= FEW_ROWS and job.mesh is None and fit.lines.bends is not None:
            rows, score, bends = fetch((model._rows, fit.lines.score, fit.lines.bends))
            bends = bends * rows.weights[:, None]
            self._stand_ins = choose_stand_ins(rows.design @ centre.root, bends, count)
            score = score.copy()
            score[self._stand_ins.rows] = (1 + score.max()) * (1 + np.arange(count, 0, -1))
            fit = fit._replace(lines=fit.lines._replace(score=score))
        dtype = job.settings.force_dtype
        whole = critical_split(model, centre, fit, capacity, self._block_size, dtype)
        self._whole: Any = place(whole, job.mesh)
        self._rungs: dict[int, Metropolis] = {}

    def kernel(self, num_blocks: int) -> Metropolis:
        if num_blocks not in self._rungs:
            rotation, kick = self._whole.flow.outer, self._whole.flow.inner
            count, rows = num_blocks * self._block_size, kick.model._rows
            if self._stand_ins and count <= len(self._stand_ins.rows):
                weights = np.array(rows.weights)
                weights[:count] *= self._stand_ins.weights(count)
                rows = rows._replace(weights=place(weights, None))
            model = dataclasses.replace(kick.model, _rows=rows)
            cost = min(count / self.num_rows, 1.0)
            kick = dataclasses.replace(kick, model=model, num_blocks=num_blocks, cost=cost)
            self._rungs[num_blocks] = dataclasses.replace(self._whole, flow=compose(rotation, kick))
        return self._rungs[num_blocks]
