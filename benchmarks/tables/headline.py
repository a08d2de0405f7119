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
    """One sentence, unless the records are of several machines or versions of the code."""
    sentences: dict[str, list[str]] = {}
    for path in sorted(set(RESULTS.glob("*.json")) - {RESULTS / "accelerator.json"}):
        rows: dict[str, list[str]] = {}
        for problem, found in record(path.stem)["environments"].items():
            versions = ", ".join(f"{name} {version}" for name, version in found["versions"].items())
            code = f"commit `{found['commit']}`" if found["commit"] else "an unknown commit"
            text = f"on {_machine(found)}, with Python {found['python']}, {versions}, at {code}."
            rows.setdefault(text, []).append(problem)
        for text, problems in rows.items():
            which = f" ({'; '.join(problems)})" * (len(rows) > 1)
            sentences.setdefault(text, []).append(f"`{path.stem}`{which}")
    subjects = {
        x: ", ".join(names) if len(sentences) > 1 else "All figures"
        for x, names in sentences.items()
    }
    return "\n\n".join(f"{subject} were measured {text}" for text, subject in subjects.items())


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
            ours = _seconds(problem["sample"], field)
            theirs = min(_seconds(problem[peer], field) for peer in _NUTS)
            cells += [number(x) if np.isfinite(x) else "failed" for x in (ours, theirs)]
            cells.append(ratio(theirs, ours) if np.isfinite(ours + theirs) else "–")
        yield cells
    race, cells = results("many")["stores"], ["512 stores"]
    for calls in (slice(1), slice(1, None)):
        runs = (race[sampler][calls] for sampler in ("sample_many", "NUTS"))
        ours, theirs = (np.median([run["cpu_seconds"] for run in x]) for x in runs)
        cells += [number(ours), number(theirs), ratio(theirs, ours)]
    yield cells


def _settings(label: str, entry: dict) -> str:
    settings = entry["settings"]
    if "steps" in settings:
        return f"{settings['steps']} step{'s' * (settings['steps'] > 1)}"
    if "dense" not in settings:
        return ""
    dense = "low rank" if label == "nutpie" else "dense"
    matrix, acceptance = dense if settings["dense"] else "diagonal", settings["acceptance"]
    return f"{matrix}, warm-up {settings['warmup']:,}, acceptance {acceptance}"


def _contest(problem: dict) -> Iterable[list]:
    yield ["Sampler", "Settings", "Chains", "First call, s", "Compiled, s", "ESS"]
    for label, entry in problem.items():
        times = [spread(_values(entry, field), 3) for field in _CALLS]
        ess = _values(entry, "worst_ess")
        name, chains = "`sample`" if label == "sample" else label, entry["settings"]["chains"]
        yield [
            name,
            _settings(label, entry),
            chains,
            *times,
            number(np.median(ess)) if ess else "–",
        ]


@block
def contest() -> str:
    problems = results("headline").items()
    return "\n\n".join(f"### {name}\n\n{markdown(_contest(x), 2)}" for name, x in problems)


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
