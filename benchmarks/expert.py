"""Long runs on the paper's regressions: ESS per second, beside HMC that an expert has tuned."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import splithmc_jax as shmc
from benchmarks import agreement, harness, profile, references, samplers
from benchmarks.problems import headline
from benchmarks.samplers import Settings

_STEPS = (2, 3, 4)


def measure(name: str, options: harness.Options) -> dict:
    """The samplers take turns on each seed. Another seed chooses the expert's settings."""
    problem, reference = headline.load(name), references.reference(name, options.is_quick)
    settings = Settings(chains=profile.CHAINS, draws=10 if options.is_quick else 1000, warmup=20)

    def timed(sampler: samplers.Sampler, constrain: Callable, seed: int) -> dict:
        run, seconds = harness.timed(lambda: sampler(seed))
        verdict = agreement.judge(constrain(run.draws), reference)
        record = {"seconds": seconds, "gradients": run.gradients, "agrees": verdict.agrees}
        return record | verdict._asdict()

    @functools.cache
    def expert(steps: int, is_transposed: bool) -> samplers.OnAllCores:
        posterior = headline.load(name, is_transposed).posterior()
        return samplers.laplace_hmc(posterior, settings._replace(steps=steps))

    @functools.cache
    def rate(*choice: Any) -> float:
        expert(*choice).compiled  # noqa: B018
        run = timed(expert(*choice), problem.constrain, 99)
        return run["agrees"] * run["worst_ess"] / run["seconds"]

    is_transposed = not options.is_quick and rate(3, True) > rate(3, False)
    steps = max(_STEPS[:1] if options.is_quick else _STEPS, key=lambda n: rate(n, is_transposed))
    ours = samplers.ours(problem.model, None, settings)
    ours(99)
    floor = functools.partial(
        profile.part_runner(problem.model(), settings.draws), profile.value_pass
    )
    floor()
    record = {"steps": steps, "sample": [], "expert": [], "floor": []}
    for seed in options.seeds:
        record["sample"].append(timed(ours, problem.from_model, seed))
        record["expert"].append(timed(expert(steps, is_transposed), problem.constrain, seed))
        record["floor"].append(settings.chains * settings.draws / harness.timed(floor)[1])
    return record


if __name__ == "__main__":
    warnings.simplefilter("ignore", shmc.SamplingWarning)  # the agreement rule judges every run
    harness.run("expert", measure, headline.PAPERS, quick=["simulated"])
