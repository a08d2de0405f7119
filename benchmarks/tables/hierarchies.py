"""Hierarchical models, and formulas with group effects."""

from collections.abc import Callable, Iterable

import numpy as np

from benchmarks.tables.cells import number, results, spread, table


def _agreeing(runs: list[dict], figure: Callable[[dict], float]) -> str:
    return spread([figure(run) for run in runs if run["agrees"]], len(runs))


@table
def hierarchies_per_gradient() -> Iterable[list]:
    yield ["Model", "`sample`", "NumPyro", "nutpie"]
    for name, problem in results("hierarchies").items():
        cells = [
            _agreeing(problem[sampler], lambda run: 1000 * run["worst_ess"] / run["gradients"])
            if sampler in problem
            else "–"
            for sampler in ("sample", "NumPyro, vectorized", "nutpie")
        ]
        yield [name, *cells]


@table
def hierarchies_first_call() -> Iterable[list]:
    yield [
        "Model",
        "`sample`, s",
        "NumPyro, s",
        "nutpie, s",
        "`sample`, ESS",
        "NumPyro, ESS",
        "nutpie, ESS",
    ]
    for name, problem in results("hierarchies").items():
        if "nutpie" in problem:
            ways = [runs for sampler, runs in problem.items() if sampler.startswith("NumPyro")]
            columns = [
                problem["sample"],
                min(ways, key=lambda runs: runs[0]["seconds"]),
                problem["nutpie"],
            ]
            yield [
                name,
                *(
                    spread([run[key] for run in runs])
                    for key in ("seconds", "worst_ess")
                    for runs in columns
                ),
            ]


@table
def groups() -> Iterable[list]:
    yield [
        "Data",
        "Sampler",
        "Seconds",
        "ESS",
        "ESS per gradient",
        "ESS per second",
        "R-hat",
        "Peak, GB",
    ]
    for name, problem in results("groups").items():
        for sampler, runs in () if name == "growth" else problem.items():
            seconds, ess, gradients, rhat, peak = (
                np.array([run[field] for run in runs])
                for field in ("seconds", "worst_ess", "gradients", "worst_rhat", "peak_gigabytes")
            )
            cells = [spread(list(x)) for x in (seconds, ess, ess / gradients, ess / seconds)]
            yield [name, sampler, *cells, f"{rhat.max():.3f}", number(peak.max())]


@table
def groups_growth() -> Iterable[list]:
    yield ["Groups", "Building, s", "Steps", "A draw of 4 chains, ms", "Peak, GB"]
    for run in results("groups")["growth"]:
        yield [
            f"{run['groups']:,}", number(run["model_seconds"]), run["num_steps"],
            number(1e3 * run["draw_seconds"]), number(run["peak_gigabytes"]),
        ]  # fmt: skip
