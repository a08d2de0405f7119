"""The paper's tables: its four problems and three methods, at its settings and N = 50,000."""

from typing import Any, NamedTuple

import numpy as np

import splithmc_jax as shmc
from benchmarks import harness
from benchmarks.agreement import intercept_first
from benchmarks.problems import sources
from benchmarks.problems.headline import PAPERS
from splithmc_jax._paper import paper_kernels


class Row(NamedTuple):
    L: int
    g: float
    s: float
    acceptance: float
    tau: float
    tau_beta: float


def _methods(*rows: Row) -> dict[str, Row]:
    return dict(zip(("HMC", "Gaussian split", "data split"), rows, strict=True))


# From Shahbaba, Lan, Johnson and Neal. For Chess it prints g = 13 beside L = 9, where g must be 9.
PRINTED = {
    "simulated": _methods(
        Row(20, 20, 0.187, 0.69, 4.6, 11.7),
        Row(10, 10, 0.087, 0.74, 3.2, 13.5),
        Row(3, 12.6, 0.096, 0.74, 3.0, 7.3),
    ),
    "statlog": _methods(
        Row(20, 20, 0.033, 0.69, 5.6, 5.6),
        Row(14, 14, 0.026, 0.74, 6.0, 4.7),
        Row(3, 13.8, 0.023, 0.85, 4.0, 3.8),
    ),
    "ctg": _methods(
        Row(20, 20, 0.011, 0.69, 6.2, 24.4),
        Row(13, 13, 0.008, 0.77, 7.0, 19.6),
        Row(2, 9.8, 0.005, 0.81, 5.0, 11.5),
    ),
    "chess": _methods(
        Row(20, 20, 0.022, 0.62, 10.7, 23.4),
        Row(9, 9, 0.011, 0.73, 12.8, 18.9),
        Row(2, 11.8, 0.013, 0.62, 12.1, 19.0),
    ),
}


def _row(run: Any, seconds: float) -> dict:
    """The chains are laid end to end. τ is for the log likelihood, and τ_β for the sum of β²."""
    stats = {name: np.ravel(values) for name, values in run.stats.items()}
    num_draws = len(stats["lp"])
    draws = intercept_first(run.draws).astype(float).reshape(num_draws, -1)
    likelihood = stats["lp"] + (draws**2).sum(1) / 50
    tau, tau_beta = shmc.diagnostics.autocorrelation_time([likelihood, (draws[:, 1:] ** 2).sum(1)])
    acceptance, cost = stats["acceptance_rate"].mean(dtype=float), stats["gradient_cost"][0]
    row = Row(stats["n_steps"][0], cost, seconds / num_draws, acceptance, tau, tau_beta)
    relative = np.sqrt(2 / (round(num_draws ** (1 / 3)) - 1))
    return row._asdict() | {"tau_relative_se": relative}


def measure(name: str, options: harness.Options) -> dict:
    model = shmc.models.logistic(*sources.regression(name))
    tuned, mode = shmc.warmup(0, model), shmc.find_map(model)
    kernels = paper_kernels(name, model, mode)
    gaussian = shmc.laplace(model, mode.position)
    kernels["preconditioned split"] = shmc.gaussian_split_hmc(model, gaussian, 1.745 / 2, 2)
    kernels["critical split"] = tuned.kernel
    length = 4 if options.is_quick else 50_000 // 16
    table = shmc.compare(1, kernels, tuned.positions, length)
    return {x: _row(table.runs[x], t) for x, t in zip(table.names, table["seconds"], strict=True)}


if __name__ == "__main__":
    harness.run("paper", measure, PAPERS, quick=["simulated"])
