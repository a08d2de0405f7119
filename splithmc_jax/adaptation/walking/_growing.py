"""Give a map scale layers, or a learnt part. Each is a new shape, so this is on the host."""

import functools
import math

import numpy as np

from ... import _rules as rules
from ..._support import hosts
from ..._support.compiled import compiled
from ...approximate._conditioners import rank_conditioners
from ...approximate._refit import Sample, refit
from ...approximate._scales import find_scales
from ...approximate._transport import Learner, descend, learning_rates, trained, untrained
from ...approximate._warp import fit_bijection, halves, misfit, pulled_back
from ...dynamics._bijections import Composition
from ...execution._job import Stream
from ..stages._map import Map
from .._state import WarmupState
from ._walking import Walking, draws_of

_descend = compiled(descend)


def with_layers(walking: Walking, state: WarmupState) -> Map:
    """With the layers that leave the least misfit on other walkers: new ones, the old, or none."""
    assert state.trail is not None
    most = max(rules.LAYER_ENTRIES // walking.size, rules.ROUND * rules.BATCH)
    draws = draws_of(state.trail, min(most, rules.REFIT_ROWS))
    old, test = state.map.layers, halves(draws)[1]
    rng = walking.job.rng(Stream.LAYERS, state.trail.num_rounds)

    def gradients(vectors: np.ndarray) -> np.ndarray:
        return walking.evaluate(vectors)[1]

    unexplained, found = pulled_back(old, draws), old.scales
    if misfit(halves(unexplained)[1], found or None) > rules.LAYER_MISFIT:
        found = find_scales(gradients, draws, unexplained, found, rng)
    new = fit_bijection(gradients, draws, found, rng)
    if not (scales := sorted({*old.scales, *new.scales})):
        return state.map
    share = rules.LAYERS_TO_KEEP if old.maps else rules.LAYERS_TO_ADOPT
    options = {x: misfit(pulled_back(x, test), scales) for x in (old, new) if x.scales}
    options[Composition()] = share * misfit(test, scales)
    print('layers',found,[(x.scales,round(y,2)) for x,y in options.items()]) if rules.DEBUG else 0
    if (best := min(options, key=options.__getitem__)).maps == old.maps:
        return state.map
    inner = pulled_back(best, draws)  # twice, since a refit leans on a Gaussian from elsewhere
    return Map(refit(refit(state.map.gaussian, inner), inner), best)


def new_learner(walking: Walking, state: WarmupState, is_forced: bool) -> Learner | None:
    """None if no coordinate sets another's width. Their number stays if it can, as a shape."""
    assert state.trail is not None
    draws = pulled_back(state.map.layers, draws_of(state.trail, 2 * rules.REFIT_ROWS))
    if not (np.std(draws, axis=1) > 0).all():
        return None
    order, is_clear = rank_conditioners(draws, min(walking.size, rules.MOST_CONDITIONERS))
    order = np.array([*dict.fromkeys([*order[is_clear], *state.map.layers.scales, *order])])
    count, earlier = max(is_clear.sum(), len(state.map.layers.scales)), len(state.map.conditioners)
    if count or is_forced or earlier:
        count = max(min(next(x for x in rules.LADDER if x >= count), 2 * walking.size // 3), earlier)
    count = walking.size if walking.size <= rules.ALL_CONDITION else count
    print('conditioners',is_clear.sum(),order[:count]) if rules.DEBUG else 0
    return untrained(draws, order[:count]) if count else None


def train(
    walking: Walking, state: WarmupState, learner: Learner, span: tuple[float, float], total: int
) -> Learner:
    """From one share of its `total` steps to another. Ctrl-C is seen between short runs of them."""
    assert state.trail is not None
    draws = draws_of(state.trail, rules.EVIDENCE_ROWS)
    rng = walking.job.rng(Stream.LEARNING, state.trail.num_rounds)
    length = min(rules.TRAINING_RUN, math.ceil(rules.EVIDENCE_ENTRIES / rules.BATCH / walking.size))
    draws = pulled_back(state.map.layers, draws)
    num_runs = math.ceil((span[1] - span[0]) * total / length - 1e-6)
    for progress in np.linspace(*span, num_runs * length, endpoint=False).reshape(num_runs, -1):
        rows = rng.integers(len(draws.vectors), size=length * rules.BATCH)
        batches, rates = Sample(*(x[rows] for x in draws)), learning_rates(progress)
        learner = trained(learner, batches, rates, lambda *args: hosts.fetch(_descend(*args)))
    return learner
