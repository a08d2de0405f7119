"""Walkers: their step, in NumPy and compiled, and what many of them save."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import splithmc_jax as shmc
from benchmarks.counting import Counter
from splithmc_jax._support.derivatives import Evaluator
from splithmc_jax.adaptation._rules import WALK
from splithmc_jax.adaptation.stages._walkers import find_lost, replacements, take_steps, walkers_at
from splithmc_jax.maps._gaussian import from_scales
from splithmc_jax.maps._map import Map
from tests.maps.test_bijections import MAPS, SIZE, target
from tests.support import (
    START,
    TARGET,
    TRUTH,
    assert_agrees,
    centred_schools,
    schools_log_tau,
    with_rules,
)


def on_host(density):
    evaluate = jax.jit(lambda x: Evaluator(density)(x))
    return lambda vectors: jax.device_get(evaluate(vectors))


@pytest.mark.parametrize("name", ["composition", "dense layer"])
def test_a_walk_is_the_same_in_numpy_and_in_jax(x64, name):
    rng, bijection = np.random.default_rng(0), MAPS[name]
    first = walkers_at(starts := rng.normal(size=(8, SIZE)), *on_host(target)(starts))
    noise = rng.normal(size=(5, 8, SIZE))
    with np.errstate(all="ignore"):
        plain = take_steps(on_host(target), bijection, first, noise, np.float64)
    compiled = jax.jit(lambda *x: take_steps(Evaluator(target), *x, np.float64))(
        bijection, first, noise
    )
    assert not np.allclose(plain[0].vectors, first.vectors)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-6, 1e-9), plain, compiled)


def test_walkers_are_nearly_unbiased_behind_a_good_map_and_slow_behind_a_poor_one():
    def walked(width):
        bijection = Map(from_scales(np.ones(2), np.full(2, width))).bijection
        first, noise = walkers_at(zeros, *evaluate(zeros)), rng.normal(size=(300, 64, 2))
        return take_steps(evaluate, bijection, first, noise, np.float32)

    evaluate, rng, zeros = on_host(TARGET), np.random.default_rng(0), np.zeros((64, 2))
    with np.errstate(all="ignore"):
        (quick, good), (slow, _) = walked(0.6), walked(60.0)
    np.testing.assert_allclose(good.vectors[50:].mean(), TRUTH["mean"], atol=0.1)
    np.testing.assert_allclose(good.vectors[50:].std(), TRUTH["sd"], 0.15)
    assert slow.step_sizes.mean() < quick.step_sizes.mean() / 30


def test_the_lost_and_the_stopped_are_replaced_by_others():
    values, steps = np.array([0, -1, -500, 1, np.nan, 0.0]), np.array([1, 1, 1, 1e-4, 1, 1.0])
    walkers = walkers_at(np.zeros((6, 1)), values, np.zeros((6, 1)))._replace(step_sizes=steps)
    is_lost = find_lost(walkers._replace(logdensity=np.nan_to_num(values, nan=-1e30)))
    assert np.flatnonzero(is_lost).tolist() == [2, 3, 4]
    assert set(replacements(is_lost)) == {0, 1, 5}
    assert (replacements(is_lost)[~is_lost] == [0, 1, 5]).all()


@pytest.mark.slow
@pytest.mark.parametrize("batch_size", [None, 5])
def test_the_compiled_walk_finds_a_funnels_layer(monkeypatch, batch_size):
    with_rules(monkeypatch, WALK, numpy_entries=0)
    result = shmc.sample(0, centred_schools, np.zeros(10), batch_size=batch_size)
    assert result.tuning.scales[0] == "x[0]"
    assert_agrees(result.draws[..., :1], schools_log_tau())


@pytest.mark.slow
def test_thousands_of_chains_cross_a_banana_in_a_hundred_gradients_in_a_row():
    def banana(x):
        x = counter.tap(x)
        return -((x[0] / 10) ** 2) / 2 - (x[1] - 0.03 * (x[0] ** 2 - 100)) ** 2 / 2

    counter, count = Counter(), 2048
    with pytest.warns(shmc.SamplingWarning, match="too few"):
        result = shmc.sample(0, banana, START, num_chains=count, num_draws=1, batch_size=count)
    assert counter.gradients < 100 * count
    squares = result.draws[:, 0] ** 2
    assert (
        jnp.abs(squares.mean(0) - np.array([100, 19])) < 4.5 * squares.std(0) / count**0.5
    ).all()


@pytest.mark.slow
def test_thousands_of_walkers_go_on_while_they_drift_out_of_a_neck():
    def funnel(x):
        return -((x[0] / 0.5) ** 2) / 2 - x[1:] @ x[1:] * jnp.exp(-2 * x[0]) / 2 - 30 * x[0]

    options = {"num_chains": 2048, "method": "gaussian_split"}
    positions = shmc.warmup(0, funnel, np.r_[-3, np.zeros(30)], **options).positions
    assert abs(positions[:, 0].mean()) < 0.15  # the log sd's own sd is 0.5
