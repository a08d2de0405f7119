"""Give a map scale layers, a learnt part or a field layer. Each changes its shapes.

So these run on the host, and take a status that has been `fetched`.
"""

import functools

import numpy as np

from ..._support.arrays import on_host
from ..._support.compiled import on_accelerator
from ..._support.factors import Diagonal
from ...execution._job import Stream
from ...maps._bijections import Affine, Composition, pulled_back
from ...maps._gaussian import refit
from ...maps._map import Map
from ...maps.learnt._conditioners import choose_conditioners
from ...maps.learnt._training import Learner, untrained
from ...maps.scales._choice import LayerFit
from .._rules import SCOUTS, WALK
from .._state import Status
from ..stages._steps import first_step
from ._thrift import price_of
from ._walking import Walking


def with_layers(walking: Walking, status: Status) -> Status:
    """The status with the best scale layers, and with a Gaussian behind those."""
    (gaussian, old, _), evidence = status.map, status.state.evidence
    draws = on_host(evidence.sample(WALK.refit_rows)[0])
    rng = walking.job.rng(Stream.LAYERS, int(evidence.num_rounds))
    fit = LayerFit(lambda vectors: walking.evaluate(vectors)[1], draws, rng)
    if (layers := fit.best(old)).maps != old.maps:
        # The first refit starts from a Gaussian that was fitted behind other layers.
        inner = fit.behind(layers.maps)
        status = status._replace(map=Map(refit(refit(gaussian, inner), inner), layers))
    return status


def new_learner(status: Status, is_forced: bool) -> Learner | None:
    """An untrained learnt part, or None if there is nothing to condition on or to learn from."""
    map, (draws, _) = status.map, status.state.evidence.sample(2 * WALK.refit_rows)
    draws = pulled_back(map.layers, on_host(draws))
    if not (np.std(draws, axis=1) > 0).all():
        return None
    least = max(len(map.conditioners), is_forced)
    conditioners = choose_conditioners(draws, map.layers.scales, least)
    return untrained(draws, conditioners) if len(conditioners) else None


def with_field(walking: Walking, start: np.ndarray) -> Status | None:
    """Fit a field layer. Return a status to be tuned, with no chains yet, or None if none fits.

    A link may be too faint to see at the start. So if the climb fails, the Hessian's pattern is
    sought once more, at the best point reached.
    """
    from ...maps.field._pattern import find_pattern, is_worth_searching

    runner, rng = walking.runner, walking.job.rng(Stream.FIELD)
    singly = functools.partial(
        walking.evaluate, batch_size=0 if on_accelerator() else runner.shards
    )
    epsilon, is_named = float(np.finfo(runner.dtype).eps), walking.job.settings.method is not None
    if not (is_named or is_worth_searching(walking.evaluate, start, epsilon, rng)):
        return None
    for _ in range(2):
        pattern = find_pattern(walking.evaluate, start, epsilon, rng)
        if pattern is None or (pattern.is_diagonal and not is_named):
            return None
        from ...maps.field._fit import climb, fit_field

        if (top := climb(singly, pattern, runner.dtype, rng)) is None:
            return None
        if top.root is None:
            start = top.marginal.best.vector
            continue
        starts = () if walking.job.starts is None else walking.job.starts[: SCOUTS.count]
        if not all(map(top.marginal.leads_to_best, starts)):  # walkers watch for other modes
            return None
        if (found := fit_field(top.marginal, top.root, rng)) is None:
            return None
        layer, shift, misfits = found
        behind = Map(Affine(shift, Diagonal(np.ones_like(shift))), Composition((layer,)))
        step_size = float(first_step(misfits.mean()))
        return Status(
            "tune",
            "field_split",
            behind,
            price=price_of(misfits.mean(), misfits.std()),
            step_size=step_size,
        )
    return None
