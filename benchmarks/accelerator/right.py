"""Whether the draws are right in float32, and whether one key gives one result."""

import multiprocessing
import os
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

import splithmc_jax as shmc
from benchmarks import agreement
from benchmarks.accelerator import programs, targets
from benchmarks.accelerator.targets import Context
from splithmc_jax._paper import paper_kernels

DETERMINISTIC = "--xla_gpu_deterministic_ops=true"
UNTUNED = "--xla_gpu_autotune_level=0"  # or two processes may pick kernels that round differently


def _judged(draws: Any, answer: targets.Moments) -> dict:
    verdict = agreement.judge(targets.as_table(draws), answer)
    return {"holds": verdict.agrees, **verdict._asdict()}


def _all_of(rows: dict[str, dict]) -> dict:
    return {"holds": all(row["holds"] for row in rows.values()), **rows}


def sample(context: Context, name: str, method: str | None = None) -> dict:
    case = context.case(name)
    result = shmc.sample(0, *case.target(), method=method, progress=False)
    row = _judged(result.draws, case.answer())
    row["holds"] &= method in (None, result.tuning.method)
    return row | {"method": result.tuning.method, "warnings": result.warnings}


def kernels(context: Context) -> dict:
    """The paper's three, on a small table. Their trajectories are about a quarter turn there."""
    case = targets.logistic(*targets.simulated_rows(200, 3))
    model, answer = case.model(), case.answer()
    mode = shmc.find_map(model)
    starts = jax.tree.map(lambda x: np.broadcast_to(x, (16, *x.shape)), mode.position)
    runs = {
        name: targets.as_table(shmc.run_chains(0, kernel, starts, 1100).draws)[:, 100:]
        for name, kernel in paper_kernels("simulated", model, mode).items()
    }
    return _all_of({name: _judged(draws, answer) for name, draws in runs.items()})


def _log_gammas(shapes: Any) -> Any:
    return lambda x: jnp.sum(shapes * x - jnp.exp(x))


def _judged_sets(draws: Any, shapes: np.ndarray, ok: Any) -> dict:
    """Every set's parameters, side by side as if they were one posterior's."""
    mean, variance = (scipy.special.polygamma(n, shapes).ravel() for n in (0, 1))
    table = np.moveaxis(np.asarray(draws), 0, 2).reshape(*draws.shape[1:3], -1)
    row = _judged(table, targets.exact(mean, variance**0.5))
    return row | {"holds": row["holds"] and bool(np.all(ok))}


def adapt(context: Context) -> dict:
    def fit(key: jax.Array, shapes: jax.Array) -> tuple[jax.Array, jax.Array]:
        first, second = jax.random.split(key)
        tuned = shmc.adapt(first, _log_gammas(shapes), np.zeros(3))
        return shmc.run_chains(second, tuned.kernel, tuned.positions, 2000).draws, tuned.ok

    shapes = np.linspace(3, 20, 24).reshape(8, 3)
    draws, ok = jax.jit(jax.vmap(fit))(jax.random.split(jax.random.key(0), 8), shapes)
    return _judged_sets(draws, shapes, ok)


def sample_many(context: Context) -> dict:
    shapes = np.linspace(3, 20, 96).reshape(32, 3)
    many = shmc.sample_many(0, _log_gammas, shapes, np.zeros(3), num_draws=2000, progress=False)
    return _judged_sets(many.draws, shapes, many.ok)


def _runs(context: Context, name: str, folder: str, flags: str, saved: int) -> list[np.ndarray]:
    """A run with a checkpoint that has `saved` draws by its end, and then a whole one without."""
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {flags}".strip()
    with programs.on_any_device(), warnings.catch_warnings(action="ignore"):
        target = context.case(name).target()
        runs = {"num_draws": saved, "checkpoint": folder}, {"num_draws": 200}
        return [targets.as_table(shmc.sample(0, *target, progress=False, **x).draws) for x in runs]


def repeat(context: Context, name: str, flags: str = "", is_promised: bool = True) -> dict:
    """Two processes in turn. The second resumes the first one's run, as after a crash."""
    spawn = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool,
    ):
        half, whole = pool.submit(_runs, context, name, folder, flags, 100).result()
        resumed, again = pool.submit(_runs, context, name, folder, flags, 200).result()
    same = {
        "in_one_process": np.array_equal(half, whole[:, :100]),
        "in_two_processes": np.array_equal(again, whole),
        "resumed": np.array_equal(resumed, whole),
    }
    return {"holds": all(same.values()), **same} if is_promised else same
