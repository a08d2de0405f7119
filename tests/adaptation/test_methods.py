"""The driver, and its choice among the splits."""

import numpy as np
import pytest

import splithmc_jax as shmc
from splithmc_jax._support.arrays import pytree
from splithmc_jax.adaptation._rules import ROWS
from splithmc_jax.adaptation.splits._critical_split import CriticalSplit
from splithmc_jax.adaptation.splits._mapped import MappedSplit
from splithmc_jax.kernels._metropolis import Metropolis
from tests.support import (
    START,
    TARGET,
    assert_same_posterior,
    logistic_data,
    sample_quietly,
    with_rules,
)


@pytest.mark.slow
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


def test_steps_and_cost_are_what_each_transition_reports(monkeypatch):
    @pytree
    class Varying(Metropolis):
        def transition(self, noise, chain):
            chain, info = Metropolis.transition(self, noise, chain)
            steps = 1 + 2 * (noise.threshold < 0.5).astype(np.int32)
            return chain, info._replace(num_integration_steps=steps, gradient_cost=10.0 * steps)

    usual = MappedSplit.kernel
    with_rules(monkeypatch, ROWS, tall=0)  # so it does not refine
    monkeypatch.setattr(MappedSplit, "kernel", lambda *args: Varying(**vars(usual(*args))))
    stats = sample_quietly(0, TARGET, START, num_draws=20, num_warmup=20, thin=2).stats
    assert set(stats["n_steps"].flat) == {2, 4, 6}
    np.testing.assert_array_equal(stats["gradient_cost"], 10 * stats["n_steps"])
