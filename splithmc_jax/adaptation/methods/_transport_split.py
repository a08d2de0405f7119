"""Any target that mixes slowly: learn a map from its draws, and split behind that."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._support.arrays import Array, on_host
from ..._support.factors import Diagonal
from ...approximate._conditioners import find_conditioners, heavy_tailed
from ...approximate._refit import refit
from ...approximate._scales import Sample
from ...approximate._transport import Learner, untrained
from ...approximate._warp import pulled_back
from ...dynamics._bijections import Composition
from ...dynamics._learnt import Affine
from ...dynamics._warped import PulledBack, Warped
from ...execution._devices import place
from ...execution._job import Stream
from ...gaussian import Gaussian
from .._approximation import Approximation, as_compiled
from .._explore import Evidence, run_adapting
from .._method import Method
from .._pilots import mixing_time
from .._probes import HEAVY, check_precision
from .._recovery import FLAT, find_lost
from .._state import JITTER, TRAJECTORY_LENGTH, Tuning, WarmupState
from .._tuning import HOPELESS, tune_steps
from ._thrift import is_brief

_FIRST_TRIAL, _TRIAL, _SETTLING = 128, 256, 15  # transitions at 16 chains
_LEAST_TRIAL, _FEW_STEPS = 16, 2
_AT_A_WALL = 0.1  # the share of transitions that diverge even when refined
_USUAL_BUDGET = 1000  # the `num_warmup` in which those fit. In a smaller one they shrink.
_LEAST_BUDGET, _LEAST_IF_NAMED = 400, 60
_LEAST_DRAWS, _MOST_DRAWS = 100, 8192  # to train on
_MAX_SIZE = 8192  # parameters; with more, too few draws fit in memory to learn from
_MAX_PASSES = 4
# Gradients for each effective draw. The best of kernels need about 3, for up to 100 parameters.
_WORTH_A_MAP, _GOOD_ENOUGH = 13, 7
_WAITING = 5  # a refined step's weight: it shows a stiff place, and other chains may wait for it
_LEAST_GAIN = 1.2  # of one pass over the last, to go on
_SLOW, _STUCK = 4, 100  # transitions for each effective draw; slow chains may fail R-hat
_MOST_THIN = 8
_MIXES = 16  # with a longer time, a first trial is too short to say how long a run will take
_NUM_PROGRAMS = 4  # a map's programs and training take as long as this many usual ones


class Learnt(NamedTuple):
    bijection: Composition = Composition()
    scales: tuple[int, ...] = ()


class LearntMap(Approximation):
    """A standard normal behind a bijection. The state's Gaussian only describes the posterior."""

    def vectors(self, state: WarmupState[Learnt], points: Array) -> Any:
        return state.detail.bijection.forward(points.astype(np.float64))[0]

    def points(self, state: WarmupState[Learnt], vectors: Array) -> Array:
        return state.detail.bijection.inverse(vectors)

    def _warped(self, like: Any, maps: tuple[Any, ...]) -> Warped:
        dtype, size = self.runner.dtype, self.job.coordinates.layout.size
        standard = Gaussian(like(np.zeros(size, dtype)), Diagonal(np.ones(size, dtype)))
        return Warped(standard, as_compiled(Composition(maps), dtype))

    def density(self, state: WarmupState[Learnt]) -> PulledBack:
        frame = self._warped(np.asarray, state.detail.bijection.maps)
        return PulledBack(self.job.density, place(frame, self.job.mesh))

    def frame(self, state: WarmupState[Learnt]) -> Warped:
        coordinates, maps = self.job.coordinates, state.detail.bijection.maps
        if coordinates.has_basis:
            maps = Affine(np.zeros_like(state.mean), on_host(coordinates.basis)), *maps
        return self._warped(coordinates.layout.unravel, maps)

    def describe(self, state: WarmupState[Learnt], tuning: Tuning) -> Tuning:
        scales = tuple(map(self.job.coordinates.name, state.detail.scales))
        return super().describe(state, tuning)._replace(scales=scales)


class _Trial(NamedTuple):
    """A run of a tuned kernel, which both judges it and gives draws to learn from."""

    state: WarmupState
    evidence: Evidence
    time: float  # transitions for each effective draw
    divergence: float
    cost: float  # gradients for each effective draw
    price: float  # more than that, where the chains are slow or refine


