"""A Gaussian seen through a bijection: not Gaussian itself, yet its flow is still a rotation."""

from typing import Any

import jax
import numpy as np

from .._support.arrays import Array, Layout, PyTree, Scalar, pytree, ravel, with_floats
from .._support.functions import evaluate
from ..gaussian import Gaussian, Whitened, factor_of
from ._bijections import Affine, Composition


@pytree
class Warped:
    """An approximation for `scale_split_hmc`. Like a Gaussian, it has `whiten` and `color`."""

    gaussian: Gaussian
    bijection: Composition

    @property
    def mean(self) -> PyTree:
        """The Gaussian's mean, before the bijection. It has the shape of a position."""
        return self.gaussian.mean

    def forward(self, whitened: Array) -> tuple[PyTree, Array]:
        """The position, and the bijection's log Jacobian there."""
        layout = Layout.of(self.mean)
        flat, log_jacobian = self.bijection.forward(layout.ravel(self.gaussian.color(whitened)))
        return layout.unravel(flat), log_jacobian

    def color(self, whitened: Array) -> PyTree:
        """The position at a whitened point. A standard normal gives an approximate draw."""
        return self.forward(whitened)[0]

    def whiten(self, position: PyTree) -> Array:
        layout = Layout.of(self.mean)
        return self.gaussian.whiten(layout.unravel(self.bijection.inverse(layout.ravel(position))))


def flattened(frame: Gaussian | Warped) -> Composition:
    """The frame's map from whitened points to flat positions, in float64 on the host.

    The last part of the composition is the Gaussian.
    """
    frame = jax.device_get(frame)
    gaussian, maps = (
        (frame.gaussian, frame.bijection.maps) if isinstance(frame, Warped) else (frame, ())
    )
    whole = Composition((*maps, Affine(ravel(gaussian.mean), factor_of(gaussian))))
    return with_floats(whole, np.float64)


def color_with_jacobian(frame: Any, whitened: Array) -> tuple[PyTree, Scalar]:
    return frame.forward(whitened) if isinstance(frame, Warped) else (frame.color(whitened), 0.0)


def log_jacobian(frame: Any, whitened: Array) -> Scalar:
    """The log density of a whitened point minus the target's own, up to a constant."""
    return frame.forward(whitened)[1] if isinstance(frame, Warped) else 0.0


@pytree
class PulledBack(Whitened):
    """A target as a function of a `Warped`'s whitened coordinates, with the log Jacobian added."""

    frame: Any

    def __call__(self, whitened: Array) -> Array:
        position, log_jacobian = self.frame.forward(whitened)
        return evaluate(self.target, position) + log_jacobian
