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
def cost_model() -> Iterable[list]:
    """Fit the model of docs/scaling.md to the runs that vary the columns; test it on the rest."""

    def terms(run: dict) -> tuple[list[float], float]:
        passes = 2 * run["gradient_cost"] * run["rows"] * run["chains"]
        return [2 * (run["columns"] + 1) * passes, passes], np.median(
            run["sampling_seconds"]
        ) / run["draws"]

    fitted = [terms(run) for run in results("scaling")["columns"]]
    design = np.array([np.divide(x, seconds) for x, seconds in fitted])
    weights = np.linalg.lstsq(design, np.ones(len(design)))[0]
    model = f"Model, ms (F = {1e-9 / weights[0]:.0f} GFLOP/s, e = {1e9 * weights[1]:.2f} ns)"
    yield ["Rows", "Chains", model, "Measured, ms"]
    for run in results("scaling")["rows"] + results("scaling")["chains"][::2]:
        x, seconds = terms(run)
        yield [f"{run['rows']:,}", run["chains"], number(1e3 * weights @ x), number(1e3 * seconds)]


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
