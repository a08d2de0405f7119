"""Every sampler behind one interface: `run(seed)` gives flat draws and their cost.

Peers get a density of their own, written in plain JAX, and are compiled before they are timed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import splithmc_jax as shmc
from benchmarks.posteriors import Posterior, intercept_first


class Run(NamedTuple):
    draws: Any  # (chain, draw, parameter)
    gradients: Any  # after warm-up


Sampler = Callable[[int], Run]


def logistic_density(X: np.ndarray, y: np.ndarray) -> Callable[[jax.Array], jax.Array]:
    """Intercept first. Folding the labels into the design leaves one softplus a row."""
    signed = jnp.asarray(np.c_[np.ones(len(X)), X] * (1 - 2 * y)[:, None])
    return lambda theta: -jnp.sum(jax.nn.softplus(signed @ theta)) - theta @ theta / 50


def ours(target: Callable[[], Any], start: Any, **options: Any) -> Sampler:
    """The whole call, with the building of the model."""

    def run(seed: int) -> Run:
        result = shmc.sample(seed, target(), start, progress=False, **options)
        draws = result.draws
        return Run(
            intercept_first(draws) if start is None else draws, result.costs["sampling"].gradients
        )

    return run


def numpyro_nuts(posterior: Posterior, length: int, *, dense: bool) -> Sampler:
    """Four vectorised chains. `MCMC.run` compiles afresh on each call, so it goes under `jit`."""
    from numpyro.infer import MCMC, NUTS

    @jax.jit
    def run(seed: int) -> Run:
        kernel = NUTS(potential_fn=lambda x: -posterior.logdensity(x), dense_mass=dense)
        options = {"num_chains": 4, "chain_method": "vectorized", "progress_bar": False}
        mcmc = MCMC(kernel, num_warmup=length, num_samples=length, **options)
        starts = jnp.tile(posterior.start, (4, 1))
        mcmc.run(jax.random.key(seed), init_params=starts, extra_fields=("num_steps",))
        return Run(
            mcmc.get_samples(group_by_chain=True), mcmc.get_extra_fields()["num_steps"].sum()
        )

    return run


def blackjax_nuts(posterior: Posterior, length: int) -> Sampler:
    """Four chains under `vmap`, each with window adaptation of a dense mass."""
    import blackjax

    def chain(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        first, second = jax.random.split(key)
        adapt = blackjax.window_adaptation(blackjax.nuts, posterior.logdensity, False)
        (state, tuning), _ = adapt.run(first, jnp.asarray(posterior.start), length)
        return scan_blackjax(blackjax.nuts(posterior.logdensity, **tuning), second, state, length)

    @jax.jit
    def run(seed: int) -> Run:
        draws, steps = jax.vmap(chain)(jax.random.split(jax.random.key(seed), 4))
        return Run(draws, steps.sum())

    return run


def scan_blackjax(
    kernel: Any, key: jax.Array, state: Any, length: int
) -> tuple[jax.Array, jax.Array]:
    def step(state: Any, key: jax.Array) -> tuple[Any, Any]:
        state, info = kernel.step(key, state)
        return state, (state.position, info.num_integration_steps)

    return jax.lax.scan(step, state, jax.random.split(key, length))[1]


def nutpie_low_rank(posterior: Posterior, length: int) -> Sampler:
    """Four chains on all cores, with low-rank adaptation, calling the compiled JAX gradient."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    size, dtype = len(posterior.start), jnp.asarray(posterior.start).dtype
    packed = jax.jit(lambda x: jnp.append(*jax.value_and_grad(posterior.logdensity)(x)))
    packed = packed.lower(np.zeros(size, dtype)).compile()

    def density(x: np.ndarray) -> tuple[float, np.ndarray]:
        result = np.asarray(packed(x.astype(dtype)), np.float64)
        return float(result[0]), result[1:]

    model = from_pyfunc(
        size,
        lambda: density,
        lambda *_: lambda x: {"x": x.copy()},
        [np.dtype(float)],
        [(size,)],
        ["x"],
    )

    def run(seed: int) -> Run:
        options = {"chains": 4, "seed": seed + 1, "progress_bar": False, "adaptation": "low_rank"}
        trace = nutpie.sample(model, draws=length, tune=min(length, 800), **options)
        return Run(trace.posterior["x"].values, trace.sample_stats["n_steps"].values.sum())

    return run


def expert(
    posterior: Posterior, gaussian: Any, starts: np.ndarray, num_steps: int, length: int
) -> Sampler:
    """BlackJAX's HMC with the Laplace covariance as its metric, over a quarter turn.

    Its set-up is free: it is handed the covariance, and starts that are already posterior draws.
    """
    import blackjax

    covariance = np.roll(gaussian.covariance, (1, 1), (0, 1))  # intercept first
    kernel = blackjax.hmc(
        posterior.logdensity, np.pi / 2 / num_steps, jnp.asarray(covariance), num_steps
    )

    @jax.jit
    def run(seed: int) -> Run:
        keys = jax.random.split(jax.random.key(seed), len(starts))
        draws, steps = jax.vmap(lambda k, x: scan_blackjax(kernel, k, kernel.init(x), length))(
            keys, starts
        )
        return Run(draws, steps.sum())

    return run
