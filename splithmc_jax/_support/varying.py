"""Loops that run in Python unless they are traced, and that keep their types under `shard_map`.

There, an array's type names the mesh axes along which it varies. A loop's carry must keep its type,
and a gradient is summed over the devices unless its point varies along the same axes as its value.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import find_top_trace

from .arrays import PyTree, is_traced, namespace, select


def is_tracing() -> bool:
    """Whether a JAX transformation is active."""
    return type(find_top_trace(())).__name__ != "EvalTrace"


def is_manual() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def axes_of(*trees: PyTree) -> frozenset[str]:
    """The mesh axes along which any leaf varies. A leaf may be an array or an abstract shape."""
    types = (jax.typeof(x) if isinstance(x, jax.core.Tracer) else x for x in jax.tree.leaves(trees))
    kinds = (getattr(x, "manual_axis_type", None) for x in types)
    return frozenset().union(*(kind.varying for kind in kinds if kind))


def vary(tree: PyTree, axes: frozenset[str]) -> PyTree:
    def cast(leaf: Any) -> Any:
        lacking = tuple(sorted(axes - axes_of(leaf)))
        return jax.lax.pcast(leaf, lacking, to="varying") if lacking else leaf

    return jax.tree.map(cast, tree) if axes else tree


def while_loop(goes_on: Callable, step: Callable, first: PyTree) -> Any:
    """`lax.while_loop`, with the whole carry cast to vary along every axis that any part does."""
    if not is_tracing():
        while goes_on(first):
            first = step(first)
        return first
    axes = axes_of(first)
    return jax.lax.while_loop(goes_on, lambda carry: vary(step(carry), axes), vary(first, axes))


def when(condition: Any, change: Callable, tree: PyTree) -> Any:
    """`change(tree)` if the condition holds, and otherwise `tree`."""
    if not is_traced(condition):
        return change(tree) if condition else tree
    if is_manual():  # where JAX cannot put a branch under `vmap`
        return select(condition, change(tree), tree)
    return jax.lax.cond(condition, change, lambda x: x, tree)


def scan(step: Callable, first: PyTree, inputs: Any, reverse: bool = False) -> tuple[Any, Any]:
    """`lax.scan`, with the carry cast to vary along every axis that it or the inputs do.

    NumPy arrays get a loop in Python instead, which compiles nothing.
    """
    if namespace(first, inputs) is np:
        (leaves, structure), outputs, way = jax.tree.flatten(inputs), [], -1 if reverse else 1
        for row in zip(*(leaf[::way] for leaf in leaves), strict=True):
            first, output = step(first, jax.tree.unflatten(structure, row))
            outputs.append(output)
        return first, jax.tree.map(lambda *rows: np.stack(rows[::way]), *outputs)
    axes = axes_of(first, inputs)

    def varying_step(carry: PyTree, row: PyTree) -> tuple[PyTree, PyTree]:
        carry, output = step(carry, row)
        return vary(carry, axes), output

    return jax.lax.scan(varying_step, vary(first, axes), inputs, reverse=reverse)
