"""A cohort is the sets that share compiled programs: one kind, or several that are padded."""

import collections
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._support import checks
from .._support.arrays import Array, pytree
from ..targets._tracing import Traced, trace
from ._kinds import Kind, Parts, row_of
from .rewriting._operations import flatten
from .rewriting._ragged import CannotPad, Outline, Padded, rung, stretched

_FEW_PROGRAMS = 16


@pytree
class Functions:
    """Each takes a set's data and a vector, and gives one of the `Parts`."""

    logdensity: Traced
    guess: Traced
    output: Traced


class Cohort(NamedTuple):
    indexes: np.ndarray
    functions: Functions
    data: list[np.ndarray]  # with a row for each set
    vector: Any  # its shape and dtype
    shapes: dict[int, list[tuple[int, ...]]]  # of each set's output, if that is padded

    @property
    def widest(self) -> int:
        """Entries in the largest array of one set's log density."""
        steps = flatten(self.functions.logdensity.program.jaxpr)[0]
        return max((int(np.prod(x)) for step in steps for x in step.shapes), default=1)


def _cohort(
    indexes: Sequence[int], function: Callable[..., Parts], data: list[Any], like: Kind, shapes: Any
) -> Cohort:
    data = [np.asarray(x, jax.numpy.result_type(x)) for x in data]
    aval = like.function.program.jaxpr.invars[-1].aval
    vector = jax.ShapeDtypeStruct(aval.shape, aval.dtype)
    row = row_of(data)
    whole = trace(function, (row, vector), "target")
    parts = (trace(lambda *x, i=i: whole(*x)[i], (row, vector), "target") for i in range(3))
    return Cohort(np.array(indexes), Functions(*parts), data, vector, shapes)


def _merged(kinds: list[Kind], outlines: list[Outline], num_sets: int) -> Iterator[Cohort]:
    programs = [kind.function.program for kind in kinds]
    padded = Padded(programs, outlines)
    constants = [[np.asarray(x) for x in kind.function.constants] for kind in kinds]
    shared = {
        place: same[0]
        for place, same in enumerate(zip(*constants, strict=True))
        if all(np.array_equal(x, same[0]) for x in same)
    }

    def rows(number: int, length: int) -> list[np.ndarray]:
        """A kind's inputs, but for the vector and the constants that all kinds share."""
        count = len(kinds[number].indexes)
        inputs = [
            *(np.broadcast_to(x, (count, *x.shape)) for x in constants[number]),
            *kinds[number].data,
        ]
        pairs = enumerate(zip(inputs, padded.ragged_inputs, strict=False))
        return [
            stretched(x, [a + 1 for a in axes], length) for i, (x, axes) in pairs if i not in shared
        ]

    def run(row: list[Array], vector: Array, length: int, numbers: Any) -> Parts:
        own = iter(row)
        inputs = [shared[i] if i in shared else next(own) for i in range(len(row) + len(shared))]
        return programs[0].outputs.unflatten(padded.run([*inputs, vector], length, numbers))

    outputs = [[x.shape for x in jax.tree.leaves(kind.output)] for kind in kinds]
    by_length = collections.defaultdict(list)
    for number, own in enumerate(padded.lengths):
        by_length[rung(int(own), int(padded.lengths.max()), num_sets)].append(number)
    for length, members in by_length.items():
        data = [np.concatenate(x) for x in zip(*(rows(n, length) for n in members), strict=True)]
        vector = programs[0].jaxpr.invars[-1].aval
        jax.eval_shape(lambda *x, n=length: run(*x, n, None), [x[0] for x in data], vector)
        owners = [number for number in members for _ in kinds[number].indexes]
        indexes = [index for number in members for index in kinds[number].indexes]

        def function(
            row: list[Array], x: Array, length: int = length, cut: int = len(data)
        ) -> Parts:
            return run(row[:cut], x, length, row[cut:])

        shapes = {i: outputs[n] for i, n in zip(indexes, owners, strict=True)}
        numbers = [column[owners] for column in padded.numbers()]
        yield _cohort(indexes, function, data + numbers, kinds[0], shapes)


def gather(kinds: list[Kind], num_sets: int) -> list[Cohort]:
    alike = collections.defaultdict(list)
    for kind in kinds:
        outline = Outline.of(kind.function.program) if len(kinds) > 1 else None
        alike[outline and outline.key].append((kind, outline))
    cohorts: list[Cohort] = []
    cause = "Their targets differ in their operations, or in their number of parameters."
    for members in alike.values():
        own, outlines = (list(x) for x in zip(*members, strict=True))
        try:
            merged = list(_merged(own, outlines, num_sets)) if len(own) > 1 else []
        except CannotPad as error:
            merged, cause = (
                [],
                f"The operation {error} is applied along an axis whose length varies.",
            )
        cohorts += merged or [_cohort(x.indexes, x.function, x.data, x, {}) for x in own]
    if len(cohorts) > _FEW_PROGRAMS:
        checks.warn(
            f"The sets need {len(cohorts)} programs, and each takes seconds to compile. {cause} "
            "Pad the sets to one size, and mask the padding in the log density."
        )
    return cohorts
