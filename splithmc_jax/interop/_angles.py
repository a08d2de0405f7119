"""Keep each angle to one turn. Its library lets it run on, which makes the density improper.

The turn is centred near the angle's mode. Over most of it a position is the angle itself, and the
rest of the real line is squeezed into the two ends.
"""

import dataclasses
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from .._support.arrays import Array, Layout, PyTree, is_traced
from ._common import climbed
from ._imported import ImportedModel
from ._kept import Aside, Kept

_END = 0.6  # radians
_MIDDLE = math.pi - _END


def _angles(centres: PyTree, position: PyTree) -> tuple[PyTree, Array]:
    """The position with its angles in their turns, and the log Jacobian."""
    angles, total = {}, jnp.zeros(())
    for name, centre in centres.items():
        inside = jnp.clip(position[name], centre - _MIDDLE, centre + _MIDDLE)
        beyond = (position[name] - inside) / _END
        angles[name] = inside + _END * jnp.tanh(beyond)
        total += 2 * (math.log(2) - jnp.logaddexp(beyond, -beyond)).sum()
    return position | angles, total


def _logdensity(own: Callable[[PyTree], Array], centres: PyTree, position: PyTree) -> Array:
    angles, log_jacobian = _angles(centres, position)
    return own(angles) + log_jacobian


def _constrain(own: Callable[[PyTree], PyTree], centres: PyTree, position: PyTree) -> PyTree:
    return own(_angles(centres, position)[0])


def _unconstrain(own: Callable[[PyTree], PyTree], centres: PyTree, draw: PyTree) -> PyTree:
    position = own(draw)
    for name, centre in centres.items():
        offset = (position[name] - centre + math.pi) % math.tau - math.pi
        inside = jnp.clip(offset, -_MIDDLE, _MIDDLE)
        beyond = jnp.arctanh(jnp.clip((offset - inside) / _END, -1 + 1e-6, 1 - 1e-6))
        position[name] = centre + inside + _END * beyond
    return position


def with_angles(model: ImportedModel, names: tuple[str, ...]) -> ImportedModel:
    """The model with these parts of its position kept to one turn. Under `jit` they cannot be."""
    start, contents = model.initial_position, model._contents
    if not names or is_traced(model):
        return model
    assert isinstance(contents.logdensity, Kept)
    assert contents.inverse is not None
    top = climbed(contents.logdensity.traced, start)
    # They are rounded, so that the last digits of the climb do not change the density.
    centres = {
        name: np.asarray(np.round(4 * top[name]) / 4, Layout.of(start).dtype) for name in names
    }
    contents = dataclasses.replace(
        contents,
        logdensity=Kept.of(Partial(_logdensity, contents.logdensity, centres), start, "model"),
        inverse=Aside(Partial(_unconstrain, contents.inverse.value, centres)),
        has_angles=True,
    )
    constrain = Kept.of(Partial(_constrain, model.constrain, centres), start, "model's constrain")
    return ImportedModel(start | centres, constrain, contents)
