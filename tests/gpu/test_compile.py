"""The programs of a real call, compiled for an H100. `make test-gpu-compile` runs these."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import splithmc_jax as shmc
from benchmarks.accelerator import programs, targets
from benchmarks.problems import fields
from benchmarks.problems.many import stores
from tests.gpu import h100

X, Y = targets.simulated_rows(3000, 20)


@pytest.fixture(autouse=True)
def log():
    with programs.on_any_device(), programs.watched() as log, warnings.catch_warnings():
        warnings.simplefilter("ignore", shmc.SamplingWarning)  # the runs are short
        yield log


def sample(*target, **options):
    return shmc.sample(0, *target, **{"num_draws": 5, "num_warmup": 40} | options)


def imported():
    def model():
        weights = numpyro.sample("weights", dist.Dirichlet(np.ones(20)))
        mean = numpyro.deterministic("mean", jnp.dot(X, weights))
        numpyro.sample("y", dist.Normal(mean, numpyro.sample("sd", dist.HalfNormal())), obs=Y)

    return shmc.interop.from_numpyro(model)


def groups():
    frame = pd.DataFrame({"y": Y, "x": X[:, 0], "group": (np.arange(len(Y)) % 12).astype(str)})
    return shmc.models.formula("y ~ x + (1 + x | group)", frame, "logistic")


def series(x):
    def step(level, row):
        level = jnp.tanh(level + X[:8, :8] @ x * row[0])
        return level, jnp.sum((row[:8] - level) ** 2)

    return -jax.lax.scan(step, jnp.zeros(8), X[:30])[1].sum() / 50 - x @ x / 2


def paper_kernel():
    model = shmc.models.logistic(X, Y)
    kernel = shmc.nested_hmc(*shmc.split_data(model, model.initial_position, 0.3), 0.02, 3, 4)
    return shmc.run_chains(
        0, kernel, jax.tree.map(lambda x: np.stack([x] * 16), model.initial_position), 5
    )


CALLS = {
    "gaussian split, with keep": lambda: sample(
        *targets.products().target(), method="gaussian_split", keep=lambda x: X[:, :8] @ x
    ),
    "critical split": lambda: sample(*targets.tall(100_000).target(), method="critical_split"),
    "thinned split": lambda: sample(*targets.tall(200_000).target(), method="thinned_split"),
    "scale split": lambda: sample(
        *targets.hierarchy(is_centred=True).target(), method="scale_split", num_warmup=100
    ),
    "transport split": lambda: sample(
        *targets.banana().target(), method="transport_split", num_warmup=100
    ),
    "field split": lambda: sample(*fields.areas(200)[:2], method="field_split"),
    "an import with constraints": lambda: sample(imported()),
    "a function with a scan": lambda: sample(
        series, np.zeros(8), method="gaussian_split", keep=jnp.exp
    ),
    "group effects": lambda: sample(groups()),
    "run_chains": paper_kernel,
}


@pytest.mark.parametrize("name", CALLS)
def test_the_host_never_waits_while_drawing_and_no_product_is_in_tf32(name, log):
    CALLS[name]()
    built = {x: h100.compiled(call) for x, call in log.latest.items()}
    drawing = ["_run"] if name == "run_chains" else ["advance", "emit"]
    assert [built[x].waits() for x in drawing] == [0] * len(drawing)
    assert not [x for x, program in built.items() if not all(program.products())]
    assert any(program.products() for program in built.values())


def test_sample_many_likewise(log):
    problem = stores(32)
    shmc.sample_many(0, problem.target, problem.data, problem.start, num_draws=50, min_ess=0)
    built = {x: h100.compiled(log.latest[x]) for x in ("fit", "explore", "advance", "emit")}
    assert built["advance"].waits() == built["emit"].waits() == 0
    assert built["advance"].products()
    assert not [x for x, program in built.items() if not all(program.products())]


def test_adapt_has_no_product_in_tf32(log):
    shmc.adapt(0, *targets.products().target(), num_warmup=20)
    assert set(h100.compiled(log.latest["_adapt"]).products()) == {True}


def test_the_checks_can_fail(log):
    """XLA's own options leave each of the three loops to the host. A user may ask for TF32."""
    with jax.default_matmul_precision("tensorfloat32"):
        sample(*targets.products().target())
    assert set(h100.compiled(log.latest["advance"]).products()) == {True, False}
    sample(shmc.models.logistic(X, Y))
    without_loops = {"xla_gpu_enable_command_buffer": "FUSION,CUBLAS,CUBLASLT,CONDITIONAL"}
    assert h100.compiled(log.latest["advance"], **without_loops).waits() == 3
