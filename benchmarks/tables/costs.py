"""Counts of gradients, with warm-up: in all, and in a row for many chains."""

import math
from collections.abc import Iterable

import numpy as np

from benchmarks.agreement import MAX_RHAT
from benchmarks.many_chains import CONVERGED
from benchmarks.tables.cells import block, number, ratio, results, spread, table
from benchmarks.whole_cost import MIN_ESS


def _peer_cell(run: dict) -> str:
    if not run:
        return "stopped"
    return number(run["gradients"] / 1000) + "†" * (run["worst_rhat"] >= MAX_RHAT)


def _our_costs(problem: dict) -> list[float]:
    """The thousands of gradients of each run that converged."""
    runs = (x for x in problem["sample"] if x["worst_ess"] >= MIN_ESS)
    return [run["gradients"] / 1000 for run in runs if run["worst_rhat"] < MAX_RHAT]


def _gain(problem: dict) -> float:
    """The best peer's cost over our median. A run of ours that failed counts as endless."""
    ours, peers = _our_costs(problem), problem["peers"].values()
    ours += [math.inf] * (len(problem["sample"]) - len(ours))
    return min((x["gradients"] / 1000 for x in peers if x), default=math.nan) / np.median(ours)


@table
def whole_cost() -> Iterable[list]:
    problems = results("whole_cost")
    peers = next(iter(problems.values()))["peers"]
    yield ["Model", "Parameters", "`sample`", *peers, "Against the best"]
    for name, problem in problems.items():
        ours, gain = spread(_our_costs(problem), len(problem["sample"])), _gain(problem)
        theirs = map(_peer_cell, problem["peers"].values())
        yield [name, problem["parameters"], ours, *theirs, ratio(gain, gain > 0)]


@block
def whole_cost_medians() -> str:
    problems = results("whole_cost").values()
    cost = np.median([np.median(_our_costs(x) or [math.inf]) for x in problems])
    gain = np.nanmedian(list(map(_gain, problems)))
    return (
        f"Over {len(problems)} hard models, the median cost of an ESS of {MIN_ESS:,} is "
        f"{number(1000 * cost)} gradients, with warm-up. At the median, the best of nutpie's three "
        f"settings needs {number(gain)} times as many."
    )


@table
def many_chains() -> Iterable[list]:
    problems = results("many_chains")
    yield ["Target", "`sample`", *list(next(iter(problems.values())))[1:], "Against the best"]
    for name, problem in problems.items():
        runs = list(problem.values())
        depths = [[x["depth"] if x["bias"] < CONVERGED else math.inf for x in y] for y in runs]
        cells = [spread(list(filter(math.isfinite, x)), len(x)) for x in depths]
        ours, *theirs = map(np.median, depths)
        yield [name, *cells, ratio(min(theirs), ours) if ours + min(theirs) < math.inf else "–"]
