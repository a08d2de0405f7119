"""A batched gradient at 64 chains, against its two bare matrix products."""

import jax
import jax.numpy as jnp
import numpy as np

import splithmc_jax as shmc
from benchmarks import harness
from benchmarks.problems import sources
from benchmarks.problems.headline import PAPERS


def measure(name: str, options: harness.Options) -> dict:
    X, y = sources.regression(name)
    model, design = shmc.models.logistic(X, y), jnp.asarray(np.c_[X, np.ones(len(X))])
    flat = jnp.asarray(0.1 * np.random.default_rng(0).normal(size=(64, design.shape[1])))
    positions = {"coef": flat[:, :-1], "intercept": flat[:, -1]}
    gradient = jax.jit(lambda model, positions: jax.vmap(jax.grad(model))(positions))
    across = jax.jit(lambda design, flat: (flat @ design.T) @ design)
    down = jax.jit(lambda design, flat: design.T @ (design @ flat.T))
    model = jax.device_put(model)
    seconds = harness.median_seconds(
        {
            "gradient": lambda: gradient(model, positions),
            "across": lambda: across(design, flat),
            "down": lambda: down(design, flat),
        },
        1 if options.is_quick else 500,
    )
    products = min(seconds["across"], seconds["down"])
    return {
        "gradient_seconds": seconds["gradient"],
        "products_seconds": products,
        "products_gflops": 4 * design.size * 64 / products / 1e9,
    }


if __name__ == "__main__":
    harness.run("gradient", measure, PAPERS, quick=["simulated"])
