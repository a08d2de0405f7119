"""Warm-up compiles no kernel that it would drop at once, or that a short run would not repay."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import splithmc_jax as shmc
from benchmarks.problems import headline
from splithmc_jax.adaptation.methods import _transport_split
from splithmc_jax.adaptation.methods._gaussian_split import GaussianSplit
from splithmc_jax.adaptation.methods._thrift import is_brief
from splithmc_jax.execution._job import Settings, read_job
from tests.support import centred_schools, sample_quietly


def job(target, min_ess):
    settings = Settings(*[None] * 6)
    return read_job(0, target, np.zeros(3), None, None, None, settings)._replace(min_ess=min_ess)


def rows(count):
    design = np.ones((count, 3))
    return lambda x: -jax.nn.softplus(design @ x).sum()


def test_a_run_is_brief_only_with_few_cheap_gradients():
    assert is_brief(job(rows(100), 1000), price=50, num_programs=1)
    assert not is_brief(job(rows(100), None), price=50, num_programs=1)
    assert not is_brief(job(rows(100), 100_000), price=50, num_programs=1)
    assert not is_brief(job(rows(100), 1000), price=5000, num_programs=1)
    assert not is_brief(job(rows(100_000), 1000), price=50, num_programs=1)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jax.lax.while_loop(lambda y: y < 9, jnp.exp, x),
        lambda x: jax.pure_callback(np.exp, jax.ShapeDtypeStruct((), x.dtype), x),
    ],
)
def test_work_that_cannot_be_counted_is_never_little(function):
    assert not is_brief(job(lambda x: function(x[0]), 1000), price=1, num_programs=1)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"min_ess": 1000}])
def test_a_clear_funnel_goes_straight_to_the_scale_split(options, monkeypatch):
    monkeypatch.setattr(GaussianSplit, "expect", lambda *_: pytest.fail("It was compiled."))
    tuning = shmc.sample(0, centred_schools, np.zeros(10), **options).tuning
    assert (tuning.method, len(tuning.scales)) == ("scale_split", 1)


@pytest.mark.slow
def test_so_does_one_whose_mass_is_far_from_the_start(monkeypatch, x64):
    monkeypatch.setattr(GaussianSplit, "expect", lambda *_: pytest.fail("It was compiled."))
    tuning = sample_quietly(0, *headline.load("doses").posterior()[:2], min_ess=1000).tuning
    assert {"x[3]", "x[4]", "x[5]"} <= set(tuning.scales)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["orange", "horseshoe"])
def test_a_small_model_gets_its_ess_with_no_map(name):
    with jax.enable_x64():
        result = sample_quietly(0, *headline.load(name).posterior()[:2], min_ess=1000)
        assert result.tuning.method == "gaussian_split"
        assert shmc.diagnostics.worst_ess(result.draws) >= 1000


@pytest.mark.slow
@pytest.mark.parametrize(("second_time", "num_maps"), [(5, 0), (40, 1)])
def test_a_short_run_learns_a_map_only_if_two_trials_are_slow(
    second_time, num_maps, monkeypatch, x64
):
    times, maps = [40, second_time], []
    monkeypatch.setattr(_transport_split, "mixing_time", lambda *_: times.pop(0))
    monkeypatch.setattr(_transport_split.TransportSplit, "_passes", lambda *_: maps.append(1) or ())
    sample_quietly(0, *headline.load("orange").posterior()[:2], min_ess=1000)
    assert (times, len(maps)) == ([], num_maps)
