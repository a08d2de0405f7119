"""A hierarchy: find its scale parameters, and split around a Gaussian that follows them."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from ..._support.arrays import Array, cast
from ...approximate._scales import MAX_SCALES, Sample, find_scales
from ...approximate._warp import fit_bijection, halves, identity, misfit, pulled_back
from ...dynamics._bijections import Centring, Composition, ScaleLayer, Straightening
from ...dynamics._warped import PulledBack, Warped
from ...execution._devices import place
from ...execution._job import Stream
from ...gaussian import Gaussian
from .._approximation import Approximation, as_compiled
from .._explore import Evidence
from .._first_gaussian import first_fit, likeliest, near_the_mass
from .._method import Method
from .._probes import check_target
from .._state import Tuning, WarmupState
from .._tuning import tune_steps
from ._thrift import is_brief

_LEAST_DRAWS = 32  # half to fit to, and half to judge by
_MAX_ENTRIES, _ENOUGH_DRAWS = 2**19, 256
_LEAST_MISFIT = 0.8  # below this, a Gaussian needs only a few steps
# If it needs more all the same, a map would soon be learnt, which takes far longer to compile.
_LEAST_IF_LABOURED = 0.3
# Shares of the Gaussian's misfit. Maps that suit a posterior leave under a tenth. Those that leave
# half are wrong in its tails, where they do more harm than they do good in the middle.
_TO_ADOPT, _TO_KEEP = 0.25, 0.6
_FUNNEL = 4  # with more misfit than this, a Gaussian is not only slower, but may miss a tail
# A search among a first Gaussian's draws may find nothing, and with many parameters or
# scales it takes long.
_FORESIGHT_DRAWS, _FORESIGHT_SIZE, _FEW_SCALES = 256, 100, 6
_USUAL_TIME = 4  # transitions for each effective draw, where there is no funnel
# Levels of the schedule, the short rounds and one long one, and the steps that count as few there.
# Tuning often adds a step, and the last is the last chance.
_SEARCH_LEVELS = {0: math.inf, 1: 2, 3: 1}
_WIDE, _TAILS_SHOW = 0.3, 3  # a scale's sd, and the level at which its draws are enough
_UNSETTLED = 0.5  # a change after which the rounds go on, and grow


class Layers(NamedTuple):
    centring: Centring | None = None
    layers: tuple[ScaleLayer, ...] = ()
    straightening: Straightening | None = None
    num_slots: int = 0  # the most layers that it has had

    @property
    def bijection(self) -> Composition:
        maps = self.centring, *self.layers, self.straightening
        return Composition(maps if self.centring else ())


class ScaleLayers(Approximation):
    """A Gaussian behind a bijection that follows the scales."""

    def refit(self, state: WarmupState[Layers], evidence: Evidence) -> tuple[WarmupState, float]:
        if len(evidence.draws.vectors) < _LEAST_DRAWS:
            return state, math.inf
        old, test = state.detail.bijection, halves(_thinned(evidence.draws))[1]
        new = self.fit(state, evidence.draws)
        scales = sorted({*old.scales, *new.scales})
        left = [misfit(pulled_back(bijection, test), scales) for bijection in (new, old)]
        best = new if left[0] <= left[1] else old
        if not min(left) < _TO_KEEP * misfit(test, scales):
            best = identity(len(state.mean))
        state, change = self.behind(best, state, evidence.draws)
        is_early = state.level < _TAILS_SHOW and _lacks_a_tail(best, evidence.draws)
        return state, max(change, _UNSETTLED * is_early)

    def needs_layer(self, state: WarmupState, left: float, least: float = _LEAST_MISFIT) -> bool:
        """With this misfit left. Short of a funnel, a layer only saves time."""
        return left >= _FUNNEL or (left > least and not self.is_brief(state))

    def is_brief(self, state: WarmupState) -> bool:
        return is_brief(self.job, _USUAL_TIME * state.num_steps, num_programs=1)

    def fit(self, state: WarmupState[Layers], draws: Sample, most: int = MAX_SCALES) -> Composition:
        """One more layer means compiling again, so scales are sought only while one is missed."""
        rng = self.job.rng(Stream.LAYERS, state.num_transitions)

        def gradients(vectors: np.ndarray) -> np.ndarray:
            return self.runner.gradients(self.job.density, vectors)[1]

        draws = _thinned(draws)
        unexplained, found = pulled_back(old := state.detail.bijection, draws), old.scales
        if not found or self.needs_layer(state, misfit(halves(unexplained)[1], found)):
            found = find_scales(gradients, draws, unexplained, found, rng)
        return fit_bijection(gradients, draws, found if len(found) <= most else [], rng)

    def behind(
        self, bijection: Composition, state: WarmupState[Layers], draws: Sample
    ) -> tuple[WarmupState, float]:
        """The same chains behind another bijection, with the Gaussian fitted there."""
        chains = bijection.inverse(self.vectors(state, state.points))
        centring, *layers, straightening = bijection.maps or identity(len(state.mean)).maps
        num_slots = max(len(layers), state.detail.num_slots)
        state = state._replace(detail=Layers(centring, tuple(layers), straightening, num_slots))
        inner = pulled_back(bijection, draws)
        state, change = self.refit_gaussian(state, inner, chains)
        if change > 1:  # a refit leans on the old Gaussian, which was for other coordinates
            state = self.refit_gaussian(state, inner, chains)[0]
        return state, change

    def vectors(self, state: WarmupState[Layers], points: Array) -> Any:
        return state.detail.bijection.forward(super().vectors(state, points))[0]

    def points(self, state: WarmupState[Layers], vectors: Array) -> Array:
        return super().points(state, state.detail.bijection.inverse(vectors))

    def density(self, state: WarmupState[Layers]) -> PulledBack:
        gaussian = cast(Gaussian(state.mean, state.factor), self.runner.dtype)
        frame = place(Warped(gaussian, self._compiled_form(state)), self.job.mesh)
        return PulledBack(self.job.density, frame)

    def frame(self, state: WarmupState[Layers]) -> Warped:
        return Warped(super().frame(state), self._compiled_form(state))

    def _compiled_form(self, state: WarmupState[Layers]) -> Composition:
        """A layer that is dropped leaves an idle one, so that nothing is compiled again."""
        maps = list(state.detail.bijection.maps)
        if len(maps) > 2:
            weights = {name: 0 * getattr(maps[1], name) for name in ("share", "steady", "growing")}
            idle = dataclasses.replace(maps[1], **weights)
            maps[-1:-1] = [idle] * (state.detail.num_slots + 2 - len(maps))
        return as_compiled(Composition(tuple(maps)), self.runner.dtype)

    def describe(self, state: WarmupState[Layers], tuning: Tuning) -> Tuning:
        """Its `gaussian` is over positions: near the mean, the maps stretch little."""
        centre = self.vectors(state, np.zeros_like(state.mean))
        gaussian = self.job.coordinates.to_gaussian(centre, state.factor)
        scales = tuple(map(self.job.coordinates.name, state.detail.bijection.scales))
        return tuning._replace(gaussian=gaussian, approximation=self.frame(state), scales=scales)


class ScaleSplit(Method[Layers]):
    """It takes over from the Gaussian split as soon as some draws show that it would pay."""

    name, first_detail, approximation_kind = "scale_split", Layers(), ScaleLayers
    approximation: ScaleLayers
    refines = True

    def refusal(self) -> str | None:
        if self.job.model is not None:
            return "a regression from shmc.models has no scale parameters"
        if self.job.problem.guess is not None:
            return "a regression from shmc.models standardises its own effects"
        if self.job.gaussian is not None:
            return "it fits its own approximation, so it takes no gaussian"
        return None

    def begin(self) -> WarmupState[Layers] | None:
        is_chosen = self.job.settings.method == self.name
        return first_fit(self) if is_chosen else None

    def can_foresee(self) -> bool:
        return 1 < len(self.job.start) <= _FORESIGHT_SIZE and self.job.settings.num_warmup != 0

    def foresee(self, state: WarmupState) -> WarmupState | None:
        """This spares compiling the Gaussian split, only to drop it after a round."""
        rng, count = self.job.rng(Stream.FORESIGHT), _FORESIGHT_DRAWS
        if not _FUNNEL < misfit(likeliest(self, state, rng, count)) < math.inf:
            return None
        if (found := near_the_mass(self, state, rng, count)) is None:
            return None
        return self._if_better(*found, _FEW_SCALES)

    def adopt(self, state: WarmupState, evidence: Evidence | None = None) -> WarmupState | None:
        if evidence is None or state.level not in _SEARCH_LEVELS:
            return None
        if len(evidence.draws.vectors) < _LEAST_DRAWS:
            return None
        is_laboured = state.num_steps > _SEARCH_LEVELS[state.level]
        least = _LEAST_IF_LABOURED if is_laboured else _LEAST_MISFIT
        left = misfit(halves(_thinned(evidence.draws))[1])
        if not self.approximation.needs_layer(state, left, least):
            return None
        # Many layers take long to fit, and mostly fail. A brief run waits for better draws.
        can_wait = state.level == 0 and self.approximation.is_brief(state)
        return self._if_better(state, evidence.draws, _FEW_SCALES if can_wait else MAX_SCALES)

    def _if_better(self, state: WarmupState, draws: Sample, most: int) -> WarmupState | None:
        """The chains behind layers that remove most of the misfit, if it finds any."""
        state, test = state._replace(method=self.name, detail=Layers()), halves(_thinned(draws))[1]
        scales = (new := self.approximation.fit(state, draws, most)).scales
        left = misfit(pulled_back(new, test), scales) if scales else math.inf
        if not left < _TO_ADOPT * misfit(test, scales):
            return None
        state = self.approximation.behind(new, state, draws)[0]
        return state._replace(level=min(state.level, 1))

    def tune(self, state: WarmupState[Layers]) -> tuple[WarmupState, bool]:
        is_idle = not state.detail.bijection.scales and self.job.settings.method != self.name
        return (state, False) if is_idle else (tune_steps(self, state), True)

    def check(self, state: WarmupState[Layers]) -> list[str]:
        return check_target(self, state)


def _lacks_a_tail(bijection: Composition, draws: Sample) -> bool:
    """A wide scale mostly has one long tail, which a short round can miss."""
    scales, skew = bijection.scales, bijection.maps[-1].skew
    return bool(((draws.vectors[:, scales].std(0) > _WIDE) & (skew[scales] == 0)).any())


def _thinned(draws: Sample) -> Sample:
    """A layer has a few numbers for each coordinate, so a few hundred draws are enough for it."""
    most = max(_MAX_ENTRIES // draws.vectors.shape[1], _ENOUGH_DRAWS)
    return Sample(*(x[:: math.ceil(len(x) / most)] for x in draws))
