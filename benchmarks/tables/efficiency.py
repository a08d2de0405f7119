"""Effective draws for each second and for each gradient."""

from collections.abc import Iterable

import numpy as np

from benchmarks.tables.cells import block, markdown, number, ratio, results, spread, table


def _rates(runs: list[dict], per: str, unit: float = 1) -> list[float]:
    return [unit * run["worst_ess"] / run[per] for run in runs if run["agrees"]]


def _median(values: list[float]) -> float:
    """Over three seeds, of which those that failed count as zero."""
    return float(np.median(values + [0] * (3 - len(values))))


@table
def expert() -> Iterable[list]:
    yield ["Problem", "`sample`", "Laplace HMC", "Its steps", "Ratio"]
    for name, problem in results("expert").items():
        ours, theirs = (_rates(problem[sampler], "seconds") for sampler in ("sample", "expert"))
        gain = ratio(_median(ours), _median(theirs))
        yield [name, spread(ours, 3), spread(theirs, 3), problem["steps"], gain]


@table
def per_gradient() -> Iterable[list]:
    problems = results("per_gradient")
    yield ["Model", "`sample`", *list(next(iter(problems.values())))[1:], "Against the best"]
    for name, problem in problems.items():
        ours, *theirs = rates = [_rates(runs, "gradients", 1000) for runs in problem.values()]
        yield [
            name,
            *(spread(x, 3) for x in rates),
            ratio(_median(ours), max(map(_median, theirs))),
        ]


@table
def nuts_integrator() -> Iterable[list]:
    yield ["Problem", "Leapfrog", "Gaussian split", "Ratio"]
    for name, problem in results("nuts_integrator").items():
        leapfrog, split = (list(filter(None, run["ess_per_gradient"])) for run in problem.values())
        yield [
            name,
            spread(leapfrog, 3),
            spread(split, 3),
            ratio(_median(split), _median(leapfrog)),
        ]


@block
def groups() -> str:
    return markdown(_groups(), 2)


def _groups() -> Iterable[list]:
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
