"""Reference posteriors, from long float64 runs of BlackJAX. Each is computed once and cached."""

import json
import zlib

import jax
import numpy as np

from benchmarks import agreement, harness, samplers
from benchmarks.problems import headline, hierarchies, posteriordb, sources
from benchmarks.problems.posterior import Posterior
from benchmarks.samplers import Settings
from splithmc_jax import diagnostics

_HMC = Settings(chains=16, draws=600, warmup=50, steps=6)
_NUTS = Settings(draws=5000, acceptance=0.98)
_MAX_DENSE = 15  # parameters


def _load(name: str) -> tuple[Posterior, bool]:
    """The posterior in the form that is easiest to sample, and whether it is a regression."""
    if name in headline.NAMES:
        problem = headline.load(name)
        return problem.posterior(), problem.is_regression
    if name in hierarchies.NAMES:
        return hierarchies.load(name, for_reference=True), False
    return posteriordb.load(name), False


def compute(name: str, is_quick: bool) -> dict:
    """The file's name holds a few values of the density, so a changed model gets a new one."""
    jax.config.update("jax_enable_x64", True)
    posterior, is_regression = _load(name)
    settings = _HMC if is_regression else _NUTS._replace(dense=len(posterior.start) <= _MAX_DENSE)
    probes = np.sin(np.outer([1, 2, 3], 1 + np.arange(len(posterior.start)))) / 10
    values = np.float32(jax.jit(jax.vmap(posterior.logdensity))(probes))
    checksum = zlib.crc32(values.tobytes() + repr(settings).encode())
    path = sources.cache() / "references" / f"{name.partition(',')[0]}-{checksum:08x}.json"
    if path.exists():
        return json.loads(path.read_text())

    settings = settings._replace(draws=20, warmup=20) if is_quick else settings
    sampler = samplers.laplace_hmc if is_regression else samplers.blackjax_nuts
    draws = posterior.constrain(sampler(posterior, settings)(2024).draws)
    if not is_quick:
        if not (rhat := diagnostics.rhat(draws).max()) < agreement.MAX_RHAT:
            raise RuntimeError(f"The reference for {name} has an R-hat of {rhat:.3f}.")
        harness.write_whole(path, harness.to_json(agreement.moments(draws)))
    return agreement.moments(draws)


def reference(name: str, is_quick: bool = False) -> dict[str, np.ndarray]:
    """It has a process of its own, so that its float64 and its programs touch no measurement."""
    record = harness.in_fresh_process("references", name, is_quick, is_tall=name == headline.TALL)
    return {moment: np.array(record[moment]) for moment in agreement.MOMENTS}


if __name__ == "__main__":
    harness.serve(compute)
