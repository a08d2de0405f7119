"""Run one program for sets of unequal sizes, by padding its arrays and masking its sums.

The function is traced at each size. Where two traces have the same operations, comparing them shows
which axes and numbers vary. Every such axis is padded to one length, with copies of its last entry.
Only operations that are known to leave the true entries as they were may touch one.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._support.arrays import Array, select
from ...targets._fingerprint import Fingerprint, is_literal
from ...targets._tracing import Program
from ._operations import ELEMENTWISE, Step, bind, flatten

_ROWS_FOR_A_PROGRAM = 2**18  # sampling so many takes about as long as compiling for another size
_SIZES = ("shape", "new_sizes", "start_indices", "limit_indices", "slice_sizes", "length")
_HARMLESS = ELEMENTWISE | {"transpose", "squeeze", "stack", "copy", "stop_gradient"}
_NEUTRAL = {"reduce_sum": 0, "reduce_prod": 1, "reduce_and": True, "reduce_or": False}
_NEUTRAL_REALS = {"reduce_max": -np.inf, "reduce_min": np.inf}


class CannotPad(Exception):
    """Its argument names the operation."""


def rung(length: int, longest: int, num_sets: int) -> int:
    """The length to pad a set to: a power of two, and a common one unless that costs too much.

    Other sets have little say in it, since it changes how sums are rounded, and so the draws.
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
    """A program as a flat list of steps. Equal `key`s differ only in sizes and numbers."""

    steps: list[Step]
    outputs: list[Any]
    key: Any

    @classmethod
    def of(cls, program: Program) -> "Outline":
        steps, outputs = flatten(program.jaxpr, keep_whole=_is_elementwise)
        fingerprint = Fingerprint(None)
        for step in steps:
            params = {k: x for k, x in sorted(step.equation.params.items()) if k not in _SIZES}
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
        self._outlines, self._columns = outlines, {}  # type: ignore[var-annotated]
        shapes = zip(*([x.aval.shape for x in p.jaxpr.invars] for p in programs), strict=True)
        self.ragged_inputs = [_ragged(own) for own in shapes]
        lengths = [np.ones(len(programs), int)]
        for steps in zip(*(outline.steps for outline in outlines), strict=True):
            for own in zip(*(step.shapes for step in steps), strict=True):
                lengths += [np.array(own)[:, axis] for axis in _ragged(own)]
        for place, axes in enumerate(self.ragged_inputs):
            lengths += [[p.jaxpr.invars[place].aval.shape[a] for p in programs] for a in axes]
        self.lengths = np.max(lengths, 0)  # each program's longest axis that varies

    def numbers(self) -> list[np.ndarray]:
        """A column for each thing that varies, with a row for each program. `run` finds them."""
        return [np.array(values, dtype) for values, dtype in self._columns]

    def run(
        self, inputs: Sequence[Array], length: int, numbers: Sequence[Array] | None
    ) -> list[Any]:
        """Without `numbers`, it is a trial that finds what they are."""

        def number(values: Sequence[Any], dtype: Any = np.int32) -> Any:
            own = tuple(np.asarray(x).item() for x in values)
            if np.array_equal(own, own[:1] * len(own), equal_nan=True):
                return np.asarray(own[0], dtype)
            place = self._columns.setdefault((own, np.dtype(dtype)), len(self._columns))
            return jnp.zeros((), dtype) if numbers is None else numbers[place]

        known = list(inputs)
        for steps in zip(*(outline.steps for outline in self._outlines), strict=True):
            arrays = [
                number([x.val for x in same], same[0].aval.dtype)
                if is_literal(same[0])
                else known[same[0]]
                for same in zip(*(step.inputs for step in steps), strict=True)
            ]
            known += _Operation(steps, length, number).apply(arrays)
        return [x.val if is_literal(x) else known[x] for x in self._outlines[0].outputs]


def _ragged(shapes: Sequence[tuple[int, ...]]) -> list[int]:
    return [axis for axis, sizes in enumerate(zip(*shapes, strict=True)) if len(set(sizes)) > 1]


