"""Each operation's rule for padded arrays. A rule must not change the true entries' results.

The padding always holds copies of the last true entry, so that no derivative there is infinite. An
operation that has no rule, or a case that its rule does not know, cannot be padded.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun

from ..._support.arrays import Array, select
from ..._support.jaxprs import Step
from ._operations import ELEMENTWISE, bind

SIZES = ("shape", "new_sizes", "start_indices", "limit_indices", "slice_sizes", "length")
_REARRANGING = ("transpose", "squeeze", "stack", "copy", "stop_gradient")
_NEUTRAL = {"reduce_sum": 0, "reduce_prod": 1, "reduce_and": True, "reduce_or": False}
_NEUTRAL_REALS = {"reduce_max": -np.inf, "reduce_min": np.inf}


class CannotPad(Exception):
    """An operation cannot run on padded arrays. The exception's argument names the operation."""


def ragged_axes(shapes: Sequence[tuple[int, ...]]) -> list[int]:
    return [axis for axis, sizes in enumerate(zip(*shapes, strict=True)) if len(set(sizes)) > 1]


def stretched(array: Any, axes: Sequence[int], length: int, xp: Any = np) -> Any:
    """Pad `axes` of the array to `length` with its last entries, or with zeros if it is empty."""
    widths = [(0, length - n if axis in axes else 0) for axis, n in enumerate(array.shape)]
    return xp.pad(array, widths, "edge" if array.size else "constant") if axes else array


