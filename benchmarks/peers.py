"""Effective draws per second and per gradient, beside other samplers in the same run."""

import os
import warnings

import jax
import numpy as np

import splithmc_jax as shmc
from benchmarks import harness, posteriors, samplers
from benchmarks.posteriors import Posterior
from benchmarks.samplers import Sampler

PATIENCE = float(os.environ.get("SPLITHMC_PATIENCE", 15))  # seconds


def regression(name: str) -> Posterior:
    """The simulation has no stored reference, so a long run of NUTS in float64 makes one."""
    X, y = posteriors.regression_data(name)
    posterior = Posterior(samplers.logistic_density(X, y), np.zeros(X.shape[1] + 1), np.asarray, {})
    if name != "simulated":
        return posterior._replace(reference=posteriors.regression_reference(name))
    was_x64 = jax.config.read("jax_enable_x64")
    jax.config.update("jax_enable_x64", True)  # a context would not reach nutpie's threads
    exact = posterior._replace(logdensity=samplers.logistic_density(X, y))
    draws = np.asarray(samplers.nutpie_low_rank(exact, 2000)(99).draws)
    jax.config.update("jax_enable_x64", was_x64)
    return posterior._replace(reference=posteriors.moments(draws))


def nuts_peers(posterior: Posterior, length: int) -> dict[str, Sampler]:
    return {
        "NumPyro, diagonal": samplers.numpyro_nuts(posterior, length, dense=False),
        "NumPyro, dense": samplers.numpyro_nuts(posterior, length, dense=True),
        "BlackJAX, dense": samplers.blackjax_nuts(posterior, length),
        "nutpie, low rank": samplers.nutpie_low_rank(posterior, length),
    }


def regression_samplers(name: str, posterior: Posterior, length: int) -> dict[str, Sampler]:
    X, y = posteriors.regression_data(name)
    model = shmc.models.logistic(X, y)
    gaussian = shmc.laplace(model, shmc.find_map(model).position)
    starts = posteriors.intercept_first(shmc.sample(99, model, num_chains=64, num_draws=20).draws)[
        :, -1
    ]
    options = {"num_chains": 64, "num_draws": 2 * length}
    return {
        "sample": samplers.ours(lambda: shmc.models.logistic(X, y), None, **options),
        **{
            f"expert, {n} steps": samplers.expert(posterior, gaussian, starts, n, length)
            for n in (2, 3, 4, 6)
        },
    }


def compiled(sampler: Sampler, name: str) -> tuple[Sampler, float]:
    """The sampler with nothing left to compile, and the seconds that compiling took."""
    if hasattr(sampler, "lower"):
        return harness.timed(lambda: sampler.lower(0).compile())
    if name == "sample":
        first, again = (harness.timed(lambda: sampler(99))[1] for _ in range(2))
        return sampler, first - again
    return sampler, 0.0


def worth_repeating(name: str, results: dict) -> bool:
    """After one seed, drop all but the two best experts, and any NUTS that is very slow."""
    first = {label: record["runs"][0] for label, record in results.items()}
    rates = {
        label: run["agrees"] * run["worst_ess"] / run["seconds"] for label, run in first.items()
    }
    if name.startswith("expert"):
        return name in sorted((x for x in rates if x.startswith("expert")), key=rates.get)[-2:]
    return name == "sample" or first[name]["seconds"] < PATIENCE


def compare(posterior: Posterior, contenders: dict[str, Sampler], seeds: range) -> dict:
    ready = {name: compiled(sampler, name) for name, sampler in contenders.items()}
    results = {
        name: {"compile_seconds": seconds, "runs": []} for name, (_, seconds) in ready.items()
    }
    for seed in seeds:
        for name, (sampler, _) in ready.items():
            if seed > 0 and not worth_repeating(name, results):
                continue
            run, seconds = harness.timed(lambda sampler=sampler, seed=seed: sampler(seed))
            verdict = posteriors.judge(posterior.constrain(run.draws), posterior.reference)
            record = {"seconds": seconds, "gradients": run.gradients, "agrees": verdict.agrees}
            results[name]["runs"].append(record | verdict._asdict())
            print(name, seed, f"{seconds:.2f} s", verdict, flush=True)
    return results


def main() -> None:
    problems = [*shmc.datasets.NAMES, *posteriors.POSTERIORDB]
    options = harness.options(__doc__, problems, quick=["ctg", "kidscore_momhsiq"])
    length = 30 if options.quick else 1000
    warnings.simplefilter("ignore", shmc.SamplingWarning)  # the agreement rule judges every run
    for name in options.problems:
        if name in posteriors.POSTERIORDB:
            jax.config.update("jax_enable_x64", True)
            posterior = posteriors.posteriordb(name)
            contenders = {
                "sample": samplers.ours(lambda p=posterior: p.logdensity, posterior.start)
            }
        else:
            jax.config.update("jax_enable_x64", False)
            posterior = regression(name)
            contenders = regression_samplers(name, posterior, length)
        results = compare(posterior, contenders | nuts_peers(posterior, length), options.seeds)
        harness.save("peers", {name: results}, options)


if __name__ == "__main__":
    main()
