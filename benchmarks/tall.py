"""Tall data: a whole default call beside scikit-learn's point estimate, and growth in rows."""

import warnings

import jax
import numpy as np

import splithmc_jax as shmc
from benchmarks import harness
from benchmarks.problems.headline import fertility_data
from benchmarks.scaling import synthetic

GROWTH = (200_000, 2_000_000, 20_000_000)


def simulated(quick: bool) -> tuple[np.ndarray, np.ndarray]:
    return synthetic(30_000 if quick else 2_000_000, 20)


def fertility(quick: bool) -> tuple[np.ndarray, np.ndarray]:
    return fertility_data()


def rare_category(quick: bool) -> tuple[np.ndarray, np.ndarray]:
    """Thirty dummy columns, the last of which is 1 in thirty of 300,000 rows."""
    rng = np.random.default_rng(0)
    level = rng.integers(30, size=300_000)
    level[rng.choice(len(level), 30, replace=False)] = 30
    X = (level[:, None] == np.arange(1, 31)).astype(float)
    return X, rng.logistic(size=len(X)) < X @ rng.normal(0, 0.5, 30) - 1


PROBLEMS = {f.__name__: f for f in (simulated, fertility, rare_category)}


def _describe(result: shmc.Result) -> dict:
    return {
        "method": result.tuning.method,
        "ess": shmc.diagnostics.worst_ess(result.draws),
        "acceptance": result.stats["acceptance_rate"].mean(),
        "gradient_cost": result.stats["gradient_cost"].mean(),
        "phases": {name: cost.seconds for name, cost in result.costs.items()},
    }


def _lp_error(X: np.ndarray, y: np.ndarray, result: shmc.Result) -> dict:
    """The reported log density of 64 draws, less the exact one in float64."""
    coef, intercept = (result.draws[name][:, -4:].astype(float) for name in ("coef", "intercept"))
    exact = -((coef**2).sum(-1) + intercept**2) / 50
    for start in range(0, len(X), 10**5):
        rows = slice(start, start + 10**5)
        predictors = coef @ X[rows].T + intercept[..., None]
        exact -= np.logaddexp(0, (1 - 2.0 * y[rows]) * predictors).sum(-1)
    errors = result.stats["lp"][:, -4:] - exact
    return {"mean": errors.mean(), "sd": errors.std(ddof=1)}


def against_point_estimate(name: str, quick: bool) -> dict:
    from sklearn.linear_model import LogisticRegression

    X, y = PROBLEMS[name](quick)
    results: list[shmc.Result] = []
    calls = {
        "sample": lambda: results.append(shmc.sample(len(results), shmc.models.logistic(X, y))),
        "scikit-learn": lambda: LogisticRegression(solver="newton-cholesky").fit(X, y),
    }
    first = harness.timed(calls["sample"])[1]
    seconds = harness.median_seconds(calls, 1 if quick else 3)
    runs = [_describe(result) for result in results[-3:]]
    record = {"shape": X.shape, "first_seconds": first, "seconds": seconds, "runs": runs}
    if not quick:
        record["lp_error"] = {"float32": _lp_error(X, y, results[-1])}
        with jax.enable_x64():
            result = shmc.sample(0, shmc.models.logistic(X.astype(float), y))
        record["lp_error"]["float64"] = _lp_error(X, y, result)
    return record


def growth(num_rows: int) -> dict:
    """Memory is counted from after the imports, and includes X."""
    before = harness.peak_gigabytes()
    X, y = synthetic(num_rows, 20)
    runs = []
    for seed in range(4):
        model, seconds = harness.timed(lambda: shmc.models.logistic(X, y))
        runs.append(_describe(shmc.sample(seed, model)) | {"model_seconds": seconds})
        del model
    peak = harness.peak_gigabytes() - before
    return {"rows": num_rows, "data_gigabytes": X.nbytes / 1e9, "peak": peak, "runs": runs[1:]}


def measure(name: str, options: harness.Options) -> dict | list[dict]:
    if name == "growth":
        return [harness.in_fresh_process("tall", rows) for rows in GROWTH]
    return against_point_estimate(name, options.is_quick)


if __name__ == "__main__":
    warnings.simplefilter("error", shmc.SamplingWarning)
    harness.serve(growth)
    harness.run("tall", measure, [*PROBLEMS, "growth"], quick=["simulated"])
