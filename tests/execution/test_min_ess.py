"""`min_ess`: where sampling stops, and that stopping changes nothing else."""

import io
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import splithmc_jax as shmc
from splithmc_jax import sampling
from splithmc_jax.adaptation._driver import Driver
from splithmc_jax.diagnostics._checks import diagnose_draws
from splithmc_jax.execution import _runner, _stopping
from splithmc_jax.execution._stopping import Examination, Watch
from splithmc_jax.results._health import Inspection
from splithmc_jax.targets._problem import problem_of
from tests.runs import arguments
from tests.support import interrupted_from, sample_quietly

TARGET = arguments("function")


def worst(result):
    table = result.summary()
    return min(*table["ess_bulk"], *table["ess_tail"]), max(table["r_hat"])


def assert_is_prefix(short, long):
    for x, y in zip(*map(jax.tree.leaves, (short.draws, long.draws)), strict=True):
        np.testing.assert_array_equal(x, y[:, : x.shape[1]])


@pytest.mark.parametrize("min_ess", [1000, 30_000])
def test_it_ends_soon_after_the_ess_is_reached(min_ess):
    result = shmc.sample(0, *arguments("regression"), min_ess=min_ess)
    ess, rhat = worst(result)
    assert min_ess <= ess <= 4 * min_ess
    assert rhat < 1.01
    assert result.complete


@pytest.mark.slow
def test_the_draws_are_those_of_a_fixed_run_wherever_chunks_end(monkeypatch):
    result = shmc.sample(0, *TARGET, min_ess=2000)
    with monkeypatch.context() as patch:  # a fixed run, after the same warm-up
        patch.setattr(
            sampling, "Driver", lambda job, *rest: Driver(job._replace(min_ess=2000), *rest)
        )
        assert_is_prefix(result, shmc.sample(0, *TARGET))
    monkeypatch.setattr(_runner, "_CHUNK_SECONDS", 0)
    monkeypatch.setattr(_runner, "_UNEVEN_SECONDS", 0)
    assert shmc.sample(0, *TARGET, min_ess=2000).stats["lp"].shape == result.stats["lp"].shape


def test_a_checkpoint_stops_at_the_same_draw(tmp_path):
    plain = shmc.sample(0, *TARGET, min_ess=3000)
    for folder, length in (("short", 100), ("long", 1000)):  # warm-up depends on `min_ess`
        with pytest.warns(shmc.SamplingWarning, match="its limit of 50 draws"):
            shmc.sample(0, *TARGET, min_ess=3000, num_draws=50, checkpoint=tmp_path / folder)
        sample_quietly(0, *TARGET, num_draws=length, checkpoint=tmp_path / folder)
    for folder in ("short", "long"):
        resumed = shmc.sample(0, *TARGET, min_ess=3000, checkpoint=tmp_path / folder)
        assert resumed.stats["lp"].shape == plain.stats["lp"].shape
        assert_is_prefix(resumed, plain)
    assert shmc.load(tmp_path / "short").complete
    assert shmc.load(tmp_path / "long").stats["lp"].shape == (16, 1000)


def test_a_run_that_is_cut_short_is_incomplete(tmp_path):
    with interrupted_from(64), pytest.warns(shmc.SamplingWarning, match="interrupted"):
        assert not shmc.sample(0, *TARGET, min_ess=1024, checkpoint=tmp_path).complete
    with pytest.warns(shmc.SamplingWarning) as caught:
        assert not shmc.load(tmp_path).complete
    assert "incomplete" in str(caught[0].message)


@pytest.mark.slow
def test_it_stops_on_a_mesh():
    mesh = jax.make_mesh((2,), ("chains",))
    result = shmc.sample(0, *arguments("regression"), min_ess=2000, mesh=mesh)
    assert 2000 <= worst(result)[0] <= 8000


