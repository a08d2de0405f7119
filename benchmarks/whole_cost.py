"""Every gradient from the start to an ESS of 1,000, beside nutpie's. It counts and does not time.

With `--set GROUP.name=VALUE` first, it changes one of warm-up's rules, prints `sample`'s costs for
the problems that follow, and records nothing.
"""

import ast
import functools
import itertools
import os
import sys
import warnings

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import splithmc_jax as shmc
from benchmarks import harness, samplers
from benchmarks.agreement import mixing
from benchmarks.problems import hierarchies, stubborn, wild
from benchmarks.problems.posterior import Posterior
from splithmc_jax.adaptation import _rules as warmup_rules
from splithmc_jax.maps import _rules as map_rules

MIN_ESS, MAX_GRADIENTS = 1000, 10**6
_IMPORTED = wild.MODELS | {name: stubborn.MODELS[name] for name in ("horseshoe", "six_scales")}
PROBLEMS = (*_IMPORTED, *hierarchies.NAMES)
_NUTPIE = samplers.Settings(chains=2, draws=1000, warmup=400)  # its own length of warm-up
_PEERS = {
    "nutpie": _NUTPIE,
    "low rank": _NUTPIE._replace(dense=True),
    "exact normal": _NUTPIE._replace(dense=True, rotates=True),
}


def load(name: str) -> Posterior:
    """As a function of one flat vector. A NumPyro model starts where its import does."""
    if name not in _IMPORTED:
        return hierarchies.load(name)
    target = shmc.interop.from_numpyro(_IMPORTED[name]())
    start, unravel = ravel_pytree(target.initial_position)
    return Posterior(lambda x: target(unravel(x)), np.asarray(start))


def ours(posterior: Posterior, seed: int) -> dict:
    limits = {"min_ess": MIN_ESS, "max_gradients": MAX_GRADIENTS}
    result = shmc.sample(seed, posterior.logdensity, posterior.start, **limits, progress=False)
    return {"gradients": sum(x.gradients for x in result.costs.values()), **mixing(result.draws)}


def nutpie(name: str, peer: str, is_quick: bool) -> dict:
    """Its warm-up, and as many draws as would give that ESS at their rate, with any R-hat.

    At the limit that `sample` has, the row is empty. Only ending the process stops nutpie there.
    """
    calls = itertools.count()

    def count() -> None:
        if next(calls) == MAX_GRADIENTS:
            print({}, flush=True)
            os._exit(0)

    settings = _PEERS[peer]._replace(**{"draws": 20, "warmup": 20} if is_quick else {})
    run = samplers.nutpie_jax(load(name), settings, count)(0)
    row = mixing(run.draws)
    return row | {"gradients": run.warmup_gradients + run.gradients * MIN_ESS / row["worst_ess"]}


def measure(name: str, options: harness.Options) -> dict:
    """nutpie has one seed, since its slowest runs take minutes."""
    posterior, fresh = load(name), functools.partial(harness.in_fresh_process, "whole_cost", name)
    runs = [ours(posterior, seed) for seed in options.seeds]
    peers = {peer: fresh(peer, options.is_quick) for peer in _PEERS}
    return {"parameters": len(posterior.start), "sample": runs, "peers": peers}


def sweep(assignment: str, *names: str) -> None:
    rule, _, value = assignment.partition("=")
    group, _, field = rule.partition(".")
    rules = (vars(map_rules) | vars(warmup_rules)).get(group)
    if not hasattr(rules, field):
        sys.exit(f"There is no rule {rule}. Name one as in WALK.friction.")
    vars(rules)[field] = ast.literal_eval(value)
    for name in names or PROBLEMS:
        print(name, *(f"{ours(load(name), seed)['gradients']:,.0f}" for seed in range(3)), sep="\t")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", shmc.SamplingWarning)  # each row has its ESS and R-hat
    harness.serve(nutpie)
    if sys.argv[1:2] == ["--set"]:
        sys.exit(sweep(*sys.argv[2:]))
    harness.run("whole_cost", measure, PROBLEMS, quick=["orange"])
