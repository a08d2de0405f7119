"""The driver, and the place that it keeps for a new method."""

import numpy as np
import pytest

import splithmc_jax as shmc
from splithmc_jax._support.arrays import cast
from splithmc_jax._support.factors import Diagonal
from splithmc_jax.adaptation._method import Method
from splithmc_jax.adaptation.methods import METHODS, CriticalSplit
from splithmc_jax.gaussian import Gaussian, Whitened
from splithmc_jax.kernels._metropolis import Metropolis
from tests.support import (
    START,
    TARGET,
    TRUTH,
    assert_agrees,
    assert_same_posterior,
    assert_trees_equal,
    logistic_data,
)


class RandomWalk(Method):
    name = "random_walk"

    def begin(self):
        state = self.first_state(self.job.start, Diagonal(np.ones(len(self.job.start))))
        return state._replace(own={"widths": []})

    def kernel(self, state):
        frame = cast(Gaussian(state.mean, state.factor), self.runner.dtype)
        return Metropolis(Whitened(self.job.density, frame), shmc.dynamics.drift(), 1.0, 1, 0.0)

    def refit(self, state, evidence):
        widths = [*state.own["widths"], evidence.draws.vectors.std(0)]
        return state._replace(own={"widths": widths}), 1.0

    def tune(self, state):
        return state._replace(step_size=1.7 * np.mean(state.own["widths"]), num_steps=1), True


@pytest.fixture
def _with_random_walk():
    METHODS.insert(0, RandomWalk)
    yield
    METHODS.remove(RandomWalk)


@pytest.mark.usefixtures("_with_random_walk")
def test_a_new_method_is_driven_saved_and_resumed(tmp_path, monkeypatch):
    whole = shmc.sample(0, TARGET, START, thin=10)
    assert whole.tuning.method == "random_walk"
    assert_agrees(whole.draws, TRUTH)

    def interrupt(self, state):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(RandomWalk, "tune", interrupt)
        with pytest.warns(shmc.SamplingWarning, match="interrupted"):
            shmc.sample(0, TARGET, START, thin=10, checkpoint=tmp_path)
    monkeypatch.delattr(RandomWalk, "begin")
    assert_trees_equal(
        shmc.sample(0, TARGET, START, thin=10, checkpoint=tmp_path).draws, whole.draws
    )
    assert shmc.load(tmp_path).tuning.method == "random_walk"


def test_a_method_can_be_chosen_and_one_that_gives_up_hands_over(monkeypatch):
    model = shmc.models.logistic(*logistic_data())
    chosen, usual = shmc.sample(0, model, method="gaussian_split"), shmc.sample(1, model)
    assert (chosen.tuning.method, usual.tuning.method) == ("gaussian_split", "critical_split")
    assert_same_posterior(chosen.draws, usual.draws)

    tune = CriticalSplit.tune
    monkeypatch.setattr(CriticalSplit, "tune", lambda self, state: (tune(self, state)[0], False))
    assert shmc.sample(0, model).tuning.method == "gaussian_split"
    assert shmc.warmup(0, model, method="critical_split").tuning.method == "critical_split"


@pytest.mark.parametrize("call", [shmc.sample, shmc.warmup])
def test_a_method_that_cannot_apply_is_refused_with_the_reason(call):
    with pytest.raises(ValueError, match="'critical_split' cannot apply: it needs a regression"):
        call(0, TARGET, START, method="critical_split")
    with pytest.raises(ValueError, match="at most 512 parameters, and this model has 601"):
        call(0, shmc.models.logistic(*logistic_data(20, 600)), method="critical_split")
    with pytest.raises(ValueError, match=r"method must be one of .*'gaussian_split', not 'nuts'"):
        call(0, TARGET, START, method="nuts")
