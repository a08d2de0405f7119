"""A first call in a fresh process, compilation included, beside NumPyro's dense NUTS."""

import numpy as np

import splithmc_jax as shmc
from benchmarks import harness, posteriors, samplers


def child(name: str, sampler: str, seed: int, length: int) -> dict:
    X, y = posteriors.regression_data(name)
    posterior = posteriors.Posterior(
        samplers.logistic_density(X, y), np.zeros(X.shape[1] + 1), np.asarray, {}
    )
    if sampler == "sample":
        run = samplers.ours(lambda: shmc.models.logistic(X, y), None, num_draws=length)
    else:
        run = samplers.numpyro_nuts(posterior, length, dense=True)
    result, seconds = harness.timed(lambda: run(seed))
    verdict = posteriors.judge(np.asarray(result.draws), posteriors.regression_reference(name))
    return {"seconds": seconds, "agrees": verdict.agrees} | verdict._asdict()


def main() -> None:
    options = harness.options(__doc__, ["ctg", "chess"], quick=["ctg"])
    if options.child:
        print(harness.to_json(child(*options.child[:2], *map(int, options.child[2:]))))
        return
    length, results = 30 if options.quick else 1000, {}
    for name in options.problems:
        results[name] = {"sample": [], "NumPyro, dense": []}
        for seed in options.seeds:
            for sampler, runs in results[name].items():
                runs.append(harness.in_fresh_process("first_call", name, sampler, seed, length))
    harness.save("first_call", results, options)


if __name__ == "__main__":
    main()
