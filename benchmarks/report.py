"""Rewrite the tables and plots in the docs from benchmarks/results. `--check` only compares."""

import argparse
import re
import sys
from pathlib import Path

import numpy as np

from benchmarks.tables import TABLES
from benchmarks.tables.cells import REGRESSIONS, number, results
from benchmarks.tables.peers import NUTS, best, best_expert, rate

ROOT = Path(__file__).parents[1]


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
