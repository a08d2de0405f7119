"""`sample` and `warmup`: read the job, warm up, draw, and report."""

import contextlib
import dataclasses
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from ._support import checks, hosts
from ._support.arrays import PyTree
from ._support.functions import Target
from ._support.progress import Progress
from .adaptation._driver import Driver
from .adaptation._state import Tuning
from .adaptation.walking._reuse import with_tuning
from .execution._devices import memory_advice
from .execution._draws import USUAL_DRAWS, Draws
from .execution._job import Settings, read_job
from .execution._runner import OutOfGradients, Runner
from .gaussian import Gaussian
from .kernels import Kernel
from .results._health import chains_agree
from .results._result import Result, report
from .storage._checkpoint import Checkpoint
from .storage._identity import describe_run
from .storage._load import load
from .targets._freezing import thaw

__all__ = ["Result", "load", "sample", "warmup"]

_STOPPED = "stopped before it would pass max_gradients={:,.0f}"


class Warmup(NamedTuple):
    kernel: Kernel
    positions: PyTree  # with a leading axis of chains
    tuning: Tuning


def warmup(
    key: Any,
    target: Target,
    initial_position: PyTree = None,
    *,
    initial_positions: PyTree = None,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    target_acceptance: float | None = None,
    gaussian: Gaussian | None = None,
    batch_size: int | None = None,
    force_dtype: Any = None,
    method: str | None = None,
    progress: bool = True,
    mesh: Any = None,
    max_gradients: float | None = None,
    tuning: Tuning | None = None,
) -> Warmup:
    """Run only the warm-up of `sample`. The arguments mean the same as there.

    Returns:
        A tuned `kernel` and the chains' `positions`, for `run_chains` or your own loop, and the
        `tuning` that was chosen.

    >>> tuned = shmc.warmup(0, lambda x: -jnp.sum(x**2) / 2, jnp.zeros(3))
    >>> shmc.run_chains(1, tuned.kernel, tuned.positions, 100).draws.shape
    (16, 100, 3)
    """
    settings = Settings(num_chains, num_warmup, target_acceptance, batch_size, force_dtype, method)
    starts = initial_position, initial_positions
    job = read_job(key, target, *starts, gaussian, mesh, settings, max_gradients)
    job = with_tuning(job, tuning)
    with memory_advice("chains"), contextlib.closing(Progress(progress)) as bar:
        driver = Driver(job, Runner(job, bar))
        try:
            notes = (state := driver.run()).warnings
        except OutOfGradients:
            notes = (state := driver.cut_short()).warnings
            notes.append(f"Warm-up {_STOPPED.format(max_gradients)}: the kernel is not tuned.")
    for note in notes:
        checks.warn(note)
    chosen = driver.split(state)
    kernel = dataclasses.replace(chosen.tuned(state), frame=state.map.frame(job.coordinates))
    positions = job.coordinates.to_position(state.map.vectors(state.points))
    thawed = thaw(kernel, job.problem.density).as_kernel(int(kernel.max_refinements or 0))
    return Warmup(thawed, jax.device_put(positions), chosen.describe(state))


