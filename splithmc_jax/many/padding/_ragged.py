"""Run one program for sets of unequal sizes, by padding its arrays and masking its sums.

The function is traced at each size. Where two traces have the same operations, comparing them shows
which axes and numbers vary. Every such axis is padded to one length, with copies of its last entry.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._support.arrays import Array
from ..._support.jaxprs import Step, flatten, is_literal
from ...targets._fingerprint import Fingerprint
from ...targets._tracing import Program
from ._masking import SIZES, Operation, ragged_axes
from ._operations import ELEMENTWISE

_ROWS_FOR_A_PROGRAM = 2**18  # sampling this many rows takes about as long as one more compilation


def rung(length: int, longest: int, num_sets: int) -> int:
    """The length to pad a set to: a power of two, shared with other sets unless that is costly.

    The length depends little on the other sets, since it changes how sums are rounded, and so the
    draws.
    """
    own, top = (2 ** (x - 1).bit_length() for x in (length, longest))
    return min(max(own, 2 ** (_ROWS_FOR_A_PROGRAM // num_sets).bit_length() // 2, 16), top)


def _is_elementwise(equation: Any) -> bool:
    if equation.primitive.name != "custom_jvp_call" or len(equation.outvars) > 1:
        return False
    whole = equation.outvars[0].aval.shape
    steps = flatten(equation.params["call_jaxpr"].jaxpr)[0]
    return all(x.aval.shape in ((), whole) for x in equation.invars) and all(
        step.name in ELEMENTWISE or (step.name == "broadcast_in_dim" and not step.shapes[0])
        for step in steps
    )


class Outline(NamedTuple):
    """A program as a flat list of steps. Equal keys mean that only sizes and literals differ."""

    steps: list[Step]
    outputs: list[Any]
    key: Any

    @classmethod
    def of(cls, program: Program) -> "Outline":
        steps, outputs = flatten(program.jaxpr, keep_whole=_is_elementwise)
        fingerprint = Fingerprint(None)
        for step in steps:
            params = {k: x for k, x in sorted(step.equation.params.items()) if k not in SIZES}
            if step.name == "custom_jvp_call":
                inner = flatten(params["call_jaxpr"].jaxpr)[0]
                params = {"": [(x.name, [getattr(y, "val", y) for y in x.inputs]) for x in inner]}
            wires = [x.aval.dtype if is_literal(x) else x for x in step.inputs]
            fingerprint.add([step.name, wires, [*map(len, step.shapes)], [*params.items()]])
        inputs = [(x.aval.ndim, x.aval.dtype) for x in program.jaxpr.invars]
        vector = program.jaxpr.invars[-1].aval.shape
        fingerprint.add([inputs, vector, [getattr(x, "val", x) for x in outputs]])
        return cls(steps, outputs, (fingerprint, program.outputs))


class Padded:
    """Evaluates any of several programs with one outline, given its row of `numbers`."""

    def __init__(self, programs: Sequence[Program], outlines: Sequence[Outline]) -> None:
        self._outlines = outlines
        self._columns: dict[tuple[tuple[Any, ...], np.dtype], int] = {}
        shapes = zip(*([x.aval.shape for x in p.jaxpr.invars] for p in programs), strict=True)
        self.ragged_inputs = [ragged_axes(own) for own in shapes]
        lengths: list[Any] = [np.ones(len(programs), int)]
        for steps in zip(*(outline.steps for outline in outlines), strict=True):
            for own in zip(*(step.shapes for step in steps), strict=True):
                lengths += [np.array(own)[:, axis] for axis in ragged_axes(own)]
            turns = [step.equation.params.get("length", 1) for step in steps]  # of a scan
            lengths += [turns] * (len(set(turns)) > 1)
        for place, axes in enumerate(self.ragged_inputs):
            lengths += [[p.jaxpr.invars[place].aval.shape[a] for p in programs] for a in axes]
        self.lengths = np.max(lengths, 0)  # each program's longest axis that varies

    def numbers(self) -> list[np.ndarray]:
        """A column for each size or literal that varies, with a row for each program.

        The columns are found by `run`, so call that first.
        """
        return [np.array(values, dtype) for values, dtype in self._columns]

    def run(
        self, inputs: Sequence[Array], length: int, numbers: Sequence[Array] | None
    ) -> list[Any]:
        """Evaluate the padded program on `inputs`, whose varying axes have this `length`.

        With `numbers=None`, the call is a trial that only records which numbers vary.
        """

        def number(values: Sequence[Any], dtype: Any = np.int32) -> Any:
            own = tuple(np.asarray(x).item() for x in values)
            if np.array_equal(own, own[:1] * len(own), equal_nan=True):
                return np.asarray(own[0], dtype)
            place = self._columns.setdefault((own, np.dtype(dtype)), len(self._columns))
            return jnp.zeros((), dtype) if numbers is None else numbers[place]

        def read(same: tuple[Any, ...]) -> Any:
            first = same[0]
            return (
                number([x.val for x in same], first.aval.dtype)
                if is_literal(first)
                else known[first]
            )

        known = list(inputs)
        for steps in zip(*(outline.steps for outline in self._outlines), strict=True):
            arrays = [*map(read, zip(*(step.inputs for step in steps), strict=True))]
            known += Operation(steps, length, number).apply(arrays)
        return [x.val if is_literal(x) else known[x] for x in self._outlines[0].outputs]
