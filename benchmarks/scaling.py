"""Time and peak memory of the critical split as chains, rows and columns grow, by process."""

import warnings

import numpy as np

import splithmc_jax as shmc
from benchmarks import harness

SIZES = {  # (rows, columns, chains, draws)
    "chains": [(5000, 20, chains, 500) for chains in (1, 4, 16, 64, 256, 1024)],
    "rows": [(rows, 20, 64, 100) for rows in (2000, 20_000, 200_000, 2_000_000)],
    "columns": [(20_000, columns, 64, 100) for columns in (5, 40, 80, 320)],
}


def synthetic(num_rows: int, num_columns: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((num_rows, num_columns), np.float32)
    coef = (rng.normal(size=num_columns) / np.sqrt(num_columns)).astype(np.float32)
    return X, rng.logistic(size=num_rows) < X @ coef


def child(num_rows: int, num_columns: int, num_chains: int, num_draws: int, num_seeds: int) -> dict:
    warnings.simplefilter("ignore", shmc.SamplingWarning)  # one short chain has few effective draws
    X, y = synthetic(num_rows, num_columns)

    def run(seed: int) -> shmc.Result:
        return shmc.sample(
            seed,
            shmc.models.logistic(X, y),
            num_chains=num_chains,
            num_draws=num_draws,
            method="critical_split",
        )

    first = harness.timed(lambda: run(99))[1]
    runs = [harness.timed(lambda seed=seed: run(seed)) for seed in range(num_seeds)]
    peak = harness.peak_gigabytes()
    return {
        "rows": num_rows,
        "columns": num_columns,
        "chains": num_chains,
        "draws": num_draws,
        "first_seconds": first,
        "seconds": [seconds for _, seconds in runs],
        "ess": [shmc.diagnostics.worst_ess(result.draws) for result, _ in runs],
        "peak_gigabytes": peak,
    }


def measure(axis: str, options: harness.Options) -> list[dict]:
    sizes = SIZES[axis][:1] if options.is_quick else SIZES[axis]
    return [harness.in_fresh_process("scaling", *size, len(options.seeds)) for size in sizes]


if __name__ == "__main__":
    harness.serve(child)
    harness.run("scaling", measure, list(SIZES), quick=["rows"])
