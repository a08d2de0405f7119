"""NumPyro models of many kinds: a first call beside NumPyro's NUTS and nutpie's low-rank setting.

Each call has a fresh process, and its time runs from the model to the draws.
"""

import warnings
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import splithmc_jax as shmc
from benchmarks import harness, samplers
from benchmarks.problems import wild
from benchmarks.problems.posterior import Posterior

CHAINS = 4  # for the peers, each with 1,000 transitions of warm-up and 1,000 draws


def ours(model: wild.Model, seed: int) -> tuple[Any, float, dict]:
    result = shmc.sample(seed, shmc.interop.from_numpyro(model))
    notes = {"method": result.tuning.method, "warnings": result.warnings}
    return result.draws, result.costs["sampling"].gradients, notes


def numpyro_nuts(model: wild.Model, seed: int) -> tuple[Any, float, dict]:
    from numpyro.infer import MCMC, NUTS

    lengths = {"num_warmup": 1000, "num_samples": 1000, "num_chains": CHAINS}
    mcmc = MCMC(NUTS(model), **lengths, progress_bar=False)
    mcmc.run(jax.random.key(seed), extra_fields=("num_steps",))
    return mcmc.get_samples(True), mcmc.get_extra_fields()["num_steps"].sum(), {}


def nutpie_low_rank(model: wild.Model, seed: int) -> tuple[Any, float, dict]:
    """It calls the model's gradient from Python, as it does for any model in JAX."""
    from numpyro.infer.util import initialize_model

    found = initialize_model(jax.random.key(seed), model)
    start, unravel = ravel_pytree(found.param_info.z)
    posterior = Posterior(lambda x: -found.potential_fn(unravel(x)), start)
    run = samplers.nutpie_jax(posterior, samplers.Settings(CHAINS, dense=True))(seed)
    constrain = jax.jit(jax.vmap(jax.vmap(lambda x: found.postprocess_fn(unravel(x)))))
    return constrain(run.draws), run.gradients, {}


SAMPLERS = {
    "sample": ours,
    "NumPyro": numpyro_nuts,
    "NumPyro, in parallel": numpyro_nuts,
    "nutpie": nutpie_low_rank,
}


def first_call(name: str, sampler: str, seed: int) -> dict:
    jax.config.update("jax_enable_x64", True)
    if sampler == "NumPyro, in parallel":
        jax.config.update("jax_num_cpu_devices", CHAINS)
    if sampler == "nutpie":
        import nutpie  # noqa: F401
    warnings.simplefilter("ignore")
    model = wild.MODELS[name]()
    (draws, gradients, notes), seconds = harness.timed(lambda: SAMPLERS[sampler](model, seed))
    draws = wild.unconstrained(model, draws)
    ess, rhat = shmc.diagnostics.worst_ess(draws), np.max(shmc.diagnostics.rhat(draws))
    return {
        "seconds": seconds,
        "gradients": gradients,
        "worst_ess": ess,
        "worst_rhat": rhat,
    } | notes


def measure(name: str, options: harness.Options) -> dict:
    """With one seed, since the slowest runs take minutes."""
    return {sampler: harness.in_fresh_process("wild", name, sampler, 0) for sampler in SAMPLERS}


if __name__ == "__main__":
    harness.serve(first_call)
    harness.run("wild", measure, list(wild.MODELS), quick=["robust_meta"])