def sample(
    key: Any,
    target: Target,
    initial_position: PyTree = None,
    *,
    initial_positions: PyTree = None,
    num_chains: int | None = None,
    num_draws: int = USUAL_DRAWS,
    min_ess: float | None = None,
    num_warmup: int | None = None,
    target_acceptance: float | None = None,
    gaussian: Gaussian | None = None,
    thin: int = 1,
    keep: Callable[[PyTree], PyTree] | None = None,
    batch_size: int | None = None,
    force_dtype: Any = None,
    method: str | None = None,
    progress: bool = True,
    mesh: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    max_gradients: float | None = None,
    tuning: Tuning | None = None,
) -> Result:
    """Draw from a posterior, with nothing to tune. Trouble raises a `SamplingWarning`.

    Ctrl-C returns the draws so far, with `complete` false.

    Args:
        key: A key of either style, or an integer seed. One key gives one result.
        target: A model from `models` or `interop`, or any differentiable function from a pytree of
            floats to a log density.
        initial_position: One point, from which warm-up sets out. Models bring their own. For an
            imported or `bounded` target it is unconstrained: use `target.unconstrain(values)`.
        initial_positions: A start for each chain, along a leading axis, in place of the above.
        num_chains: By default 16, or as many as `initial_positions` has.
        num_draws: Draws to keep from each chain, 1,000 by default.
        min_ess: Stop once every parameter has this bulk and tail ESS, and an R-hat under 1.01.
            `num_draws` is then the most to draw, and by default 20,000. Warm-up skips a better
            kernel if compiling it would take longer than drawing without it.
        num_warmup: Warm-up transitions for each chain, where four steps of walking count as one.
            By default, as many as the target needs.
        target_acceptance: The least acceptance rate to tune for. Raise it if transitions diverge.
        gaussian: Your own approximation, which is used as it is.
        thin: Keep one draw in every `thin` transitions. Warm-up raises this to as much as 8
            for chains that mix slowly.
        keep: A JAX function of one draw. Only its output is stored.
        batch_size: Run at most this many chains at a time, to bound memory.
        force_dtype: A lower precision for a regression's forces, as in `critical_split_hmc`.
        method: "thinned_split", "critical_split", "field_split", "transport_split",
            "scale_split" or "gaussian_split". By default, the first of those that suits the target.
        progress: Show a bar, if in a terminal or a notebook.
        mesh: From `jax.make_mesh`, with an axis "chains", an axis "rows", or both.
        checkpoint: A folder to save to as the run goes. The same call resumes it, and a larger
            `num_draws` extends it.
        max_gradients: A budget, for when evaluating the target is the main cost. The call uses as
            few gradients as it can, however long compiling takes. It stops with a warning before it
            would pass this many, counted as in `costs`.
        tuning: The `tuning` of an earlier result, for a position of the same shape. Warm-up begins
            with its map and steps, and learns a map afresh only if that one no longer fits.

    >>> result = shmc.sample(0, lambda x: -((x["mu"] - 3) ** 2) / 2, {"mu": 0.0})
    >>> print(result.draws["mu"].shape, result.draws["mu"].mean().round(1))
    (16, 1000) 3.0
    """
    settings = Settings(num_chains, num_warmup, target_acceptance, batch_size, force_dtype, method)
    starts = initial_position, initial_positions
    job = read_job(key, target, *starts, gaussian, mesh, settings, max_gradients)
    job = with_tuning(job, tuning)
    draws = Draws(
        job, num_draws=num_draws, min_ess=min_ess, thin=thin, keep=keep, agree=chains_agree
    )
    job = job._replace(min_ess=draws.watch.min_ess if draws.watch else None)
    state, tuning, notes = None, None, []
    names, observed = job.problem.names, job.problem.observed
    with memory_advice("chains"), contextlib.ExitStack() as stack:
        bar = stack.enter_context(contextlib.closing(Progress(progress)))
        runner = Runner(job, bar, draws.output())
        driver, archive = Driver(job, runner), None
        if checkpoint is not None:
            header = describe_run(job, runner, draws, names, observed)
            archive = Checkpoint(checkpoint, header, hosts.are_involved(job.mesh))
            stack.callback(archive.close)
        try:
            state = driver.run(archive.warmup, archive.save_warmup) if archive else driver.run()
            chosen = driver.split(state)
            tuning, notes = chosen.describe(state), state.warnings
            for note in notes:  # warn before drawing, so that the user can stop a hopeless run
                checks.warn(note)
            frame = state.map.frame(job.coordinates)
            draws.fill(runner, chosen.tuned(state), frame, state.points, state.thin, archive)
            if draws.watch:
                notes += draws.watch.complaints(lambda i: names.entries(draws.filled()[0])[i])
        except KeyboardInterrupt:
            notes.append(
                f"Sampling was interrupted: the result is incomplete, with {draws.length} of "
                f"{draws.num_draws} draws a chain."
            )
        except OutOfGradients:
            notes.append(
                f"Sampling {_STOPPED.format(max_gradients)}: the result is incomplete, with "
                f"{draws.length} of {draws.num_draws} draws a chain."
            )
    costs = {"sampling": (draws.seconds, draws.gradients), "checks": (0.0, runner.gradient_cost)}
    return report(
        *draws.filled(),
        tuning=tuning,
        costs={**(driver.latest.costs if driver.latest else {}), **costs},
        complete=draws.length == draws.num_draws,
        notes=notes,
        num_raised=len(state.warnings) if tuning and state else 0,
        is_raw=not draws.transforms,
        names=names,
        superchains=job.superchains(),
        observed=observed,
        problem=job.problem if keep is None else None,
        has_min_ess=min_ess is not None,
    )
