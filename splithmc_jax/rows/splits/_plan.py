"""How many rows of high leverage to sum exactly, so that the others thin well."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._support.arrays import Array, is_traced, on_host
from ..._support.compiled import compiled
from ..._support.hosts import fetch
from ._remainders import growth
from ._taylor import Expansion

_SIZES = (0, 16, 64, 256, 1024, 4096)  # critical rows in a shard. Each size is its own program.
_MOST_CRITICAL = 1 / 8
_TRACED_SIZE = 64  # critical rows when the data are traced, and so cannot be inspected
_BLOCK_SIZES = (8, 32, 128)
# The time for a critical row and for a picked row, relative to a row in a full value pass.
_CRITICAL_WORK, _THINNED_WORK = 10, 25
_ROUNDING_UP = 1.5  # rounding up to whole tickets adds about half a ticket to a typical row's one
# A row must be critical if its reach is over `_UNCERTAIN`, and over `_UNUSUAL` times that of the
# last ranked row. Such a row bends the posterior, so the kicks need its force.
_UNCERTAIN, _UNUSUAL = 0.25, 1.5


class Ranking(NamedTuple):
    """Each shard's rows of longest reach, longest first. `row_bounds` defines reach and bound."""

    rows: Array
    reach: Array
    bound: Array
    total: Array  # of all rows' bounds


class Plan(NamedTuple):
    num_critical: int  # in each shard
    block_size: int  # rows picked at a time
    work: float  # the cost of a draw, as a share of a full value pass


@compiled
def rank_rows(expansion: Expansion) -> Ranking:
    length = expansion.reach.shape[-1]
    count = max(size for size in _SIZES if size <= _MOST_CRITICAL * length) + 1
    reach, rows = _longest(expansion.reach, count)
    bound = jnp.take_along_axis(expansion.bound, rows, axis=-1)
    return Ranking(rows, reach, bound, expansion.bound.sum())


def _longest(reach: Array, count: int) -> tuple[Array, Array]:
    if reach.ndim == 1:
        return jax.lax.top_k(reach, count)
    rows = jnp.argsort(-reach)[:, :count]  # `top_k` would gather the shards on every device
    return jnp.take_along_axis(reach, rows, axis=-1), rows


def choose_plan(ranking: Ranking, size: int, num_rows: int) -> Plan:
    """The plan with the least estimated work, for a posterior of `size` parameters."""
    sizes = [count for count in _SIZES if count < ranking.rows.shape[-1]]
    if is_traced(ranking):
        return Plan(min(_TRACED_SIZE, sizes[-1]), _BLOCK_SIZES[1], math.nan)
    reach, bound, total = on_host(fetch(ranking[1:]))
    reach, bound = np.atleast_2d(reach, bound)
    radius = np.sqrt(size + 2)  # a little more than the norm of a typical whitened draw

    def plan(count: int) -> Plan:
        with np.errstate(over="ignore", invalid="ignore"):
            scale = 2 * growth(radius, reach[:, count].max())
            picked = _ROUNDING_UP * scale * abs(total - bound[:, :count].sum()) / len(reach)
        block = next((x for x in _BLOCK_SIZES if picked < 3 * x), _BLOCK_SIZES[-1])
        work = len(reach) * (_CRITICAL_WORK * count + _THINNED_WORK * picked) / num_rows
        return Plan(count, block, float(np.nan_to_num(work, nan=np.inf)))

    least = (reach > np.maximum(_UNCERTAIN, _UNUSUAL * reach[:, -1:])).sum(1).max()
    return min((plan(count) for count in sizes if count >= least), key=lambda plan: plan.work)
