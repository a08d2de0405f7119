"""Draw the summed sites given the data, exactly and jointly, from the sum's own gradients.

The gradient of the log of the sum in an entry's tilts is that entry's distribution. So entries are
drawn in rounds. Each round fixes the earlier ones by their tilts, and draws entries that those make
independent of each other.
"""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._support.arrays import Array, PyTree
from ._sums import ByName, Model, Site, Summation

_SHUT = -30.0  # the tilt of a value that is ruled out. With −∞, the gradients would be NaN.


def _places(length: int, history: int) -> np.ndarray:
    """The turn of each step of a scan. Fixing `history` steps in a row cuts it in two."""
    blocks, offsets = np.divmod(np.arange(length), history)
    halvings = np.log2((blocks + 1) & -(blocks + 1)).astype(int)
    return (halvings.max() - halvings) * history + offsets


def _rank(site: Site) -> tuple[bool, int, bool]:
    return not site.is_looped, site.num_plates, site.is_in_scan


def rounds(summation: Summation) -> dict[str, np.ndarray]:
    """The round in which each entry is drawn.

    The entries of a plate are independent, once the looped sites and those in fewer plates are
    fixed.
    """
    found, first = {}, 0
    for _, group in itertools.groupby(sorted(summation.sites, key=_rank), _rank):
        sites = list(group)
        for number, site in enumerate(sites):
            turns = np.zeros((), int)
            if site.is_looped:
                turns = np.arange(math.prod(site.shape)).reshape(site.shape)
            elif site.is_in_scan:
                turns = _places(site.shape[0], max(summation.history, 1))
                turns = turns.reshape(-1, *[1] * (len(site.shape) - 1))
            found[site.name] = np.broadcast_to(first + turns * len(sites) + number, site.shape)
        first = 1 + max(x.max() for x in found.values())
    return found


def draw(summation: Summation, model: Model, position: PyTree, key: Array) -> tuple[ByName, Any]:
    """The sites' values, and whether every distribution behind them was finite."""
    turns = rounds(summation)

    def step(indexes: ByName, turn: Any) -> tuple[ByName, Any]:
        tilts = {}
        for site in summation.sites:
            is_other = 1 - jax.nn.one_hot(indexes[site.name], len(site.values))
            tilts[site.name] = _SHUT * is_other * (turns[site.name] < turn)[..., None]
        chances = jax.grad(lambda x: summation.logdensity(model, position, x))(tilts)
        keys = jax.random.split(jax.random.fold_in(key, turn), len(chances))
        indexes = {
            name: jnp.where(
                turns[name] == turn, jax.random.categorical(own, jnp.log(x)), indexes[name]
            )
            for own, (name, x) in zip(keys, chances.items(), strict=True)
        }
        return indexes, jnp.array([(x >= 0).all() for x in chances.values()]).all()

    first = {site.name: jnp.zeros(site.shape, int) for site in summation.sites}
    every = np.unique(np.concatenate([x.ravel() for x in turns.values()]))
    indexes, is_sound = jax.lax.scan(step, first, jnp.asarray(every))
    return summation.values(indexes), is_sound.all()
