"""A first Gaussian for a general target: from its mode if that is any use, or else a cheap one."""

from typing import Any

import numpy as np

from .._support.arrays import cast, on_host
from .._support.hosts import fetch
from ..approximate._ascent import Peak
from ..approximate._mode import check_start, climb
from ..approximate._refit import MAX_DENSE, RANK, from_scales, refit
from ..approximate._scales import Sample
from ..execution._job import Job, Stream
from ..execution._runner import Runner
from ..gaussian import Gaussian, Whitened
from ._method import Method
from ._modes import climb_from, find_modes
from ._state import WarmupState

_NUM_PROBES = 32
_SCALE_LIMITS = (1e-12, 1e6)  # a flat or a kinked start says nothing of the true scale
_NEWTON_STEPS = _LBFGS_STEPS = 100  # a mode that takes longer is seldom of use
_RUNAWAY = 1e12  # a position or a log density beyond this belongs to no proper mode
_FAR_BELOW = (100, 30)  # a + b·d below the mode: far outside the mass, where it is d/2 below
_TOLERABLE_MISFIT = 10  # in the log density, or d/4 if that is more
_CLIMBING = 0.02  # squared standard deviations to the mode, for each parameter
_NARROWED = 1000  # times narrower than at the start, in a tenth of all directions
_COLLAPSED = 0.01  # rounding error, in standard deviations
_SCALING_PASSES = 6  # each takes the square root of what is left of the error
_LOW_RANK_PASSES = 3
_MOST_MOVES, _FAR_OFF, _NEAR = 8, 3, 1  # and the sds by which a refit moves the mean


def best_start(job: Job, runner: Runner) -> tuple[np.ndarray, float]:
    """Check every start, and return the highest with its log density."""
    starts = job.start[None] if job.starts is None else job.starts
    values, gradients = runner.gradients(job.density, starts)
    for chain, (value, gradient) in enumerate(zip(values, gradients, strict=True)):
        where = "the start" if job.starts is None else f"the start of chain {chain}"
        check_start(job.coordinates, starts[chain], value, gradient, where)
    return starts[values.argmax()], values.max()


def first_fit(method: Method) -> WarmupState:
    """The first state of this method, or of a better one that foresees that it will pay."""
    job, runner = method.job, method.runner
    _prepare(method)
    start, at_start = best_start(job, runner)
    if job.gaussian is not None:
        return method.first_state(*job.gaussian)
    if job.problem.guess is not None:
        return method.first_state(job.problem.guess[0], from_scales(job.problem.guess[1]))
    if len(start) <= MAX_DENSE:
        first = climb_from(job, runner, [start], _NEWTON_STEPS)[0]
    else:
        first = _low_rank_laplace(job, runner, start)
    # A mode can lie far from the mass, as in a funnel. It is then only better than a far start.
    is_far = first.logdensity - at_start > _FAR_BELOW[0] + _FAR_BELOW[1] * len(start)
    is_in_neck = not first.converged and _is_in_neck(job, runner, start, first.position, first.root)
    if not is_in_neck and ((first.converged and is_far) or _describes(job, runner, first)):
        plain = method.at_origin(first.position, first.root)
    else:
        plain = method.at_origin(start, from_scales(_scales(job, runner, start)))
    chosen, state = _foreseen(method, plain)
    chosen.expect(state)  # which compiles during the search for other modes
    best, *others = peaks = [first] if is_in_neck else find_modes(job, runner, first)
    if best is first and not others:
        return chosen.placed(state)
    state = plain if best is first else method.at_origin(best.position, best.root)
    modes = tuple(peak.position.tolist() for peak in peaks if others)
    return method.placed(state._replace(modes=modes))


def _prepare(method: Method) -> None:
    """Begin on its programs. If a rival may take over, only trace, and only while waiting."""
    job, runner = method.job, method.runner
    is_waiting = runner.expect_gradients(job.density)
    alike = method.at_origin(*job.gaussian or (job.start, from_scales(np.ones_like(job.start))))
    if not any(rival.can_foresee() for rival in method.rivals):
        method.expect(alike)
    elif is_waiting:
        runner.trace(method.tuned(alike))


def _foreseen(method: Method, state: WarmupState) -> tuple[Method, WarmupState]:
    for rival in method.rivals:
        if rival.can_foresee() and (better := rival.foresee(state)) is not None:
            return rival, better
    return method, state


def likeliest(
    method: Method, state: WarmupState, rng: np.random.Generator, count: int, out_of: int = 0
) -> Sample:
    """Draws from the Gaussian: of `out_of`, if that is given, those of most importance weight."""
    points = rng.normal(size=(out_of or count, len(state.mean)))
    vectors = state.mean + state.factor.color(points)
    values, gradients = method.runner.gradients(method.job.density, vectors)
    gradients[~np.isfinite(values)] = np.nan
    best = np.sort(np.argsort(-values - (points**2).sum(1) / 2)[:count])
    return Sample(vectors[best], gradients[best])


