"""`vmap` for many small problems on a CPU, with one problem in each lane of a vector instruction.

`jax.vmap` puts the batch first, so the innermost loops run over a handful of parameters, and each
tiny product is a call to a library. Here the batch stays on the last axis of every array, and sums
and products are written out as additions, so that all loops run over the batch.

An operation with no rule of its own goes through `jax.vmap`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..._support.arrays import Array, PyTree
from ..._support.jaxprs import CALLS, is_literal
from . import _gamma
from ._operations import ELEMENTWISE, bind

AXIS = "batch"  # its name, for `lax.pmax`
_TERMS = 12  # in one written-out sum; a longer one is summed in stages
_CALLS = CALLS | {"custom_vjp_call": "call_jaxpr"}  # their derivatives have been taken by now
_REDUCTIONS = {"reduce_sum": lax.add, "reduce_max": lax.max, "reduce_min": lax.min}
_REDUCTIONS |= {"reduce_and": lax.bitwise_and, "reduce_or": lax.bitwise_or}


class _Value(NamedTuple):
    array: Any
    has_lanes: bool = True  # or else it is the same for the whole batch, and has no axis for it


def _stored(array: Array) -> Array:
    """Or XLA would compute it again for each entry that reads it."""
    return lax.optimization_barrier(array)


def _reduce(combine: Callable, term: Callable[..., Array], arrays: Sequence[Array]) -> Array:
    """Combine `term` of the arrays' slices along their first axis."""
    length = len(arrays[0])
    width = math.ceil(length / _TERMS)

    def total(starts: range, width: int) -> Array:
        terms = (term(*(lax.slice_in_dim(x, i, i + width) for x in arrays)) for i in starts)
        return _stored(functools.reduce(combine, terms))

    whole = length - length % width
    partial = total(range(0, whole, width), width)
    if whole < length:
        partial = lax.concatenate([partial, total(range(whole, whole + 1), length - whole)], 0)
    return lax.squeeze(partial, (0,)) if width == 1 else _reduce(combine, lambda x: x, [partial])


def _varying(jaxpr: Any, inputs: Sequence[bool]) -> list[bool]:
    """Which outputs depend on the marked inputs."""
    marked = {variable for variable, flag in zip(jaxpr.invars, inputs, strict=True) if flag}
    for equation in jaxpr.eqns:
        reads = any(not is_literal(x) and x in marked for x in equation.invars)
        if reads and equation.primitive.name != "pmax":
            marked.update(equation.outvars)
    return [not is_literal(x) and x in marked for x in jaxpr.outvars]


