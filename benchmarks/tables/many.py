"""The tables of many data sets."""

from collections.abc import Iterable

import numpy as np

from benchmarks.problems.many import PROBLEMS
from benchmarks.tables.cells import block, number, ratio, results, table

_SAMPLERS = ("sample_many", "NUTS")


def _milliseconds(name: str) -> list[float]:
    """Of CPU time for each set, in a compiled call of each sampler."""
    race = results("many")[name]
    times = ([run["cpu_seconds"] for run in race[sampler][1:]] for sampler in _SAMPLERS)
    return [1000 * np.median(x) / race["sets"] for x in times]


@table
def many() -> Iterable[list]:
    yield [
        "Problem", "CPU ms a set: `sample_many`", "NUTS", "Speed-up",
        "First call, s: `sample_many`", "NUTS", "Converged: `sample_many`", "NUTS",
    ]  # fmt: skip
    for name in PROBLEMS:
        race, (ours, theirs) = results("many")[name], _milliseconds(name)
        firsts = [number(race[sampler][0]["seconds"]) for sampler in _SAMPLERS]
        shares = [f"{np.mean([run['converged'] for run in race[x]]):.1%}" for x in _SAMPLERS]
        yield [name, number(ours), number(theirs), ratio(theirs, ours), *firsts, *shares]


@block
def many_checks() -> str:
    runs = [run for name in PROBLEMS for run in results("many")[name]["sample_many"]]
    return (
        f"In the {len(runs)} runs, `ok` differed from ArviZ's verdict on "
        f"{sum(run['ok_is_wrong'] for run in runs)} sets. The least p-value of a test that the "
        f"true values have uniform ranks was {min(run['rank_p'] for run in runs):.2g}."
    )


@table
def many_groups() -> Iterable[list]:
    shops = results("many")["shops"]
    yield ["300 groups", "`sample_many`, s", "`sample` on each, s", "Speed-up"]
    for title, call in (("First call", "first"), ("Compiled", "second")):
        ours, theirs = shops["sample_many"][call], shops["sample"][call]
        yield [title, number(ours), number(theirs), ratio(theirs, ours)]


@block
def many_agreement() -> str:
    shops = results("many")["shops"]
    return (
        f"Their {shops['count']:,} means and sds differ by {shops['rms_z']:.2f} standard errors in "
        f"the root mean square, and by {shops['worst_z']:.1f} at most."
    )


@table
def many_scale() -> Iterable[list]:
    yield ["Genes", "Seconds, once compiled", "Peak memory, GB", "Ok"]
    for row in results("many")["scale"]:
        yield [
            f"{row['sets']:,}",
            number(row["seconds"]),
            f"{row['gigabytes']:.2f}",
            f"{row['ok']:.1%}",
        ]
