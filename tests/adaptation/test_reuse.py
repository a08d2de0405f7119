"""`tuning=`: a fit begins from an earlier fit's map."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from jax.tree_util import Partial

import splithmc_jax as shmc
from benchmarks.problems import fields
from tests.support import assert_agrees, assert_trees_equal, exact, logistic_data, sample_quietly


def _bent(centre, width, x):
    return norm.logpdf(x[0], centre, width) + norm.logpdf(x[1], (x[0] / 2) ** 2, 0.3)


def bent(centre, width=2.0):
    """A ridge and its moments."""
    variance = (2 * width**4 + 4 * centre**2 * width**2) / 16 + 0.09
    moments = exact([centre, (centre**2 + width**2) / 4], [width, variance**0.5])
    return (Partial(_bent, centre, width), np.zeros(2)), moments


def _funnel(centre, x):
    return norm.logpdf(x[0], centre) + norm.logpdf(x[1:], 0, jnp.exp(x[0])).sum()


def warming(result):
    return result.costs["setup"].gradients + result.costs["warmup"].gradients


@pytest.mark.slow
def test_a_learnt_map_serves_again_after_saving_and_is_learnt_anew_for_data_that_moved_far(
    tmp_path,
):
    options = {"min_ess": 1000, "max_gradients": 10**6}
    first = shmc.sample(0, *bent(0.0)[0], **options)
    assert first.tuning.method == "transport_split"
    first.save(tmp_path / "fit.npz")
    tuning = shmc.load(tmp_path / "fit.npz").tuning
    assert_trees_equal(tuning.approximation, first.tuning.approximation)
    for centre in 0.6, 0.9:
        given, truth = bent(centre)
        near = shmc.sample(1, *given, tuning=tuning, **options)
        assert warming(near) < warming(first) / 2
        assert_agrees(near.draws, truth)
        tuning = near.tuning
    assert (
        len(tuning.approximation.bijection.maps)
        == len(first.tuning.approximation.bijection.maps) + 1
    )
    for given, truth in bent(40.0, 0.5), bent(0.0, 0.01):
        far = shmc.sample(2, *given, tuning=tuning, **options)
        assert_agrees(far.draws, truth)
        assert far.costs["sampling"].gradients < 20_000


@pytest.mark.slow
def test_scale_layers_serve_again_from_a_checkpoint_and_belong_to_the_runs_identity(tmp_path):
    first = shmc.sample(0, Partial(_funnel, 0.0), np.zeros(8), checkpoint=tmp_path / "first")
    tuning, given = shmc.load(tmp_path / "first").tuning, (Partial(_funnel, 0.3), np.zeros(8))
    sample_quietly(1, *given, tuning=tuning, num_draws=5, checkpoint=tmp_path / "second")
    second = shmc.sample(1, *given, tuning=tuning, checkpoint=tmp_path / "second")
    assert second.tuning.method == first.tuning.method == "scale_split"
    assert_trees_equal(second.tuning.approximation.bijection, tuning.approximation.bijection)
    assert_agrees(second.draws[..., 0], exact([0.3], [1.0]))
    with pytest.raises(ValueError, match="different tuning"):
        shmc.sample(1, *given, checkpoint=tmp_path / "second")


@pytest.mark.slow
def test_a_field_serves_again_unless_it_has_moved():
    target, start = fields.trend(400)[:2]
    first = shmc.warmup(0, target, start)
    again = shmc.warmup(1, target, start, tuning=first.tuning)
    assert_trees_equal(again.tuning.approximation, first.tuning.approximation)
    moved = shmc.sample(1, lambda x: target(x - 3), start + 3, tuning=first.tuning, min_ess=400)
    assert moved.tuning.method == "field_split"
    assert_agrees(
        moved.draws[..., :3] - 3, {k: x[:3] for k, x in fields.trend_moments(400).items()}
    )


def _modes(weight, x):
    return jnp.logaddexp(norm.logpdf(x, 0, 0.3), weight + norm.logpdf(x, 4, 0.3)).sum()


def test_it_still_looks_for_other_modes():
    first = shmc.warmup(0, Partial(_modes, -100.0), 0.0)
    moved = shmc.sample(1, Partial(_modes, 20.0), 0.0, tuning=first.tuning)
    assert_agrees(moved.draws, exact([4.0], [0.3]))
    with pytest.warns(shmc.SamplingWarning, match="mode"):
        shmc.warmup(1, Partial(_modes, 0.0), 0.0, tuning=first.tuning)


def test_a_regression_takes_it_and_another_shape_is_refused(tmp_path):
    model = shmc.models.logistic(*logistic_data())
    (first := shmc.sample(0, model)).save(tmp_path / "fit.npz")
    tuning = shmc.load(tmp_path / "fit.npz").tuning
    assert_trees_equal(shmc.sample(0, model, tuning=tuning).draws, first.draws)
    with pytest.raises(ValueError, match=r"tuning is for .*\(3,\).* but this one has shape \(2,\)"):
        shmc.sample(0, *bent(0.0)[0], tuning=tuning)
    with pytest.raises(TypeError, match="not a Result"):
        shmc.sample(0, model, tuning=first)
    with pytest.raises(ValueError, match="tuning or gaussian, not both"):
        shmc.sample(0, model, tuning=tuning, gaussian=tuning.gaussian)
    with pytest.raises(ValueError, match="tuning needs the earlier fit's map"):
        shmc.sample(0, model, tuning=tuning._replace(approximation=None))


@pytest.mark.slow
@pytest.mark.parametrize("sd", [1.0, 30.0])
def test_a_stale_map_is_dropped_before_it_costs_much(sd):
    tuning = shmc.sample(0, Partial(_funnel, 0.0), np.zeros(4), num_draws=200).tuning
    given = 1, lambda x: norm.logpdf(x, 0, np.array([sd, 1, 1, 1])).sum(), np.zeros(4)
    reused = shmc.sample(*given, tuning=tuning)
    assert (tuning.method, reused.tuning.method) == ("scale_split", "gaussian_split")
    assert warming(reused) < 3 * warming(shmc.sample(*given))
