"""Time and memory as the problem grows."""

from collections.abc import Iterable

import numpy as np

from benchmarks.tables.cells import number, ratio, results, spread, table


@table
def scaling() -> Iterable[list]:
    yield [
        "Rows",
        "Columns",
        "Chains × draws",
        "First call, s",
        "Compiled, s",
        "ESS per draw",
        "Peak, GB",
    ]
    for run in (run for axis in ("chains", "rows", "columns") for run in results("scaling")[axis]):
        per_draw = np.median(run["ess"]) / (run["chains"] * run["draws"])
        yield [
            f"{run['rows']:,}", run["columns"], f"{run['chains']:,} × {run['draws']}",
            number(run["first_seconds"]), spread(run["seconds"]), number(per_draw),
            f"{run['peak_gigabytes']:.2f}",
        ]  # fmt: skip


@table
def tall() -> Iterable[list]:
    yield [
        "Problem", "Rows × columns", "First call, s", "Compiled, s", "scikit-learn, s",
        "Time over theirs", "Rows read a draw", "ESS", "Error in `lp`, float32", "In float64",
    ]  # fmt: skip
    for name, record in results("tall").items():
        if name == "growth":
            continue
        (rows, columns), (ours, theirs) = record["shape"], record["seconds"].values()
        read = np.median([2 * rows * run["gradient_cost"] for run in record["runs"]])
        yield [
            name.replace("_", " ").capitalize(), f"{rows:,} × {columns}",
            *map(number, (record["first_seconds"], ours, theirs)), ratio(ours, theirs),
            number(read), spread([run["ess"] for run in record["runs"]]),
            *(number(error["sd"]) for error in record["lp_error"].values()),
        ]  # fmt: skip


@table
def tall_growth() -> Iterable[list]:
    yield ["Rows", "Building, s", "Set-up, s", "A draw of 16 chains, ms", "X, GB", "Peak, GB"]
    for size in results("tall")["growth"]:
        times = [
            [x["model_seconds"], x["phases"]["setup"], x["phases"]["sampling"]]
            for x in size["runs"]
        ]
        figures = [*np.median(times, axis=0), size["data_gigabytes"], size["peak"]]
        yield [f"{size['rows']:,}", *map(number, figures)]
