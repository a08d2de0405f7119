"""Meshes of virtual CPU devices, two real processes, and lowering for accelerators."""

import functools
import os
import re
import signal
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import splithmc_jax as shmc
from benchmarks.accelerator.programs import on_any_device, watched
from tests.kernels.test_exactness import KERNELS
from tests.runs import rare_events
from tests.support import (
    ROOT,
    assert_agrees,
    assert_same_posterior,
    compiled_text,
    exact,
    funnel,
    logistic_data,
    repeated,
    sample_quietly,
    skewed_model,
)

COLLECTIVE = r"\b(all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)(?:-start)?\("


@pytest.mark.slow
@pytest.mark.parametrize(
    "shape",
    [{"rows": 4}, pytest.param({"chains": 4}, marks=pytest.mark.long), {"chains": 2, "rows": 2}],
    ids=str,
)
def test_a_regression_on_a_mesh(shape):
    right = on_one_device()
    mesh = jax.make_mesh(tuple(shape.values()), tuple(shape))
    model = shmc.models.logistic(*rare_events())
    with watched() as log:
        result = shmc.sample(0, model, mesh=mesh, num_chains=15)
    assert result.draws["coef"].shape == (15, 1000, 36)
    assert_same_posterior(result.draws, right)

    texts = {x: compiled_text(log.latest[x]) for x in ("advance", "linearize", "_gather")}
    shards = shape.get("rows", 1)
    share = -(-4435 // shards)
    # One reduction for the kick's pass over the rows, and one for the accept step's.
    assert re.findall(COLLECTIVE, texts["advance"]) == ["all-reduce"] * (2 * (shards > 1))
    for text in texts.values() if shards > 1 else ():
        assert f"f32[1,{share},37]" in text
        # No array holds every shard's rows, whether as a design or as a value for each row.
        assert not re.search(rf"[\[,](4435|{shards * share})\b", text)
        # With two shards that shape is also the two Hermite terms of one shard's rows.
        assert not re.search(rf"\[{shards},{share}\b", text) or shards == 2
        assert f"[2,{share},37]" not in text
        assert "all-gather" not in text


@pytest.mark.slow
def test_other_targets_run_on_a_mesh():
    mesh = jax.make_mesh((4,), ("chains",))
    result = shmc.sample(0, lambda x: -jnp.abs(x).sum(), np.zeros(2), mesh=mesh, num_chains=14)
    assert_agrees(result.draws, exact(0, 2**0.5))
    X, y = logistic_data(101)
    model = shmc.models.multinomial(X, y + (X[:, 1] > 0.5))
    sharded = shmc.sample(0, model, mesh=jax.make_mesh((2, 2), ("rows", "chains")))
    assert_same_posterior(sharded.draws, shmc.sample(1, model).draws)


@pytest.mark.parametrize(
    ("axis", "words"), [("data", '"chains" or "rows"'), ("rows", "Only a model")]
)
def test_a_wrong_mesh_is_named(axis, words):
    with pytest.raises(ValueError, match=words):
        shmc.sample(0, jnp.cos, 0.0, mesh=jax.make_mesh((4,), (axis,)))


def on_one_device():
    """By another method, so that the two share no more than the model."""
    return shmc.sample(1, shmc.models.logistic(*rare_events()), method="gaussian_split").draws


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def run_together(commands):
    env = {name: x for name, x in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    processes = [
        subprocess.Popen([sys.executable, *command], cwd=ROOT, env=env) for command in commands
    ]
    try:
        return [process.wait(timeout=240) for process in processes]
    finally:
        for process in processes:
            process.kill()


def run_hosts(folder, moment=0):
    port, script = free_port(), ["-m", "tests.runs", "host"]
    return run_together([[*script, str(i), port, folder, str(moment * i)] for i in range(2)])


@pytest.mark.slow
def test_two_processes_agree_with_one_and_survive_losing_one(tmp_path):
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    assert run_hosts(whole) == [0, 0]
    draws = dict(np.load(whole / "draws-0.npz"))
    assert_same_posterior(draws, on_one_device())

    survivor, victim = run_hosts(broken, moment=4)
    assert victim == -signal.SIGKILL
    assert survivor != 0
    assert list((broken / "run").glob("draws*"))
    assert run_hosts(broken) == [0, 0]
    np.testing.assert_equal(dict(np.load(broken / "draws-1.npz")), draws)


@pytest.mark.slow
def test_the_example_for_several_hosts_runs():
    address = f"127.0.0.1:{free_port()}"
    script = ["examples/several_hosts.py", "--coordinator", address, "--processes", "2"]
    assert run_together([[*script, "--index", str(i)] for i in range(2)]) == [0, 0]


def lowered(program, *args):
    """Arguments that are not arrays, or pytrees of them, are taken as static."""
    leaves, structure = jax.tree.flatten(args)
    is_array = [hasattr(leaf, "dtype") or isinstance(leaf, float) for leaf in leaves]

    def flat(*arrays):
        arrays = iter(arrays)
        merged = [next(arrays) if a else leaf for leaf, a in zip(leaves, is_array, strict=True)]
        return jax.tree.leaves(program(*structure.unflatten(merged)))

    arrays = [leaf for leaf, a in zip(leaves, is_array, strict=True) if a]
    for platform in ("cuda", "tpu"):
        text = jax.export.export(jax.jit(flat), platforms=[platform])(*arrays).mlir_module()
        code = re.sub(r"#loc.*", "", text)
        assert not re.search(r"callback|xf64|<f64", code)
        yield code


@pytest.mark.parametrize("name", KERNELS)
def test_every_kernel_lowers_for_accelerators_at_full_precision(name):
    model = skewed_model()
    kernel, starts = (
        KERNELS[name](model, shmc.variational(model)),
        repeated(model.initial_position, 2),
    )
    for code in lowered(shmc.run_chains, jax.random.key(0), kernel, starts, 3):
        products = re.findall(r"stablehlo\.dot_general.*", code)
        assert products
        assert all("HIGHEST" in product for product in products)


@pytest.mark.parametrize(
    "kind",
    [
        "logistic",
        "dense",
        *(
            pytest.param(x, marks=pytest.mark.slow)
            for x in ("multinomial", "tall", "low rank", "funnel", "map")
        ),
    ],
)
def test_every_program_of_sample_lowers_for_accelerators(kind):
    options = {"num_warmup": 100 if kind == "funnel" else 20}
    if hasattr(shmc.models, kind):
        target = (getattr(shmc.models, kind)(*logistic_data()),)
    elif kind == "tall":
        target = (shmc.models.logistic(*logistic_data(30_000)),)
    elif kind == "funnel":
        target = (funnel, np.zeros(10))
    elif kind == "map":
        target, options = (funnel, np.zeros(14)), {"num_warmup": 100, "method": "transport_split"}
    else:
        target = (lambda x: -jnp.cosh(x).sum(), np.zeros(2 if kind == "dense" else 300))
    with on_any_device(), watched() as log:
        result = sample_quietly(0, *target, num_draws=5, **options)
    assert bool(result.tuning.scales) == (kind in ("funnel", "map"))
    assert len(log.latest) >= 4
    for program, args, static in log.latest.values():
        assert all(lowered(functools.partial(program, **static), *args))
