"""Warm-up as a sequence of stages, each a pure step from one saved state to the next."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._arrays import cast
from ..approximate._variational import fit_variational
from ..gaussian import Gaussian
from ..kernels._capped import with_cap
from ..kernels._gaussian_split import split_around
from ..kernels._metropolis import Chain, Metropolis
from ._critical_tuning import tune_critical
from ._devices import place
from ._explore import explore
from ._first_gaussian import best_start, first_gaussian
from ._job import Job
from ._ladder import Ladder
from ._prior_check import check_default_prior
from ._probes import check_precision, check_tails
from ._runner import Runner
from ._state import JITTER, LENGTH, Walk, WarmupState
from ._tuning import tune

MAX_CRITICAL_SIZE = 512  # parameters; beyond this, the d×d lines cost more than they save
_PASS_COST = 16.0  # gradients' worth of row evaluations in a pass of quadrature


class Tuning(NamedTuple):
    """What warm-up chose."""

    method: str  # "gaussian_split" or "critical_split"
    step_size: float
    num_steps: int
    jitter: float
    fraction: float | None  # of the rows that are critical
    num_warmup: int  # transitions in each chain
    gaussian: Any = None  # a Gaussian; `load` leaves it out


class WarmupRun:
    def __init__(self, job: Job, runner: Runner) -> None:
        self.job, self.runner = job, runner
        self._ladder: Ladder | None = None

    def run(self, state: WarmupState | None, save: Callable[[WarmupState], None]) -> WarmupState:
        """Go on from a saved state, or from the beginning, until everything is frozen."""
        if state is None:
            state = self._timed("setup", self._begin)
            save(state)
        self.runner.progress.begin("warm-up", self.job.settings.num_warmup)
        while state.stage != "done":
            save(self._timed("warmup", self._advance, state))
        return state

    def _timed(
        self, phase: str, stage: Callable[..., WarmupState], *args: WarmupState
    ) -> WarmupState:
        seconds, gradients = time.perf_counter(), self.runner.gradient_cost
        # Far starts overflow, and every stage looks for that itself.
        with np.errstate(all="ignore"):
            state = stage(*args)
        spent = (time.perf_counter() - seconds, self.runner.gradient_cost - gradients)
        state.costs[phase] = np.add(state.costs.get(phase, 0.0), spent).tolist()
        return state

    def _begin(self) -> WarmupState:
        job, size = self.job, len(self.job.start)
        gaussian, method = job.gaussian, "gaussian_split"
        if job.model is not None and size <= MAX_CRITICAL_SIZE:
            if gaussian is None:
                fit = fit_variational(job.model, job.start)
                self.runner.gradient_cost += _PASS_COST * fit.num_passes
                gaussian = (fit.mean, fit.root) if fit.is_usable else None
            method = "gaussian_split" if gaussian is None else "critical_split"
        if method == "gaussian_split" or job.starts is not None:
            start = best_start(job, self.runner)
            gaussian = gaussian or first_gaussian(job, self.runner, *start)
        assert gaussian is not None
        is_near = method == "critical_split" and job.starts is None and job.gaussian is None
        stage = "tune" if is_near or job.settings.num_warmup == 0 else "explore"
        state = WarmupState(stage, method, *gaussian, np.zeros((job.settings.num_chains, size)))
        if job.starts is None:
            self._scatter(state)
        else:
            state.points = state.factor.whiten(job.starts - state.mean)
        return state

    def _scatter(self, state: WarmupState) -> None:
        """Start at draws from the Gaussian, pulling in those where the density is far too low."""
        metropolis, groups = self.metropolis(state), self.job.superchains()
        at_mean = self.runner.settle(metropolis, state.points).logdensity[0]
        if not np.isfinite(at_mean):
            raise ValueError("The log density is not finite at the mean of the Gaussian.")
        points = self.job.rng(6).normal(size=state.points.shape)
        state.points = points if groups is None else points[groups]
        for _ in range(60):
            values = self.runner.settle(metropolis, state.points).logdensity
            is_low = values < at_mean - 10 - 2 * points.shape[1]
            if not is_low.any():
                return
            state.points[is_low] /= 2
        state.points[is_low] = 0

    def _advance(self, state: WarmupState) -> WarmupState:
        job, metropolis, ladder = self.job, self.metropolis(state), self._ladder_for(state)
        walk = Walk(job, self.runner, state, self._settle(metropolis, state))
        if state.stage == "explore":
            explore(walk, metropolis, refits=job.gaussian is None and ladder is None)
            return state
        if ladder is None:
            tune(walk, metropolis)
        elif not tune_critical(walk, ladder):
            self._give_up_lines(state)
            return state
        while 1 <= walk.remaining < math.inf:
            walk.run(self.tuned(state), 100)
        state.stage = "done"
        state.notes += check_precision(walk, ladder.rounding if ladder else None)
        state.notes += check_default_prior(job, self.runner, state)
        state.notes += check_tails(walk, metropolis) if ladder is None else []
        return state

    def _settle(self, metropolis: Metropolis, state: WarmupState) -> Chain:
        """A new Gaussian rounds each point anew, which can tip one over the edge of the support."""
        chains = self.runner.settle(metropolis, state.points)
        is_valid = np.isfinite(chains.logdensity)
        if not is_valid.any():
            raise ValueError(
                "Warm-up lost every chain to a log density that is not finite. The density looks "
                "improper, or too coarse in float32. Check its sign, or use float64."
            )
        sources = np.where(is_valid, np.arange(len(is_valid)), is_valid.argmax())
        state.points = chains.point[sources]
        return chains._replace(point=state.points, logdensity=chains.logdensity[sources])

    def _give_up_lines(self, state: WarmupState) -> None:
        """Go on as for any other target, from where the chains are."""
        self._ladder = None
        state.method, state.step_size, state.jitter = "gaussian_split", LENGTH / 16, JITTER
        state.stage = "explore" if state.num_transitions != self.job.settings.num_warmup else "tune"

    def _ladder_for(self, state: WarmupState) -> Ladder | None:
        if self.job.model is None or state.method == "gaussian_split":
            return None
        self._ladder = self._ladder or Ladder(self.job, self.job.model, state)
        return self._ladder

    def metropolis(self, state: WarmupState, num_blocks: int | None = None) -> Metropolis:
        """By default a critical split has all the rows that it can."""
        if ladder := self._ladder_for(state):
            split = ladder.kernel(ladder.num_blocks if num_blocks is None else num_blocks)
        else:
            frame = cast(Gaussian(state.mean, state.factor), self.runner.dtype)
            split = split_around(self.job.density, place(frame, self.job.mesh))
        return state.tuned(with_cap(split, state.cap))

    def tuned(self, state: WarmupState) -> Metropolis:
        return self.metropolis(state, state.num_blocks)

    def describe(self, state: WarmupState) -> Tuning:
        metropolis = self.tuned(state)
        is_critical = state.method == "critical_split"
        return Tuning(
            state.method,
            metropolis.step_size,
            metropolis.num_steps,
            metropolis.jitter,
            min(metropolis.flow._costs()[1], 1.0) if is_critical else None,
            state.num_transitions,
            self.job.coordinates.to_gaussian(state.mean, state.factor),
        )
