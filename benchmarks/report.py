"""Rewrite the tables and plots in the docs from benchmarks/results. `--check` only compares."""

import argparse
import json
import re
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import RESULTS
from benchmarks.paper import PRINTED
from benchmarks.posteriors import POSTERIORDB

ROOT = Path(__file__).parents[1]
REGRESSIONS = ("statlog", "ctg", "chess", "simulated")
NUTS = ("NumPyro, diagonal", "NumPyro, dense", "BlackJAX, dense", "nutpie, low rank")
TABLES: dict[str, Callable[[], str]] = {}


def results(name: str) -> Any:
    return json.loads((RESULTS / f"{name}.json").read_text())["results"]


def table(rows: Callable[[], Iterable[list]]) -> Callable[[], Iterable[list]]:
    """Register a generator of rows, header first, under its own name."""

    def markdown() -> str:
        header, *body = rows()
        lines = [header, ["---", *["---:"] * (len(header) - 1)], *body]
        return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)

    TABLES[rows.__name__] = markdown
    return rows


def number(value: float) -> str:
    rounded = float(f"{value:.3g}" if abs(value) >= 10 else f"{value:.2g}")
    return f"{rounded:,.0f}" if abs(rounded) >= 10 else f"{rounded:#.2g}"


def spread(values: list[float], total: int = 0) -> str:
    """The median and the range, and how many runs count if some do not."""
    if not values:
        return "failed"
    text = number(np.median(values))
    text += f" ({number(min(values))}–{number(max(values))})" if len(values) > 1 else ""
    return text + (f" [{len(values)}/{total}]" if len(values) < total else "")


def rates(record: dict, per: str = "seconds") -> list[float]:
    return [run["worst_ess"] / run[per] for run in record["runs"] if run["agrees"]]


def rate(record: dict, per: str = "seconds") -> float:
    return float(np.median(rates(record, per) or [0]))


def cell(record: dict, per: str = "seconds") -> str:
    return spread(rates(record, per), len(record["runs"]))


def ratio(ours: float, theirs: float) -> str:
    return f"**{number(ours / theirs)}×**" if theirs else "–"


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
def profile() -> Iterable[list]:
    parts = ["value_pass", "trajectory", "noise", "sampling", "setup", "warmup", "checks", "call"]
    yield ["Problem", "Value pass", "Trajectory", "Noise", "All sampling", "Set-up", "Warm-up",
           "Checks", "Whole call", "Share of the floor"]  # fmt: skip
    for name in REGRESSIONS:
        record = results("profile")[name]
        seconds, draws = record["seconds"], record["num_draws"]
        share = record["ess"] / (64 * draws) * seconds["value_pass"] / seconds["call"]
        yield [name, *(f"{1e6 * seconds[part] / draws:,.0f}" for part in parts), f"{share:.0%}"]


@table
def gradient() -> Iterable[list]:
    yield ["Problem", "Gradient, µs", "Bare products, µs", "Their GFLOP/s", "Share of their rate"]
    for name in REGRESSIONS:
        own, bare, flops = results("gradient")[name].values()
        yield [name, number(1e6 * own), number(1e6 * bare), number(flops), f"{bare / own:.0%}"]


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
    """Fit the model of docs/devices.md to the runs that vary the columns; test it on the rest."""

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
def limits() -> Iterable[list]:
    found = results("targets")
    yield ["Case", "Result"]
    for name, label in [
        ("gaussian", "Gaussian in 10,000 dimensions, scales over 10⁴, five strong directions"),
        ("hierarchical", "Non-centred logistic model with 1,000 groups"),
        ("centred", "Centred logistic model with 5,000 groups of about five rows"),
    ]:
        run = found[name]
        text = (
            f"R-hat {run['worst_rhat']:.3f}, {run['peak_gigabytes']:.1f} GB, {run['seconds']:.0f} s"
        )
        yield [label, text]
    run = found["growing_data"]
    yield [f"{run['fits']} fits on growing data, in one process", f"{run['peak_gigabytes']:.1f} GB"]
    yield ["Sd of the float32 energy error at 10⁷ rows", number(found["energy_error"]["sd"])]
    yield ["Import, after JAX and optax", f"{found['import_time']['seconds']:.2f} s"]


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


@table
def paper() -> Iterable[list]:
    yield [
        "Problem and method",
        "L",
        "g",
        "s, ms",
        "Acceptance",
        "τ",
        "τ×g",
        "τ×s, ms",
        "τ_β",
        "τ_β×g",
        "τ_β×s, ms",
    ]
    for name in REGRESSIONS:
        for method, row in results("paper")[name].items():

            def cells(row: dict, errors: bool) -> list[str]:
                texts = [
                    str(row["L"]),
                    f"{row['g']:.3g}",
                    number(1e3 * row["s"]),
                    f"{row['acceptance']:.2f}",
                ]
                texts[3] += f" ± {row['acceptance_se']:.3f}" if errors else ""
                for tau in (row["tau"], row["tau_beta"]):
                    error = f" ± {tau * row['tau_relative_se']:.1f}" if errors else ""
                    texts += [
                        f"{tau:.1f}{error}",
                        number(tau * row["g"]),
                        number(1e3 * tau * row["s"]),
                    ]
                return texts

            texts = cells(row, errors=True)
            if printed := PRINTED[name].get(method):
                texts = [
                    f"{a} ({b})"
                    for a, b in zip(texts, cells(printed._asdict(), False), strict=True)
                ]
            yield [f"{name}, {method}", *texts]


def plot() -> None:
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(7.5, 3.3), layout="constrained")
    problems = [results("peers")[name] for name in REGRESSIONS]
    choices = {
        "splithmc_jax.sample": lambda problem: "sample",
        "hand-tuned HMC": best_expert,
        "best NUTS": lambda problem: best(problem, NUTS),
    }
    for index, ((label, choose), color) in enumerate(
        zip(choices.items(), ("C0", "0.45", "0.75"), strict=True)
    ):
        values = [rate(problem[choose(problem)]) for problem in problems]
        bars = ax.bar(np.arange(4) + 0.28 * (index - 1), values, 0.27, label=label, color=color)
        ax.bar_label(bars, map(number, values), fontsize=8)
    ax.set(xticks=range(4), xticklabels=REGRESSIONS, ylabel="worst ESS per second, two CPU cores")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    figure.savefig(ROOT / "docs" / "speed.png", dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true")
    check = parser.parse_args().check
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        text = re.sub(
            r"<!-- report: (\w+) -->\n.*?<!-- end -->",
            lambda match: f"<!-- report: {match[1]} -->\n{TABLES[match[1]]()}\n<!-- end -->",
            page.read_text(),
            flags=re.DOTALL,
        )
        if check and text != page.read_text():
            sys.exit(f"{page.name} does not match benchmarks/results. Run benchmarks.report.")
        if not check:
            page.write_text(text)
    if not check:
        plot()


if __name__ == "__main__":
    main()
