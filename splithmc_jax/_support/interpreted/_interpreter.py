"""Follow a jaxpr with NumPy's rules, if it is small and they cover all that it does."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..arrays import PyTree, is_traced
from ..compiled import compiled, is_outermost_on_cpu, work
from ._rules import HINTS, RULES
from ._steps import flatten, is_literal

# In additions. With more, XLA's speed would soon make up for its compiling.
_MOST_FOR_A_ROW, _MOST_ONCE = 2**14, 2**18
_BLOCK_WORK = 2**23  # for the rows that are taken together, so that they stay in the cache
_LANES = 16  # a block has a multiple of this, so that NumPy treats each row alike
_DTYPES = "bool", "int32", "int64", "float32", "float64"


class _Plan:
    """A jaxpr's steps, with values for its first inputs. The others have a lane for each row."""

    def __init__(self, closed: Any, known: list[Any]) -> None:
        steps, outputs = flatten(closed.jaxpr, constants=closed.consts)
        self._inputs = slice(len(known), len(closed.in_avals))
        self._values: list[Any] = [*map(_shared, known, closed.in_avals)]
        self._values += [None] * (self._inputs.stop - len(known))
        self._values += [None for step in steps for _ in step.equation.outvars]

        end, self._outputs = len(self._values), [*map(self._number, outputs)]
        needed = set(self._outputs)
        self._steps: list[tuple[Callable, list[int], slice, set[int]]] = []
        for equation, inputs in reversed(steps):
            results = range(end - len(equation.outvars), end)
            end = results.start
            if needed.intersection(results) or equation.effects:
                operands = [*map(self._number, inputs)]
                spent = set(operands) - needed  # this is their last use
                self._steps.insert(0, (_rule(equation), operands, slice(end, results.stop), spent))
                needed |= spent

    def _number(self, atom: Any) -> int:
        if not is_literal(atom):
            return atom
        self._values.append(_shared(atom.val, atom.aval))
        return len(self._values) - 1

    def __call__(self, inputs: list[np.ndarray]) -> list[np.ndarray]:
        values = self._values.copy()
        values[self._inputs] = inputs
        with np.errstate(all="ignore"):
            for rule, operands, results, spent in self._steps:
                values[results] = rule([values[number] for number in operands])
                for number in spent:
                    values[number] = None
        return [values[number] for number in self._outputs]


def _dtype(aval: Any) -> np.dtype:
    if str(getattr(aval, "dtype", None)) not in _DTYPES:
        raise NotImplementedError
    return aval.dtype


def _shared(value: Any, aval: Any) -> np.ndarray:
    return np.asarray(value, _dtype(aval))[..., None]


def _rule(equation: Any) -> Callable[[list[np.ndarray]], list[np.ndarray]]:
    if equation.primitive.name not in RULES:
        raise NotImplementedError
    given = {name: x for name, x in equation.params.items() if x is not None and name not in HINTS}
    rule = functools.partial(RULES[equation.primitive.name], **given)
    dtypes = [_dtype(variable.aval) for variable in equation.outvars]
    if equation.primitive.multiple_results:
        return lambda arrays: [*map(np.asarray, rule(*arrays), dtypes)]
    return lambda arrays: [np.asarray(rule(*arrays), dtypes[0])]


def _traced(function: compiled, args: tuple, static: dict[str, Any], most: int) -> Any:
    """None if it has more work than `most`, or if the arguments are not at hand."""
    leaves = jax.tree.leaves(args)
    if not is_outermost_on_cpu() or is_traced(leaves):
        return None
    if any(isinstance(x, jax.Array) and len(x.sharding.device_set) > 1 for x in leaves):
        return None
    if max((math.prod(np.shape(x)) for x in leaves), default=0) > most:
        return None
    traced = function.trace(*args, **static)
    return traced if work(traced.jaxpr.jaxpr) < most else None


def for_rows(function: compiled, shared: PyTree, row: PyTree) -> Callable[[PyTree], PyTree] | None:
    """`function(shared, row)` on the host, for rows like this along a leading axis. Or else None.

    A row's result does not depend on the others that come with it.
    """
    if (traced := _traced(function, (shared, row), {}, _MOST_FOR_A_ROW)) is None:
        return None
    width = _LANES * int(_BLOCK_WORK / _LANES / max(work(traced.jaxpr.jaxpr), 2**10))
    structure, avals = jax.tree.structure(traced.out_info), traced.jaxpr.out_avals
    dtypes = [x.dtype for x in traced.jaxpr.in_avals[len(jax.tree.leaves(shared)) :]]

    def apply(rows: PyTree) -> PyTree:
        leaves = [*map(np.asarray, jax.tree.leaves(rows), dtypes)]
        length = len(leaves[0])
        results = [np.empty((length, *x.shape), x.dtype) for x in avals]
        for start in range(0, length, width):
            count = min(width, length - start)
            places = np.minimum(start + np.arange(count + -count % _LANES), length - 1)
            block = [np.ascontiguousarray(np.moveaxis(x[places], 0, -1)) for x in leaves]
            for whole, part in zip(results, plan(block), strict=True):
                whole[start : start + count] = np.moveaxis(part[..., :count], -1, 0)
        return jax.tree.unflatten(structure, results)

    try:
        plan = _Plan(traced.jaxpr, jax.tree.leaves(shared))
        apply(jax.tree.map(lambda x: np.asarray(x)[None], row))
    except (NotImplementedError, TypeError):  # the second is from a parameter that no rule takes
        return None
    return apply


def run_once(function: compiled, *args: PyTree, **static: Any) -> PyTree:
    """The same as calling it, for a function that will not be called again."""
    if (traced := _traced(function, args, static, _MOST_ONCE)) is not None:
        try:
            results = [x[..., 0].copy() for x in _Plan(traced.jaxpr, jax.tree.leaves(args))([])]
        except (NotImplementedError, TypeError):
            pass
        else:
            return jax.tree.unflatten(jax.tree.structure(traced.out_info), jax.device_put(results))
    return function(*args, **static)
