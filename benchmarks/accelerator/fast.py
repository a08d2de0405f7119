"""Effective draws a second, over a whole call. Building the model and warming up count."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import splithmc_jax as shmc
from benchmarks import agreement, harness, many
from benchmarks.accelerator import peers, programs, targets
from benchmarks.accelerator.targets import Context
from benchmarks.problems.many import stores
from splithmc_jax._support.compiled import options_at
from splithmc_jax.diagnostics._checks import MAX_RHAT

DRAWS = {16: 1000, 256: 500, 4096: 200}  # of each chain, by the number of chains
_JUDGED = 64  # chains or sets. They are independent, and ranking all their draws takes minutes.


def _speeds(ess: float, first: float, again: float) -> dict:
    times = {"first_seconds": first, "compiled_seconds": again}
    return times | {"first_ess_per_second": ess / first, "compiled_ess_per_second": ess / again}


def _judged(draws: Any, answer: targets.Moments, first: float, again: float) -> dict:
    """Chains this short have an R-hat over 1.01 by chance, so only the moments are judged."""
    some = targets.as_table(jax.tree.map(lambda x: x[:_JUDGED], draws))
    verdict = agreement.judge(some, answer)
    ess = verdict.worst_ess * len(jax.tree.leaves(draws)[0]) / len(some)
    return {"worst_z": verdict.worst_z, "ess": ess} | _speeds(ess, first, again)


def _twice(call: Callable[[], Any]) -> tuple[Any, float, float, float]:
    """The result, the seconds of a first and a compiled call, and the device's share of those."""
    first = harness.timed(call)[1]
    with programs.watched() as log:
        result, again = harness.timed(call)
    return result, first, again, log.busy_seconds() / again


def _once(function: Callable, *args: Any) -> tuple[np.ndarray, float, float]:
    """A peer's draws, and its seconds with and without compiling. It gets our compiler options."""
    variant = programs.Variant(function, args, options_at(1))
    program, compiling = harness.timed(lambda: variant.lowered().compile())
    draws, seconds = harness.timed(lambda: np.asarray(program(*args)))
    return draws, compiling + seconds, seconds


def ours(context: Context, name: str, num_chains: int) -> dict:
    case = context.case(name)
    options = {"num_chains": num_chains, "num_draws": DRAWS[num_chains], "progress": False}
    result, first, again, share = _twice(lambda: shmc.sample(0, *case.target(), **options))
    row = _judged(result.draws, case.answer(), first, again)
    return row | {
        "holds": row["worst_z"] < agreement.MAX_Z,
        "device_share": share,
        "seconds": {phase: cost.seconds for phase, cost in result.costs.items()},
        "method": result.tuning.method,
        "warnings": result.warnings,
    }


def peer(context: Context, name: str, num_chains: int, sampler: str) -> dict:
    case, program = context.case(name), peers.program(sampler, num_chains, DRAWS[num_chains])
    density = case.logdensity if case.model else jax.tree_util.Partial(case.logdensity)
    draws, first, again = _once(program, density, *map(np.float32, case.guess()))
    return _judged(draws, case.answer(), first, again)


def _stores(context: Context) -> Any:
    return stores(64 if context.is_quick else 10_000)


def _judged_sets(draws: np.ndarray, truth: np.ndarray, first: float, again: float) -> dict:
    """The ESS is the sum over the sets of each one's worst."""
    some = np.moveaxis(draws[:_JUDGED], 0, 2)
    ess = np.minimum(*(shmc.diagnostics.ess(some, kind) for kind in ("bulk", "tail"))).min(1)
    converged = (ess > agreement.MIN_ESS) & (shmc.diagnostics.rhat(some).max(1) < MAX_RHAT)
    row = {"converged": converged.mean(), "rank_p_value": many.rank_test(draws, truth)}
    return row | _speeds(ess.mean() * len(draws), first, again)


def our_sets(context: Context) -> dict:
    problem = _stores(context)
    call = functools.partial(shmc.sample_many, 0, problem.target, problem.data, problem.start)
    result, first, again, share = _twice(functools.partial(call, progress=False))
    row = _judged_sets(result.draws, problem.truth, first, again)
    return row | {
        "holds": row["rank_p_value"] > 1e-4,
        "ok": result.ok.mean(),
        "device_share": share,
    }


def peer_sets(context: Context) -> dict:
    """Each set needs a mass matrix of its own, so here NUTS has its usual warm-up."""
    peers.require("numpyro")
    problem = _stores(context)

    def one_set(keys: jax.Array, data: Any) -> jax.Array:
        density = functools.partial(problem.logdensity, data)
        start = jax.numpy.asarray(problem.start)
        return jax.vmap(functools.partial(many.numpyro_chain, density, start, False))(keys)

    keys = jax.random.split(jax.random.key(0), (len(problem.truth), many.CHAINS))
    draws, first, again = _once(jax.vmap(one_set), keys, problem.data)
    return _judged_sets(draws, problem.truth, first, again)
