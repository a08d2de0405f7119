"""`sample` and `warmup`: read the job, warm up, draw, and report."""

import contextlib
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ._support import checks, hosts
from ._support.arrays import PyTree
from ._support.functions import Target
from ._support.progress import Progress
from .adaptation._driver import Driver
from .adaptation._state import Status, Tuning
from .adaptation.walking._reuse import with_tuning
from .execution._devices import memory_advice
from .execution._draws import USUAL_DRAWS, Draws
from .execution._job import Settings, read_job
from .execution._ledger import OutOfGradients
from .execution._runner import Runner
from .gaussian import Gaussian
from .kernels import Kernel
from .results._health import Inspection, series_names
from .results._result import Cost, Result
from .storage._checkpoint import Checkpoint
from .storage._identity import describe_run
from .storage._load import load
from .targets._freezing import thaw

__all__ = ["Result", "load", "sample", "warmup"]

_PHASES = "setup", "warmup", "sampling", "checks"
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
        driver, note = Driver(job, Runner(job, bar)), None
        try:
            status = driver.run()
            if status.budget:
                note = f"Warm-up {_STOPPED.format(max_gradients)}: the kernel may be slow."
        except OutOfGradients:
            status = driver.cut_short()
            note = f"Warm-up {_STOPPED.format(max_gradients)}: the kernel is not tuned."
    for message in filter(None, [*status.warnings, note]):
        checks.warn(message)
    split = driver.split(status)
    kernel = thaw(split.tuned(status), job.problem.density)
    positions = job.coordinates.to_position(status.map.vectors(status.points))
    levels = int(kernel.max_refinements or 0)
    return Warmup(kernel.as_kernel(levels), jax.device_put(positions), split.describe(status))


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
        keep: A JAX function of one draw. Only its output is stored, but every parameter is checked.
        batch_size: Run at most this many chains at a time, to bound memory.
        force_dtype: A lower precision for a regression's forces, as in `critical_split_hmc`.
        method: "thinned_split", "critical_split", "field_split", "transport_split",
            "scale_split" or "gaussian_split". By default, the first of those that suits the target.
        progress: Show a bar, if in a terminal or a notebook.
        mesh: From `jax.make_mesh`, with an axis "chains", an axis "rows", or both.
        checkpoint: A folder to save to as the run goes. The same call resumes it, and a larger
            `num_draws` extends it.
        max_gradients: A budget, for when evaluating the target is the main cost. Warm-up then
            weighs gradients alone, however long compiling takes. The call stops with a warning
            before it would pass this many, counted as in `costs`.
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
    job = job._replace(min_ess=min_ess if min_ess is None else checks.positive("min_ess", min_ess))
    names, observed, tuning, notes = job.problem.names, job.problem.observed, None, []
    with memory_advice("chains"), contextlib.ExitStack() as stack:
        runner = Runner(job, stack.enter_context(contextlib.closing(Progress(progress))))
        draws = Draws(job, runner, num_draws=num_draws, thin=thin, keep=keep)
        driver, archive = Driver(job, runner, draws.emitter.expect), None
        if checkpoint is not None:
            header = describe_run(job, driver.walking.evaluate, draws)
            archive = Checkpoint(checkpoint, header, hosts.are_involved(job.mesh))
            stack.callback(archive.close)
        ending = None
        try:
            status = (
                _warmed_up(driver, draws, archive, job.max_gradients) if archive else driver.run()
            )
            split = driver.split(status)
            tuning, notes = split.describe(status), status.warnings
            for note in notes:  # warn before drawing, so that the user can stop a hopeless run
                checks.warn(note)
            draws.thin = max(draws.thin, status.thin)
            draws.fill(split.tuned(status), status.points, status.first_draw, archive)
        except KeyboardInterrupt:
            ending = "was interrupted"
        except OutOfGradients:
            ending = _STOPPED.format(max_gradients)

    kept, stats = draws.filled()
    found: list[str] = []
    if ending:
        found.append(
            f"Sampling {ending}: the result is incomplete, with {draws.length} of "
            f"{draws.num_draws} draws a chain."
        )
    elif draws.watch:
        found += draws.watch.complaints(lambda series: series_names(kept, names)[series])
    with runner.ledger.phase("checks"):
        if tuning and draws.length:
            whole = jax.tree.map(lambda x: np.empty((0, 0, *x.shape), x.dtype), draws.whole)
            free = job.coordinates.free_leaves(draws.whole)
            inspection = Inspection(kept, stats, names, draws.examine(), whole, free)
            found += inspection.warnings(tuning.scales, draws.is_raw, job.min_ess)
    for note in found:
        checks.warn(note)
    costs = {phase: Cost(*runner.ledger.costs[phase].tolist()) for phase in _PHASES}
    public = kept, stats, tuning, costs, draws.length == draws.num_draws, (*notes, *found)
    problem = job.problem if keep is None else "keep"
    return Result(*public, names, job.superchains(), observed, problem)


def _warmed_up(driver: Driver, draws: Draws, archive: Checkpoint, max_gradients: float) -> Status:
    """Finish the checkpoint's warm-up. If a smaller budget cut that short, take it up again."""
    status = driver.run(archive.warmup, archive.save_warmup)
    archive.verify(driver.split(status).tuned(status), draws, status.first_draw)
    if status.budget is None or status.budget >= max_gradients:
        return status
    first_draw = archive.next_draw(draws.num_draws)
    return status if first_draw is None else driver.go_on(status, first_draw, archive.save_warmup)
