"""A batch of sets on the device, and what can be done with it."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding

from .. import _rules as rules
from .._support.arrays import PyTree
from .._support.derivatives import gradients
from ..adaptation.stages._checks import num_evaluations
from ..adaptation.stages._rounds import Standing, first_standing, num_walkers
from ..adaptation.stages._scouts import Scouts
from ..adaptation.stages._steps import Aims
from ..execution._programs import STATS
from ..kernels._metropolis import VALUE_COST
from . import _programs
from ._programs import PILOT, Batching, Buffers, Emitted, Stint
from .making._cohorts import Cohort


def _rows(batch: PyTree, count: int) -> Iterator[PyTree]:
    leaves, structure = jax.tree.flatten(jax.device_get(batch))
    return (jax.tree.unflatten(structure, [x[row] for x in leaves]) for row in range(count))


class Batch:
    """A batch of sets on the device, whose methods take and return one entry for each set.

    A batch that is not full is filled by repeating its last set.
    """

    def __init__(
        self,
        cohort: Cohort,
        batching: Batching,
        places: Sequence[int],
        seeds: np.ndarray,
        length: int,
    ) -> None:
        """`seeds` has a row for every set of every cohort. `length` is the draws per chain."""
        self._cohort, self._batching, self._length = cohort, batching, length
        self._count, self._capacity = len(places), max(length, PILOT)
        self._places = places = self._filled(places)
        self._indexes, self.cost = cohort.indexes[places], 0.0  # cost: gradients, over all rows
        own = self._placed(([x[places] for x in cohort.data], seeds[self._indexes]))
        # Copy the arrays to an accelerator once, for all calls. A CPU is quicker with NumPy's.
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

    def _stint(self, aims: Sequence[Aims], counts: Any, thins: Any, trust: float) -> Stint:
        acceptance, *steps = zip(*self._filled(aims), strict=True)
        lengths = np.array(
            [self._filled(np.broadcast_to(x, self._count)) for x in (counts, thins)], "i4"
        )
        own = Aims(np.array(acceptance, self._cohort.vector.dtype), *np.array(steps, np.int32))
        trusts = np.full(self._batching.size, trust, self._cohort.vector.dtype)
        return self._placed(Stint(own, lengths[0], lengths[1], trusts))

    def _advance(self, standing: Standing, stint: Stint) -> tuple[Standing, Buffers]:
        given = self._seeds, standing, stint
        standing, buffers, cost = self._call(_programs.advance, *given, capacity=self._capacity)
        self._spend(cost)
        return standing, buffers

    def _spend(self, costs: Any) -> None:
        """Add to `cost`, charging each set as much as the costliest on its device, as all wait."""
        size, mesh = self._batching
        shares = np.broadcast_to(costs, size).reshape(mesh.size if mesh else 1, -1)
        self.cost += float(shares.max(1).mean()) * size

    @functools.cached_property
    def _blank(self) -> Standing:
        ones = np.ones(self._cohort.vector.shape, self._cohort.vector.dtype)
        return self._stacked([first_standing(ones, ones, self._seeds.shape[1])])

    def _walked(self, task: Callable, standing: Standing, *rest: PyTree) -> Standing:
        after = self._call(task, self._seeds, standing, *rest)
        num_rounds = np.asarray(after.num_rounds) - np.asarray(standing.num_rounds)
        count = num_walkers(self._seeds.shape[1], self._cohort.vector.size)
        self._spend(count * (1 + rules.ROUND * num_rounds))
        return after

    def _fit(self, standing: Standing, num_calm: Any) -> Standing:
        counts = np.array(self._filled(np.broadcast_to(num_calm, self._count)), np.int32)
        return self._walked(_programs.fit, standing, self._placed(counts))

    def values(self, row: int, vectors: np.ndarray) -> np.ndarray:
        """The log density at `vectors` of the set in this row of the batch."""
        data = [x[self._places[row]] for x in self._cohort.data]
        self.cost += len(vectors)
        density = self._cohort.functions.logdensity.given(data)
        return np.asarray(gradients(density, vectors.astype(self._cohort.vector.dtype))[0])

    def fit(self, standings: Sequence[Standing] | None, num_calm: Any) -> list[Standing]:
        """Fit each set's Gaussian, from its standing or, if there are none, from its own start."""
        standing = self._stacked(standings) if standings else self._blank
        return [*_rows(self._fit(standing, num_calm), self._count)]

    def learn(self, standings: Sequence[Standing]) -> list[Standing]:
        return [*_rows(self._walked(_programs.learn, self._stacked(standings)), self._count)]

    def scout(self, standings: Sequence[Standing]) -> Iterator[Scouts]:
        scouts, cost = self._call(_programs.scout, self._seeds, self._stacked(standings))
        self._spend(cost)
        return _rows(scouts, self._count)

    def rehearsals(self) -> list[Callable[[], Any]]:
        """A cheap call of each usual program, to run on threads so that they compile at once."""
        vector, num_chains, standing = self._cohort.vector, self._seeds.shape[1], self._blank
        shapes = (
            (self._batching.size, self._capacity, num_chains, n) for n in (vector.size, len(STATS))
        )
        buffers = self._placed(Buffers(*(np.zeros(shape, vector.dtype) for shape in shapes)))
        ones = np.ones(vector.shape, vector.dtype)
        # The start is NaN, so that no scout climbs.
        nowhere = self._stacked([first_standing(ones * np.nan, ones, num_chains)])
        given = _programs.scout, self._seeds, nowhere
        scout = functools.partial(self._call, *given)
        return [
            functools.partial(self._fit, standing, 0),
            functools.partial(self._advance, standing, self._stint([Aims(0.5, 1, 1)], 0, 1, 0)),
            *[scout] * self._cohort.may_have_modes,
            functools.partial(self._call, _programs.emit, standing, buffers),
        ]

    def tune(self, standings: Sequence[Standing], aims: Aims, count: int) -> Iterator[Standing]:
        """Tune each set's step size with `count` pilot runs."""
        standing = self._stacked(standings)
        for number in range(count):
            standing, _ = self._advance(standing, self._stint([aims], PILOT, 1, number / 2))
        return _rows(standing, self._count)

    def draw(
        self, standings: Sequence[Standing], aims: Sequence[Aims], counts: Any, thins: Any
    ) -> Iterator[tuple[Standing, Emitted]]:
        """Run each set's chains, and yield its new standing and its output.

        A set's entry in `counts` says how many of its draws, from the first, are filled.
        """
        stint = self._stint(aims, counts, thins, np.nan)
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
