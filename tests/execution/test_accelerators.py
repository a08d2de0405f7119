"""What the library does only on an accelerator, with those branches forced on the CPU."""

import pickle
import re

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import splithmc_jax as shmc
from benchmarks.accelerator.programs import on_any_device, watched
from splithmc_jax._support import hosts
from splithmc_jax._support.compiled import _options, compiled, options_at
from splithmc_jax._support.progress import Progress
from splithmc_jax.adaptation.walking._walking import Walking
from splithmc_jax.execution._job import Settings, read_job
from splithmc_jax.execution._record import Record
from splithmc_jax.execution._runner import Runner
from splithmc_jax.kernels._critical_blocks import CriticalBlocks
from splithmc_jax.rows.splits._lines import centre_from_gaussian
from splithmc_jax.targets._freezing import freeze
from splithmc_jax.targets._problem import problem_of
from tests.adaptation.test_transport_split import RIDGE
from tests.support import START, TARGET, logistic_data, sample_quietly

X = np.random.default_rng(0).normal(size=(20, 3))


@pytest.fixture
def gpu():
    with on_any_device():
        yield


@jax.custom_vjp
def _times_x(b):
    return X @ b


_times_x.defvjp(lambda b: (X @ b, None), lambda _, cotangent: (cotangent @ X,))


def plain(b):
    return -jnp.sum((X @ b) ** 2)


def with_rule(b):
    return -jnp.sum(_times_x(b) ** 2)


def convolved(b):
    return -jnp.sum(jnp.convolve(X[:, 0], b) ** 2)


def precisions(function):
    """Of each product and convolution in the function's program."""
    lines = re.findall(
        r"stablehlo\.(?:dot_general|convolution).*", jax.jit(function).lower().as_text()
    )
    return {re.search(r"DEFAULT|HIGHEST|HIGH|$", line)[0] or "DEFAULT" for line in lines}


def by_hand(target):
    kernel = shmc.hmc(target, 0.1, 2)
    return lambda: kernel.step(jax.random.key(0), kernel.init(jnp.ones(3)))


def by_run_chains(target):
    return lambda: shmc.run_chains(0, shmc.hmc(target, 0.1, 2), jnp.ones((2, 3)), 2)


@pytest.mark.parametrize("way", [by_hand, by_run_chains])
@pytest.mark.parametrize("target", [plain, with_rule, convolved])
def test_a_users_products_are_at_full_precision(target, way, gpu):
    assert precisions(way(target)) == {"HIGHEST"}


def test_a_users_own_precision_stands(gpu):
    def rough(b):
        return -jnp.sum(jnp.matmul(X, b, precision="high") ** 2)

    assert "HIGH" in precisions(by_run_chains(rough))
    with jax.default_matmul_precision("high"):
        assert "HIGH" in precisions(by_run_chains(plain))


def test_a_cpu_is_not_asked_for_the_precision_that_it_has():
    assert "DEFAULT" in precisions(by_run_chains(plain))


def test_a_pickled_import_moves_between_devices():
    def model():
        b = numpyro.sample("b", dist.Normal(jnp.zeros(3)))
        numpyro.factor("fit", -jnp.sum((X @ b) ** 2) - jnp.dot(b, b, precision="highest"))

    at = {"b": jnp.ones(3)}
    target = shmc.interop.from_numpyro(model)
    with on_any_device():
        moved = pickle.loads(cloudpickle.dumps(target))
        assert precisions(lambda: moved(at)) == {"HIGHEST"}
        back = cloudpickle.dumps(moved)
    assert pickle.loads(back)(at) == pytest.approx(target(at))


def test_a_checkpoint_moves_between_devices_and_still_refuses_another_target(tmp_path):
    options = {"num_warmup": 20, "checkpoint": tmp_path}
    first = sample_quietly(0, plain, np.zeros(3), num_draws=10, **options)
    with on_any_device():
        longer = sample_quietly(0, plain, np.zeros(3), num_draws=20, **options)
        with pytest.raises(ValueError, match="different"):
            sample_quietly(0, lambda b: 2 * plain(b), np.zeros(3), num_draws=20, **options)
    np.testing.assert_array_equal(longer.draws[:, :10], first.draws)


@pytest.fixture
def fetched(monkeypatch):
    sizes, fetch = [], hosts.fetch

    def counting(tree):
        sizes.extend(x.nbytes for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))
        return fetch(tree)

    monkeypatch.setattr(hosts, "fetch", counting)
    return sizes


def test_only_the_draws_are_copied_back_and_no_evidence_or_pilot(gpu, fetched):
    result = sample_quietly(0, lambda x: -x @ x / 2, np.zeros(20), num_chains=64, num_draws=512)
    drawn = sum(x.nbytes for x in (result.draws, *result.stats.values()))
    assert drawn < sum(fetched) < 1.6 * drawn


@pytest.mark.parametrize("options", [{}, {"min_ess": 400}])
def test_a_plain_function_takes_five_programs_and_two_hold_it(gpu, options):
    with watched() as log:
        shmc.sample(0, lambda x: jnp.sum(9 * x - jnp.exp(x)), np.zeros(3), **options)
    assert set(log.latest) == {"_one_of", "advance", "emit", "_empty", "_diagnose"}


