"""A cohort is the sets that share compiled programs: one kind, or several that are padded."""

import collections
import functools
import statistics
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._support import checks
from ..._support.arrays import Array, pytree
from ..._support.jaxprs import flatten
from ...adaptation._rules import SCOUTS
from ...targets._indexes import Indexes
from ...targets._tracing import Traced, trace
from ..padding._masking import CannotPad, stretched
from ..padding._ragged import Outline, Padded, rung
from ._kinds import Kind, row_of
from ._made import Parts

_FEW_PROGRAMS = 12
_UNLIKE = "Their targets differ in their operations, or in their number of parameters."


@pytree
class Functions:
    """A cohort's functions. Each takes a set's data and a vector, and gives one of the `Parts`."""

    logdensity: Traced
    guess: Traced
    output: Traced
    spoilt: Traced | None  # the log density, but NaN if an index is out of range


class Cohort(NamedTuple):
    kinds: Sequence[Kind]
    indexes: np.ndarray
    whole: Traced  # gives all the `Parts`, like `Kind.function`
    functions: Functions
    data: list[np.ndarray]  # with a row for each set
    vector: Any  # the shape and dtype of the flat parameter vector
    shapes: dict[int, list[tuple[int, ...]]]  # the true shapes of each set's output, if padded
    cause: str  # why other sets need other programs, for the warning

    @property
    def is_padded(self) -> bool:
        return bool(self.shapes)

    @property
    def may_have_modes(self) -> bool:
        """Whether to search for other modes: the target is small enough, and not a regression."""
        return self.vector.size <= SCOUTS.most_parameters and not self.kinds[0].is_regression

    @property
    def widest(self) -> int:
        """Entries in the largest array of one set's log density."""
        steps = flatten(self.functions.logdensity.program.jaxpr)[0]
        return max((int(np.prod(x)) for step in steps for x in step.shapes), default=1)


def _cohort(
    kinds: Sequence[Kind], function: Callable[..., Parts], data: list[Any], shapes: Any, cause: str
) -> Cohort:
    data = [np.asarray(x, jax.numpy.result_type(x)) for x in data]
    row, vector = row_of(data), kinds[0].vector
    whole = trace(function, (row, vector), "target")
    parts = [trace(lambda *x, i=i: whole(*x)[i], (row, vector), "target") for i in range(3)]
    spoilt = Indexes(parts[0]).spoilt() if kinds[0].has_indexes else None
    indexes = np.concatenate([kind.indexes for kind in kinds])
    return Cohort(
        kinds,
        indexes,
        whole,
        Functions(parts[0], parts[1], parts[2], spoilt),
        data,
        vector,
        shapes,
        cause,
    )


def unpadded(kinds: Sequence[Kind], cause: str) -> list[Cohort]:
    return [_cohort([kind], kind.function, kind.data, {}, cause) for kind in kinds]


class _Merger:
    """Pads kinds whose programs have one outline, and merges them into cohorts."""

    def __init__(self, kinds: Sequence[Kind], outlines: Sequence[Outline]) -> None:
        self._kinds, self._program = kinds, kinds[0].function.program
        self._padded = Padded([kind.function.program for kind in kinds], outlines)
        constants = zip(*(map(np.asarray, kind.function.constants) for kind in kinds), strict=True)
        self._shared = {
            place: same[0]
            for place, same in enumerate(constants)
            if all(np.array_equal(x, same[0]) for x in same)
        }

    def _data(self, kind: Kind, length: int) -> Iterator[np.ndarray]:
        """A kind's padded inputs, other than the vector and the constants that all kinds share."""
        count = len(kind.indexes)
        constants = (np.broadcast_to(x, (count, *np.shape(x))) for x in kind.function.constants)
        for place, array in enumerate([*constants, *kind.data]):
            if place not in self._shared:
                yield stretched(array, [x + 1 for x in self._padded.ragged_inputs[place]], length)

    def _cohort(self, members: list[int], length: int) -> Cohort:
        kinds, shared = [self._kinds[number] for number in members], self._shared
        data = [*map(np.concatenate, zip(*(self._data(x, length) for x in kinds), strict=True))]

        def function(row: list[Array], vector: Array, is_trial: bool = False) -> Parts:
            own = iter(row)
            inputs = [
                shared[i] if i in shared else next(own) for i in range(len(data) + len(shared))
            ]
            outputs = self._padded.run([*inputs, vector], length, None if is_trial else list(own))
            return self._program.outputs.unflatten(outputs)

        trial = functools.partial(function, is_trial=True)
        jax.eval_shape(trial, row_of(data), self._program.jaxpr.invars[-1].aval)
        owners = np.repeat(members, [len(kind.indexes) for kind in kinds])
        numbers = [column[owners] for column in self._padded.numbers()]
        outputs = ([x.shape for x in jax.tree.leaves(kind.output)] for kind in kinds)
        shapes = {i: own for kind, own in zip(kinds, outputs, strict=True) for i in kind.indexes}
        return _cohort(kinds, function, data + numbers, shapes, _UNLIKE)

    def cohorts(self, num_sets: int) -> list[Cohort]:
        by_length, lengths = collections.defaultdict(list), self._padded.lengths.tolist()
        for number, own in enumerate(lengths):
            by_length[rung(own, max(lengths), num_sets)].append(number)
        return [self._cohort(members, length) for length, members in by_length.items()]


def gather(kinds: list[Kind], num_sets: int) -> list[Cohort]:
    alike = collections.defaultdict(list)
    for kind in kinds:
        outline = Outline.of(kind.function.program) if len(kinds) > 1 else None
        alike[outline and outline.key].append((kind, outline))
    cohorts: list[Cohort] = []
    for members in alike.values():
        own, outlines = zip(*members, strict=True)
        try:
            merger = len(own) > 1 and _Merger(own, outlines)
            cohorts += merger.cohorts(num_sets) if merger else unpadded(own, _UNLIKE)
        except CannotPad as error:
            cause = f"The operation {error} is applied along an axis whose length varies."
            cohorts += unpadded(own, cause)
    return cohorts


def warn_of_programs(cohorts: list[Cohort]) -> None:
    if len(cohorts) > _FEW_PROGRAMS:
        cause = statistics.mode(cohort.cause for cohort in cohorts)
        checks.warn(
            f"The sets need {len(cohorts)} programs, and each takes seconds to compile. {cause} "
            "Pad the sets to one size, and mask the padding in the log density."
        )
