"""`sample` on tall data."""

import re

import jax
import numpy as np
import pytest

import splithmc_jax as shmc
from benchmarks.accelerator.programs import watched
from splithmc_jax.adaptation.splits._thinned_split import ThinnedSplit
from tests import tall
from tests.support import (
    assert_agrees,
    assert_same_posterior,
    assert_trees_equal,
    compiled_text,
    logistic_data,
    repeated,
)


@pytest.mark.slow
def test_tall_data_are_thinned_and_a_checkpoint_resumes_exactly(tmp_path):
    model = shmc.models.logistic(*logistic_data(30_000))
    result = shmc.sample(0, model, num_draws=300)
    assert result.tuning.method == "thinned_split"
    rows_read = 2 * 30_000 * result.stats["gradient_cost"]
    assert rows_read.min() >= 1
    assert rows_read.mean() < 30
    exact = jax.vmap(model)(jax.tree.map(lambda x: x[0, :20], result.draws))
    np.testing.assert_allclose(result.stats["lp"][0, :20], exact, atol=0.3)

    shmc.sample(0, model, num_draws=200, checkpoint=tmp_path)
    resumed = shmc.sample(0, model, num_draws=300, checkpoint=tmp_path)
    assert_trees_equal((resumed.draws, resumed.stats), (result.draws, result.stats))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "multinomial"])
def test_rare_events_agree_with_quadrature(family):
    model, truth = tall.problem(family)
    result = shmc.sample(0, model, num_draws=2000)
    assert result.tuning.method == "thinned_split"
    assert_agrees(tall.table(family, result.draws), truth)


@pytest.mark.slow
def test_a_rare_category_is_critical_and_far_starts_arrive():
    X, y = logistic_data(20_000)
    X[:, 2] = np.arange(len(X)) < 12
    y[:12] = np.arange(12) < 2
    model = shmc.models.logistic(X, y)
    result = shmc.sample(0, model, initial_positions=repeated(model.initial_position, 16))
    assert result.tuning.method == "thinned_split"
    assert 12 <= result.tuning.fraction * len(X) <= 64
    assert_same_posterior(result.draws, shmc.sample(1, model, method="critical_split").draws)


@pytest.mark.slow
def test_each_shard_thins_its_own_rows():
    model, truth = tall.problem("binomial")
    with watched() as log:
        result = shmc.sample(0, model, mesh=jax.make_mesh((4,), ("rows",)))
    assert result.tuning.method == "thinned_split"
    assert_agrees(result.draws, truth)
    for name in ("advance", "_divide", "rank_rows"):
        text = compiled_text(log.latest[name])
        assert not re.search(rf"[\[,]{tall.ROWS}\b|\[4,{tall.ROWS // 4}\b|all-gather", text)


@pytest.mark.slow
def test_a_wide_model_keeps_the_full_pass():
    model = shmc.models.logistic(*logistic_data(20_000, 120))
    assert shmc.warmup(0, model).tuning.method == "critical_split"


@pytest.mark.slow
def test_the_critical_split_takes_over_when_thinning_gives_up(monkeypatch):
    model, truth = tall.problem("poisson")
    tune, tried = ThinnedSplit.tune, []
    monkeypatch.setattr(
        ThinnedSplit, "tune", lambda *args: (tried.append(0) or tune(*args)[0], False)
    )
    result = shmc.sample(0, model, num_draws=2000)
    assert tried
    assert result.tuning.method == "critical_split"
    assert_agrees(tall.table("poisson", result.draws), truth)
