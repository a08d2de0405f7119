"""Every sampler behind one interface: `run(seed)` gives flat draws and their cost."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import splithmc_jax as shmc
from benchmarks.problems.headline import Problem
from benchmarks.problems.posterior import Posterior

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Run(NamedTuple):
    draws: Any  # (chain, draw, parameter)
    gradients: Any  # after warm-up
    warmup_gradients: Any = None  # where they are counted


class Settings(NamedTuple):
    """A sampler reads those that it has."""

    chains: int = 4
    draws: int = 1000
    warmup: int = 1000
    dense: bool = False  # a dense mass matrix; for nutpie, its low-rank one
    rotates: bool = False  # nutpie's exact-normal trajectories
    steps: int = 3
    acceptance: float = 0.8
    transposed: bool = False  # how a regression's design is stored
    min_ess: float | None = None  # at which `sample` stops by itself, in place of `draws`


Sampler = Callable[[int], Run]


def ours(target: Callable[[], Any], start: Any, settings: Settings) -> Sampler:
    """The whole call, with the building of the model."""

    def run(seed: int) -> Run:
        length = (
            {"min_ess": least} if (least := settings.min_ess) else {"num_draws": settings.draws}
        )
        options = {"num_chains": settings.chains, "progress": False}
        result = shmc.sample(seed, target(), start, **length, **options)
        return Run(result.draws, result.costs["sampling"].gradients)

    return run


class OnAllCores:
    """A JAX function of one chain's key, run for many. Each core takes its share under `vmap`."""

    def __init__(self, chain: Callable[..., Any], num_chains: int, setup: Callable = tuple) -> None:
        self._num_threads = max(n for n in range(1, CORES + 1) if num_chains % n == 0)
        count = num_chains // self._num_threads

        def share(seed: Any, thread: Any, *shared: Any) -> Any:
            keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), thread), count)
            if count == 1:  # without vmap, NUTS's loops are quicker
                return jax.tree.map(lambda x: x[None], chain(keys[0], *shared))
            return jax.vmap(lambda key: chain(key, *shared))(keys)

        self._share, self._setup = jax.jit(share), setup

    @functools.cached_property
    def compiled(self) -> Any:
        return self._share.lower(0, 0, *self._setup()).compile()

    def __call__(self, seed: int) -> Run:
        program, shared = self.compiled, self._setup()
        with ThreadPoolExecutor(self._num_threads) as pool:
            parts = pool.map(
                lambda thread: jax.device_get(program(seed, thread, *shared)),
                range(self._num_threads),
            )
        draws, steps = map(np.concatenate, zip(*parts, strict=True))
        return Run(draws, int(steps.sum()))


