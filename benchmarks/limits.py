"""Limits: memory in high dimension, float32 on very tall data, and the times of small jobs."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import splithmc_jax as shmc
from benchmarks import harness
from benchmarks.scaling import synthetic
from splithmc_jax.gaussian import factor_of

_IMPORT = """
import time, jax, optax
began = time.perf_counter()
import splithmc_jax
print(time.perf_counter() - began)
"""


def _run(target: object, start: object) -> dict:
    result, seconds = harness.timed(lambda: shmc.sample(0, target, start))
    peak = harness.peak_gigabytes()
    tables = [leaf.reshape(*leaf.shape[:2], -1) for leaf in jax.tree.leaves(result.draws)]
    blocks = (table[..., i : i + 100] for table in tables for i in range(0, table.shape[2], 100))
    return {
        "seconds": seconds,
        "peak_gigabytes": peak,
        "worst_rhat": max(shmc.diagnostics.rhat(block).max() for block in blocks),
        "num_steps": result.tuning.num_steps,
        "checks_share": result.costs["checks"].seconds / result.costs["sampling"].seconds,
    }


def gaussian(quick: bool) -> dict:
    """10,000 scales spread over 10⁴, and five directions stretched or squeezed."""
    size = 300 if quick else 10_000
    scales, variances = np.logspace(-2, 2, size), np.array([1000, 300, 100, 0.01, 0.003])
    directions = np.linalg.qr(np.random.default_rng(0).normal(size=(size, 5)))[0]

    def target(x: jax.Array) -> jax.Array:
        z = x / scales - 3
        return -(z @ z + (z @ directions) ** 2 @ (1 / variances - 1)) / 2

    return _run(target, np.zeros(size))


def hierarchical(quick: bool) -> dict:
    """A non-centred logistic model with 1,000 groups of 10 rows."""
    rng, num_groups = np.random.default_rng(0), 20 if quick else 1000
    X = rng.normal(size=(num_groups, 10, 3))
    y = rng.logistic(size=X.shape[:2]) < rng.normal(size=(num_groups, 1)) + X @ [1, -0.5, 0.2]

    def target(p: dict) -> jax.Array:
        tau = jnp.exp(p["log_tau"])
        eta = p["mu"] + tau * p["z"][:, None] + X @ p["coef"]
        prior = (
            p["log_tau"]
            - (tau**2 + p["z"] @ p["z"]) / 2
            - (p["mu"] ** 2 + p["coef"] @ p["coef"]) / 50
        )
        return prior - jnp.sum(jax.nn.softplus((1 - 2 * y) * eta))

    return _run(target, {"mu": 0.0, "log_tau": 0.0, "z": np.zeros(num_groups), "coef": np.zeros(3)})


def centred(quick: bool) -> dict:
    """A centred logistic model with 5,000 groups of about five rows."""
    rng, num_groups = np.random.default_rng(0), 20 if quick else 5000
    group = np.repeat(np.arange(num_groups), 1 + rng.poisson(4, num_groups))
    X = rng.normal(size=(len(group), 2))
    y = rng.logistic(size=len(X)) < rng.normal(0.3, 0.8, num_groups)[group] + X @ [1, -0.5]

    def target(p: dict) -> jax.Array:
        tau, eta = jnp.exp(p["log_tau"]), p["effects"][group] + X @ p["coef"]
        prior = p["log_tau"] - tau**2 / 2 - (p["mu"] ** 2 + p["coef"] @ p["coef"]) / 50
        prior += jax.scipy.stats.norm.logpdf(p["effects"], p["mu"], tau).sum()
        return prior - jnp.sum(jax.nn.softplus((1 - 2 * y) * eta))

    start = {"mu": 0.0, "log_tau": 0.0, "effects": np.zeros(num_groups), "coef": np.zeros(2)}
    return _run(target, start)


def growing_data(quick: bool) -> dict:
    """500 fits in one process, each on one more row than the last."""
    X, y = synthetic(600, 3)
    sizes = range(101, 103 if quick else 601)
    for size in sizes:
        shmc.sample(size, shmc.models.logistic(X[:size], y[:size]))
    return {"fits": len(sizes), "peak_gigabytes": harness.peak_gigabytes()}


def energy_error(quick: bool) -> dict:
    """The accept step's float32 log density at 10⁷ rows, against float64 on the raw data."""
    X, y = synthetic(10**4 if quick else 10**7, 20)
    model = shmc.models.logistic(X, y)
    frame = shmc.variational(model)
    density = shmc.critical_split_hmc(model, frame, 1.0, 1, fraction=0).step.args[0].density
    points = np.random.default_rng(1).standard_normal((32, 21), np.float32)
    found = jax.jit(lambda density, z: jax.vmap(density)(z))(density, points)

    mean = np.r_[frame.mean["coef"], frame.mean["intercept"]].astype(float)
    theta = mean + points @ factor_of(frame).matrix.T.astype(float)
    exact = -(theta**2).sum(1) / 50
    for start in range(0, len(X), 10**5):
        rows = slice(start, start + 10**5)
        eta = X[rows].astype(float) @ theta[:, :-1].T + theta[:, -1]
        exact -= np.logaddexp(0, (1 - 2.0 * y[rows, None]) * eta).sum(0)
    # An energy error is the difference of two of these.
    return {"rows": len(X), "sd": np.sqrt(2) * np.std(np.asarray(found, float) - exact, ddof=1)}


def min_ess(quick: bool) -> dict:
    """The ESS at which runs stop, over the ESS asked for, on a logistic regression."""
    model = shmc.models.logistic(*synthetic(2000, 20))
    return {
        wanted: [
            shmc.diagnostics.worst_ess(shmc.sample(seed, model, min_ess=wanted).draws) / wanted
            for seed in range(1 if quick else 10)
        ]
        for wanted in (1000, 30_000)
    }


def import_time(quick: bool) -> dict:
    runs = [
        subprocess.check_output([sys.executable, "-c", _IMPORT]) for _ in range(1 if quick else 5)
    ]
    return {"seconds": np.median([float(run) for run in runs])}


def summary(quick: bool) -> dict:
    """Printing the summary of a default run with 1,000 parameters, and then its whole frame."""
    result = shmc.sample(0, lambda x: -x @ x / 2, np.zeros(100 if quick else 1000))
    table, seconds = harness.timed(result.summary)
    return {"print_seconds": seconds, "frame_seconds": harness.timed(table.to_frame)[1]}


def demo(quick: bool) -> dict:
    """The whole command, from the start of Python."""
    command = [sys.executable, "-m", "splithmc_jax", *["--help"] * quick]
    runs = [
        harness.timed(lambda: subprocess.check_output(command)) for _ in range(1 if quick else 3)
    ]
    return {"seconds": np.median([seconds for _, seconds in runs])}


MEASURES = {
    f.__name__: f
    for f in (
        gaussian,
        hierarchical,
        centred,
        growing_data,
        energy_error,
        min_ess,
        import_time,
        summary,
        demo,
    )
}

if __name__ == "__main__":
    harness.serve(lambda name, quick: MEASURES[name](quick))
    harness.run(
        "limits",
        lambda name, options: harness.in_fresh_process("limits", name, options.is_quick),
        list(MEASURES),
        quick=list(MEASURES),
    )
