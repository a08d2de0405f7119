"""A batch of sets on the device, and what can be done with it."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding

from .._support.arrays import PyTree
from .._support.derivatives import gradients
from ..adaptation.pure._checks import num_evaluations
from ..adaptation.pure._stages import ROUND, Aims, Standing, first_standing
from ..execution._programs import STATS
from ..kernels._metropolis import VALUE_COST
from . import _programs
from ._programs import Batching, Buffers, Emitted, Stint
from .making._cohorts import Cohort


def _rows(batch: PyTree, count: int) -> Iterator[PyTree]:
    leaves, structure = jax.tree.flatten(jax.device_get(batch))
    return (jax.tree.unflatten(structure, [x[row] for x in leaves]) for row in range(count))


class Batch:
    """Its methods take and give an entry for each set. If it is not full, it repeats the last."""

    def __init__(
        self,
        cohort: Cohort,
        batching: Batching,
        places: Sequence[int],
        seeds: np.ndarray,
        length: int,
    ) -> None:
        """`seeds` has a row for every set, in any cohort. `length` is the draws of a chain."""
        self._cohort, self._batching, self._length = cohort, batching, length
        self._count, self._capacity = len(places), max(length, ROUND)
        self._places = places = self._filled(places)
        self._indexes, self.cost = cohort.indexes[places], 0.0  # in gradients, for all its rows
        own = self._placed(([x[places] for x in cohort.data], seeds[self._indexes]))
        # An accelerator gets them once, for all calls. A CPU is quicker with NumPy's arrays.
        self._data, self._seeds = own if jax.default_backend() == "cpu" else jax.device_put(own)

    def _filled(self, entries: Any) -> list[Any]:
        return [*entries, *[entries[-1]] * (self._batching.size - len(entries))]

    def _placed(self, tree: PyTree) -> PyTree:
        if (mesh := self._batching.mesh) is None:
            return tree
        return jax.device_put(tree, NamedSharding(mesh, _programs.SPEC))

    def _stacked(self, trees: Sequence[PyTree]) -> PyTree:
        return self._placed(jax.tree.map(lambda *leaves: np.array(leaves), *self._filled(trees)))

    def _call(self, task: Callable, *rest: PyTree, **static: Any) -> PyTree:
        given = self._cohort.functions, (self._data, *rest)
        return _programs.over_sets(*given, task=task, batching=self._batching, **static)

    def _stint(self, aims: Sequence[Aims], counts: Any, thins: Any, is_warmup: bool) -> Stint:
        acceptance, *steps = zip(*self._filled(aims), strict=True)
        lengths = np.array(
            [self._filled(np.broadcast_to(x, self._count)) for x in (counts, thins)], "i4"
        )
        own = Aims(np.array(acceptance, self._cohort.vector.dtype), *np.array(steps, np.int32))
        flags = np.full(self._batching.size, is_warmup)
        return self._placed(Stint(own, lengths[0], lengths[1], flags))

    def _advance(self, standing: Standing, stint: Stint) -> tuple[Standing, Buffers]:
        given = self._seeds, standing, stint
        standing, buffers = self._call(_programs.advance, *given, capacity=self._capacity)
        self._spend(standing.cost)
        return standing, buffers

    def _spend(self, costs: Any) -> None:
        """The sets on one device all wait for the one that takes the most."""
        size, mesh = self._batching
        shares = np.broadcast_to(costs, size).reshape(mesh.size if mesh else 1, -1)
        self.cost += float(shares.max(1).mean()) * size

    @functools.cached_property
    def _blank(self) -> Standing:
        ones = np.ones(self._cohort.vector.shape, self._cohort.vector.dtype)
        return self._stacked([first_standing(ones, ones, self._seeds.shape[1])])

    def _begin(self, earlier: Standing | None = None, offset: Any = 0) -> Standing:
        vector = self._cohort.vector
        offsets = self._placed(np.full((self._batching.size, *vector.shape), offset, vector.dtype))
        standing = self._call(_programs.begin, self._seeds, earlier or self._blank, offsets)
        self._spend(standing.cost)
        return standing

    def values(self, row: int, vectors: np.ndarray) -> np.ndarray:
        """Of one set's log density."""
        data = [x[self._places[row]] for x in self._cohort.data]
        self.cost += len(vectors)
        density = self._cohort.functions.logdensity.given(data)
        return np.asarray(gradients(density, vectors.astype(self._cohort.vector.dtype))[0])

    def beginnings(self, offsets: np.ndarray) -> Iterator[tuple[Standing, ...]]:
        """From each set's own start, and then from that moved by each offset."""
        first = self._begin()
        found = [first, *(self._begin(first, offset) for offset in offsets)]
        return zip(*(_rows(x, self._count) for x in found), strict=True)

    def rehearsals(self) -> list[Callable[[], Any]]:
        """A call of each program, with no work to do, so that they can compile side by side."""
        vector, num_chains, standing = self._cohort.vector, self._seeds.shape[1], self._blank
        stint = self._stint([Aims(0.5, 1, 1)], 0, 1, True)
        shapes = (
            (self._batching.size, self._capacity, num_chains, n) for n in (vector.size, len(STATS))
        )
        buffers = self._placed(Buffers(*(np.zeros(shape, vector.dtype) for shape in shapes)))
        return [
            functools.partial(self._advance, standing, stint),
            self._begin,
            functools.partial(self._call, _programs.learn, stint, standing, buffers),
            functools.partial(self._call, _programs.emit, standing, buffers),
        ]

    def warm_up(
        self,
        standings: Sequence[Standing] | None,
        aims: Sequence[Aims],
        trust: float,
        most_rounds: int,
    ) -> Iterator[Standing]:
        """Each set has rounds until its Gaussian has this `trust`."""
        standing = self._stacked(standings) if standings else self._begin()
        for _ in range(most_rounds):
            goes_on = (np.asarray(standing.trust) < trust) & ~np.isnan(
                np.asarray(standing.acceptance)
            )
            if not goes_on.any():
                break
            stint = self._stint(aims, ROUND * goes_on[: self._count], 1, True)
            standing = self._call(_programs.learn, stint, *self._advance(standing, stint))
            self._spend(ROUND * self._seeds.shape[1])
        return _rows(standing, self._count)

    def draw(
        self, standings: Sequence[Standing], aims: Sequence[Aims], counts: Any, thins: Any
    ) -> Iterator[tuple[Standing, Emitted]]:
        """Each set's first `count` draws are filled."""
        stint = self._stint(aims, counts, thins, False)
        standing, buffers = self._advance(self._stacked(standings), stint)
        found = _rows((standing, self._call(_programs.emit, standing, buffers)), self._count)
        self._spend(VALUE_COST * num_evaluations(self._cohort.vector.size))
        for index, (standing, emitted) in zip(self._indexes, found, strict=False):
            shapes = self._cohort.shapes.get(index, [()] * len(emitted.leaves))
            pairs = zip(emitted.leaves, shapes, strict=True)
            leaves = [x[:, : self._length, *map(slice, shape)] for x, shape in pairs]
            yield standing, emitted._replace(leaves=leaves, stats=emitted.stats[:, : self._length])

    def signatures(self, vectors: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
        return _rows(self._call(_programs.signature, self._stacked(vectors)), self._count)
