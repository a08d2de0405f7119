"""Latent fields."""

from collections.abc import Iterable

import numpy as np

from benchmarks.tables.cells import block, number, ratio, results, spread, table


@table
def fields() -> Iterable[list]:
    costs = ["Gradients an effective draw", "The map's cost"]
    yield ["Model", "Parameters", *costs, "`sample`, s", "NumPyro", "nutpie", "Against the best"]
    for name, problem in results("fields").items():
        if runs := problem.get("sample"):
            prices, seconds = (
                [run["gradients"] / run["worst_ess"] for run in runs],
                [run["seconds"] for run in runs],
            )
            peers = [problem[x]["extended_seconds"] for x in ("NumPyro", "nutpie")]
            ours = [spread(prices), number(runs[0]["map_cost"]), spread(seconds)]
            yield [
                name,
                f"{runs[0]['parameters']:,}",
                *ours,
                *map(number, peers),
                ratio(min(peers), np.median(seconds)),
            ]


@block
def fields_checks() -> str:
    found = results("fields")
    returns, trend = (
        max(run["worst_z"] for run in found[x]["sample"]) for x in ("returns", "trend")
    )
    (short, first), (long, second) = found["lengths"].items()
    return (
        f"The worst of all means and sds is {returns:.1f} standard errors from the Gym's for "
        f"returns, and {trend:.1f} from a Kalman smoother's for trend. A simulated series of "
        f"{int(short):,} days takes {number(first['seconds'])} s. With {int(long):,} days it takes "
        f"{number(second['seconds'])} s and {number(second['peak_gigabytes'])} GB, keeping "
        "every hundredth."
    )
