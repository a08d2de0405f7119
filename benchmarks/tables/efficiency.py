"""Effective draws for each second and for each gradient."""

from collections.abc import Iterable

import numpy as np

from benchmarks.agreement import MAX_RHAT, MIN_ESS
from benchmarks.tables.cells import block, markdown, number, ratio, results, spread, table


def _rates(runs: list[dict], per: str, unit: float = 1) -> list[float]:
    return [unit * run["worst_ess"] / run[per] for run in runs if run["agrees"]]


def _median(values: list[float]) -> float:
    """Over three seeds, of which those that failed count as zero."""
    return float(np.median(values + [0] * (3 - len(values))))


@table
def expert() -> Iterable[list]:
    yield ["Problem", "`sample`", "Laplace HMC", "Its steps", "Ratio", "At the floor"]
    for name, problem in results("expert").items():
        ours, theirs = (_rates(problem[sampler], "seconds") for sampler in ("sample", "expert"))
        gain, floor = (ratio(_median(x), _median(theirs)) for x in (ours, problem["floor"]))
        yield [name, spread(ours, 3), spread(theirs, 3), problem["steps"], gain, floor]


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
            label = "sample, `min_ess=1000`" if sampler == "min_ess" else sampler
            yield [name, label, *cells, f"{rhat.max():.3f}", number(peak.max())]


@block
def wild() -> str:
    tables = {"ESS for 1,000 gradients": ("gradients", 1000), "ESS per second": ("seconds", 1)}
    return "\n\n".join(markdown(_wild(title, *unit)) for title, unit in tables.items())


def _wild(title: str, per: str, unit: float) -> Iterable[list]:
    problems, gains = results("wild"), []
    samplers = [x for x in next(iter(problems.values())) if per == "seconds" or "," not in x]
    yield [
        title,
        "`sample`",
        *samplers[1:],
        "Against NumPyro",
        *["Our seconds"] * (per == "seconds"),
    ]
    for name, problem in problems.items():
        runs = [problem[sampler] for sampler in samplers]
        rates = [unit * run["worst_ess"] / run[per] for run in runs]
        cells = [number(x) + " ✗" * _has_failed(run) for x, run in zip(rates, runs, strict=True)]
        gains.append(rates[0] / rates[1])
        seconds = [number(runs[0]["seconds"])] * (per == "seconds")
        yield [name, *cells, ratio(gains[-1], 1), *seconds]
    yield ["Median", *[""] * len(samplers), ratio(np.median(gains), 1), *[""] * len(seconds)]


def _has_failed(run: dict) -> bool:
    return not (run["worst_rhat"] < MAX_RHAT and run["worst_ess"] > MIN_ESS)