def numpyro_nuts(posterior: Posterior, settings: Settings) -> OnAllCores:
    """`MCMC.run` compiles afresh on each call, so here it goes under `jit`."""
    from numpyro.infer import MCMC, NUTS

    def chain(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        options = {"dense_mass": settings.dense, "target_accept_prob": settings.acceptance}
        kernel = NUTS(potential_fn=lambda x: -posterior.logdensity(x), **options)
        mcmc = MCMC(
            kernel, num_warmup=settings.warmup, num_samples=settings.draws, progress_bar=False
        )
        mcmc.run(key, init_params=jnp.asarray(posterior.start), extra_fields=("num_steps",))
        return mcmc.get_samples(), mcmc.get_extra_fields()["num_steps"]

    return OnAllCores(chain, settings.chains)


def blackjax_nuts(posterior: Posterior, settings: Settings) -> OnAllCores:
    import blackjax

    def chain(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        first, second = jax.random.split(key)
        adapt = blackjax.window_adaptation(
            blackjax.nuts,
            posterior.logdensity,
            not settings.dense,
            target_acceptance_rate=settings.acceptance,
        )
        (state, tuning), _ = adapt.run(first, jnp.asarray(posterior.start), settings.warmup)
        kernel = blackjax.nuts(posterior.logdensity, **tuning)
        return scan_blackjax(kernel, second, state, settings.draws)

    return OnAllCores(chain, settings.chains)


def scan_blackjax(
    kernel: Any, key: jax.Array, state: Any, length: int
) -> tuple[jax.Array, jax.Array]:
    def step(state: Any, key: jax.Array) -> tuple[Any, Any]:
        state, info = kernel.step(key, state)
        return state, (state.position, info.num_integration_steps)

    return jax.lax.scan(step, state, jax.random.split(key, length))[1]


def laplace_hmc(posterior: Posterior, settings: Settings) -> OnAllCores:
    """An expert's choice for a regression: BlackJAX's HMC, with the Laplace covariance as metric.

    Newton's method finds the mode, and the chains start there. A trajectory has the length π/2.
    """
    import blackjax

    derivatives = jax.jit(lambda x: [f(posterior.logdensity)(x) for f in (jax.grad, jax.hessian)])

    def laplace() -> tuple[np.ndarray, np.ndarray]:
        mode = posterior.start
        for _ in range(100):
            gradient, hessian = (np.asarray(x, float) for x in derivatives(mode))
            step = np.linalg.solve(-hessian, gradient)
            mode = mode + step
            if step @ gradient < 0.01:
                return mode, np.linalg.inv(-hessian)
        raise RuntimeError("Newton's method did not converge.")

    def chain(key: jax.Array, mode: jax.Array, covariance: jax.Array) -> Any:
        step_size = np.pi / 2 / settings.steps
        kernel = blackjax.hmc(posterior.logdensity, step_size, covariance, settings.steps)
        run = scan_blackjax(kernel, key, kernel.init(mode), settings.warmup + settings.draws)
        return jax.tree.map(lambda x: x[settings.warmup :], run)

    return OnAllCores(chain, settings.chains, laplace)


class Nutpie:
    """It runs each chain on a thread of its own. `build` gives its compiled model."""

    def __init__(self, build: Callable[[], Any], settings: Settings) -> None:
        self._build, self._settings = build, settings

    @functools.cached_property
    def compiled(self) -> Any:
        return self._build()

    def __call__(self, seed: int) -> Run:
        import nutpie
        import threadpoolctl

        model, settings = self.compiled, self._settings
        with threadpoolctl.threadpool_limits(max(CORES // settings.chains, 1), "blas"):
            trace = nutpie.sample(
                model,
                draws=settings.draws,
                tune=settings.warmup,
                chains=settings.chains,
                cores=CORES,
                seed=seed + 1,
                target_accept=settings.acceptance,
                adaptation="low_rank" if settings.dense else "diag",
                exact_normal_trajectory=settings.rotates,
                progress_bar=False,
            )
        steps = (int(x["n_steps"].sum()) for x in (trace.sample_stats, trace.warmup_sample_stats))
        return Run(trace.posterior["x"].values, *steps)


def nutpie_numba(problem: Problem, settings: Settings) -> Nutpie:
    """The density as a PyMC model, compiled by Numba, whose cache on disk stays on."""
    import nutpie
    import pymc as pm
    import pytensor.tensor as pt

    def build() -> Any:
        with pm.Model() as model:
            pm.Potential("density", problem.density(pt, pm.Flat("x", shape=problem.size)))
        # Like the others it starts at zero, unless a gradient vanishes there, which it refuses.
        jittered = set() if problem.is_regression else set(model.free_RVs)
        return nutpie.compile_pymc_model(model, backend="numba", jitter_rvs=jittered)

    return Nutpie(build, settings)


def nutpie_jax(
    posterior: Posterior, settings: Settings, on_gradient: Callable[[], None] = lambda: None
) -> Nutpie:
    """nutpie on a JAX gradient, which it calls from Python. That is slow."""
    from nutpie.compiled_pyfunc import from_pyfunc

    def build() -> Any:
        size, dtype = len(posterior.start), jnp.asarray(posterior.start).dtype
        packed = jax.jit(lambda x: jnp.append(*jax.value_and_grad(posterior.logdensity)(x)))
        packed = packed.lower(np.zeros(size, dtype)).compile()

        def density(x: np.ndarray) -> tuple[float, np.ndarray]:
            on_gradient()
            result = np.asarray(packed(x.astype(dtype)), np.float64)
            return float(result[0]), result[1:]

        outputs = [np.dtype(float)], [(size,)], ["x"]
        return from_pyfunc(size, lambda: density, lambda *_: lambda x: {"x": x.copy()}, *outputs)

    return Nutpie(build, settings)
