"""Effective draws per gradient of BlackJAX's NUTS, with leapfrog and with the Gaussian split.

Both integrators get the same Gaussian for their metric, and the best of the same step sizes.
"""

import functools
from typing import Any

import blackjax
import jax
import numpy as np

import splithmc_jax as shmc
from benchmarks import agreement, harness, references, samplers
from benchmarks.problems import headline, posteriordb

STEP_SIZES = (0.15, 0.25, 0.4, 0.6, 0.9, 1.3)
PROBLEMS = ("ctg", "chess", "kidscore_momhsiq", "arK", "schools", "garch11")


def measure(name: str, options: harness.Options) -> dict:
    is_small, length = name in posteriordb.MODELS, 20 if options.is_quick else 600
    posterior = posteriordb.load(name) if is_small else headline.load(name).posterior()
    reference = references.reference(name, options.is_quick)
    tuned = shmc.warmup(0, posterior.logdensity, posterior.start, num_chains=8)
    gaussian = tuned.tuning.gaussian
    integrators = {
        "leapfrog": blackjax.mcmc.integrators.velocity_verlet,
        "split": shmc.interop.blackjax_integrator(gaussian),
    }

    @functools.partial(jax.jit, static_argnums=0)
    def run(integrator: Any, seed: int, step_size: float) -> Any:
        nuts = blackjax.nuts(
            posterior.logdensity, step_size, gaussian.covariance, integrator=integrator
        )
        keys = jax.random.split(jax.random.key(seed), 8)
        return jax.vmap(lambda k, x: samplers.scan_blackjax(nuts, k, nuts.init(x), length))(
            keys, tuned.positions
        )

    def efficiency(integrator: Any, seed: int, step_size: float) -> float:
        draws, steps = run(integrator, seed, step_size)
        verdict = agreement.judge(posterior.constrain(np.asarray(draws)), reference)
        return verdict.agrees * verdict.worst_ess / int(steps.sum())

    results = {}
    for name, integrator in integrators.items():
        best = max(STEP_SIZES, key=functools.partial(efficiency, integrator, 99))
        results[name] = {
            "step_size": best,
            "ess_per_gradient": [efficiency(integrator, s, best) for s in options.seeds],
        }
    return results


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    harness.run("nuts_integrator", measure, PROBLEMS, quick=["schools"])
