"""`sample` and `warmup`: the host-side drivers, which own warnings, progress and files."""

import contextlib
import dataclasses
import os
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .. import _checks, _hosts
from .._arrays import PyTree
from .._imported import ImportedModel
from .._targets import Target, as_pytree, thaw
from ..gaussian import Gaussian
from ..kernels import Kernel
from ..models._regression import Regression
from ._checkpoint import Checkpoint
from ._draws import Draws
from ._files import describe_tree
from ._health import diagnose
from ._identity import identify
from ._job import Job, read_job
from ._labels import encode_labels
from ._names import Names
from ._progress import Progress
from ._result import Cost, Result
from ._runner import Runner
from ._state import WarmupState
from ._warmup import Tuning, WarmupRun


class Warmup(NamedTuple):
    kernel: Kernel
    positions: PyTree  # with a leading axis of chains
    tuning: Tuning


def _runner(job: Job, progress: Progress) -> Runner:
    layout = job.coordinates.layout
    return Runner(
        job.seeds(), layout.size, layout.dtype, progress, job.mesh, job.settings.batch_size
    )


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
    progress: bool = True,
    mesh: Any = None,
) -> Warmup:
    """The warm-up of `sample` by itself. The arguments are the same.

    Returns:
        A tuned `kernel` and the chains' `positions`, for `run_chains` or your own loop, and the
        `tuning` that was chosen.

    >>> tuned = shmc.warmup(0, lambda x: -jnp.sum(x**2) / 2, jnp.zeros(3))
    >>> shmc.run_chains(1, tuned.kernel, tuned.positions, 100).draws.shape
    (16, 100, 3)
    """
    options = (num_chains, num_warmup, target_acceptance, gaussian, batch_size, force_dtype, mesh)
    job = read_job(key, target, initial_position, initial_positions, *options)
    with contextlib.closing(Progress(progress)) as bar:
        run = WarmupRun(job, _runner(job, bar))
        state = run.run(None, save=lambda state: None)
    for note in state.notes:
        _checks.warn(note)
    tuning = run.describe(state)
    kernel = dataclasses.replace(run.tuned(state), frame=tuning.gaussian)
    positions = job.coordinates.to_position(state.vectors(state.points))
    return Warmup(thaw(kernel, job.target).as_kernel(), jax.device_put(positions), tuning)


