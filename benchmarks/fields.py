"""Thousands of latent parameters: a first call to an ESS of 400, beside NumPyro's NUTS and nutpie.

Each call has a fresh process. The peers would take long, so each makes a shorter run, and
its time is extended at the rate at which its ESS grew.
"""

import time
import warnings

import jax
import numpy as np

import splithmc_jax as shmc
from benchmarks import harness, samplers
from benchmarks.agreement import judge, mixing
from benchmarks.problems import fields
from benchmarks.problems.posterior import Posterior

MIN_ESS, LENGTHS = 400, (2_500, 25_000)
_PEERS = {  # each has its own length of warm-up
    "NumPyro": samplers.Settings(chains=samplers.CORES, draws=4000, warmup=1000),
    "nutpie": samplers.Settings(chains=samplers.CORES, draws=800, warmup=400),
}


def _map_cost(posterior: Posterior, result: shmc.Result) -> float:
    """The time that the map adds to a gradient, in gradients."""
    points = np.zeros((16, len(posterior.start)))
    plain = jax.jit(jax.vmap(jax.grad(posterior.logdensity)))
    mapped = jax.grad(lambda u, map: posterior.logdensity((x := map.forward(u))[0]) + x[1])
    mapped, map = jax.jit(jax.vmap(mapped, (0, None))), jax.device_put(result.tuning.approximation)
    calls = {"plain": lambda: plain(points), "mapped": lambda: mapped(points, map)}
    seconds = harness.median_seconds(calls, 50)
    return seconds["mapped"] / seconds["plain"] - 1


def ours(name: str, seed: int, days: int | None = None) -> dict:
    """A series of so many `days` keeps its scales and every hundredth day."""
    posterior = fields.volatility(days) if days else fields.MODELS[name]()
    options = {"keep": lambda x: jax.numpy.r_[x[:3], x[3::100]]} if days else {}
    given, cpu = (seed, posterior.logdensity, posterior.start), time.process_time()
    result, seconds = harness.timed(lambda: shmc.sample(*given, min_ess=MIN_ESS, **options))
    row = {"seconds": seconds, "cpu_seconds": time.process_time() - cpu}
    row |= {"peak_gigabytes": harness.peak_gigabytes(), "parameters": len(posterior.start)}
    row |= {"method": result.tuning.method, "warnings": result.warnings, **mixing(result.draws)}
    row |= {"gradients": result.costs["sampling"].gradients}
    row |= {"all_gradients": sum(cost.gradients for cost in result.costs.values())}
    if name in fields.MOMENTS:
        row["worst_z"] = judge(posterior.constrain(result.draws), fields.MOMENTS[name]()).worst_z
    return row | ({} if days or seed else {"map_cost": _map_cost(posterior, result)})


def numpyro_nuts(posterior: Posterior, settings: samplers.Settings) -> samplers.Run:
    """With a chain on each core, and the steps of warm-up counted too."""
    from numpyro.infer import MCMC, NUTS

    kernel = NUTS(potential_fn=lambda x: -posterior.logdensity(x))
    lengths = {"num_warmup": settings.warmup, "num_samples": settings.draws}
    mcmc = MCMC(kernel, **lengths, num_chains=settings.chains, progress_bar=False)
    mcmc._collection_params["lower"] = 0  # `warmup` and then `run` would compile twice
    starts = np.tile(posterior.start, (settings.chains, 1))
    mcmc.run(jax.random.key(0), init_params=starts, extra_fields=("num_steps",))
    early, late = np.split(mcmc.get_extra_fields(True)["num_steps"], [settings.warmup], axis=1)
    return samplers.Run(
        np.array(mcmc.get_samples(True))[:, settings.warmup :], late.sum(), early.sum()
    )


def peer(name: str, sampler: str, is_quick: bool) -> dict:
    """The time of its draws is taken to be their share of the gradients."""
    import nutpie  # noqa: F401

    posterior = fields.MODELS[name]()
    settings = _PEERS[sampler]._replace(**{"draws": 10, "warmup": 10} if is_quick else {})
    if sampler == "nutpie":
        run, seconds = harness.timed(lambda: samplers.nutpie_jax(posterior, settings)(0))
    else:
        run, seconds = harness.timed(lambda: numpyro_nuts(posterior, settings))
    row, share = mixing(run.draws), run.gradients / (run.gradients + run.warmup_gradients)
    extended = seconds * (1 - share + share * MIN_ESS / row["worst_ess"])
    return row | {"seconds": seconds, "extended_seconds": extended, "gradients": run.gradients}


def first_call(function: str, *arguments: object) -> dict:
    jax.config.update("jax_enable_x64", True)
    if function == "peer":
        jax.config.update("jax_num_cpu_devices", samplers.CORES)
    warnings.simplefilter("ignore")  # each row has its ESS and R-hat
    return {"ours": ours, "peer": peer}[function](*arguments)


def measure(name: str, options: harness.Options) -> dict:
    def call(*arguments: object) -> dict:
        return harness.in_fresh_process("fields", *arguments)

    if name == "lengths":
        return {days: call("ours", name, 0, days) for days in LENGTHS}
    peers = {x: call("peer", name, x, options.is_quick) for x in _PEERS}
    return {"sample": [call("ours", name, seed) for seed in options.seeds], **peers}


if __name__ == "__main__":
    harness.serve(first_call)
    harness.run("fields", measure, [*fields.MODELS, "lengths"], quick=["trend"])
