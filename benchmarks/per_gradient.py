"""ESS per gradient on small posteriors, beside NUTS. It counts and does not time."""

import warnings

import jax

import splithmc_jax as shmc
from benchmarks import agreement, harness, references, samplers
from benchmarks.problems import hierarchies, posteriordb
from benchmarks.samplers import Settings


def measure(name: str, options: harness.Options) -> dict:
    posterior = (hierarchies if name in hierarchies.NAMES else posteriordb).load(name)
    reference = references.reference(name, options.is_quick)
    settings = Settings(draws=20, warmup=20) if options.is_quick else Settings()
    dense = settings._replace(dense=True)
    contenders = {
        "sample": samplers.ours(
            lambda: posterior.logdensity, posterior.start, settings._replace(chains=16)
        ),
        "NumPyro, diagonal": samplers.numpyro_nuts(posterior, settings),
        "NumPyro, dense": samplers.numpyro_nuts(posterior, dense),
        "nutpie, low rank": samplers.nutpie_jax(posterior, dense),
    }
    record = {label: [] for label in contenders}
    for label, sampler in contenders.items():
        for run in map(sampler, options.seeds):
            verdict = agreement.judge(posterior.constrain(run.draws), reference)
            record[label].append(
                {"gradients": run.gradients, "agrees": verdict.agrees} | verdict._asdict()
            )
    return record


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", shmc.SamplingWarning)  # the agreement rule judges every run
    problems = [*posteriordb.MODELS, *hierarchies.NAMES]
    harness.run("per_gradient", measure, problems, quick=["seeds, centred"])