class _Lanes:
    """Evaluates a jaxpr for a batch. A method `_rule_x` is the rule for the primitive x."""

    def __init__(self, size: int) -> None:
        self.size = size

    def spread(self, value: _Value, shape: tuple[int, ...] | None = None) -> Array:
        """With the axis of lanes, and broadcast to `shape` before it."""
        array, rank = value.array, jnp.ndim(value.array) - value.has_lanes
        own = jnp.shape(array)[:rank]
        shape = own if shape is None else shape
        if value.has_lanes and shape == own:
            return array
        axes = (*range(len(shape) - rank, len(shape)), *[len(shape)] * value.has_lanes)
        array = _stored(array) if value.has_lanes else array
        return lax.broadcast_in_dim(array, (*shape, self.size), axes)

    def run(self, closed: Any, inputs: Sequence[_Value]) -> list[_Value]:
        jaxpr = closed.jaxpr
        known = {x: _Value(c, False) for x, c in zip(jaxpr.constvars, closed.consts, strict=True)}
        known.update(zip(jaxpr.invars, inputs, strict=True))

        def read(atom: Any) -> _Value:
            return _Value(atom.val, False) if is_literal(atom) else known[atom]

        for equation in jaxpr.eqns:
            results = self._apply(equation, [*map(read, equation.invars)])
            known.update(zip(equation.outvars, results, strict=True))
        return [*map(read, jaxpr.outvars)]

    def _apply(self, equation: Any, inputs: list[_Value]) -> list[_Value]:
        name, params = equation.primitive.name, equation.params
        if name in _CALLS:
            return self.run(params[_CALLS[name]], inputs)
        if name == "pmax" and params["axes"] == (AXIS,):
            return [_Value(self.spread(x).max(-1), False) for x in inputs]
        has_lanes = any(x.has_lanes for x in inputs)
        shapes = [x.aval.shape for x in (*equation.invars, *equation.outvars)]
        if has_lanes and all(map(math.prod, shapes)):
            rule = "_rule_reduce" if name in _REDUCTIONS else f"_rule_{name}"
            if hasattr(self, rule) and (found := getattr(self, rule)(equation, *inputs)):
                return found
            if name in ELEMENTWISE:
                spread = (self.spread(x, shapes[-1]) for x in inputs)
                return [_Value(equation.primitive.bind(*spread, **params))]
        arrays = [x.array for x in inputs]
        if not has_lanes:
            return [_Value(x, False) for x in bind(equation, arrays)]
        axes = [-1 if x.has_lanes else None for x in inputs]
        return [*map(_Value, jax.vmap(lambda *x: bind(equation, x), axes, -1)(*arrays))]

    def _rule_broadcast_in_dim(self, equation: Any, x: _Value) -> list[_Value]:
        shape, axes = equation.params["shape"], equation.params["broadcast_dimensions"]
        array = _stored(x.array) if math.prod(shape) * self.size > x.array.size else x.array
        return [_Value(lax.broadcast_in_dim(array, (*shape, self.size), (*axes, len(shape))))]

    def _rule_lgamma(self, equation: Any, x: _Value) -> list[_Value]:
        return [_Value(_gamma.lgamma(x.array))]

    def _rule_digamma(self, equation: Any, x: _Value) -> list[_Value]:
        return [_Value(_gamma.digamma(x.array))]

    def _rule_reshape(self, equation: Any, x: _Value) -> list[_Value] | None:
        if equation.params["dimensions"] is not None:
            return None
        return [_Value(lax.reshape(x.array, (*equation.outvars[0].aval.shape, self.size)))]

    def _rule_squeeze(self, equation: Any, x: _Value) -> list[_Value]:
        return [_Value(lax.squeeze(x.array, equation.params["dimensions"]))]

    def _rule_transpose(self, equation: Any, x: _Value) -> list[_Value]:
        order = equation.params["permutation"]
        return [_Value(lax.transpose(x.array, (*order, len(order))))]

    def _rule_concatenate(self, equation: Any, *parts: _Value) -> list[_Value]:
        return [_Value(lax.concatenate([*map(self.spread, parts)], equation.params["dimension"]))]

    def _rule_stack(self, equation: Any, *parts: _Value) -> list[_Value]:
        return [_Value(jnp.stack([*map(self.spread, parts)], equation.params["axis"]))]

    def _rule_optimization_barrier(self, equation: Any, *inputs: _Value) -> list[_Value]:
        return [x._replace(array=_stored(x.array)) for x in inputs]

    def _rule_dynamic_update_slice(
        self, equation: Any, whole: _Value, part: _Value, *starts: _Value
    ) -> list[_Value] | None:
        if not starts or any(x.has_lanes for x in starts):
            return None
        corner = [*(x.array for x in starts), jnp.zeros_like(starts[0].array)]
        return [_Value(equation.primitive.bind(self.spread(whole), self.spread(part), *corner))]

    def _rule_scatter(self, equation: Any, whole: _Value, *rest: _Value) -> list[_Value]:
        """The places and the updates have the batch first, so that the whole need not move."""
        old, array = equation.params["dimension_numbers"], self.spread(whole)
        numbers = old._replace(
            update_window_dims=tuple(axis + 1 for axis in old.update_window_dims),
            operand_batching_dims=(*old.operand_batching_dims, array.ndim - 1),
            scatter_indices_batching_dims=(*(x + 1 for x in old.scatter_indices_batching_dims), 0),
        )
        moved = (jnp.moveaxis(self.spread(x), -1, 0) for x in rest)
        params = equation.params | {"dimension_numbers": numbers, "indices_are_sorted": False}
        return [_Value(equation.primitive.bind(array, *moved, **params))]

    def _rule_reduce(self, equation: Any, x: _Value) -> list[_Value]:
        axes, shape = equation.params["axes"], equation.outvars[0].aval.shape
        array = jnp.moveaxis(x.array, axes, range(len(axes))).reshape(-1, *shape, self.size)
        return [_Value(_reduce(_REDUCTIONS[equation.primitive.name], lambda x: x, [array]))]

    def _rule_dot_general(self, equation: Any, *sides: _Value) -> list[_Value]:
        summed, shared = equation.params["dimension_numbers"]
        out = equation.outvars[0].aval
        arrays, places, place = [], [], 1 + len(shared[0])
        for (array, has_lanes), own_summed, own_shared in zip(sides, summed, shared, strict=True):
            first = (*own_summed, *own_shared)
            array = jnp.moveaxis(jnp.asarray(array, out.dtype), first, range(len(first)))
            arrays.append(_stored(array.reshape(-1, *array.shape[len(own_summed) :])))
            free = range(place, place := place + array.ndim - has_lanes - len(first))
            places.append((*range(1 + len(own_shared)), *free, *[out.ndim + 1] * has_lanes))

        def product(left: Array, right: Array) -> Array:
            shape = (len(left), *out.shape, self.size)
            return lax.mul(*map(lax.broadcast_in_dim, (left, right), (shape, shape), places))

        return [_Value(_reduce(lax.add, product, arrays))]

    def _rule_while(self, equation: Any, *inputs: _Value) -> list[_Value]:
        """It runs until every lane is done, and a lane that is done stands still."""
        test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
        first = equation.params["cond_nconsts"]
        last = first + equation.params["body_nconsts"]
        for_test, for_body, start = inputs[:first], inputs[first:last], inputs[last:]
        flags, earlier = [x.has_lanes for x in start], None
        while flags != earlier:
            (ends_vary,) = _varying(test.jaxpr, [*(x.has_lanes for x in for_test), *flags])
            after = _varying(body.jaxpr, [*(x.has_lanes for x in for_body), *flags])
            flags, earlier = [ends_vary or any(x) for x in zip(flags, after, strict=True)], flags

        def arrays(values: Sequence[_Value]) -> list[Array]:
            pairs = zip(values, flags, strict=True)
            return [self.spread(x) if flag else x.array for x, flag in pairs]

        def goes_on(carry: list[Array]) -> _Value:
            return self.run(test, [*for_test, *map(_Value, carry, flags)])[0]

        def step(carry: list[Array]) -> list[Array]:
            new = arrays(self.run(body, [*for_body, *map(_Value, carry, flags)]))
            if not ends_vary:
                return new
            mask = goes_on(carry)
            pairs = zip(new, carry, strict=True)
            return [lax.select(self.spread(mask, x.shape[:-1]), x, old) for x, old in pairs]

        end = lax.while_loop(lambda carry: jnp.any(goes_on(carry).array), step, arrays(start))
        return [*map(_Value, end, flags)]


def in_lanes(function: Callable[[PyTree, PyTree], PyTree], shared: PyTree, batch: PyTree) -> PyTree:
    """`jax.vmap(function, (None, 0), -1)(shared, batch)`. It is not to be differentiated."""
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), batch)
    lanes = _Lanes(len(jax.tree.leaves(batch)[0]))
    traced = jax.make_jaxpr(function, axis_env=[(AXIS, lanes.size)], return_shape=True)
    closed, shapes = traced(shared, one)
    inputs = [_Value(x, False) for x in jax.tree.leaves(shared)]
    inputs += [_Value(_stored(jnp.moveaxis(x, 0, -1))) for x in jax.tree.leaves(batch)]
    return jax.tree.unflatten(
        jax.tree.structure(shapes), map(lanes.spread, lanes.run(closed, inputs))
    )
