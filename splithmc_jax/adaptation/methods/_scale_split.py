"""A hierarchy: find its scale parameters, and split around a Gaussian that follows them."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from ..._support.arrays import cast
from ...approximate._scales import Draws, find_scales
from ...approximate._warp import fit_bijection, halves, identity, misfit, pulled_back
from ...dynamics._bijections import Centring, Composition, ScaleLayer, Straightening
from ...dynamics._warped import PulledBack, Warped
from ...execution._devices import place
from ...execution._job import Stream
from ...gaussian import Gaussian
from ...kernels._gaussian_split import split_whitened
from ...kernels._metropolis import Metropolis
from .._explore import Evidence
from .._state import Tuning, WarmupState
from ._gaussian_split import GaussianSplit

_LEAST_DRAWS = 32  # half to fit to, and half to judge by
_MAX_ENTRIES, _ENOUGH_DRAWS = 2**19, 256
_LEAST_MISFIT = 0.8  # below this, a Gaussian needs only a few steps
# Shares of the Gaussian's misfit. Maps that suit a posterior leave under a tenth. Those that leave
# half are wrong in its tails, where they do more harm than they do good in the middle.
_TO_ADOPT, _TO_KEEP = 0.25, 0.6
_SEARCH_LEVELS = (0, 1, 3)  # of the schedule: the short rounds, and one long one


class ScaleSplit(GaussianSplit):
    """Its own state is the `centring`, `layers` and `straightening`. The Gaussian is behind those.

    It takes over from the Gaussian split after a round whose draws show that it would pay.
    """

    name = "scale_split"
    least_acceptance = 0.86  # what the maps miss is in a scale's tails, which pilots seldom reach

    def refusal(self) -> str | None:
        if self.job.model is not None:
            return "a regression from shmc.models has no scale parameters"
        if self.job.coordinates.joint is not None:
            return "a regression from shmc.models standardises its own effects"
        if self.job.gaussian is not None:
            return "it fits its own approximation, so it takes no gaussian"
        return None

    def begin(self) -> WarmupState | None:  # type: ignore[override]
        return super().begin() if self.job.settings.method == self.name else None

    def adopt(self, state: WarmupState, evidence: Evidence | None = None) -> WarmupState | None:
        if evidence is None or state.level not in _SEARCH_LEVELS:
            return None
        if len(evidence.draws.vectors) < _LEAST_DRAWS:
            return None
        test = halves(_thinned(evidence.draws))[1]
        if not misfit(test) > _LEAST_MISFIT:
            return None
        scales = (new := self._fit(state, evidence.draws)).scales
        left = misfit(pulled_back(new, test), scales) if scales else math.inf
        if not left < _TO_ADOPT * misfit(test, scales):
            return None
        state = self._behind(new, state._replace(method=self.name), evidence.draws)[0]
        return state._replace(level=min(state.level, 1))

    def refit(self, state: WarmupState, evidence: Evidence) -> tuple[WarmupState, float]:
        if len(evidence.draws.vectors) < _LEAST_DRAWS:
            return state, math.inf
        old, test = _bijection(state), halves(_thinned(evidence.draws))[1]
        new = self._fit(state, evidence.draws)
        scales = sorted({*old.scales, *new.scales})
        left = [misfit(pulled_back(bijection, test), scales) for bijection in (new, old)]
        best = new if left[0] <= left[1] else old
        if not min(left) < _TO_KEEP * misfit(test, scales):
            best = identity(len(state.mean))
        return self._behind(best, state, evidence.draws)

    def tune(self, state: WarmupState) -> tuple[WarmupState, bool]:
        is_idle = not _bijection(state).scales and self.job.settings.method is None
        return (state, False) if is_idle else super().tune(state)

    def _fit(self, state: WarmupState, draws: Draws) -> Composition:
        """One more layer means compiling again, so scales are sought only while one is missed."""
        rng = self.job.rng(Stream.LAYERS, state.num_transitions)

        def gradients(vectors: np.ndarray) -> np.ndarray:
            return self.runner.gradients(self.job.density, vectors)[1]

        draws = _thinned(draws)
        unexplained, found = pulled_back(old := _bijection(state), draws), old.scales
        if not found or misfit(halves(unexplained)[1], found) > _LEAST_MISFIT:
            found = find_scales(gradients, draws, unexplained, found, rng)
        return fit_bijection(gradients, draws, found, rng)

    def _behind(
        self, bijection: Composition, state: WarmupState, draws: Draws
    ) -> tuple[WarmupState, float]:
        """The same chains behind another bijection, with the Gaussian fitted there."""
        chains = bijection.inverse(self.vectors(state, state.points))
        centring, *layers, straightening = bijection.maps or identity(len(state.mean)).maps
        own = {
            "centring": dict(vars(centring)),
            "layers": [dict(vars(layer)) for layer in layers],
            "straightening": dict(vars(straightening)),
            "num_slots": max(len(layers), state.own.get("num_slots", 0)),
        }
        state, inner = state._replace(own={**state.own, **own}), pulled_back(bijection, draws)
        state, change = self.refit_gaussian(state, inner, chains)
        if change > 1:  # a refit leans on the old Gaussian, which was for other coordinates
            state = self.refit_gaussian(state, inner, chains)[0]
        return state, change

    def vectors(self, state: WarmupState, points: np.ndarray) -> np.ndarray:
        return _bijection(state).forward(super().vectors(state, points))[0]

    def kernel(self, state: WarmupState) -> Metropolis:
        gaussian = cast(Gaussian(state.mean, state.factor), self.runner.dtype)
        frame = place(Warped(gaussian, self._compiled_form(state)), self.job.mesh)
        return split_whitened(PulledBack(self.job.density, frame), cap=state.cap)

    def frame(self, state: WarmupState) -> Warped:
        return Warped(super().frame(state), self._compiled_form(state))

    def _compiled_form(self, state: WarmupState) -> Composition:
        """A layer that is dropped leaves an idle one, so that nothing is compiled again."""
        maps = list(_bijection(state).maps)
        if len(maps) > 2:
            weights = {name: 0 * getattr(maps[1], name) for name in ("share", "steady", "growing")}
            idle = dataclasses.replace(maps[1], **weights)
            maps[-1:-1] = [idle] * (state.own["num_slots"] + 2 - len(maps))

        def convert(leaf: Any) -> np.ndarray:
            return np.asarray(leaf, np.int32 if leaf.dtype.kind == "i" else self.runner.dtype)

        return jax.tree.map(convert, Composition(tuple(maps)))

    def describe(self, state: WarmupState) -> Tuning:
        """Its `gaussian` is over positions: near the mean, the maps stretch little."""
        centre = self.vectors(state, np.zeros_like(state.mean))
        gaussian = self.job.coordinates.to_gaussian(centre, state.factor)
        scales = tuple(map(self.job.coordinates.name, _bijection(state).scales))
        return super().describe(state)._replace(gaussian=gaussian, scales=scales)


def _thinned(draws: Draws) -> Draws:
    """A layer has a few numbers for each coordinate, so a few hundred draws are enough for it."""
    most = max(_MAX_ENTRIES // draws.vectors.shape[1], _ENOUGH_DRAWS)
    return Draws(*(x[:: math.ceil(len(x) / most)] for x in draws))


def _bijection(state: WarmupState) -> Composition:
    if "layers" not in state.own:
        return Composition()
    layers = (ScaleLayer(**fields) for fields in state.own["layers"])
    return Composition(
        (Centring(**state.own["centring"]), *layers, Straightening(**state.own["straightening"]))
    )