def stretched(array: Any, axes: Sequence[int], length: int, xp: Any = np) -> Any:
    """Padded along these axes with copies of its last entries, or with zeros if it has none."""
    widths = [(0, length - n if axis in axes else 0) for axis, n in enumerate(array.shape)]
    return xp.pad(array, widths, "edge" if array.size else "constant") if axes else array


class _Operation:
    """One step, as it stands in every program. Its inputs and then its outputs are numbered."""

    def __init__(self, steps: Sequence[Step], length: int, number: Callable[..., Any]) -> None:
        self.steps, self.length, self.number = steps, length, number
        self.name, self.equation = steps[0].name, steps[0].equation
        self.params = self.equation.params
        self.shapes = [*zip(*(step.shapes for step in steps), strict=True)]
        self.ragged = [*map(_ragged, self.shapes)]

    def padded(self, shapes: Sequence[tuple[int, ...]]) -> tuple[int, ...]:
        axes = _ragged(shapes)
        return tuple(self.length if axis in axes else n for axis, n in enumerate(shapes[0]))

    def each(self, name: str) -> list[Any]:
        return [step.equation.params[name] for step in self.steps]

    def size(self, place: int, axis: int) -> Any:
        return self.number([shape[axis] for shape in self.shapes[place]])

    def masked(self, array: Array, place: int, axes: Sequence[int], fill: Any = 0) -> Array:
        for axis in (axis for axis in self.ragged[place] if axis in axes):
            is_true = lax.broadcasted_iota(np.int32, array.shape, axis) < self.size(place, axis)
            array = jnp.where(is_true, array, np.asarray(fill, array.dtype))
        return array

    def bind(self, *arrays: Array, **changes: Any) -> list[Array]:
        result = self.equation.primitive.bind(*arrays, **self.params | changes)
        return result if self.equation.primitive.multiple_results else [result]

    def apply(self, arrays: list[Array]) -> list[Array]:
        is_same = all(len(set(self.each(x))) == 1 for x in _SIZES if x in self.params)
        if is_same and not any(self.ragged):
            return bind(self.equation, arrays)
        rule = getattr(self, f"_rule_{self.name.replace('-', '_')}", self._rule_others)
        found, wanted = rule(*arrays), map(self.padded, self.shapes[len(arrays) :])
        if found is None or [x.shape for x in found] != [*wanted]:
            raise CannotPad(self.name)
        return found

    def _rule_others(self, *arrays: Array) -> list[Array] | None:
        is_real = jnp.issubdtype(jnp.result_type(arrays[0]), jnp.floating)
        fills: dict[str, Any] = _NEUTRAL | (_NEUTRAL_REALS if is_real else {})
        if self.name in fills:
            return self.bind(self.masked(arrays[0], 0, self.params["axes"], fills[self.name]))
        if self.name == "cumsum":
            return self.bind(self.masked(arrays[0], 0, [self.params["axis"]]))
        if self.name == "pad":
            moved = [axis for axis, x in enumerate(self.params["padding_config"]) if any(x[1:])]
        elif self.name in ("split", "unstack"):
            moved = [self.params["axis"]]
        elif self.name not in _HARMLESS:
            return None
        else:
            moved = []
        return None if set(moved) & set(self.ragged[0]) else self.bind(*arrays)

    def _rule_concatenate(self, *arrays: Array) -> list[Array] | None:
        """Only the last part may vary in length, as when a series is given a first value."""
        axis = self.params["dimension"]
        if any(axis in axes for axes in self.ragged[: len(arrays) - 1]):
            return None
        whole = self.bind(*arrays)[0]
        return [lax.slice_in_dim(whole, 0, self.padded(self.shapes[-1])[axis], axis=axis)]

    def _rule_broadcast_in_dim(self, array: Array) -> list[Array]:
        return self.bind(array, shape=self.padded(self.shapes[-1]))

    def _rule_iota(self) -> list[Array]:
        (counts,) = self.bind(shape=self.padded(self.shapes[0]))
        last = self.size(0, self.params["dimension"]) - 1
        return [jnp.minimum(counts, jnp.asarray(last, counts.dtype))]

    def _rule_reshape(self, array: Array) -> list[Array] | None:
        """Only to add or drop axes of length one."""
        before, after = ([x for x in zip(*y, strict=True) if set(x) != {1}] for y in self.shapes)
        is_plain = before == after and self.params["dimensions"] is None
        return [array.reshape(self.padded(self.shapes[1]))] if is_plain else None

    def _rule_slice(self, array: Array) -> list[Array] | None:
        strides = self.params["strides"] or [1] * array.ndim
        starts = [self.number(x) for x in zip(*self.each("start_indices"), strict=True)]
        if set(strides) != {1}:
            return None
        longer = stretched(array, self.ragged[1], 2 * self.length, jnp)
        return [lax.dynamic_slice(longer, starts, self.padded(self.shapes[1]))]

    def _rule_dynamic_slice(self, array: Array, *starts: Array) -> list[Array] | None:
        if any(x in self.ragged[-1] and self.shapes[0] != self.shapes[-1] for x in self.ragged[0]):
            return None
        sizes = self.padded(self.each("slice_sizes"))
        ends = [self.size(0, axis) - self.size(-1, axis) for axis in range(array.ndim)]
        starts = tuple(
            jnp.minimum(x, end).astype(jnp.result_type(x))
            for x, end in zip(starts, ends, strict=True)
        )
        return self.bind(array, *starts, slice_sizes=sizes)

    def _rule_gather(self, array: Array, indexes: Array) -> list[Array] | None:
        if set(self.params["dimension_numbers"].start_index_map) & set(self.ragged[0]):
            return None
        return self.bind(array, indexes, slice_sizes=self.padded(self.each("slice_sizes")))

    def _rule_scatter_add(self, array: Array, indexes: Array, updates: Array) -> list[Array] | None:
        if self.ragged[0]:
            return None
        updates = self.masked(updates, 2, self.ragged[2])
        return self.bind(array, indexes, updates, unique_indices=False)

    def _rule_dot_general(self, *sides: Array) -> list[Array]:
        summed = self.params["dimension_numbers"][0]
        return self.bind(*map(self.masked, sides, (0, 1), summed))

    def _rule_custom_jvp_call(self, *arrays: Array) -> list[Array] | None:
        """Its rule was traced for one shape. Being elementwise, it can take a block at a time."""
        whole, block = self.padded(self.shapes[-1]), self.shapes[-1][0]
        if not math.prod(block):
            return None
        size, count = math.prod(whole), math.ceil(math.prod(whole) / math.prod(block))
        axes = [0 if jnp.ndim(x) else None for x in arrays]
        flat = (
            stretched(x.ravel(), [0], count * math.prod(block), jnp) for x in arrays if jnp.ndim(x)
        )
        blocks = [next(flat).reshape(count, *block) if jnp.ndim(x) else x for x in arrays]
        (result,) = jax.vmap(lambda *x: bind(self.equation, x), axes)(*blocks)
        return [result.ravel()[:size].reshape(whole)]

    def _rule_scan(self, *arrays: Array) -> list[Array] | None:
        """Past its true length, the carry stands still."""
        body = self.params["jaxpr"]
        pairs = zip([*body.in_avals, *body.out_avals], self.shapes, strict=True)
        is_stacked = [inner.ndim < len(outer[0]) for inner, outer in pairs]
        cut, num_carried = (
            is_stacked[: len(arrays)].count(False),
            is_stacked[len(arrays) :].count(False),
        )
        if len(set(self.each("length"))) == 1 or any(x not in ([], [0]) for x in self.ragged):
            return None
        shared, first = arrays[: cut - num_carried], list(arrays[cut - num_carried : cut])

        def step(carry: list[Array], inputs: tuple[Array, ...]) -> tuple[list[Array], list[Array]]:
            new = jax.extend.core.jaxpr_as_fun(body)(*shared, *carry, *inputs[1:])
            return select(inputs[0], new[:num_carried], carry), new[num_carried:]

        is_true = jnp.arange(self.length) < self.number(self.each("length"))
        last, history = lax.scan(
            step, first, (is_true, *arrays[cut:]), reverse=self.params["reverse"]
        )
        return [*last, *history]