def _run_trial(method: Method, state: WarmupState, length: int) -> _Trial:
    state, block = method.run(state, length)
    time, size = mixing_time(method, state, block.draws), len(state.mean)
    least, mean = (float(f(block.stats["gradient_cost"])) for f in (np.min, np.mean))
    price = time * (least + _WAITING * (mean - least)) * max(time / _SLOW, 1)
    evidence = Evidence(method, state, block.draws[~find_lost(block)], most=_MOST_DRAWS // 2)
    price /= max(size / 100, 1) ** 0.25  # as the best of steps shrinks with the dimension
    return _Trial(state, evidence, time, float(block.stats["diverging"].mean()), time * mean, price)


def _pooled(new: Sample, old: Sample) -> Sample:
    return Sample(*(np.vstack(parts)[:_MOST_DRAWS] for parts in zip(new, old, strict=True)))


class TransportSplit(Method[Learnt]):
    """It takes over from a tuned method only if it proves cheaper, on draws that it has not seen.

    That method's warnings about the target stay, so that a map cannot hide a tail or a mode.
    """

    name, first_detail, approximation_kind = "transport_split", Learnt(), LearntMap
    builds_on, refines = ("scale_split", "gaussian_split"), True

    @property
    def _is_named(self) -> bool:
        return self.job.settings.method == self.name

    def refusal(self) -> str | None:
        job, budget = self.job, self.job.settings.num_warmup
        if job.problem.num_rows:
            return "a regression without group effects is nearly Gaussian as it stands"
        if job.gaussian is not None:
            return "it fits its own approximation, so it takes no gaussian"
        if len(job.start) > _MAX_SIZE:
            return f"it can learn a map of at most {_MAX_SIZE:,} parameters"
        least = _LEAST_IF_NAMED if self._is_named else _LEAST_BUDGET
        least = max(least, _USUAL_BUDGET // self.runner.num_chains)
        if budget is not None and budget < least:
            return f"it learns from warm-up's draws, and needs a num_warmup of at least {least}"
        return None

    def begin(self) -> None:
        return None

    def scaled(self, length: int) -> int:
        budget = self.job.settings.num_warmup or math.inf
        return math.ceil(min(super().scaled(length), length * budget / _USUAL_BUDGET))

    def improve(self, state: WarmupState, tuned: Method) -> WarmupState:
        has_room = self.remaining(state) >= self.scaled(_FIRST_TRIAL)
        if not has_room or not (self._is_named or self._may_help(state, tuned)):
            return state
        best = _run_trial(tuned, state, self.scaled(_FIRST_TRIAL))
        if self._is_worth_a_second_look(best):
            best = _run_trial(tuned, best.state, self.scaled(_TRIAL))
        if self._is_named:
            best = best._replace(price=math.inf)
        elif not self._is_worth_a_map(best):
            return best.state
        last = best
        for trial in self._passes(best, tuned):
            has_stalled = last.price < _LEAST_GAIN * trial.price or trial.time > _STUCK
            best, last = min(trial, best, key=lambda x: x.price), trial
            if best.price < _GOOD_ENOUGH or (has_stalled and not _SLOW < best.time < _STUCK):
                break
        thin = min(math.ceil(best.time / _SLOW), _MOST_THIN) if best.time < _STUCK else 1
        state = best.state._replace(num_transitions=last.state.num_transitions, thin=thin)
        if state.method != self.name:
            return state
        fitted = refit(state.factor, *(draws := best.evidence.draws))
        scales = list(state.detail.scales)
        for column in [] if state.has_note(HEAVY) else heavy_tailed(draws.vectors[:, scales])[:1]:
            state = state.with_notes(HEAVY.format(name=self.job.coordinates.name(scales[column])))
        return state._replace(mean=fitted.mean, factor=fitted.factor)

    def _may_help(self, state: WarmupState, tuned: Method) -> bool:
        """No map mends an improper density, a wall or rounding, and a quick kernel needs none."""
        cost = (state.time or math.inf) * tuned.tuned(state).cost()
        if state.num_steps <= _FEW_STEPS and cost < _WORTH_A_MAP:
            return False
        return not (state.has_note(FLAT) or state.has_wall or check_precision(tuned, state))

    def _is_worth_a_map(self, trial: _Trial) -> bool:
        if trial.price < _WORTH_A_MAP or trial.divergence > _AT_A_WALL:
            return False
        return not (trial.time < _MIXES and is_brief(self.job, trial.cost, _NUM_PROGRAMS))

    def _is_worth_a_second_look(self, trial: _Trial) -> bool:
        """One chain's excursion can make a short trial seem slow. A longer one may be cheap."""
        if self._is_named or self.job.settings.num_warmup is not None:
            return False
        per_draw = trial.cost / trial.time
        return self._is_worth_a_map(trial) and is_brief(self.job, per_draw, num_programs=1)

    def _passes(self, trial: _Trial, tuned: Method) -> Iterator[_Trial]:
        """Each trains the map further, on the draws so far, and tries it. Scale layers stay."""
        layers = getattr(trial.state.detail, "bijection", Composition())
        state, rng = trial.state, self.job.rng(Stream.LEARNING)
        draws = pulled_back(layers, trial.evidence.draws)
        if (learner := self._new_learner(layers, draws, rng)) is None:
            return
        self.expect(self._behind(layers, learner, tuned, state))
        for _ in range(_MAX_PASSES):
            learner = learner.trained(draws, rng)
            state, tuned = self._settle(self._behind(layers, learner, tuned, state)), self
            if self.remaining(state) < _LEAST_TRIAL:  # untried, it wins only if it was named
                yield trial._replace(state=state, price=math.inf, time=1)
                return
            yield (trial := _run_trial(self, state, self.scaled(_TRIAL)))
            if self.remaining(state := trial.state) < 2 * self.scaled(_TRIAL):
                return
            draws = _pooled(pulled_back(layers, trial.evidence.draws), draws)

    def _new_learner(
        self, layers: Composition, draws: Sample, rng: np.random.Generator
    ) -> Learner | None:
        if len(draws.vectors) < _LEAST_DRAWS or not (np.std(draws, axis=1) > 0).all():
            return None
        conditioners = find_conditioners(draws, rng) or layers.scales or [0] * self._is_named
        return untrained(draws, conditioners, rng) if conditioners else None

    def _behind(
        self, layers: Composition, learner: Learner, tuned: Method, state: WarmupState
    ) -> WarmupState[Learnt]:
        """The same chains, behind this map."""
        bijection = Composition((*layers.maps, *learner.maps))
        vectors = tuned.approximation.vectors(state, state.points)
        detail = Learnt(bijection, tuple(dict.fromkeys([*layers.scales, *learner.conditioners])))
        state = state.without_notes(HOPELESS)._replace(method=self.name, detail=detail)
        points: Any = self.approximation.points(state, vectors)
        return state._replace(points=points)

    def _settle(self, state: WarmupState) -> WarmupState:
        state = state._replace(step_size=TRAJECTORY_LENGTH / 3, jitter=JITTER)
        state, _ = run_adapting(self, self.evaluated(state), self.scaled(_SETTLING))
        return tune_steps(self, state)
