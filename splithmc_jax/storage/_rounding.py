"""Tell a change from rounding, which differs between releases, versions of JAX and devices."""

import math
from typing import Any

import jax
import numpy as np

from .._support.arrays import PyTree
from .._support.jaxprs import flatten
from ..targets._fingerprint import local_arrays
from ..targets._tracing import Traced

_NUM_PARTS = 16

Sketch = dict[str, Any]  # an array's `size`, the `sums` of its parts, and their `tolerance`


def sketches(tree: PyTree, epsilon: float) -> list[Sketch]:
    """Weighted sums over parts of each array. Unlike a hash, rounding hardly changes them.

    They are sums of arcsinh, so that a column of large values does not drown the others.
    """
    found = []
    for array in local_arrays(tree):
        array = array.view(array.real.dtype) if np.iscomplexobj(array) else array
        waves = np.sin(np.arange(1, math.ceil(array.size / _NUM_PARTS) + 1))
        weights, sums, squares = waves + np.sign(waves), [], []
        for part in np.array_split(array, int(np.clip(array.size, 1, _NUM_PARTS))):
            part = np.nan_to_num(np.arcsinh(part.astype(float)), nan=1, posinf=2, neginf=3)
            sums.append(float(part @ weights[: len(part)]))
            squares.append(np.minimum(part**2, 1).sum())
        share = max(32 * epsilon, 1e-10) if array.dtype.kind == "f" else 1e-12
        found.append(
            {"size": array.size, "sums": sums, "tolerance": share * np.mean(squares) ** 0.5}
        )
    return found


def _agreement(old: Sketch, new: Sketch) -> float:
    """The share of two arrays' parts that agree, leaving out those that are zero in both."""
    if old["size"] != new["size"]:
        return 0.0
    sums = np.array([old["sums"], new["sums"]])
    agrees = np.ptp(sums, 0) <= max(old["tolerance"], new["tolerance"])
    return 1.0 if agrees.all() else float(agrees[sums.any(0)].mean())


def are_alike(saved: list[Sketch], current: list[Sketch]) -> bool:
    """Whether two lists of arrays differ only by rounding."""
    return len(saved) == len(current) and all(x == 1 for x in map(_agreement, saved, current))


def is_edited(saved: list[Sketch], current: list[Sketch]) -> bool:
    """Whether a saved array is still there but for a few entries.

    That shows changed data even if another version traces a function to other arrays.
    """
    large = (old for old in saved if old["size"] >= _NUM_PARTS)
    return any(0.5 < max((_agreement(x, new) for new in current), default=0) < 1 for x in large)


def longest_sum(target: PyTree) -> int:
    """The most terms that a target's snapshot may add one after another."""
    lengths = [max(np.shape(x), default=1) for x in jax.tree.leaves(target)]
    for node in jax.tree.leaves(target, is_leaf=lambda x: isinstance(x, Traced)):
        steps = flatten(node.program.jaxpr)[0] if isinstance(node, Traced) else []
        lengths += [math.prod(x.shapes[0]) for x in steps if x.name == "reduce_sum"]
    return max(lengths, default=1)


def worst_rounding(epsilon: float, num_terms: int) -> float:
    """The most by which a sum may change, as a share of itself, if its order does."""
    return max(1e-10, epsilon * (100 + num_terms / 2))


def is_same_density(
    now: np.ndarray, saved: Any, num_terms: int, *, is_likely: bool = False, slack: float = 0
) -> bool:
    """Whether the log densities at some draws differ only by rounding, or by up to `slack`.

    A long sum's rounding can be larger than one changed row. But it scatters around zero from draw
    to draw, where a changed row shifts them all alike. If other evidence says that the density
    `is_likely` the same, only the worst case is checked.
    """
    epsilon, is_finite = float(np.finfo(now.dtype).eps), np.isfinite(saved)
    harmless = 10 * epsilon**0.5
    worst = worst_rounding(epsilon, num_terms)
    if not np.allclose(now, saved, worst, harmless + slack, equal_nan=True):
        return False
    if is_likely or not is_finite.any():
        return True
    gaps, unit = (now - saved)[is_finite], epsilon * np.abs(saved[is_finite]).max()
    noise = max(gaps.std(), unit * num_terms**0.5 / 8)
    return bool(abs(gaps.mean()) <= harmless + 32 * unit + 6 * noise / len(gaps) ** 0.5)
