import io
import pickle
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.tree_util import Partial

import splithmc_jax as shmc
from benchmarks.counting import Counter
from splithmc_jax.execution import _programs, _runner
from tests.support import (
    START,
    TARGET,
    TRUTH,
    assert_agrees,
    assert_same_posterior,
    assert_trees_equal,
    exact,
    interrupted_at,
    interrupted_from,
    log_gamma,
    logistic_data,
    no_compilation,
    repeated,
    sample_quietly,
)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"num_chains": 1, "num_draws": 8000},
        {"num_chains": 7, "batch_size": 3, "num_draws": 2000},
        {"initial_positions": np.random.default_rng(0).normal(size=(16, 2)) * 15},
        {"gaussian": shmc.Gaussian.from_covariance(START, [4.0, 0.2])},
    ],
    ids=["default", "one chain", "batches", "far starts", "own gaussian"],
)
def test_draws_are_right(options):
    start = None if "initial_positions" in options else [0, 0]
    result = shmc.sample(0, TARGET, start, **options)
    assert isinstance(result.draws, np.ndarray)
    assert_agrees(result.draws, TRUTH)
    np.testing.assert_allclose(jax.vmap(TARGET)(result.draws[0]), result.stats["lp"][0], atol=1e-4)
    if "gaussian" in options:
        np.testing.assert_allclose(result.tuning.gaussian.covariance, np.diag([4, 0.2]), 1e-6)


@pytest.mark.slow
def test_many_short_chains_get_nested_rhat():
    summary = shmc.sample(0, TARGET, START, num_chains=1024, num_draws=10).summary()
    assert summary["nested_r_hat"].max() < 1.01
    assert (np.abs(summary["mean"] - TRUTH["mean"]) < 4.5 * summary["mcse_mean"]).all()


def test_a_gaussian_leaves_warm_up_early_whatever_its_scales():
    scales = np.logspace(-4, 4, 9)
    result = shmc.sample(0, lambda x: -jnp.sum((x / scales - 3000) ** 2) / 2, np.zeros(9))
    assert result.tuning.num_steps == 1
    assert result.tuning.num_warmup <= 100
    assert_agrees(result.draws, exact(3000 * scales, scales))


def test_warm_up_finds_the_scales_without_a_mode_or_second_derivatives(x64):
    scales = np.array([1e-4, 1.0, 1e4])

    def gradient(x):
        return (3000 - np.asarray(x) / scales) / scales

    @jax.custom_vjp
    def target(x):
        return -jnp.sum((x / scales - 3000) ** 2) / 2

    def backward(x, cotangent):
        return (cotangent * jax.pure_callback(gradient, x, x, vmap_method="expand_dims"),)

    target.defvjp(lambda x: (target(x), x), backward)
    assert_agrees(shmc.sample(0, target, np.zeros(3)).draws, exact(3000 * scales, scales))


@pytest.mark.slow
def test_high_dimension_uses_low_rank_and_forms_no_square_matrix():
    size = 600
    scales, direction = np.logspace(-2, 2, size), np.full(size, size**-0.5)

    def target(x):
        z = x / scales
        return -(z @ z - 0.999 * (z @ direction) ** 2) / 2

    result = shmc.sample(0, target, scales, num_draws=400)
    assert max(np.size(leaf) for leaf in jax.tree.leaves(result.tuning.gaussian)) <= 32 * size
    assert result.tuning.num_steps <= 2
    projections = (result.draws / scales) @ np.c_[direction, np.eye(size)[0]]
    assert_agrees(projections, exact(0, np.sqrt([1000, 1 + 999 / size])))


def test_a_second_call_compiles_nothing():
    def run(seed):
        shmc.sample(seed, Partial(log_gamma, 3.0 + seed), START, num_draws=500 + seed)
        shmc.sample(seed, shmc.models.logistic(*logistic_data(seed=seed)))

    run(0)
    with no_compilation():
        run(1)


def test_thin_and_keep_select_from_the_same_chain():
    whole = shmc.sample(0, TARGET, START, num_draws=900)
    kept = shmc.sample(0, TARGET, START, num_draws=300, thin=3, keep=lambda x: {"top": x.max()})
    np.testing.assert_allclose(kept.draws["top"], whole.draws[:, 2::3].max(-1), atol=1e-6)
    grouped = {name: values.reshape(16, 300, 3) for name, values in whole.stats.items()}
    np.testing.assert_allclose(kept.stats["gradient_cost"], grouped["gradient_cost"].sum(-1))
    np.testing.assert_allclose(
        kept.stats["acceptance_rate"], grouped["acceptance_rate"].mean(-1), 1e-5
    )


