"""What a model from another library becomes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from . import _checks
from ._arrays import STATIC, Array, PyTree, pytree
from ._targets import Target

_BLOCK = 256  # draws


@pytree
class ImportedModel:
    """A log density over unconstrained values. `sample` returns its draws constrained.

    Attributes:
        initial_position: A start, on the unconstrained scale.
        constrain: Maps a position to the model's own variables, deterministics included.
    """

    initial_position: PyTree
    constrain: Callable[[PyTree], dict[str, Array]]
    _logdensity: Target
    _pointwise: Callable[[dict[str, Array]], dict[str, Array]]
    _dims: tuple[tuple[str, tuple[str, ...]], ...] = dataclasses.field(metadata=STATIC)
    _coords: tuple[tuple[str, tuple[Any, ...]], ...] = dataclasses.field(metadata=STATIC)

    def __call__(self, position: PyTree) -> Array:
        return self._logdensity(position)

    def log_likelihood(self, draws: dict[str, Array]) -> dict[str, np.ndarray]:
        """For each observed variable, its pointwise log likelihood at constrained draws."""
        lead = jax.tree.leaves(draws)[0].shape[:2]
        flat = jax.tree.map(lambda x: x.reshape(lead[0] * lead[1], *x.shape[2:]), draws)
        shapes = jax.tree.leaves(jax.eval_shape(_each, self._pointwise, flat))
        size = sum(shape.size * shape.dtype.itemsize for shape in shapes)
        _checks.fits_in_memory("The pointwise log likelihood", size, "Pass fewer draws.")
        return {
            name: np.asarray(values).reshape(*lead, *values.shape[1:])
            for name, values in _each(self._pointwise, flat).items()
        }


@jax.jit
def _each(function: Callable[..., PyTree], draws: PyTree) -> PyTree:
    return jax.lax.map(lambda draw: function(draw), draws, batch_size=_BLOCK)


def refuse_discrete(names: list[str]) -> None:
    if names:
        raise ValueError(
            f"The model has discrete latent variables: {', '.join(map(repr, names))}. HMC moves "
            "only continuous ones. Sum them out of the model, for instance with a mixture."
        )
