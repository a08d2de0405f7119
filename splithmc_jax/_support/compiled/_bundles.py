"""Several functions in one program, so that XLA tunes and builds what they share only once."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import Array, PyTree
from ._programs import compiled


@compiled
def _one_of(which: Array, shared: PyTree, inputs: tuple, *, functions: tuple) -> list[PyTree]:
    """The results of every function, which are zeros for all but the one that is run."""
    traced = [
        jax.jit(functools.partial(f, shared, *x)) for f, x in zip(functions, inputs, strict=True)
    ]
    shapes = [function.eval_shape() for function in traced]

    def run(place: int) -> list[PyTree]:
        results = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        results[place] = traced[place]()
        return results

    return jax.lax.switch(which, [functools.partial(run, x) for x in range(len(traced))])


class Bundle:
    """Calls functions that have the same first argument, `shared`, through one program.

    `examples` has each function's other arguments, on the device. A call with other shapes than
    those gets a program of its own.
    """

    def __init__(self, shared: PyTree, examples: dict[compiled, tuple]) -> None:
        self._shared, self._examples = shared, examples

    def __call__(self, function: compiled, *args: PyTree) -> Any:
        if function not in self._examples or _form(args) != _form(self._examples[function]):
            return function(self._shared, *args)
        functions, inputs = zip(*(self._examples | {function: args}).items(), strict=True)
        place = functions.index(function)
        return _one_of(np.int32(place), self._shared, inputs, functions=functions)[place]


def _form(tree: PyTree) -> tuple[Any, list[tuple[int, ...]]]:
    leaves, structure = jax.tree.flatten(tree)
    return structure, [np.shape(leaf) for leaf in leaves]
