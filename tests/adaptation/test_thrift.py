"""Warm-up spends in proportion to what is asked for, and never more than `max_gradients`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import splithmc_jax as shmc
from benchmarks.counting import Counter
from benchmarks.problems import headline
from splithmc_jax._support.progress import Progress
from splithmc_jax.adaptation.walking._thrift import Thrift
from splithmc_jax.adaptation.walking._walking import Walking
from splithmc_jax.execution import _programs, _runner
from splithmc_jax.execution._job import Settings, read_job
from splithmc_jax.execution._programs import Span
from splithmc_jax.kernels._gaussian_split import split_whitened
from splithmc_jax.kernels._metropolis import Chain
from tests.adaptation.test_transport_split import RIDGE, quadrature, ridge
from tests.support import (
    START,
    TARGET,
    assert_agrees,
    assert_trees_equal,
    centred_schools,
    logistic_data,
    sample_quietly,
)


def would_learn(target, price, min_ess=1000, max_gradients=None):
    job = read_job(0, target, np.zeros(3), None, None, None, Settings(*[None] * 6), max_gradients)
    job = job._replace(min_ess=min_ess)
    return Thrift(Walking(job, _runner.Runner(job, Progress(False)))).repays_learning(price, 32)


def rows(count):
    design = np.ones((count, 3))
    return lambda x: -jax.nn.softplus(design @ x).sum()


def test_a_map_is_learnt_unless_few_cheap_gradients_would_do():
    assert not would_learn(rows(100), 50)
    assert not would_learn(rows(100), 4, max_gradients=1e6)
    assert would_learn(rows(100), 50, max_gradients=1e6)
    assert would_learn(rows(100), 50, min_ess=None)
    assert would_learn(rows(100), 50, min_ess=1_000_000)
    assert not would_learn(rows(100), 2000)  # a horseshoe's price: a second or two of gradients
    assert would_learn(rows(100), 50_000)
    assert would_learn(rows(100_000), 50)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jax.lax.while_loop(lambda y: y < 9, jnp.exp, x),
        lambda x: jax.pure_callback(np.exp, jax.ShapeDtypeStruct((), x.dtype), x),
    ],
)
def test_work_that_cannot_be_counted_is_never_little(function):
    assert would_learn(lambda x: function(x[0]), 11)


def before_the_draws(result):
    return result.costs["setup"].gradients + result.costs["warmup"].gradients


def test_an_easy_posterior_takes_a_few_dozen_steps_and_a_smaller_request_fewer_gradients():
    easy = shmc.sample(0, lambda x: -x @ x / 2, START)
    assert before_the_draws(easy) < 16 * 80
    usual = before_the_draws(shmc.sample(0, TARGET, START))
    assert before_the_draws(shmc.sample(0, TARGET, START, min_ess=400)) < usual
    assert before_the_draws(shmc.sample(0, TARGET, START, num_chains=4)) < usual


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"min_ess": 1000}])
def test_a_funnel_compiles_no_kernel_that_it_drops(options, monkeypatch):
    expect, kinds = _runner.Runner.expect, set()

    def watched(self, metropolis, size):
        kinds.add(jax.tree.structure(metropolis.frame))
        expect(self, metropolis, size)

    monkeypatch.setattr(_runner.Runner, "expect", watched)
    tuning = shmc.sample(0, centred_schools, np.zeros(10), **options).tuning
    assert (tuning.method, len(tuning.scales), len(kinds)) == ("scale_split", 1, 1)


@pytest.mark.slow
def test_a_small_model_gets_its_ess_with_no_learnt_map(x64):
    result = sample_quietly(0, *headline.load("orange").posterior()[:2], min_ess=1000)
    assert result.tuning.method != "transport_split"
    assert shmc.diagnostics.worst_ess(result.draws) >= 1000


@pytest.mark.slow
def test_under_max_gradients_a_ridge_gets_a_map_and_no_chain_waits():
    result = shmc.sample(0, *RIDGE, min_ess=1000, max_gradients=10**6)
    assert result.tuning.method == "transport_split"
    assert sum(cost.gradients for cost in result.costs.values()) < 25_000
    assert result.costs["sampling"].gradients == pytest.approx(result.stats["gradient_cost"].sum())
    assert_agrees(result.draws, quadrature())


@pytest.mark.slow
@pytest.mark.parametrize("batch_size", [None, 16])
@pytest.mark.parametrize("limit", [10, 700, 3000, 100_000])
def test_the_limit_holds_for_chains_that_refine(limit, batch_size):
    counter, options = Counter(), {"method": "gaussian_split", "batch_size": batch_size}
    with pytest.warns(shmc.SamplingWarning) as caught:
        result = shmc.sample(
            0, lambda x: ridge(counter.tap(x)), np.zeros(2), max_gradients=limit, **options
        )
    assert any(f"before it would pass max_gradients={limit:,}" in str(x.message) for x in caught)
    assert not result.complete
    assert counter.gradients <= limit
    assert sum(x.gradients for x in result.costs.values()) == pytest.approx(counter.gradients, 0.01)
    assert limit < 100_000 or result.stats["lp"].size > 0


def test_a_chain_that_runs_alone_may_use_more_than_its_share():
    """The second chain starts where the density is stiff, and must refine."""
    stiff = Partial(lambda x: -jnp.sum(x**2 / 2 + 100 * jnp.maximum(x - 5, 0) ** 2))
    kernel = dataclasses.replace(split_whitened(stiff, cap=None), max_refinements=4)
    points = np.float32([[0], [6], [0], [0]])
    chains = Chain(points, jax.vmap(stiff)(points), kernel.flow.forces(None))

    def legs_left(most_legs):
        span = Span(np.uint32(0), np.int32(1), np.int32(1), np.int32(most_legs))
        given = kernel, np.ones((4, 2), np.uint32), chains, span
        return _programs.advance(*given, capacity=4, num_batches=4)[0].legs_left[0]

    assert (needed := 1000 - legs_left(1000)) > 8
    assert (legs_left(needed), legs_left(needed - 1)) == (0, -1)


def test_a_run_that_hit_the_limit_goes_on_from_its_checkpoint(tmp_path):
    model = shmc.models.logistic(*logistic_data())
    short = sample_quietly(0, model, max_gradients=8000, checkpoint=tmp_path)
    assert 0 < short.stats["lp"].shape[1] < 1000
    assert 7000 < sum(cost.gradients for cost in short.costs.values()) <= 8000
    whole = shmc.sample(0, model, checkpoint=tmp_path)
    assert_trees_equal(whole.draws, shmc.sample(0, model).draws)


def test_warmup_gives_what_it_has_at_the_limit_or_says_that_it_has_nothing():
    arrival = shmc.sample(0, TARGET, START, max_gradients=10**6).costs["setup"].gradients
    with pytest.warns(shmc.SamplingWarning, match="max_gradients=.*the kernel is not tuned"):
        tuned = shmc.warmup(0, TARGET, START, max_gradients=arrival + 1)
    stats = shmc.run_chains(1, tuned.kernel, tuned.positions, 50).stats
    assert stats["acceptance_rate"].mean() > 0.8
    with pytest.raises(ValueError, match="max_gradients=20 before it had found the posterior"):
        shmc.warmup(0, TARGET, START, max_gradients=20)
    with pytest.raises(ValueError, match="max_gradients must be"):
        shmc.sample(0, TARGET, START, max_gradients=0)


def test_warmup_says_when_a_small_budget_has_cut_its_map_short():
    with pytest.warns(shmc.SamplingWarning, match="max_gradients=1,500"):
        shmc.warmup(0, centred_schools, np.zeros(10), max_gradients=1500)


@pytest.mark.slow
def test_a_raised_budget_takes_up_warm_up_again_and_keeps_the_draws(tmp_path):
    given, options = (0, centred_schools, np.zeros(10)), {"min_ess": 400, "checkpoint": tmp_path}
    short = sample_quietly(*given, max_gradients=3000, **options)
    longer = sample_quietly(*given, max_gradients=100_000, **options)
    assert (short.complete, longer.complete) == (False, True)
    assert (short.tuning.method, longer.tuning.method) == ("gaussian_split", "scale_split")
    count = short.draws.shape[1]
    assert count > 0
    np.testing.assert_array_equal(longer.draws[:, :count], short.draws)
    assert_trees_equal(shmc.load(tmp_path).draws, longer.draws)


def test_thousands_of_walkers_settle_as_soon_as_a_few():
    result = sample_quietly(0, lambda x: -x @ x / 2, np.zeros(2), num_chains=4096, num_draws=1)
    assert before_the_draws(result) < 4096 * 80


def test_no_field_is_sought_where_nothing_is_linked():
    """A search would take over 5√d gradients, and as many rows of memory."""
    options = {"num_chains": 8, "num_draws": 1}
    result = sample_quietly(0, lambda x: -x @ x / 2, np.zeros(40_000), **options)
    assert result.costs["setup"].gradients < 5 * 200
