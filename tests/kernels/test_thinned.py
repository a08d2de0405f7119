"""The thinned accept step against quadrature, and proof that the test can fail."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.special

import splithmc_jax as shmc
from benchmarks.agreement import judge
from splithmc_jax._support.noise import draw_noise
from splithmc_jax.rows.splits import _thinning
from tests import tall
from tests.support import assert_agrees, exact, logistic_data, repeated


def laplace(model):
    return shmc.laplace(model, shmc.find_map(model).position)


def run(kernel, start, num_draws=2500):
    draws, stats = shmc.run_chains(1, kernel, repeated(start, 16), num_draws + 100)
    return jax.tree.map(lambda x: np.asarray(x)[:, 100:], (draws, stats))


def without_thinned_rows(kernel):
    """Tickets of no worth are never drawn."""
    metropolis = kernel.step.args[0]
    tickets = metropolis.correction.tickets
    tickets = tickets._replace(worth=0 * tickets.worth)
    correction = dataclasses.replace(metropolis.correction, tickets=tickets)
    return dataclasses.replace(metropolis, correction=correction).as_kernel()


@pytest.mark.parametrize(
    "family", [pytest.param(x, marks=[pytest.mark.slow] * (x != "logistic")) for x in tall.FAMILIES]
)
def test_matches_quadrature_and_does_not_without_the_thinned_rows(family):
    model, truth = tall.problem(family)
    gaussian = shmc.variational(model)
    kernel = shmc.thinned_split_hmc(model, gaussian, 0.7, 2)
    draws, stats = run(kernel, gaussian.mean)
    assert_agrees(tall.table(family, draws), truth)
    assert 0 < 2 * stats["gradient_cost"].mean() < 0.02

    draws, _ = run(without_thinned_rows(kernel), gaussian.mean)
    assert judge(tall.table(family, draws), truth).worst_z > 4.5


@pytest.mark.slow
def test_a_chain_that_takes_full_passes_half_of_the_time_stays_exact(monkeypatch):
    monkeypatch.setattr(_thinning, "_FULL_PASS", 1.5 / tall.ROWS)
    model, truth = tall.problem("logistic")
    gaussian = laplace(model)
    kernel = shmc.thinned_split_hmc(model, gaussian, 1.4, 1)
    afresh = shmc.Kernel(lambda *args: kernel.init(*args), lambda *args: kernel.step(*args))
    draws, stats = run(afresh, gaussian.mean, 400)
    assert 0.2 < (stats["gradient_cost"] >= 0.5).mean() < 0.8
    assert_agrees(draws, truth)


@pytest.mark.slow
def test_a_far_move_is_judged_on_every_row_and_the_kernel_can_be_built_under_jit():
    model = shmc.models.logistic(*logistic_data(4000))
    gaussian = laplace(model)

    @jax.jit
    def move(model, gaussian, point):
        kernel = shmc.thinned_split_hmc(model, gaussian, 0.3, 1)
        metropolis, ends = kernel.step.args[0], (point, 0.9 * point)
        noise = draw_noise(np.zeros(2, np.uint32), 0, 4, np.float32)
        gain, share = metropolis.correction(noise, *ends)
        own = gain + metropolis.density(ends[1]) - metropolis.density(ends[0])
        return own, model(gaussian.color(ends[1])) - model(gaussian.color(ends[0])), share

    own, right, share = move(model, gaussian, np.full(4, 20, np.float32))
    assert share == 1
    assert float(own) == pytest.approx(float(right), abs=0.01)


def test_a_likelihood_without_a_bound_is_refused():
    model = shmc.models.regression(*logistic_data(), lambda eta, y: -((y - eta) ** 2))
    gaussian = shmc.Gaussian.from_covariance(model.initial_position, 1.0)
    with pytest.raises(ValueError, match="known bound"):
        shmc.thinned_split_hmc(model, gaussian, 1.0, 1)
    with pytest.raises(ValueError, match="known bound"):
        shmc.sample(0, model, method="thinned_split")


def with_far_outlier(family):
    """A last row forbids a negative slope, though at the mode its curvature underflows."""
    x, y = np.r_[np.ones(60), 999.0], np.r_[np.ones(33), np.zeros(27), 1]
    options = {"X": x, "y": y, "intercept": False}
    if family == "poisson":
        x, y = np.r_[-np.ones(60), -999.0], np.r_[np.ones(50), np.zeros(11)]
        model = shmc.models.poisson(x, y, intercept=False)
        return model, lambda b: y @ x * b - np.exp(np.minimum(x * b, 99)).sum() - b * b / 50
    trials, variance = 1 + (family == "binomial"), 50 if family == "multinomial" else 25
    options |= {"y": 2 * y, "trials": 2} if family == "binomial" else {}
    build = shmc.models.multinomial if family == "multinomial" else shmc.models.logistic
    signed = (1 - 2 * y) * x
    return build(
        **options
    ), lambda b: -trials * np.logaddexp(0, signed * b).sum() - b * b / 2 / variance


@pytest.mark.slow
@pytest.mark.parametrize("family", tall.FAMILIES)
def test_a_far_outlier_counts_in_float32_and_costs_at_most_a_full_pass(family):
    model, logdensity = with_far_outlier(family)
    grid = np.linspace(-2, 2, 8001)
    weights = scipy.special.softmax([logdensity(b) for b in grid])
    mean = weights @ grid
    gaussian = laplace(model)
    draws, stats = run(shmc.thinned_split_hmc(model, gaussian, 0.9, 1), gaussian.mean)
    slopes = np.diff(draws["coef"]) if family == "multinomial" else draws["coef"]
    assert slopes.dtype == np.float32
    assert_agrees(slopes, exact(mean, np.sqrt(weights @ (grid - mean) ** 2)))
    assert stats["gradient_cost"].max() < 1.5


@pytest.mark.slow
def test_a_transition_ends_though_every_bound_underflows():
    x = np.repeat([1000.0, -1000.0], 30)
    prior = {"log_prior": lambda position: -(((position["coef"] - 1) / 0.03) ** 2).sum() / 2}
    model = shmc.models.logistic(x, x > 0, intercept=False, **prior)
    gaussian = shmc.Gaussian.from_covariance({"coef": np.ones(1, "f4")}, np.array([[0.03**2]]))
    kernel = shmc.thinned_split_hmc(model, gaussian, 1.6, 1)
    draws, stats = run(kernel, gaussian.mean, 500)
    assert_agrees(draws["coef"], exact(1, 0.03))
    assert stats["gradient_cost"].max() < 1.5


@pytest.mark.parametrize("bound", [0, np.inf, np.nan])
def test_a_row_keeps_a_ticket_whatever_its_bound(bound):
    tickets = _thinning.Tickets.deal(np.float32([bound, 1, 0, 3]), np.array([1, 1, 0, 1], bool))
    assert (np.asarray(tickets.held) > 0).tolist() == [True, True, False, True]
    assert np.isfinite(tickets.worth) == np.isfinite(bound)
