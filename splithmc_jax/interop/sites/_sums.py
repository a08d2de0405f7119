"""The sum over a model's discrete sites: by funsor, as in NumPyro's NUTS, and by a loop."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._support.arrays import Array, PyTree

Model = Callable[[], Any]
ByName = dict[str, Any]


class Site(NamedTuple):
    """A discrete site. An *index* is a place in its `values`."""

    name: str
    shape: tuple[int, ...]
    values: tuple[int, ...]  # every value that any of its entries can take
    is_own_index: bool  # it is a Bernoulli or a Categorical, which NumPyro enumerates rightly
    num_plates: int
    is_in_scan: bool
    is_looped: bool = False  # the model is run for each of its combinations of values

    @property
    def log_combinations(self) -> float:
        return math.prod(self.shape) * math.log(len(self.values))


def _if_possible(value: Array, sites: dict[str, Any], discrete: ByName) -> Array:
    is_inside = [jnp.all(sites[name]["fn"].support(x)) for name, x in discrete.items()]
    return jnp.where(jnp.array(is_inside).all(), value, -np.inf) if discrete else value


def joint(model: Model, position: PyTree, discrete: ByName) -> tuple[Array, dict[str, Any]]:
    """The log density at one value of the discrete sites, and the model's trace there."""
    from numpyro.handlers import substitute, trace
    from numpyro.infer.util import potential_energy

    value = -potential_energy(watched := trace(substitute(model, discrete)), (), {}, position)
    return _if_possible(value, watched.trace, discrete), watched.trace


@dataclasses.dataclass(frozen=True)
class Summation:
    """How to sum a model's discrete sites out.

    Attributes:
        depth: The number of axes that plates take. Funsor puts values on the axes to their left.
        history: The most earlier steps that a step of a `scan` may read.
    """

    sites: tuple[Site, ...]
    depth: int
    history: int

    def values(self, indexes: ByName) -> ByName:
        own = (site for site in self.sites if site.name in indexes)
        return {site.name: jnp.array(site.values)[indexes[site.name]] for site in own}

    def logdensity(self, model: Model, position: PyTree, tilts: ByName | None = None) -> Array:
        """The log of the sum. `tilts` adds to the log weight of each index of each entry."""
        if not (looped := [site for site in self.sites if site.is_looped]):
            return self._given(model, position, tilts, {})
        sizes = [math.prod(site.shape) for site in looped]
        counts = np.repeat([len(site.values) for site in looped], sizes)
        table = np.array([*itertools.product(*map(range, counts))], np.int32)
        columns = zip(looped, np.split(table, np.cumsum(sizes)[:-1], 1), strict=True)

        def term(indexes: ByName) -> Array:
            value = self._given(model, position, tilts, self.values(indexes))
            for name, index in indexes.items():
                value += (
                    jnp.take_along_axis(tilts[name], index[..., None], -1).sum() if tilts else 0
                )
            return value

        every = {site.name: x.reshape(-1, *site.shape) for site, x in columns}
        return jax.nn.logsumexp(jax.vmap(term)(every))

    def _given(self, model: Model, position: PyTree, tilts: ByName | None, fixed: ByName) -> Array:
        """The log of funsor's sum over the sites that are not `fixed`."""
        from numpyro.contrib.funsor import enum
        from numpyro.handlers import condition, trace
        from numpyro.infer.util import potential_energy

        from ._indexing import Indexing

        supports = {x.name: (x.values, x.is_own_index) for x in self.sites if x.name not in fixed}
        if not supports:
            return joint(model, position, fixed)[0]
        watched = trace(Indexing(condition(model, fixed), supports, tilts))
        value = -potential_energy(enum(watched, -self.depth - 1), (), {}, position, enum=True)
        return _if_possible(value, watched.trace, fixed)
