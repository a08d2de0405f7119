"""Many data sets: `sample_many` beside NUTS, beside separate calls of `sample`, and at scale."""

import functools
import itertools
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

import splithmc_jax as shmc
from benchmarks import harness
from benchmarks.problems import many

CHAINS, WARMUP, DRAWS = 4, 200, 400
SETS, SEARCH_SETS = 512, 32  # NUTS's settings are compared on the fewer
LAYOUTS = ("lax.map", "lax.map, with the chains under vmap", "vmap")
_RANK_DRAWS = 15  # far enough apart to be independent


def blackjax_chain(logdensity: Callable, start: Any, is_dense: bool, key: Any) -> Any:
    import blackjax

    options = {"is_mass_matrix_diagonal": not is_dense, "adaptation_info_fn": lambda *_: None}
    first, second = jax.random.split(key)
    warmup = blackjax.window_adaptation(blackjax.nuts, logdensity, **options)
    (state, parameters), _ = warmup.run(first, start, WARMUP)
    kernel = blackjax.nuts(logdensity, **parameters)

    def step(state: Any, key: Any) -> Any:
        state, _ = kernel.step(key, state)
        return state, state.position

    return jax.lax.scan(step, state, jax.random.split(second, DRAWS))[1]


def numpyro_chain(logdensity: Callable, start: Any, is_dense: bool, key: Any) -> Any:
    from numpyro.infer.hmc import hmc

    init, sample = hmc(lambda x: -logdensity(x), algo="NUTS")

    def step(state: Any, _: None) -> Any:
        state = sample(state)
        return state, state.z

    first = init(start, WARMUP, dense_mass=is_dense, rng_key=key)
    return jax.lax.scan(step, first, length=WARMUP + DRAWS)[1][WARMUP:]


PEERS = {"BlackJAX": blackjax_chain, "NumPyro": numpyro_chain}


def nuts(problem: many.ManySets, peer: str, layout: str, is_dense: bool) -> Callable[[int], Any]:
    def in_turn(function: Callable) -> Callable:
        return lambda batch: jax.lax.map(function, batch)

    def one_set(pair: tuple[Any, Any]) -> Any:
        logdensity = functools.partial(problem.logdensity, pair[1])
        chain = functools.partial(PEERS[peer], logdensity, jnp.asarray(problem.start), is_dense)
        return (in_turn if layout == LAYOUTS[0] else jax.vmap)(chain)(pair[0])

    program = jax.jit((jax.vmap if layout == "vmap" else in_turn)(one_set))
    shape = len(problem.truth), CHAINS
    return lambda seed: program((jax.random.split(jax.random.key(seed), shape), problem.data))


def ours(problem: many.ManySets, seed: int) -> Any:
    return shmc.sample_many(seed, problem.target, problem.data, problem.start)


def cpu_timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, dict[str, float]]:
    began = time.process_time()
    result, seconds = harness.timed(lambda: function(*arguments))
    return result, {"seconds": seconds, "cpu_seconds": time.process_time() - began}


def converged(draws: Any) -> np.ndarray:
    """For each set, by ArviZ."""
    from arviz_stats.base import array_stats

    draws, axes = np.asarray(draws), {"chain_axis": 1, "draw_axis": 2}
    bulk = array_stats.ess(draws, method="bulk", **axes)
    tail = array_stats.ess(draws, method="tail", prob=(0.05, 0.95), **axes)
    return ((np.minimum(bulk, tail) > 400) & (array_stats.rhat(draws, **axes) < 1.01)).all(1)


def rank_test(draws: np.ndarray, truth: np.ndarray) -> float:
    """The p-value for uniform ranks, of the worst parameter and by Bonferroni's bound."""
    flat = draws.reshape(len(draws), -1, draws.shape[-1])
    some = flat[:, np.linspace(0, flat.shape[1] - 1, _RANK_DRAWS).astype(int)]
    counts = [np.bincount(x, minlength=_RANK_DRAWS + 1) for x in (some < truth[:, None]).sum(1).T]
    return min(len(counts) * scipy.stats.chisquare(counts, axis=1).pvalue.min(), 1.0)


