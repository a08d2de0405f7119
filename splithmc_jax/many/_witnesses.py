"""Compare a cohort's program with the plain targets of a few sets, at points of high density.

Stand-ins (the tracers given to `make_target`) have 32 bits where NumPy has 64, and padding changes
every operation. Either goes wrong first on an extreme set, so those sets are the "witnesses" that
are compared.
"""

import functools
from collections.abc import Callable, Iterator

import jax
import numpy as np

from .._support.arrays import Array, PyTree, joined
from .._support.compiled import compiled
from .._support.derivatives import value_and_grad
from ..maps._bijections import Affine
from ..targets._tracing import Traced
from ._batch import taken
from ._passes import Runs
from .making._cohorts import Cohort, gather, unpadded
from .making._kinds import Kind, Targets

_TOLERANCE = 0.01  # in a log density, and in its slope for one standard deviation
_SHARE = 1e-3  # the relative tolerance in a slope or a draw
_DIFFERS = "Padding changes their log densities."

Begin = Callable[[Cohort, list[int]], Iterator[Runs]]  # as `Passes.beginnings` for a cohort


class _StandInsDiffer(Exception):
    pass


def checked_cohorts(targets: Targets, begin: Begin) -> list[Cohort]:
    """The cohorts, padded only where padding leaves the witnesses' targets unchanged.

    The list is empty if stand-ins have changed a target.
    """

    def checked(cohorts: list[Cohort]) -> Iterator[Cohort]:
        for cohort in cohorts:
            is_faithful = _is_faithful(cohort, targets, begin)
            yield from [cohort] if is_faithful else checked(unpadded(cohort.kinds, _DIFFERS))

    try:
        return [*checked(gather(targets.kinds, len(targets.sets.labels)))]
    except _StandInsDiffer:
        return []


def _is_faithful(cohort: Cohort, targets: Targets, begin: Begin) -> bool:
    if not (places := _witnesses(cohort)):
        return True
    members = [(kind, row) for kind in cohort.kinds for row in range(len(kind.indexes))]
    beginnings, pairs = begin(cohort, places), []
    for kind, row in (members[place] for place in places):
        own = kind.function.given([x[row] for x in kind.data])
        if (plain := targets.plain(kind.indexes[row], own) if kind.has_stand_ins else own) is None:
            raise _StandInsDiffer
        pairs.append((own, plain))
    tuned = joined([*beginnings]).tuned
    for number, (place, (own, plain)) in enumerate(zip(places, pairs, strict=True)):
        around = taken((tuned.map.gaussian, tuned.points), number)
        agrees = functools.partial(_agree, jax.device_get(_probe(plain, *around)))
        if not agrees(_probe(cohort.whole.given([x[place] for x in cohort.data]), *around)):
            if cohort.is_padded and (plain is own or agrees(_probe(own, *around))):
                return False
            raise _StandInsDiffer
    return True


def _witnesses(cohort: Cohort) -> list[int]:
    """The places of the sets to compare: the smallest, the largest, and those of extreme values."""
    kinds = cohort.kinds
    if not (cohort.is_padded or kinds[0].has_stand_ins):
        return []
    sizes = np.repeat([*map(_size, kinds)], [len(kind.indexes) for kind in kinds])
    places = {sizes.argmin(), len(sizes) - 1 - sizes[::-1].argmax()}
    for arrays in zip(*(kind.data * kind.has_stand_ins for kind in kinds), strict=False):
        places.update(np.hstack([*map(_extremes, arrays)]).argmax(1))
    return sorted(map(int, places))


def _size(kind: Kind) -> int:
    return sum(x.aval.size for x in kind.function.program.jaxpr.invars)


@np.errstate(all="ignore")
def _extremes(array: np.ndarray) -> np.ndarray:
    """Two scores for each set: how prone its values are to overflow, and to cancellation."""
    values = np.abs(array.reshape(len(array), -1), dtype=float)
    largest, total = values.max(1, initial=0), values.sum(1)
    cancelling = largest / (largest - values.min(1, initial=np.inf))
    figures = [largest, total if array.dtype.kind in "iu" else cancelling]
    return np.nan_to_num(figures, nan=0, posinf=0)


@compiled.at_level(0)
def _probe(function: Traced, gaussian: Affine, points: Array) -> PyTree:
    def density(point: Array) -> Array:
        return function(gaussian.forward(point)[0]).logdensity

    def probe(point: Array) -> PyTree:
        output = function(gaussian.forward(point)[0]).output[0]
        return *value_and_grad(density, point), jax.tree.leaves(output)

    return jax.vmap(probe)(points)


def _agree(plain: PyTree, found: PyTree) -> bool:
    """Whether two results of `_probe` agree. A padded draw is cut to the plain one's shape."""
    (value, slope, draw), (values, slopes, draws) = plain, jax.device_get(found)
    close = functools.partial(np.allclose, equal_nan=True)
    is_valid, rounding = np.isfinite(value), 32 * np.finfo(value.dtype).eps
    if len(draw) != len(draws) or not close(values, value, rounding, _TOLERANCE):
        return False
    parts = [y[*map(slice, x.shape)] for x, y in zip(draw, draws, strict=True)]
    return close(slopes[is_valid], slope[is_valid], _SHARE, _TOLERANCE) and all(
        x.shape == y.shape
        and close(y, x, _SHARE, _SHARE * np.abs(x[np.isfinite(x)]).max(initial=0))
        for x, y in zip(draw, parts, strict=True)
    )