def near_the_mass(
    method: Method, state: WarmupState, rng: np.random.Generator, count: int
) -> tuple[WarmupState, Sample] | None:
    """The likeliest draws of the Gaussian, which is refitted to them while it is far off.

    No chain runs. None if a gradient is not finite.
    """
    for number in range(_MOST_MOVES):
        draws = likeliest(method, state, rng, count, out_of=4 * count)
        if not np.abs(draws.gradients).max() < _RUNAWAY**2:
            return None
        new = refit(state.factor, *draws)
        if np.abs(new.factor.whiten(new.mean - state.mean)).max() < (_NEAR if number else _FAR_OFF):
            return state, draws
        state = state._replace(mean=new.mean, factor=new.factor)
    return None


def _is_in_neck(job: Job, runner: Runner, start: np.ndarray, mode: np.ndarray, factor: Any) -> bool:
    """A centred model's density rises without end as a scale shrinks, and a search follows it.

    It then stops while still climbing, or where the effects' widths have collapsed.
    """
    slope = factor.transpose().color(runner.gradients(job.density, mode[None])[1][0])
    signs = np.random.default_rng(0).choice([-1.0, 1.0], size=(4, len(mode)))
    rounding = np.abs(factor.whiten(np.finfo(runner.dtype).eps * mode * signs)).max()
    if slope @ slope > 1 + _CLIMBING * len(mode) or rounding > _COLLAPSED:
        return True
    precisions = np.abs(factor.whiten(_scales(job, runner, start) * signs))
    return bool(np.quantile(precisions, 0.9) > _NARROWED)


def _describes(job: Job, runner: Runner, peak: Peak) -> bool:
    """Whether the log density falls off roughly as the Gaussian's does."""
    mean, at_mean, factor, _ = peak
    points = np.random.default_rng(0).normal(size=(_NUM_PROBES, len(mean)))
    values, _ = runner.gradients(job.density, mean + factor.color(points))
    return bool(fits(points, values, at_mean, mean - job.start))


def fits(points: Any, values: Any, at_mean: Any, journey: Any) -> Any:
    """From the log density at whitened points, and the way from the start to the mean."""
    errors = abs(values - at_mean + (points**2).sum(1) / 2)
    is_close = errors < max(_TOLERABLE_MISFIT, len(journey) / 4)
    return (is_close.mean() > 7 / 8) & (abs(journey).max() < _RUNAWAY) & (abs(at_mean) < _RUNAWAY)


def _scales(job: Job, runner: Runner, at: np.ndarray) -> np.ndarray:
    """Scales from the Hessian's diagonal or, in high dimension, from the lengths of its rows."""
    if len(at) <= MAX_DENSE:
        root = climb_from(job, runner, [at], 1)[0].root
        return np.clip(1 / np.linalg.norm(root.inverse, axis=0), *_SCALE_LIMITS)
    rng, scale = job.rng(Stream.SCALES), np.ones(len(at))
    for _ in range(_SCALING_PASSES):
        signs = rng.choice([-1.0, 1.0], size=(_NUM_PROBES // 2, len(at)))
        rows = runner.hessian_products(job.density, at, scale * signs) * scale
        lengths = np.sqrt(np.mean(rows**2, axis=0))
        lengths = np.where(np.isfinite(lengths) & (lengths > 0), lengths, 1)
        scale = np.clip(scale / np.sqrt(lengths), *_SCALE_LIMITS)
    return scale


def _low_rank_laplace(job: Job, runner: Runner, mean: np.ndarray) -> Peak:
    """Alternate L-BFGS, in whitened coordinates, with refits to Hessian-vector products."""
    rng, size = job.rng(Stream.LOW_RANK), len(mean)
    factor: Any = from_scales(_scales(job, runner, mean))
    for _ in range(_LOW_RANK_PASSES):
        frame = cast(Gaussian(mean, factor), runner.dtype)
        origin = np.zeros(size, runner.dtype)
        mode = fetch(climb(Whitened(job.density, frame), origin, _LBFGS_STEPS, method="lbfgs"))
        runner.gradient_cost += float(mode.num_steps)
        mean = mean + factor.color(on_host(mode.position))
        for stretch in (False, True, True):
            # Offsets and Hessian products are the draws and gradients of the Laplace Gaussian.
            offsets = factor.color(rng.normal(size=(4 * RANK, size)))
            products = runner.hessian_products(job.density, mean, offsets)
            if not np.isfinite(products).all():
                return Peak(mean, float(mode.logdensity), factor, False)
            factor = refit(factor, offsets, products, stretch=stretch).factor
    return Peak(mean, float(mode.logdensity), factor, bool(mode.converged))
