"""Where the time of a draw goes at 64 chains, and the floor: one exact value pass per draw."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import splithmc_jax as shmc
from benchmarks import harness
from benchmarks.problems import sources
from benchmarks.problems.headline import PAPERS
from splithmc_jax._support.noise import draw_noise
from splithmc_jax.execution._runner import num_threads

CHAINS = 64


def noise(metropolis: Any, index: jax.Array, point: jax.Array) -> jax.Array:
    seed = jax.lax.bitcast_convert_type(point[:2], np.uint32)
    return draw_noise(seed, index, len(point), point.dtype).normal


def value_pass(metropolis: Any, index: jax.Array, point: jax.Array) -> jax.Array:
    return point + 1e-9 * metropolis.density(point)


def trajectory(metropolis: Any, index: jax.Array, point: jax.Array) -> jax.Array:
    flow = shmc.dynamics.repeat(metropolis.flow, metropolis.num_steps)
    return point + 1e-9 * flow(point, point, metropolis.step_size * metropolis.num_steps)[0]


@functools.partial(jax.jit, static_argnums=0)
def loop(part: Callable, metropolis: Any, points: jax.Array, length: int) -> jax.Array:
    step = jax.vmap(part, (None, None, 0))
    return jax.lax.fori_loop(0, length, lambda index, x: step(metropolis, index, x), points)


def part_runner(model: Any, length: int) -> Callable[[Callable], None]:
    """It runs a part of each draw in a compiled loop, on as many threads as `sample` uses."""
    metropolis = jax.device_put(shmc.warmup(0, model, num_chains=CHAINS).kernel.step.args[0])
    points = np.random.default_rng(0).normal(size=(CHAINS, len(model.coef_names) + 1))
    groups = [jnp.asarray(g) for g in np.array_split(points, num_threads(*points.shape))]

    def run(part: Callable) -> None:
        with ThreadPoolExecutor(len(groups)) as pool:
            list(
                pool.map(
                    lambda group: loop(part, metropolis, group, length).block_until_ready(), groups
                )
            )

    return run


def measure(name: str, options: harness.Options) -> dict:
    length, repeats = (50, 1) if options.is_quick else (2000, 3)
    X, y = sources.regression(name)
    model = shmc.models.logistic(X, y)
    run, results = part_runner(model, length), []
    parts = {
        part.__name__: functools.partial(run, part) for part in (noise, value_pass, trajectory)
    }
    parts["call"] = lambda: results.append(
        shmc.sample(0, model, num_chains=CHAINS, num_draws=length)
    )
    seconds = harness.median_seconds(parts, repeats)
    phases = {p: np.median([r.costs[p].seconds for r in results[1:]]) for p in results[0].costs}
    return {
        "rows": len(X),
        "parameters": X.shape[1] + 1,
        "num_draws": length,
        "tuning": results[0].tuning._replace(gaussian=None, approximation=None)._asdict(),
        "ess": shmc.diagnostics.worst_ess(results[0].draws),
        "seconds": seconds | phases,
    }


if __name__ == "__main__":
    harness.run("profile", measure, PAPERS, quick=["simulated"])
