"""What a model from another library becomes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._support import checks
from .._support.arrays import STATIC, Array, PyTree, pytree
from .._support.compiled import compiled
from .._support.targets import Target, freeze

_BLOCK = 256  # draws


@pytree
class Contents:
    logdensity: Target
    pointwise: Callable[[dict[str, Array]], dict[str, Array]]  # the log likelihood of one draw
    observed: dict[str, np.ndarray]
    needs: tuple[str, ...] = dataclasses.field(metadata=STATIC)  # the variables that it reads
    dims: tuple[tuple[str, tuple[str, ...]], ...] = dataclasses.field(metadata=STATIC)
    coords: tuple[tuple[str, tuple[Any, ...]], ...] = dataclasses.field(metadata=STATIC)
    # For messages: the variable behind each entry of a position that has another name.
    aliases: tuple[tuple[str, str], ...] = dataclasses.field(default=(), metadata=STATIC)


@pytree
class ImportedModel:
    """A log density over unconstrained values. `sample` returns its draws constrained.

    It holds the model and its data as they were when it was imported.

    Attributes:
        initial_position: A start, on the unconstrained scale.
        constrain: Maps a position to the model's own variables, deterministics included.
    """

    initial_position: PyTree
    constrain: Callable[[PyTree], dict[str, Array]]
    _contents: Contents

    def __call__(self, position: PyTree) -> Array:
        return self._contents.logdensity(position)

    def log_likelihood(self, draws: dict[str, Array]) -> dict[str, np.ndarray]:
        """For each observed variable, its pointwise log likelihood at constrained draws."""
        draws, needs = getattr(draws, "draws", draws), self._contents.needs
        if absent := [name for name in needs if name not in draws]:
            raise ValueError(f"The draws lack {absent}, which the model has.")
        lead = np.shape(draws[needs[0]])[:2]
        flat = {
            name: np.reshape(draws[name], (lead[0] * lead[1], *np.shape(draws[name])[2:]))
            for name in needs
        }
        one = checks.position({name: values[0] for name, values in flat.items()})
        pointwise = freeze(self._contents.pointwise, one)
        shapes = jax.eval_shape(lambda draw: pointwise(draw), one)
        size = np.prod(lead) * sum(x.size * x.dtype.itemsize for x in shapes.values())
        checks.fits_in_memory("The pointwise log likelihood", size, "Pass fewer draws.")
        results = {name: np.empty((np.prod(lead), *x.shape), x.dtype) for name, x in shapes.items()}
        for start in range(0, np.prod(lead), _BLOCK):
            rows = np.minimum(np.arange(start, start + _BLOCK), np.prod(lead) - 1)
            for name, values in _each(pointwise, {k: x[rows] for k, x in flat.items()}).items():
                results[name][rows] = values
        return {name: values.reshape(*lead, *values.shape[1:]) for name, values in results.items()}


def contents_of(model: ImportedModel) -> Contents:
    return model._contents


@compiled
def _each(function: Callable[..., PyTree], draws: PyTree) -> PyTree:
    return jax.vmap(lambda draw: function(draw))(draws)
