"""Seconds to the target ESS: the README's table, the full one, and the picture."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from benchmarks.harness import RESULTS
from benchmarks.headline import TARGET_ESS
from benchmarks.tables.cells import block, markdown, number, ratio, record, results, spread, table

_NUTS = ("NumPyro", "BlackJAX", "nutpie")
_CALLS = {"first_seconds": "First call, with compiling", "seconds": "Compiled call"}
_STYLES = {  # a colour and a marker
    "sample": ("#0072B2", "o"),
    "NumPyro": ("#D55E00", "s"),
    "BlackJAX": ("#E69F00", "^"),
    "nutpie": ("#CC79A7", "D"),
    "Laplace HMC": ("0.45", "v"),
}


def _values(entry: dict, field: str) -> list[float]:
    return [run[field] for run in entry["runs"] if run["reached"]]


def _seconds(entry: dict, field: str) -> float:
    return float(np.median(_values(entry, field) or [np.inf]))


def _machine(environment: dict) -> str:
    return f"{environment['cores']} cores of an {environment['processor']}"


def _machines(name: str) -> str:
    return " or ".join(sorted(set(map(_machine, record(name)["environments"].values()))))


@block
def hardware() -> str:
    """A line for each commit and machine. A benchmark that has several names its problems."""
    lines: dict[str, list[str]] = {}
    for path in sorted(set(RESULTS.glob("*.json")) - {RESULTS / "accelerator.json"}):
        rows: dict[str, list[str]] = {}
        for problem, x in record(path.stem)["environments"].items():
            place = f"Commit `{x['commit']}`, JAX {x['versions']['jax']}, {_machine(x)}"
            rows.setdefault(place, []).append(problem)
        for place, problems in rows.items():
            which = f" ({'; '.join(problems)})" * (len(rows) > 1)
            lines.setdefault(place, []).append(f"`{path.stem}`{which}")
    return "\n".join(f"- {place}: {', '.join(names)}." for place, names in lines.items())


def _against_nuts(problem: dict, field: str) -> tuple[float, float]:
    return _seconds(problem["sample"], field), min(_seconds(problem[x], field) for x in _NUTS)


@block
def headline_losses() -> str:
    problems = results("headline").items()
    names = [name for name, x in problems if np.greater_equal(*_against_nuts(x, "first_seconds"))]
    if not names:
        return "Every first call beats the best NUTS."
    return f"A first call beats the best NUTS except on {', '.join(names)}."


@table
def headline() -> Iterable[list]:
    yield [
        "Problem",
        "First call: `sample`",
        "NUTS",
        "Speed-up",
        "Compiled: `sample`",
        "NUTS",
        "Speed-up",
    ]
    for name, problem in results("headline").items():
        cells = [name]
        for field in _CALLS:
            ours, theirs = _against_nuts(problem, field)
            cells += [number(x) if np.isfinite(x) else "failed" for x in (ours, theirs)]
            cells.append(ratio(theirs, ours) if np.isfinite(ours + theirs) else "–")
        yield cells
    race, cells = results("many")["stores"], ["512 stores"]
    for calls in (slice(1), slice(1, None)):
        runs = (race[sampler][calls] for sampler in ("sample_many", "NUTS"))
        ours, theirs = (np.median([run["cpu_seconds"] for run in x]) for x in runs)
        cells += [number(ours), number(theirs), ratio(theirs, ours)]
    yield cells


def _contest(field: str) -> Iterable[list]:
    yield [f"{_CALLS[field]}, s", "`sample`", *list(_STYLES)[1:], "Against the best"]
    for name, problem in results("headline").items():
        cells = [spread(_values(problem[x], field), 3) if x in problem else "–" for x in _STYLES]
        ours, *theirs = (_seconds(problem[x], field) for x in _STYLES if x in problem)
        yield [name, *cells, ratio(min(theirs), ours) if np.isfinite(ours + min(theirs)) else "–"]


@block
def contest() -> str:
    return "\n\n".join(markdown(_contest(field)) for field in _CALLS)


def plot(path: Path) -> None:
    import matplotlib.pyplot as plt

    problems = results("headline")
    figure, axes = plt.subplots(
        1, 2, figsize=(9, 5.6), sharex=True, sharey=True, layout="constrained"
    )
    for ax, (field, title) in zip(axes, _CALLS.items(), strict=True):
        for place, (label, (color, marker)) in enumerate(_STYLES.items()):
            times = {
                i: _values(x[label], field) for i, x in enumerate(problems.values()) if label in x
            }
            rows = np.array([row for row, values in times.items() if values])
            low, middle, high = np.array([np.quantile(times[row], [0, 0.5, 1]) for row in rows]).T
            name = (
                "splithmc_jax.sample" if label == "sample" else label + " NUTS" * (label in _NUTS)
            )
            errors = middle - low, high - middle
            ax.errorbar(
                middle,
                rows + 0.15 * (place - 2),
                xerr=errors,
                fmt=marker,
                color=color,
                label=name,
                ms=7 if place == 0 else 4.5,
            )
        for row in range(0, len(problems), 2):
            ax.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
        ax.set(title=title, xscale="log", xlabel="seconds, on a log axis (less is better)")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.grid(axis="x", color="0.85")
    axes[0].set(yticks=range(len(problems)), yticklabels=problems, ylim=(len(problems) - 0.5, -0.5))
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )
    figure.suptitle(
        f"Time to an ESS of {TARGET_ESS:,} for every parameter, warm-up included, on "
        f"{_machines('headline')}.\nEach sampler has its best chain count "
        "and settings. Marks are medians of three seeds, and lines their range.",
        fontsize=10,
    )
    figure.savefig(path, dpi=130)
