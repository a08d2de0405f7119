"""Everyday hierarchical models: a first call in a fresh process, beside NumPyro's NUTS and nutpie.

The time runs from the NumPyro model to the draws, so it includes importing and compiling it.
"""

import functools
import warnings
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import splithmc_jax as shmc
from benchmarks import harness, posteriors, samplers

TIMED = ("schools", "surgical", "seeds", "radon", "radon_noncentred", "nile")
OTHERS = ("pilots", "sleep", "horseshoe")


def ours(model: Any, seed: int, length: int) -> tuple[Any, float]:
    result = shmc.sample(seed, shmc.interop.from_numpyro(model), num_draws=length, progress=False)
    return result.draws, result.costs["sampling"].gradients


def numpyro_default(model: Any, seed: int, length: int, chain_method: str) -> tuple[Any, float]:
    """Four chains, with the rest as NumPyro sets it."""
    from numpyro.infer import MCMC, NUTS

    options = {"num_chains": 4, "chain_method": chain_method, "progress_bar": False}
    mcmc = MCMC(NUTS(model), num_warmup=length, num_samples=length, **options)
    mcmc.run(jax.random.key(seed), extra_fields=("num_steps",))
    return mcmc.get_samples(group_by_chain=True), mcmc.get_extra_fields()["num_steps"].sum()


def nutpie(model: Any, seed: int, length: int) -> tuple[Any, float]:
    from numpyro.infer.util import initialize_model

    start, potential, constrain, _ = initialize_model(jax.random.key(seed), model)
    flat, unravel = ravel_pytree(start.z)
    posterior = posteriors.Posterior(lambda x: -potential(unravel(x)), flat, np.asarray, {})
    run = samplers.nutpie_low_rank(posterior, length)(seed)
    return jax.jit(jax.vmap(jax.vmap(lambda x: constrain(unravel(x)))))(run.draws), run.gradients


SAMPLERS = {
    "sample": ours,
    **{
        f"NumPyro, {way}": functools.partial(numpyro_default, chain_method=way)
        for way in ("sequential", "vectorized")
    },
    "nutpie": nutpie,
}


def child(name: str, sampler: str, seed: int, length: int) -> dict:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    problem = posteriors.everyday(name)
    (draws, gradients), seconds = harness.timed(
        lambda: SAMPLERS[sampler](problem.model, seed, length)
    )
    verdict = posteriors.judge(problem.unconstrain(draws), problem.reference)
    return {
        "seconds": seconds,
        "gradients": gradients,
        "agrees": verdict.agrees,
    } | verdict._asdict()


def main() -> None:
    options = harness.options(__doc__, TIMED + OTHERS, quick=["schools"])
    if options.child:
        print(harness.to_json(child(*options.child[:2], *map(int, options.child[2:]))))
        return
    length, results = 30 if options.quick else 1000, {}
    for name in options.problems:
        results[name] = {}
        for sampler in SAMPLERS if name in TIMED else ["sample"]:
            seeds = options.seeds if sampler == "sample" else [0]
            results[name][sampler] = [
                harness.in_fresh_process("hierarchies", name, sampler, seed, length)
                for seed in seeds
            ]
        harness.save("hierarchies", results, options)


if __name__ == "__main__":
    main()
