"""Give a map scale layers or a learnt part. Either changes its shapes, so this runs on the host."""

import math

import numpy as np

from ... import _rules as rules
from ..._support import hosts
from ..._support.compiled import compiled
from ...execution._job import Stream
from ...maps._bijections import Composition, Sample, pulled_back
from ...maps._gaussian import refit
from ...maps._map import Map
from ...maps._rules import LEARNING, SCALES
from ...maps.learnt._conditioners import rank_conditioners
from ...maps.learnt._training import Learner, descend, learning_rates, trained, untrained
from ...maps.scales._choice import fit_bijection, halves, misfit
from ...maps.scales._search import find_scales
from .._state import WarmupState
from ._walking import Walking, draws_of

_RUN = 25  # steps of training at a time

_descend = compiled(descend)


def with_layers(walking: Walking, state: WarmupState) -> Map:
    """The map with the layers that fit held-out walkers best: new ones, the old ones, or none."""
    draws = draws_of(state.trail.rounds, min(walking.most_rows, rules.REFIT_ROWS))
    old, test = state.map.layers, halves(draws)[1]
    rng = walking.job.rng(Stream.LAYERS, state.trail.num_rounds)

    def gradients(vectors: np.ndarray) -> np.ndarray:
        return walking.evaluate(vectors)[1]

    unexplained, found = pulled_back(old, draws), old.scales
    if not found or misfit(halves(unexplained)[1], found) > SCALES.enough_misfit:
        found = find_scales(gradients, draws, unexplained, found, rng)
    new = fit_bijection(gradients, draws, found, rng)
    if not (scales := sorted({*old.scales, *new.scales})):
        return state.map
    share = SCALES.share_to_keep if old.maps else SCALES.share_to_adopt
    options = {x: misfit(pulled_back(x, test), scales) for x in (old, new) if x.scales}
    options[Composition()] = share * misfit(test, scales)
    if (best := min(options, key=options.__getitem__)).maps == old.maps:
        return state.map
    # The Gaussian is refitted twice, since the first refit starts from one that was fitted behind
    # other layers.
    inner = pulled_back(best, draws)
    return Map(refit(refit(state.map.gaussian, inner), inner), best)


def new_learner(walking: Walking, state: WarmupState, is_forced: bool) -> Learner | None:
    """An untrained learnt part, or None if there is nothing to condition on or to learn from.

    The number of conditioners is rounded up and never falls, since each new count compiles anew.
    """
    draws = pulled_back(state.map.layers, draws_of(state.trail.rounds, 2 * rules.REFIT_ROWS))
    if not (np.std(draws, axis=1) > 0).all():
        return None
    order, is_clear = rank_conditioners(draws, min(walking.size, LEARNING.conditioners[-1]))
    order = np.array([*dict.fromkeys([*order[is_clear], *state.map.layers.scales, *order])])
    count, earlier = max(is_clear.sum(), len(state.map.layers.scales)), len(state.map.conditioners)
    if count or is_forced or earlier:
        rounded = next(x for x in LEARNING.conditioners if x >= count)
        count = max(min(rounded, 2 * walking.size // 3), earlier)
    count = walking.size if walking.size <= LEARNING.all_condition else count
    return untrained(draws, order[:count]) if count else None


def train(
    walking: Walking, state: WarmupState, learner: Learner, span: tuple[float, float], total: int
) -> Learner:
    """Train over `span`, whose ends are fractions of the `total` number of Adam steps.

    The steps come in short runs, so that Ctrl-C is seen between them.
    """
    draws = draws_of(state.trail.rounds, rules.MOST_ROWS)
    rng = walking.job.rng(Stream.LEARNING, state.trail.num_rounds)
    length = min(_RUN, walking.most_rows // LEARNING.batch)
    draws = pulled_back(state.map.layers, draws)
    num_runs = math.ceil((span[1] - span[0]) * total / length - 1e-6)
    for progress in np.linspace(*span, num_runs * length, endpoint=False).reshape(num_runs, -1):
        rows = rng.integers(len(draws.vectors), size=length * LEARNING.batch)
        batches, rates = Sample(*(x[rows] for x in draws)), learning_rates(progress)
        learner = trained(learner, batches, rates, lambda *args: hosts.fetch(_descend(*args)))
    return learner