def test_where_chunks_end_has_no_effect(monkeypatch):
    usual = shmc.sample(0, TARGET, START, num_draws=300)
    monkeypatch.setattr(_runner, "_CHUNK_SECONDS", 0)
    assert_trees_equal(shmc.sample(0, TARGET, START, num_draws=300).draws, usual.draws)


@pytest.mark.parametrize("num_warmup", [0, 1, 7, 60, 700])
@pytest.mark.parametrize("kind", ["function", "regression"])
def test_warm_up_is_as_long_as_asked(kind, num_warmup):
    target = (TARGET, START) if kind == "function" else (shmc.models.logistic(*logistic_data()),)
    result = sample_quietly(0, *target, num_warmup=num_warmup)
    assert result.tuning.num_warmup == num_warmup
    assert result.stats["acceptance_rate"].mean() > 0.5


def test_target_acceptance_is_met():
    for target in (TARGET, START), (shmc.models.logistic(*logistic_data(40)),):
        result = shmc.sample(0, *target, target_acceptance=0.99)
        assert result.stats["acceptance_rate"].mean() > 0.985


def test_warmup_gives_a_kernel_and_positions_to_go_on_from():
    tuned = shmc.warmup(0, TARGET, START)
    assert_agrees(shmc.run_chains(1, tuned.kernel, tuned.positions, 1000).draws, TRUTH)
    model = shmc.models.logistic(*logistic_data())
    tuned = shmc.warmup(0, model)
    assert tuned.kernel.step.args[0].max_refinements is None  # as in `sample`
    draws = shmc.run_chains(1, tuned.kernel, tuned.positions, 1000).draws
    zeros = repeated(model.initial_position, 16)
    assert_same_posterior(draws, shmc.sample(2, model, initial_positions=zeros).draws)


def test_the_result_describes_itself():
    X, y = logistic_data()
    result = shmc.sample(0, shmc.models.logistic(pd.DataFrame(X, columns=list("abc")), y))
    summary = pickle.loads(pickle.dumps(result)).summary()
    assert summary.names == ["coef[a]", "coef[b]", "coef[c]", "intercept"]
    assert summary["mean"][3] == pytest.approx(result.draws["intercept"].mean(), rel=1e-4)
    assert summary["95%"][0] == pytest.approx(np.quantile(result.draws["coef"][..., 0], 0.95))
    for word in ("mcse_mean", "ess_bulk", "ess_tail", "r_hat", "critical split", "16 chains"):
        assert word in str(summary)
    assert list(result.costs) == ["setup", "warmup", "sampling", "checks"]
    assert result.costs["sampling"].gradients == pytest.approx(result.stats["gradient_cost"].sum())
    assert result.complete


def test_the_bar_shows_in_a_terminal_and_not_in_a_log(monkeypatch):
    for is_terminal, progress in [(True, True), (True, False), (False, True)]:
        stream = io.StringIO()
        stream.isatty = lambda answer=is_terminal: answer
        monkeypatch.setattr(sys, "stderr", stream)
        monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
        shmc.sample(0, TARGET, START, progress=progress)
        words = ("warm-up", "sampling", "acceptance 0.", "divergences 0")
        assert (
            all(w in stream.getvalue() for w in words)
            if is_terminal and progress
            else not stream.getvalue()
        )


@pytest.mark.parametrize("phase", ["warm-up", "sampling"])
def test_ctrl_c_returns_the_draws_so_far(phase):
    whole = shmc.sample(0, TARGET, START, num_draws=3000)
    interruption = interrupted_at(100) if phase == "warm-up" else interrupted_from(1)
    with interruption, pytest.warns(shmc.SamplingWarning) as caught:
        result = shmc.sample(0, TARGET, START, num_draws=3000)
    length = result.stats["lp"].shape[1]
    assert "interrupted" in str(caught[0].message)
    assert not result.complete
    assert (length > 0) == (phase == "sampling")
    np.testing.assert_array_equal(result.draws, whole.draws[:, :length])