def search(name: str, count: int, settings: list) -> list[dict]:
    problem, rows = many.PROBLEMS[name](count), []
    for setting in settings:
        jax.block_until_ready((run := nuts(problem, *setting))(0))
        rows.append(
            {"setting": setting, "cpu_seconds": cpu_timed(run, 1)[1]["cpu_seconds"] / count}
        )
    return rows


def race(name: str, count: int, setting: list, num_seeds: int) -> dict:
    """A first call of each, and then compiled calls in turn."""
    problem = many.PROBLEMS[name](count)
    runs = {"sample_many": functools.partial(ours, problem), "NUTS": nuts(problem, *setting)}
    record: dict[str, list] = {sampler: [] for sampler in runs}
    for seed, (sampler, run) in itertools.product(range(num_seeds + 1), runs.items()):
        result, row = cpu_timed(run, seed)
        is_good = converged(draws := getattr(result, "draws", result))
        row |= {"converged": is_good.mean(), "rank_p": rank_test(np.asarray(draws), problem.truth)}
        if sampler == "sample_many":
            row["ok_is_wrong"] = np.sum(result.ok != is_good)
        record[sampler].append(row)
    return {"sets": count, "setting": setting} | record


def scale(count: int) -> dict:
    problem = many.genes(count)
    first = cpu_timed(ours, many.genes(SEARCH_SETS), 0)[1]["seconds"]
    result, row = cpu_timed(ours, problem, 0)
    row |= {"compiling": first, "ok": result.ok.mean()}
    return row | {"sets": count, "gigabytes": harness.peak_gigabytes()}


def shops(count: int, is_separate: bool) -> dict:
    groups = many.shops(count).groupby("shop")

    def model(frame: Any) -> Any:
        return shmc.models.formula("bought ~ price + visits + kind", frame, "logistic")

    def run(seed: int) -> Any:
        if is_separate:
            return [shmc.sample(seed, model(frame)) for _, frame in groups]
        return shmc.sample_many(seed, model, groups)

    (_, first), (results, second) = cpu_timed(run, 0), cpu_timed(run, 1)
    summaries = [result.summary() for result in results]
    figures = {x: [table[x] for table in summaries] for x in ("mean", "sd", "mcse_mean", "mcse_sd")}
    return {"first": first["seconds"], "second": second["seconds"], "figures": figures}


def _agreement(together: dict, separate: dict) -> dict:
    ours, theirs = (
        {k: np.array(x) for k, x in y.pop("figures").items()} for y in (together, separate)
    )
    z = np.array(
        [
            (ours[x] - theirs[x]) / np.hypot(ours[f"mcse_{x}"], theirs[f"mcse_{x}"])
            for x in ("mean", "sd")
        ]
    )
    return {"count": z.size, "worst_z": np.abs(z).max(), "rms_z": np.sqrt(np.mean(z**2))}


def child(function: str, *arguments: Any) -> Any:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", shmc.SamplingWarning)
    return {x.__name__: x for x in (search, race, scale, shops)}[function](*arguments)


def measure(name: str, options: harness.Options) -> Any:
    fresh = functools.partial(harness.in_fresh_process, "many")
    if name == "scale":
        return [fresh("scale", count) for count in (2000, 20_000)]
    if name == "shops":
        together, separate = (fresh("shops", 300, is_separate) for is_separate in (False, True))
        return _agreement(together, separate) | {"sample_many": together, "sample": separate}
    settings = list(itertools.product(PEERS, LAYOUTS, (False, True)))
    if options.is_quick:
        return fresh("race", name, 16, settings[0], 0)
    rows = (
        options.searched["search"]
        if options.searched
        else fresh("search", name, SEARCH_SETS, settings)
    )
    best = min(rows, key=lambda row: row["cpu_seconds"])["setting"]
    return fresh("race", name, SETS, best, len(options.seeds)) | {"search": rows}


if __name__ == "__main__":
    harness.serve(child)
    harness.run("many", measure, [*many.PROBLEMS, "shops", "scale"], quick=["trials"])
