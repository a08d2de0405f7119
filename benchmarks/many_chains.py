"""Gradients in a row until 2,048 chains have converged, beside BlackJAX's LAPS and ChEES."""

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
BUDGETS = (50, 70, 100, 140, 200, 280, 400, 560, 800)  # for the peers, which do not stop themselves
Sampler = Callable[[Callable, np.ndarray, int, int], Any]


def ours(density: Callable, starts: np.ndarray, seed: int, _: int) -> Any:
    options = {"num_chains": len(starts), "batch_size": len(starts), "progress": False}
    return shmc.sample(seed, density, 0 * starts[0], num_draws=1, **options).draws[:, 0]


def laps(density: Callable, starts: np.ndarray, seed: int, budget: int) -> Any:
    """Half of the budget goes on its first phase. With more, its final bias was larger."""
    from blackjax.adaptation.laps import laps

    (count, size), mesh = starts.shape, jax.sharding.Mesh(jax.devices()[:1], "chains")
    proposal = 15 * (5 if size > 200 else 2)  # its gradients
    lengths = budget // 2, max(budget // 2, proposal)
    given = density, lambda key: jax.random.normal(key, (size,)), size, *lengths, count, mesh
    return laps(*given, jax.random.key(seed), diagnostics=False)[-1].position


def chees(density: Callable, starts: np.ndarray, seed: int, budget: int) -> Any:
    """It has a transition for every four of the budget, and chooses their lengths itself."""
    import blackjax

    warmup = blackjax.chees_adaptation(density, len(starts), adaptation_info_fn=lambda *_: None)
    optimiser = optax.adam(0.25, b1=0, b2=0.95)
    return warmup.run(jax.random.key(seed), starts, 0.1, optimiser, budget // 4)[0].state.position


def _first_to_converge(
    sampler: Sampler, target: Target, seed: int, options: harness.Options
) -> dict:
    """Or else the longest run. The peers start from a standard normal."""
    count = 64 if options.is_quick else CHAINS
    starts = np.random.default_rng(seed).normal(size=(count, len(target.squares)))
    for budget in BUDGETS[: 1 if sampler is ours or options.is_quick else None]:
        counter = Counter()
        draws = sampler(lambda x, tap=counter.tap: target.logdensity(tap(x)), starts, seed, budget)
        bias = target.bias(draws)
        print(sampler.__name__, f"seed {seed}: b² {bias:.4f} after {counter.depth}", flush=True)
        if bias < CONVERGED or counter.depth > BUDGETS[-1]:
            break
    return {"depth": counter.depth, "bias": bias}


def measure(name: str, options: harness.Options) -> dict:
    """The peers have one seed, since each of their budgets is a run of its own."""
    target, record = TARGETS[name](), {}
    for label, sampler in {"sample": ours, "LAPS": laps, "ChEES": chees}.items():
        seeds = options.seeds if sampler is ours else options.seeds[:1]
        record[label] = [_first_to_converge(sampler, target, seed, options) for seed in seeds]
    return record


if __name__ == "__main__":
    warnings.simplefilter("ignore", shmc.SamplingWarning)  # one draw a chain cannot be checked
    harness.run("many_chains", measure, list(TARGETS), quick=["banana"])
