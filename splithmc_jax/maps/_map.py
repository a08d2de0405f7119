"""The map from standard normal points to a job's coordinates, behind which the chains move."""

from typing import Any, NamedTuple

import numpy as np

from .._support.arrays import Array, namespace, on_host, with_floats
from .._support.factors import Diagonal
from .._support.functions import Target
from ..gaussian import Gaussian, Whitened
from ..targets._coordinates import Coordinates
from ._bijections import Affine, Composition
from ._warped import PulledBack, Warped
from .field._layer import Field
from .learnt._layers import Reordering, Transport

_NUM_OUTLINING = 64  # draws, which give the sds of a field to a tenth


class Map(NamedTuple):
    """A Gaussian, then any scale or field layers, which take points to the job's coordinates.

    A learnt part, if there is one, replaces the Gaussian in the map. The Gaussian then only
    summarises the posterior behind the layers.
    """

    gaussian: Affine
    layers: Composition = Composition()
    learnt: Composition = Composition()

    @property
    def bijection(self) -> Composition:
        return Composition((*self.layers.maps, *(self.learnt.maps or [self.gaussian])))

    @property
    def unlearnt(self) -> "Map":
        return Map(self.gaussian, self.layers)

    @property
    def conditioners(self) -> list[int]:
        """The coordinates that the learnt part conditions on."""
        parts: dict[type, Any] = {type(part): part for part in self.learnt.maps}
        if not parts:
            return []
        reordering, transport = parts[Reordering], parts[Transport]
        count = len(transport.rest.regression) if transport.rest else None
        return reordering.order[:count].tolist()

    @property
    def scales(self) -> list[int]:
        return list(dict.fromkeys([*self.layers.scales, *self.learnt.scales, *self.conditioners]))

    def vectors(self, points: Array) -> Any:
        return self.bijection.forward(on_host(points))[0]

    def points(self, vectors: Array) -> Any:
        return self.bijection.inverse(vectors)

    def _parts(self) -> tuple[Affine, tuple[Any, ...]]:
        """The innermost Gaussian, and the maps around it."""
        if not self.learnt.maps:
            return self.gaussian, self.layers.maps
        zeros = namespace(self.gaussian).zeros_like(self.gaussian.shift)
        return Affine(zeros, Diagonal(zeros + 1)), self.bijection.maps

    def density(self, density: Target, dtype: np.dtype) -> Whitened:
        """Pull a log density over the job's coordinates back to the points behind the map."""
        inner, maps = with_floats(self._parts(), dtype)
        gaussian = Gaussian(inner.shift, inner.factor)
        if not maps:
            return Whitened(density, gaussian)
        return PulledBack(density, Warped(gaussian, Composition(maps)))

    def frame(self, coordinates: Coordinates) -> Gaussian | Warped:
        """The map from points to the user's positions."""
        (inner, maps), layout = self._parts(), coordinates.layout
        if not maps:
            return coordinates.to_gaussian(inner.shift, inner.factor)
        if coordinates.has_basis:
            maps = Affine(0 * inner.shift, on_host(coordinates.basis)), *maps
        inner, maps = with_floats((inner, maps), layout.dtype)
        return Warped(Gaussian(layout.unravel(inner.shift), inner.factor), Composition(maps))

    def outline(self, coordinates: Coordinates) -> Gaussian:
        """A Gaussian over the user's positions that roughly summarises the map.

        Scale layers stretch little near the mean, so they only move the centre. With a field layer,
        the sds come from draws.
        """
        centre, factor = self.layers.forward(self.gaussian.shift)[0], self.gaussian.factor
        if any(isinstance(layer, Field) for layer in self.layers.maps):
            noise = np.random.default_rng(0).normal(size=(_NUM_OUTLINING, len(centre)))
            factor = Diagonal(np.sqrt(np.mean((self.vectors(noise) - centre) ** 2, axis=0)))
        return coordinates.to_gaussian(centre, factor)