class Operation:
    """One step of an outline, across all the programs that share it.

    A `place` is an index into the step's inputs followed by its outputs.
    """

    def __init__(self, steps: Sequence[Step], length: int, number: Callable[..., Any]) -> None:
        self.steps, self.length, self.number = steps, length, number
        self.name, self.equation = steps[0].name, steps[0].equation
        self.params = self.equation.params
        self.shapes = [*zip(*(step.shapes for step in steps), strict=True)]
        self.ragged = [*map(ragged_axes, self.shapes)]

    def padded(self, shapes: Sequence[tuple[int, ...]]) -> tuple[int, ...]:
        axes = ragged_axes(shapes)
        return tuple(self.length if axis in axes else n for axis, n in enumerate(shapes[0]))

    def each(self, name: str) -> list[Any]:
        return [step.equation.params[name] for step in self.steps]

    def size(self, place: int, axis: int) -> Any:
        return self.number(self.sizes(place, axis))

    def masked(self, array: Array, place: int, axes: Sequence[int], fill: Any = 0) -> Array:
        for axis in (axis for axis in self.ragged[place] if axis in axes):
            is_true = lax.broadcasted_iota(np.int32, array.shape, axis) < self.size(place, axis)
            array = jnp.where(is_true, array, np.asarray(fill, array.dtype))
        return array

    def edged(self, array: Array, place: int, axes: Sequence[int]) -> Array:
        """Refill the padding along `axes` with copies of the last true entry."""
        for axis in (axis for axis in self.ragged[place] if axis in axes):
            size = self.size(place, axis)
            last = lax.dynamic_index_in_dim(array, jnp.maximum(size - 1, 0), axis)
            is_true = lax.broadcasted_iota(np.int32, array.shape, axis) < size
            array = jnp.where(is_true, array, jnp.broadcast_to(last, array.shape))
        return array

    def bind(self, *arrays: Array, **changes: Any) -> list[Array]:
        result = self.equation.primitive.bind(*arrays, **self.params | changes)
        return result if self.equation.primitive.multiple_results else [result]

    def apply(self, arrays: list[Array]) -> list[Array]:
        is_same = all(len(set(self.each(x))) == 1 for x in SIZES if x in self.params)
        if is_same and not any(self.ragged):
            return bind(self.equation, arrays)
        rule = getattr(self, f"_rule_{self.name.replace('-', '_')}", self._rule_others)
        try:
            found, wanted = rule(*arrays), map(self.padded, self.shapes[len(arrays) :])
        except (TypeError, ValueError) as error:  # JAX refuses the padded shapes
            raise CannotPad(self.name) from error
        if found is None or [x.shape for x in found] != [*wanted]:
            raise CannotPad(self.name)
        return found

    def sizes(self, place: int, axis: int) -> list[int]:
        return [shape[axis] for shape in self.shapes[place]]

    def carries_over(self, place: int, axes: Sequence[int]) -> bool:
        """Whether each varying axis of an input has the length of the output axis it maps to.

        `axes` gives that mapping. If the lengths match, no program broadcasts such an axis from 1.
        """
        return all(self.sizes(place, x) == self.sizes(-1, axes[x]) for x in self.ragged[place])

    def _rule_others(self, *arrays: Array) -> list[Array] | None:
        is_real = arrays and jnp.issubdtype(jnp.result_type(arrays[0]), jnp.floating)
        fills: dict[str, Any] = _NEUTRAL | (_NEUTRAL_REALS if is_real else {})
        if self.name in fills:
            return self.bind(self.masked(arrays[0], 0, self.params["axes"], fills[self.name]))
        if self.name in ELEMENTWISE:
            is_safe = all(self.carries_over(i, range(jnp.ndim(x))) for i, x in enumerate(arrays))
        elif self.name == "pad":
            is_safe = not any(any(self.params["padding_config"][x]) for x in self.ragged[0])
        elif self.name in ("split", "unstack"):
            is_safe = self.params["axis"] not in self.ragged[0]
        else:
            is_safe = self.name in _REARRANGING
        return self.bind(*arrays) if is_safe else None

    def _rule_cumsum(self, array: Array) -> list[Array]:
        axes = [self.params["axis"]]
        return [self.edged(self.bind(self.masked(array, 0, axes))[0], -1, axes)]

    def _rule_concatenate(self, *arrays: Array) -> list[Array] | None:
        """Concatenate, if only the last part varies in length, as when prepending to a series."""
        axis = self.params["dimension"]
        if any(axis in axes for axes in self.ragged[: len(arrays) - 1]):
            return None
        whole = lax.slice_in_dim(
            self.bind(*arrays)[0], 0, self.padded(self.shapes[-1])[axis], 1, axis
        )
        return [self.edged(whole, -1, [axis])]

    def _rule_broadcast_in_dim(self, array: Array) -> list[Array] | None:
        if not self.carries_over(0, self.params["broadcast_dimensions"]):
            return None
        return self.bind(array, shape=self.padded(self.shapes[-1]))

    def _rule_iota(self) -> list[Array]:
        (counts,) = self.bind(shape=self.padded(self.shapes[0]))
        last = self.size(0, self.params["dimension"]) - 1
        return [jnp.minimum(counts, jnp.asarray(last, counts.dtype))]

    def _rule_reshape(self, array: Array) -> list[Array] | None:
        """Reshape, if that only adds or drops axes of length one."""
        before, after = ([x for x in zip(*y, strict=True) if set(x) != {1}] for y in self.shapes)
        is_plain = before == after and self.params["dimensions"] is None
        return [array.reshape(self.padded(self.shapes[1]))] if is_plain else None

    def _rule_slice(self, array: Array) -> list[Array] | None:
        strides = self.params["strides"] or [1] * array.ndim
        starts = [self.number(x) for x in zip(*self.each("start_indices"), strict=True)]
        if set(strides) != {1}:
            return None
        longer = stretched(array, self.ragged[1], max(array.shape) + self.length, jnp)
        part = lax.dynamic_slice(longer, starts, self.padded(self.shapes[1]))
        return [
            self.edged(part, 1, [x for x in self.ragged[1] if self.sizes(0, x) != self.sizes(1, x)])
        ]

    def _rule_dynamic_slice(self, array: Array, *starts: Array) -> list[Array] | None:
        if any(self.sizes(0, axis) != self.sizes(-1, axis) for axis in self.ragged[-1]):
            return None
        sizes = self.padded(self.each("slice_sizes"))
        ends = [self.size(0, axis) - self.size(-1, axis) for axis in range(array.ndim)]
        starts = tuple(
            jnp.minimum(x, end).astype(jnp.result_type(x))
            for x, end in zip(starts, ends, strict=True)
        )
        return self.bind(array, *starts, slice_sizes=sizes)

    def _rule_gather(self, array: Array, indexes: Array) -> list[Array] | None:
        """Gather, if each varying axis is taken whole, and other axes have fixed slice sizes."""
        sizes, indexed = self.each("slice_sizes"), self.params["dimension_numbers"].start_index_map
        if set(indexed) & set(self.ragged[0]) or any(
            [own[axis] for own in sizes] != self.sizes(0, axis) for axis in ragged_axes(sizes)
        ):
            return None
        return self.bind(array, indexes, slice_sizes=self.padded(sizes))

    def _rule_scatter_add(self, array: Array, indexes: Array, updates: Array) -> list[Array] | None:
        """Scatter-add, if only the number of updates varies, and not their window or the array."""
        window = self.params["dimension_numbers"].update_window_dims
        if self.ragged[0] or set(window) & set(self.ragged[2]):
            return None
        updates = self.masked(updates, 2, self.ragged[2])
        return self.bind(array, indexes, updates, unique_indices=False)

    def _rule_dot_general(self, *sides: Array) -> list[Array]:
        summed = self.params["dimension_numbers"][0]
        return self.bind(*map(self.masked, sides, (0, 1), summed))

    def _rule_custom_jvp_call(self, *arrays: Array) -> list[Array] | None:
        """Apply an elementwise function with a custom derivative, in blocks of its traced shape.

        The derivative rule was traced for that one shape, so it cannot take the padded array whole.
        """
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
        """Scan over the padded length, holding the carry fixed outside the true length."""
        body = self.params["jaxpr"]
        pairs = zip([*body.in_avals, *body.out_avals], self.shapes, strict=True)
        is_stacked = [inner.ndim < len(outer[0]) for inner, outer in pairs]
        cut = is_stacked[: len(arrays)].count(False)
        num_carried = is_stacked[len(arrays) :].count(False)
        if len(set(self.each("length"))) == 1 or any(x not in ([], [0]) for x in self.ragged):
            return None
        shared, first = arrays[: cut - num_carried], list(arrays[cut - num_carried : cut])

        def step(carry: list[Array], inputs: tuple[Array, ...]) -> tuple[list[Array], list[Array]]:
            new = jaxpr_as_fun(body)(*shared, *carry, *inputs[1:])
            return select(inputs[0], new[:num_carried], carry), new[num_carried:]

        is_true = jnp.arange(self.length) < self.number(self.each("length"))
        inputs = is_true, *arrays[cut:]
        last, history = lax.scan(step, first, inputs, reverse=self.params["reverse"])
        places = range(len(arrays) + num_carried, len(self.shapes))
        return [*last, *(self.edged(x, i, [0]) for x, i in zip(history, places, strict=True))]
