"""Speed beside other samplers."""

import json
from collections.abc import Iterable

import numpy as np

from benchmarks.harness import RESULTS
from benchmarks.posteriors import POSTERIORDB
from benchmarks.tables.cells import REGRESSIONS, TABLES, number, ratio, results, spread, table

NUTS = ("NumPyro, diagonal", "NumPyro, dense", "BlackJAX, dense", "nutpie, low rank")


def rates(record: dict, per: str = "seconds") -> list[float]:
    return [run["worst_ess"] / run[per] for run in record["runs"] if run["agrees"]]


def rate(record: dict, per: str = "seconds") -> float:
    return float(np.median(rates(record, per) or [0]))


def cell(record: dict, per: str = "seconds") -> str:
    return spread(rates(record, per), len(record["runs"]))


def best(problem: dict, names: Iterable[str]) -> str:
    return max(names, key=lambda name: rate(problem[name]))


def best_expert(problem: dict) -> str:
    return best(problem, [name for name in problem if name.startswith("expert")])


def hardware() -> str:
    found = json.loads((RESULTS / "peers.json").read_text())["environment"]
    versions = ", ".join(f"{k} {v}" for k, v in found["versions"].items() if k != "splithmc-jax")
    return (
        f"Measured on {found['cores']} cores of an {found['processor']}, with Python "
        f"{found['python']}, {versions}."
    )


TABLES["hardware"] = hardware


@table
def headline() -> Iterable[list]:
    yield ["Problem", "ESS per second", "Against hand-tuned HMC", "Against the best NUTS"]
    for name in REGRESSIONS:
        problem = results("peers")[name]
        ours, peers = rate(problem["sample"]), (best_expert(problem), best(problem, NUTS))
        yield [name, number(ours), *(ratio(ours, rate(problem[peer])) for peer in peers)]


@table
def expert() -> Iterable[list]:
    yield ["Problem", "`sample`", "The expert", "Its steps", "Ratio", "`sample`, ESS per gradient"]
    for name in REGRESSIONS:
        problem = results("peers")[name]
        ours, theirs = problem["sample"], problem[label := best_expert(problem)]
        gain = ratio(rate(ours), rate(theirs))
        yield [name, cell(ours), cell(theirs), label.split()[1], gain, cell(ours, "gradients")]


def _against_nuts(names: Iterable[str], per: str) -> Iterable[list]:
    yield ["Problem", "`sample`", *NUTS, "Against NumPyro, dense", "Against the best"]
    for name in names:
        problem = results("peers")[name]
        ours, peers = rate(problem["sample"], per), [rate(problem[peer], per) for peer in NUTS]
        cells = [cell(problem[sampler], per) for sampler in ("sample", *NUTS)]
        yield [name, *cells, ratio(ours, peers[1]), ratio(ours, max(peers))]


@table
def nuts_per_second() -> Iterable[list]:
    return _against_nuts([*REGRESSIONS, *POSTERIORDB], "seconds")


@table
def nuts_per_gradient() -> Iterable[list]:
    return _against_nuts(POSTERIORDB, "gradients")


@table
def first_call() -> Iterable[list]:
    yield ["Problem", "`sample`, s", "NumPyro, s", "Share", "`sample`, ESS", "NumPyro, ESS"]
    for name, problem in results("first_call").items():
        seconds, ess = (
            [[run[field] for run in runs if run["agrees"]] for runs in problem.values()]
            for field in ("seconds", "worst_ess")
        )
        share = f"**{np.median(seconds[0]) / np.median(seconds[1]):.2f}**"
        yield [name, *(spread(values, 3) for values in seconds), share, *map(spread, ess)]


@table
def compilation() -> Iterable[list]:
    yield ["Problem", "`sample`", *NUTS[:3]]
    for name in POSTERIORDB:
        problem = results("peers")[name]
        yield [
            name,
            *(number(problem[sampler]["compile_seconds"]) for sampler in ("sample", *NUTS[:3])),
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
            ratio(np.median(split), np.median(leapfrog)),
        ]
