"""Gradients in a row until 2,048 chains have converged, beside BlackJAX's LAPS and ChEES."""

import logging
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

import splithmc_jax as shmc
from benchmarks import harness
from benchmarks.counting import Counter
from benchmarks.problems.gym import TARGETS, Target

CHAINS, CONVERGED = 2048, 0.01  # and b²
LIMIT = 800  # gradients in a row, for the peers, which do not stop themselves


def ours(target: Target, count: int, seed: int) -> dict:
    counter, start = Counter(), np.zeros(len(target.squares))
    options = {"num_draws": 1, "num_chains": count, "batch_size": count, "progress": False}
    result = shmc.sample(seed, lambda x: target.logdensity(counter.tap(x)), start, **options)
    return {"depth": counter.depth, "bias": target.bias(result.draws[:, 0])}


def laps(density: Callable, count: int, size: int, limit: int) -> Any:
    """BlackJAX's LAPS. Its first phase ends by itself, or at half of the limit."""
    from blackjax.adaptation.laps import laps

    mesh = jax.sharding.Mesh(jax.devices()[:1], "chains")
    given = density, lambda key: jax.random.normal(key, (size,)), size, limit // 2, limit
    return laps(*given, count, mesh, jax.random.key(0), diagnostics=False)


def chees(density: Callable, count: int, size: int, limit: int) -> Any:
    """BlackJAX's ChEES. Each of its transitions takes at least one gradient."""
    import blackjax

    warmup = blackjax.chees_adaptation(density, count, adaptation_info_fn=lambda *_: None)
    starts = np.random.default_rng(0).normal(size=(count, size))
    return warmup.run(jax.random.key(0), starts, 0.1, optax.adam(0.25, b1=0, b2=0.95), limit)


def peer(sampler: Callable, target: Target, count: int, limit: int) -> dict:
    """Stop a peer at the first gradient whose points have converged, or else at the limit."""
    size, row = len(target.squares), {}

    def watch(points: np.ndarray) -> None:
        with np.errstate(all="ignore"):  # a trajectory may diverge
            bias = target.bias(points.reshape(count, size))
        if bias < CONVERGED or counter.depth > limit:
            row.update(depth=math.ceil(counter.depth), bias=bias)
            raise StopIteration

    counter = Counter(watch)
    try:
        run = sampler(lambda x: target.logdensity(counter.tap(x)), count, size, limit)
        jax.block_until_ready(run)
    except (jax.errors.JaxRuntimeError, ValueError):
        if row:
            return row
        raise
    raise RuntimeError(f"{sampler.__name__} ended after only {counter.depth} gradients.")


def measure(name: str, options: harness.Options) -> dict:
    target, (count, limit) = TARGETS[name](), (64, 60) if options.is_quick else (CHAINS, LIMIT)
    record = {"sample": [ours(target, count, seed) for seed in options.seeds]}
    peers = {"LAPS": laps, "ChEES": chees}
    return record | {label: [peer(x, target, count, limit)] for label, x in peers.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", shmc.SamplingWarning)  # one draw a chain cannot be checked
    logging.getLogger("jax").setLevel(logging.CRITICAL)  # it would log a peer's stop as an error
    harness.run("many_chains", measure, list(TARGETS), quick=["banana"])
