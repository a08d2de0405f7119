"""What a model from another library becomes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from . import _checks
from ._arrays import STATIC, Array, PyTree, pytree
from ._compiled import compiled
from ._targets import Target, freeze

_BLOCK = 256  # draws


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
    _logdensity: Target
    _pointwise: Callable[[dict[str, Array]], dict[str, Array]]
    _observed: dict[str, np.ndarray]
    _needs: tuple[str, ...] = dataclasses.field(metadata=STATIC)  # for the log likelihood
    _dims: tuple[tuple[str, tuple[str, ...]], ...] = dataclasses.field(metadata=STATIC)
    _coords: tuple[tuple[str, tuple[Any, ...]], ...] = dataclasses.field(metadata=STATIC)

    def __call__(self, position: PyTree) -> Array:
        return self._logdensity(position)

    def _for_sampling(self) -> Target:
        """Only the density, so that more models share a program."""
        return self._logdensity

    def log_likelihood(self, draws: dict[str, Array]) -> dict[str, np.ndarray]:
        """For each observed variable, its pointwise log likelihood at constrained draws."""
        draws = getattr(draws, "draws", draws)
        if absent := [name for name in self._needs if name not in draws]:
            raise ValueError(f"The draws lack {absent}, which the model has.")
        lead = np.shape(draws[self._needs[0]])[:2]
        flat = {
            name: np.reshape(draws[name], (lead[0] * lead[1], *np.shape(draws[name])[2:]))
            for name in self._needs
        }
        one = _checks.position({name: values[0] for name, values in flat.items()})
        pointwise = freeze(self._pointwise, one)
        shapes = jax.eval_shape(lambda draw: pointwise(draw), one)
        size = np.prod(lead) * sum(x.size * x.dtype.itemsize for x in shapes.values())
        _checks.fits_in_memory("The pointwise log likelihood", size, "Pass fewer draws.")
        results = {name: np.empty((np.prod(lead), *x.shape), x.dtype) for name, x in shapes.items()}
        for start in range(0, np.prod(lead), _BLOCK):
            rows = np.minimum(np.arange(start, start + _BLOCK), np.prod(lead) - 1)
            for name, values in _each(pointwise, {k: x[rows] for k, x in flat.items()}).items():
                results[name][rows] = values
        return {name: values.reshape(*lead, *values.shape[1:]) for name, values in results.items()}


@compiled
def _each(function: Callable[..., PyTree], draws: PyTree) -> PyTree:
    return jax.vmap(lambda draw: function(draw))(draws)