def test_an_accelerator_walks_with_many_walkers_unless_gradients_are_dear_or_counted(gpu):
    def count(target, max_gradients=None):
        job = read_job(
            0, target, np.zeros(3), None, None, None, Settings(4, *[None] * 5), max_gradients
        )
        return Walking(job, Runner(job, Progress(False))).count

    assert count(plain) == 128
    assert count(plain, 10**6) == 8
    assert count(lambda x: jnp.sum(jnp.exp(jnp.ones((10**7, 3)) @ x))) == 8


@pytest.mark.slow
def test_a_batchs_data_are_uploaded_once(gpu, monkeypatch):
    given, call = [], compiled.__call__

    def spy(program, /, *args, **static):
        given.extend(args[1][0] if "task" in static else ())
        return call(program, *args, **static)

    monkeypatch.setattr(compiled, "__call__", spy)
    shmc.sample_many(0, lambda y: lambda x: -jnp.sum((y - x) ** 2), X, 0.0)
    assert all(isinstance(x, jax.Array) for x in given)
    assert len({id(x) for x in given}) < len(given) / 2


@pytest.mark.parametrize(("asked", "visited"), [(0, 0), (2, 3), (4, 6), (32, 32)])
def test_blocks_taken_together_give_the_same_force(asked, visited, monkeypatch):
    model = shmc.models.logistic(*logistic_data(3010))
    posterior = freeze(problem_of(model).rows, model.initial_position)
    centre = centre_from_gaussian(posterior, shmc.variational(model))
    options = {"num_rows": 3010, "force_dtype": None, "place": jax.device_put, "is_whole": True}
    apart = CriticalBlocks(posterior, centre, **options)
    # Both are set up in NumPy, since a device's float32 sums over the rows round differently.
    monkeypatch.setattr("splithmc_jax.kernels._critical_blocks.on_accelerator", lambda: True)
    together = CriticalBlocks(posterior, centre, **options)
    assert together.fraction(asked) == apart.fraction(visited)
    kicks = (x.kernel(n, 1.0).flow.inner for x, n in ((together, asked), (apart, visited)))
    np.testing.assert_allclose(*(x.forces(jnp.full(4, 3.0)).gradient for x in kicks), atol=1e-4)


@pytest.mark.parametrize("is_in_file", [False, True])
def test_options_yield_to_the_users(gpu, monkeypatch, tmp_path, is_in_file):
    assert options_at(1) == _options.ON_A_GPU
    flags = "--xla_gpu_enable_triton_gemm=true\n--xla_disable_hlo_passes_of_mine"
    (tmp_path / "flags").write_text(flags)
    monkeypatch.setenv("XLA_FLAGS", str(tmp_path / "flags") if is_in_file else flags)
    assert _options.ON_A_GPU.keys() - options_at(1) == {"xla_gpu_enable_triton_gemm"}


def test_an_option_that_xla_lacks_is_dropped(gpu, monkeypatch):
    monkeypatch.setitem(_options.ON_A_GPU, "xla_gpu_withdrawn", True)
    monkeypatch.setattr(_options, "_withdrawn", set())
    assert compiled(lambda x: 2 * x)(np.float32(1)) == 2
    assert _options.ON_A_GPU.keys() - options_at(1) == {"xla_gpu_withdrawn"}


@pytest.mark.parametrize(
    ("call", "unit"),
    [
        (lambda: shmc.sample(0, TARGET, START), "chains"),
        (lambda: shmc.warmup(0, TARGET, START), "chains"),
        (lambda: shmc.sample_many(0, lambda y: TARGET, X, START), "sets"),
    ],
)
def test_running_out_of_memory_names_batch_size(call, unit, monkeypatch):
    def too_large(*args, **static):
        return jnp.ones((2**24, 2**24)).block_until_ready()

    monkeypatch.setattr(compiled, "__call__", too_large)
    monkeypatch.setattr(compiled, "ahead", lambda *args, **static: False)
    with pytest.raises(jax.errors.JaxRuntimeError, match=f"Set batch_size.*fewer {unit}"):
        call()


@pytest.mark.slow
def test_min_ess_on_a_ridge_costs_no_more_than_a_default_run(gpu):
    results = [shmc.sample(0, *RIDGE, min_ess=min_ess) for min_ess in (1000, None)]
    costs = [sum(cost.gradients for cost in x.costs.values()) for x in results]
    assert [x.tuning.method for x in results] == ["transport_split"] * 2
    assert costs[0] < 1.2 * costs[1]


def test_a_full_record_keeps_evenly_spaced_draws_in_order():
    job = read_job(0, plain, np.zeros(3), None, None, None, Settings(4, *[None] * 5))
    record = Record(Runner(job, Progress(False)), 3, 1000, most_entries=4 * 3 * 100)
    held = {record.slot_for(draw): draw for draw in range(1000)}
    assert [held[slot] for slot in record._slots.values()] == [*range(0, 1000, 16)]
