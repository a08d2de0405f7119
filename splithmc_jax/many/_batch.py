"""A batch of sets on the device, and what can be done with it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding

from .._support.arrays import Array, PyTree, with_floats
from .._support.compiled import on_accelerator
from .._support.derivatives import gradients
from ..adaptation.stages._scouts import Scouts
from ..adaptation.stages._steps import Aims
from ..adaptation.stages._traced import Tuned, untuned
from ..execution._pilots import STATS
from ..execution._programs import Buffers
from . import _programs
from ._programs import PILOT, Batching, ChainRun, Emitted
from ._verdict import Verdict, judge
from .making._cohorts import Cohort


def taken(tree: PyTree, rows: Any) -> PyTree:
    """Some rows of a tree whose arrays have a leading axis of sets."""
    return jax.tree.map(lambda x: x[rows], tree)


class Batch:
    """A batch of sets, with their data on the device. What its programs return stays there too.

    A batch that is not full is filled by repeating its last set.

    Attributes:
        cost: The gradients so far, over all its rows.
    """

    def __init__(
        self, cohort: Cohort, batching: Batching, places: np.ndarray, seeds: np.ndarray, length: int
    ) -> None:
        """`seeds` has a row for every set of every cohort. `length` is the draws per chain."""
        self._cohort, self._batching, self._length = cohort, batching, length
        self._places, self._costs = places, list[Array]()
        own = [x[places] for x in cohort.data], seeds[cohort.indexes[places]]
        self._data, self._seeds = self.filled(own)

    def filled(self, tree: PyTree) -> PyTree:
        """Arrays with a row for each set, or one value for all, as the programs take them."""
        (size, mesh), last = self._batching, len(self._places) - 1
        rows = np.minimum(np.arange(size), last)
        tree = jax.tree.map(lambda x: x[rows] if np.ndim(x) else np.full(size, x), tree)
        if mesh is not None:
            return jax.device_put(tree, NamedSharding(mesh, _programs.SPEC))
        return jax.device_put(tree) if on_accelerator() else tree  # a CPU is quicker with NumPy's

    def fetched(self, tree: PyTree) -> PyTree:
        return taken(jax.device_get(tree), np.s_[: len(self._places)])

    @property
    def cost(self) -> float:
        """Each set is charged as much as the costliest on its device, as all wait for that one."""
        size, mesh = self._batching
        shares = np.split(np.array(jax.device_get(self._costs), float), mesh.size if mesh else 1, 1)
        return size * float(np.mean([share.max(1).sum() for share in shares]))

    def _call(self, task: Callable, *rest: PyTree, **static: Any) -> Any:
        given = self._cohort.functions, (self._data, *rest)
        result, cost = _programs.over_sets(*given, task=task, batching=self._batching, **static)
        self._costs.append(cost)
        return result

    def blank(self) -> Tuned:
        """The state of sets that have not begun."""
        ones = np.ones(self._cohort.vector.shape, self._cohort.vector.dtype)
        one = untuned(ones, ones, self._seeds.shape[1])
        return self.filled(jax.tree.map(lambda x: np.stack([x])[0 * self._places], one))

    def fit(self, tuned: Tuned, num_calm: Any, *, learns: bool = False) -> Tuned:
        counts = self.filled(np.int32(num_calm))
        return self._call(_programs.fit, self._seeds, tuned, counts, learns=learns)

    def scout(self, tuned: Tuned) -> Scouts:
        return self._call(_programs.explore, self._seeds, tuned)

    def _order(self, aims: Aims, count: Any, thin: Any, is_pilot: bool) -> ChainRun:
        aims = with_floats(Aims(*map(np.asarray, aims)), self._cohort.vector.dtype)
        return self.filled(ChainRun(aims, np.int32(count), np.int32(thin), np.bool_(is_pilot)))

    def _advance(self, tuned: Tuned, order: ChainRun) -> tuple[Tuned, Buffers]:
        capacity = max(self._length, PILOT)
        return self._call(_programs.advance, self._seeds, tuned, order, capacity=capacity)

    def tune(self, tuned: Tuned, aims: Aims, num_pilots: int) -> Tuned:
        order = self._order(aims, PILOT, 1, True)
        for _ in range(num_pilots):
            tuned, _ = self._advance(tuned, order)
        return tuned

    def draw(self, tuned: Tuned, aims: Aims, counts: Any, thins: Any) -> tuple[Tuned, Emitted]:
        """Run each set's chains. Its entry in `counts` says how many draws they make."""
        tuned, block = self._advance(tuned, self._order(aims, counts, thins, False))
        return tuned, self._call(_programs.emit, tuned, *block[1:3], length=self._length)

    def judge(self, emitted: Emitted) -> Verdict:
        """Judge the draws where they are. A CPU's are judged in NumPy, which sorts faster."""
        leaves, stats = emitted[:2] if on_accelerator() else self.fetched(emitted[:2])
        is_real, cohort = None, self._cohort
        if cohort.is_padded:
            masks = [_own_series(leaves, cohort.shapes[x]) for x in cohort.indexes[self._places]]
            is_real = np.resize(masks, (len(stats), len(masks[0]))).T
        return self.fetched(judge(leaves, stats, is_real))

    def expect(self, aims: Aims) -> None:
        """Begin to compile the usual programs, side by side."""
        tuned, order = self.blank(), self._order(aims, PILOT, 1, True)
        vector, capacity = self._cohort.vector, max(self._length, PILOT)
        lead = self._batching.size, capacity, self._seeds.shape[1]
        buffers = [
            jax.ShapeDtypeStruct((*lead, n), vector.dtype) for n in (vector.size, len(STATS))
        ]
        calls: list[tuple[Callable, tuple, dict[str, Any]]] = [
            (_programs.fit, (self._seeds, tuned, order.num_draws), {"learns": False}),
            (_programs.advance, (self._seeds, tuned, order), {"capacity": capacity}),
            *[(_programs.explore, (self._seeds, tuned), {})] * self._cohort.may_have_modes,
            (_programs.emit, (tuned, *buffers), {"length": self._length}),
        ]
        for task, rest, static in calls if self._batching.mesh is None else ():
            given = self._cohort.functions, (self._data, *rest)
            _programs.over_sets.ahead(*given, task=task, batching=self._batching, **static)

    def values(self, row: int, vectors: np.ndarray) -> np.ndarray:
        """The log density at `vectors` of the set in this row of the batch."""
        data = [x[self._places[row]] for x in self._cohort.data]
        density = self._cohort.functions.logdensity.given(data)
        self._costs.append(np.full(self._batching.size, len(vectors) / self._batching.size))
        return np.asarray(gradients(density, vectors.astype(self._cohort.vector.dtype))[0])

    def signatures(self, vectors: np.ndarray) -> np.ndarray:
        return self.fetched(self._call(_programs.signature, self.filled(vectors)))


def _own_series(leaves: list[Array], shapes: list[tuple[int, ...]]) -> np.ndarray:
    """A mask of those series of some padded leaves that lie within a set's own shapes."""
    masks = []
    for leaf, shape in zip(leaves, shapes, strict=True):
        mask = np.zeros(leaf.shape[3:], bool)
        mask[*map(slice, shape)] = True
        masks += [mask.ravel()] * (1 + np.iscomplexobj(leaf))
    return np.hstack(masks)