@pytest.mark.parametrize("limit", [300, 1000])
def test_reaching_the_limit_warns(limit):
    words = rf"limit of {limit:,} draws a chain, short of min_ess=100,000 .*: [ab].* has an ESS"
    with pytest.warns(shmc.SamplingWarning, match=words):
        result = shmc.sample(0, *TARGET, min_ess=1e5, num_draws=limit)
    assert result.stats["lp"].shape == (16, limit)


def test_constants_and_flags_do_not_hold_it_up():
    def keep(x):
        return x["a"], jnp.ones(()), x["a"][0] > 0

    assert shmc.sample(0, *TARGET, min_ess=1000, keep=keep).stats["lp"].shape[1] < 1000


def test_the_bar_shows_the_ess(monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    result = shmc.sample(0, *TARGET, min_ess=2000)
    assert f"ESS {worst(result)[0]:,.0f}" in stream.getvalue()


def test_it_goes_on_while_the_final_check_would_warn(monkeypatch):
    monkeypatch.setattr(_stopping, "disagree", lambda _, __, length: np.bool_(length <= 700))
    assert 700 < shmc.sample(0, *TARGET, min_ess=500).stats["lp"].shape[1] <= 840


@pytest.mark.parametrize(("shift", "warns"), [(0.05, False), (0.16, True)])
@pytest.mark.parametrize("where", [0, 1])
def test_it_judges_agreement_as_the_final_check_does(shift, warns, where):
    series = np.random.default_rng(0).normal(size=(2, 16, 4000))
    series[where] += shift * np.tile([-1, 1], 8)[:, None]
    stats = {"lp": series[1], "acceptance_rate": np.ones((16, 4000))}
    stats["diverging"] = np.zeros((16, 4000), bool)
    messages = Inspection(series[0], stats, problem_of(jnp.sum).names).warnings((), True, 1)
    assert any("R-hat" in message for message in messages) == warns
    watch = Watch(4000 * 16, 16, 8000)
    watch.min_ess = 1
    watch.look(Examination.on_host(*series))
    assert (watch.goal > 4000) == warns


@pytest.mark.parametrize("min_ess", [0, -5, np.nan, "many"])
def test_a_bad_min_ess_is_named(min_ess):
    with pytest.raises((TypeError, ValueError), match="min_ess"):
        shmc.sample(0, *TARGET, min_ess=min_ess)


def test_a_parameter_that_lags_only_later_is_seen():
    """Only the suspects are looked at first, and this one is not among them."""
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(16, 4000, 200))
    draws[..., :64] = np.repeat(draws[:, ::2, :64], 2, axis=1)
    draws[0, 64:, 150] += 3
    watch, length = Watch(1000, 16, 4000), 0
    while length < watch.goal:
        own = draws[:, : (length := watch.goal)]
        if not (len(watch.suspects) and watch.glance(diagnose_draws(own, watch.suspects))):
            watch.look(Examination.on_host(own, own[..., -1]))
    assert length == 4000
    assert "150 has an ESS" in watch.complaints(str)[0]


@pytest.mark.slow
@pytest.mark.parametrize("min_ess", [100, pytest.param(1000, marks=pytest.mark.long)])
def test_stopping_does_not_bias_the_intervals(min_ess):
    """The true mass below each of a run's quantiles, and inside its 90% interval."""
    target, exact = (lambda x: 2 * x - jnp.exp(x)), scipy.stats.loggamma(2)

    def masses(result):
        return exact.cdf(np.quantile(result.draws, [0.05, 0.5, 0.95], method="weibull"))

    stopped = np.array([masses(shmc.sample(i, target, 0.0, min_ess=min_ess)) for i in range(400)])
    errors = np.c_[stopped - [0.05, 0.5, 0.95], stopped[:, 2] - stopped[:, 0] - 0.9]
    assert (np.abs(errors.mean(0)) < 4 * scipy.stats.sem(errors)).all(), errors.mean(0)
