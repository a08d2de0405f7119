"""ESS per gradient on small posteriors, beside NUTS. It counts and does not time."""

import warnings

import jax

import splithmc_jax as shmc
from benchmarks import agreement, harness, references, samplers
from benchmarks.problems import hierarchies, posteriordb
from benchmarks.samplers import Settings

_ACCEPTANCES = (0.6, 0.8, 0.95)
_PEERS = {  # each sampler, and whether its mass matrix is dense
    "NumPyro, diagonal": (samplers.numpyro_nuts, False),
    "NumPyro, dense": (samplers.numpyro_nuts, True),
    "nutpie, low rank": (samplers.nutpie_jax, True),
}


def measure(name: str, options: harness.Options) -> dict:
    """Another seed chooses the acceptance rate that each NUTS is tuned to."""
    posterior = (hierarchies if name in hierarchies.NAMES else posteriordb).load(name)
    reference = references.reference(name, options.is_quick)
    settings = Settings(draws=20, warmup=20) if options.is_quick else Settings()

    def judged(sampler: samplers.Sampler, seed: int) -> dict:
        run = sampler(seed)
        verdict = agreement.judge(posterior.constrain(run.draws), reference)
        return {"gradients": run.gradients, "agrees": verdict.agrees} | verdict._asdict()

    def merit(sampler: samplers.Sampler) -> tuple[bool, float]:
        run = judged(sampler, 99)
        return run["agrees"], run["worst_ess"] / run["gradients"]

    ours = samplers.ours(
        lambda: posterior.logdensity, posterior.start, settings._replace(chains=16)
    )
    record = {"sample": [judged(ours, seed) for seed in options.seeds]}
    for label, (build, dense) in _PEERS.items():
        rates = _ACCEPTANCES[:1] if options.is_quick else _ACCEPTANCES
        rates = [options.searched[label][0]["acceptance"]] if options.searched else rates
        choices = {x: build(posterior, settings._replace(dense=dense, acceptance=x)) for x in rates}
        rate = max(rates, key=lambda rate: merit(choices[rate])) if len(rates) > 1 else rates[0]
        record[label] = [judged(choices[rate], s) | {"acceptance": rate} for s in options.seeds]
    return record


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", shmc.SamplingWarning)  # the agreement rule judges every run
    problems = [*posteriordb.MODELS, *hierarchies.NAMES]
    harness.run("per_gradient", measure, problems, quick=["seeds, centred"])
