"""Give a job's map a field layer, if its Hessian is sparse."""

import functools

import numpy as np

from ... import _rules as rules
from ..._support.factors import Diagonal
from ...execution._job import Stream
from ...maps._bijections import Affine, Composition
from ...maps._map import Map
from .._state import WarmupState
from ..stages._steps import first_step
from ._thrift import price_of
from ._walking import Walking


def with_field(walking: Walking, start: np.ndarray) -> WarmupState | None:
    """Fit a field layer. Return a state to be tuned, with no chains yet, or None if none fits.

    A link may be too faint to see at the start. So if the climb fails, the Hessian's pattern is
    sought once more, at the best point reached.
    """
    from ...maps.field._pattern import find_pattern

    runner, rng = walking.runner, walking.job.rng(Stream.FIELD)
    singly = functools.partial(walking.evaluate, batch_size=runner.least_batch)
    for _ in range(2):
        pattern = find_pattern(walking.evaluate, start, float(np.finfo(runner.dtype).eps), rng)
        if pattern is None or (pattern.is_diagonal and walking.job.settings.method is None):
            return None
        from ...maps.field._fit import climb, fit_field

        if (top := climb(singly, pattern, runner.dtype, rng)) is None:
            return None
        if top.root is None:
            start = top.marginal.best.vector
            continue
        starts = () if walking.job.starts is None else walking.job.starts[: rules.SCOUTS]
        if not all(map(top.marginal.leads_to_best, starts)):  # walkers watch for other modes
            return None
        if (found := fit_field(top.marginal, top.root, rng)) is None:
            return None
        layer, shift, misfits = found
        behind = Map(Affine(shift, Diagonal(np.ones_like(shift))), Composition((layer,)))
        step_size = float(first_step(misfits.mean()))
        return WarmupState(
            "tune", "field_split", behind, price=price_of(misfits), step_size=step_size
        )
    return None