def sample(
    key: Any,
    target: Target,
    initial_position: PyTree = None,
    *,
    initial_positions: PyTree = None,
    num_chains: int | None = None,
    num_draws: int = 1000,
    num_warmup: int | None = None,
    target_acceptance: float | None = None,
    gaussian: Gaussian | None = None,
    thin: int = 1,
    keep: Callable[[PyTree], PyTree] | None = None,
    batch_size: int | None = None,
    force_dtype: Any = None,
    progress: bool = True,
    mesh: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Draw from a posterior, with nothing to tune. Trouble raises a `SamplingWarning`.

    Ctrl-C returns the draws so far, with `complete` false.

    Args:
        key: A key of either style, or an integer seed. One key gives one result.
        target: A model from `models` or `interop`, or any differentiable function from a pytree of
            floats to a log density.
        initial_position: One point, from which to look for the mode. Models bring their own.
        initial_positions: Or a start for each chain, along a leading axis.
        num_chains: By default 16, or as many as `initial_positions` has.
        num_draws: Draws to keep from each chain.
        num_warmup: Warm-up transitions for each chain. By default, as many as the target needs.
        target_acceptance: The least acceptance rate to tune for. Raise it if transitions diverge.
        gaussian: Your own approximation, which is used as it is.
        thin: Keep one draw in every `thin` transitions.
        keep: A JAX function of one draw. Only its output is stored.
        batch_size: Run at most this many chains at a time, to bound memory.
        force_dtype: A lower precision for a regression's forces, as in `critical_split_hmc`.
        progress: Show a bar, if in a terminal or a notebook.
        mesh: From `jax.make_mesh`, with an axis "chains", an axis "rows", or both.
        checkpoint: A folder to save to as the run goes. The same call resumes it, and a larger
            `num_draws` extends it.

    >>> result = shmc.sample(0, lambda x: -((x["mu"] - 3) ** 2) / 2, {"mu": 0.0})
    >>> print(result.draws["mu"].shape, result.draws["mu"].mean().round(1))
    (16, 1000) 3.0
    """
    options = (num_chains, num_warmup, target_acceptance, gaussian, batch_size, force_dtype, mesh)
    job = read_job(key, target, initial_position, initial_positions, *options)
    transforms = [target.constrain] if isinstance(target, ImportedModel) else []
    transforms += [] if keep is None else [as_pytree(keep, "keep")]
    counts = _checks.count("num_draws", num_draws), _checks.count("thin", thin)
    store = Draws(job, tuple(transforms), *counts)
    observed = _observed(target)
    names = Names.of(target)

    state, tuning, notes = _run(job, store, names, observed, progress, checkpoint)

    began = time.perf_counter()
    draws, stats = store.filled()
    notes += diagnose(draws, stats, names, not transforms) if store.length else []
    costs = {phase: Cost(*cost) for phase, cost in state.costs.items()} if state else {}
    costs["sampling"] = Cost(store.seconds, float(stats["gradient_cost"].sum(dtype=np.float64)))
    costs["checks"] = Cost(time.perf_counter() - began, 0.0)
    for note in notes:
        _checks.warn(note)
    is_complete, source = store.length == store.num_draws, target if keep is None else None
    return Result(
        draws,
        stats,
        tuning,
        costs,
        is_complete,
        tuple(notes),
        names,
        job.superchains(),
        observed,
        source,
    )


def _observed(target: Target) -> dict[str, np.ndarray]:
    if isinstance(target, Regression) and target._observed is not None:
        return {"y": np.array(target._observed)}
    return jax.device_get(target._observed) if isinstance(target, ImportedModel) else {}


def _run(
    job: Job,
    store: Draws,
    names: Names,
    observed: dict[str, np.ndarray],
    progress: bool,
    folder: str | os.PathLike[str] | None,
) -> tuple[WarmupState | None, Tuning | None, list[str]]:
    """Warm up and fill the store, as far as Ctrl-C allows."""
    state, tuning, notes, checkpoint = None, None, [], None
    with contextlib.ExitStack() as stack:
        runner = _runner(job, stack.enter_context(contextlib.closing(Progress(progress))))
        run = WarmupRun(job, runner)
        if folder is not None:
            description = _describe(job, runner, store, names) | {"observed": observed}
            checkpoint = Checkpoint(folder, description, _hosts.are_involved(job.mesh))
            stack.callback(checkpoint.close)

        def save(state: WarmupState) -> None:
            if checkpoint:
                checkpoint.save_warmup(
                    state, run.describe(state) if state.stage == "done" else None
                )

        try:
            state = run.run(checkpoint.warmup if checkpoint else None, save)
            tuning, notes = run.describe(state), list(state.notes)
            store.fill(runner, run.tuned(state), tuning.gaussian, state.points, checkpoint)
        except KeyboardInterrupt:
            notes.append(
                f"Sampling was interrupted: the result is incomplete, with {store.length} of "
                f"{store.num_draws} draws a chain."
            )
    return state, tuning, notes


def _describe(job: Job, runner: Runner, store: Draws, names: Names) -> dict[str, Any]:
    """The header of a checkpoint: what run it is, and what `load` needs to rebuild a result."""
    superchains = job.superchains()
    return {
        "identity": identify(job, runner, store.thin, store.transforms),
        "num_draws": store.num_draws,
        "tree": describe_tree(store.example),
        "leaves": [(leaf.shape, leaf.dtype.name) for leaf in jax.tree.leaves(store.example)],
        "is_raw": not store.transforms,
        "names": encode_labels(names._asdict()),
        "superchains": None if superchains is None else superchains.tolist(),
    }