@pytest.mark.parametrize(
    ("target", "options", "words"),
    [
        (lambda x: x, {}, r"must return a scalar log density, but it returned shape \(2,\)"),
        (
            lambda x: jnp.log(x).sum(),
            {},
            r"log density is not finite \(-inf\) at the start.*x\[0\]",
        ),
        (lambda x: jnp.sqrt(x[1]), {}, r"gradient is not finite at the start, in x\[1\]"),
        (TARGET, {"initial_position": [0, np.nan]}, r"not finite: x\[1\] is nan"),
        (lambda x: np.exp(x).sum(), {}, "Use jax.numpy in place of NumPy"),
        (TARGET, {"initial_position": None}, "pass initial_position"),
        (TARGET, {"initial_positions": np.zeros((4, 2))}, "not both"),
        (
            TARGET,
            {"initial_position": None, "initial_positions": np.zeros((4, 2)), "num_chains": 8},
            "has 4 chains, but num_chains is 8",
        ),
        (TARGET, {"num_draws": 0}, "num_draws must be a whole number"),
        (TARGET, {"thin": 1.5}, "thin must be a whole number"),
        (TARGET, {"target_acceptance": 1}, r"target_acceptance must lie in \(0, 1\)"),
        (
            TARGET,
            {"gaussian": shmc.Gaussian.from_covariance(0.0, 1.0)},
            "Gaussian's mean has shape",
        ),
        (TARGET, {"force_dtype": jnp.bfloat16}, "applies only to a model"),
        (TARGET, {"num_draws": 10**8, "num_chains": 1000}, r"draws would take [\d,.]+ GB.*keep="),
    ],
)
def test_bad_arguments_are_named(target, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        shmc.sample(0, target, **({"initial_position": START} | options))


@pytest.mark.slow
def test_float32_data_stays_float32_where_float64_is_on(x64):
    X, y = logistic_data()
    results = [shmc.sample(0, shmc.models.logistic(X.astype(t), y)) for t in ("f4", "f8")]
    assert [result.draws["coef"].dtype for result in results] == [np.float32, np.float64]
    assert_same_posterior(results[0].draws, results[1].draws)


def test_the_settings_of_jax_reach_the_threads_of_many_chains(monkeypatch):
    advance, seen = _programs.advance, set()

    def watched(*args, **static):
        settings = jax.config.jax_default_matmul_precision, jax.config.jax_numpy_rank_promotion
        seen.add((threading.current_thread() is threading.main_thread(), *settings))
        return advance(*args, **static)

    watched.ahead = advance.ahead
    monkeypatch.setattr(_runner, "advance", watched)
    monkeypatch.setattr(_runner, "num_threads", lambda *_: 2)
    with (
        jax.enable_x64(True),
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("raise"),
    ):
        result = shmc.sample(0, lambda x: -((x - 1e9) ** 2) / 2, 0.0, num_chains=64, num_draws=200)
    assert_agrees(result.draws, exact(1e9, 1))
    assert seen == {(False, "highest", "raise")}


def test_output_is_computed_only_for_the_draws_that_were_made():
    calls = []

    def counted(x):
        calls.append(len(x))
        return x

    def keep(x):
        return jax.pure_callback(counted, x, x, vmap_method="expand_dims")

    sample_quietly(0, TARGET, START, num_draws=5, keep=keep)
    assert sum(calls) == 16 * 5


@pytest.mark.parametrize("num_fits", [20, pytest.param(200, marks=pytest.mark.slow)])
def test_short_well_behaved_fits_seldom_warn(num_fits):
    def fit(seed):
        target = (TARGET, START) if seed % 2 else (shmc.models.logistic(*logistic_data(seed=seed)),)
        return sample_quietly(seed, *target, num_draws=300)

    assert sum(bool(fit(seed).warnings) for seed in range(num_fits)) <= num_fits // 100


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"batch_size": 5}])
def test_costs_count_the_chains_that_wait_and_a_checkpoint_keeps_them(options, tmp_path):
    def banana(x):
        x = counter.tap(x)
        return -(x[0] ** 2) / 2 - ((x[1] - x[0] ** 2) / 0.1) ** 2 / 2

    counter, lengths = Counter(), {"num_warmup": 60, "num_draws": 60}
    options = options | lengths | {"method": "gaussian_split", "checkpoint": tmp_path}
    result = sample_quietly(0, banana, np.zeros(2), **options)
    told = sum(cost.gradients for cost in result.costs.values())
    np.testing.assert_allclose(told, counter.gradients, 0.01)
    assert result.costs["sampling"].gradients > 1.05 * result.stats["gradient_cost"].sum()
    resumed = sample_quietly(0, banana, np.zeros(2), **options)
    assert resumed.costs["sampling"].gradients == result.costs["sampling"].gradients


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a whole slice", "weights that underflow"])
def test_a_small_density_is_computed_as_jax_computes_it(name):
    def density(x):
        if name == "a whole slice":
            return -jnp.sum((jnp.zeros(1).at[:].add(x) - 1) ** 2) / 2
        weights = jnp.exp(-(jnp.arange(15.0) ** 2) / 2)
        rates = jnp.where(weights > 0, weights * jnp.exp(x), 1)
        return jnp.sum(weights * (jnp.log(rates) - rates)) - x**2 / 2

    grid = jnp.linspace(-8, 8, 2001)
    shares = jax.nn.softmax(jax.vmap(density)(grid))
    mean = float(shares @ grid)
    assert_agrees(
        sample_quietly(0, density, 0.0).draws,
        exact(mean, float(shares @ (grid - mean) ** 2) ** 0.5),
    )
