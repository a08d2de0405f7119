"""A set is checked as one fit is, and its target is the one that its own arrays give."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import splithmc_jax as shmc
from benchmarks.counting import Counter
from splithmc_jax.many import _finishing
from splithmc_jax.many._verdict import Standard
from splithmc_jax.many.padding._masking import Operation
from tests.many.counts import DATA, fit

pytestmark = pytest.mark.slow
rng = np.random.default_rng(0)


def means(make, data, start=0.0):
    return shmc.sample_many(0, make, data, start).draws.mean((1, 2))


def around(centre):
    return lambda x: -50 * (x - centre) ** 2


def sorted_in_place(y):
    y = y.copy()
    y.sort()
    return y[0]


OVERFLOWING = rng.integers(100, size=(60, 50))
OVERFLOWING[37] = 10**8
PAIRS = np.ones((9, 2, 5), int)
PAIRS[3, 0], PAIRS[5] = 10**6, 60_000


@pytest.mark.parametrize(
    ("statistic", "data"),
    [
        (lambda y: (y[0] * y[1]).sum() / 1e9, PAIRS),
        (lambda y: y.sum() / 1e9, [y[: 45 + i % 3] for i, y in enumerate(OVERFLOWING)]),
        (lambda y: (y**2).sum() - y.sum() ** 2 / len(y), rng.normal(2000, 1, (9, 20))),
        (sorted_in_place, rng.normal(size=(9, 20))),
    ],
    ids=["a product overflows", "a sum does, padded", "cancelling", "in place"],
)
def test_make_target_computes_what_numpy_would(statistic, data):
    found = means(lambda y: around(statistic(y)), data)
    np.testing.assert_allclose(found, [*map(statistic, data)], atol=0.02)


def test_a_function_that_needs_jaxs_arrays_still_gets_them():
    found = means(lambda y: around(y.at[0].set(0) @ y), np.arange(6).reshape(3, 2))
    np.testing.assert_allclose(found, [1, 9, 25], atol=0.02)


@pytest.mark.parametrize("convert", [lambda y: y, np.asarray])
def test_a_fault_in_padding_is_noticed_and_the_plain_function_is_used(monkeypatch, convert):
    monkeypatch.setattr(Operation, "masked", lambda self, array, *_: array)
    sets = [rng.normal(size=n) for n in (5, 9)]
    found = means(lambda y: lambda x: around(convert(y))(x).sum() / len(y), sets)
    np.testing.assert_allclose(found, [y.mean() for y in sets], atol=0.02)


def test_the_default_prior_is_checked_in_each_set():
    x = rng.normal(size=(3, 400, 1))
    y = 1 * (rng.logistic(size=(3, 400)) < x[..., 0])
    x[1] /= 100
    with pytest.warns(shmc.SamplingWarning, match="Set 1: The default prior"):
        many = shmc.sample_many(0, lambda own: shmc.models.logistic(*own), (x, y))
    assert many.ok.tolist() == [True, False, True]


def test_heavy_tails_are_named_even_where_sample_is_not_asked(monkeypatch):
    monkeypatch.setattr(_finishing, "_PATIENCE", 0)
    degrees = np.array([1.0] * 8 + [30.0] * 8)
    with pytest.warns(shmc.SamplingWarning, match="heavy tails"):
        many = shmc.sample_many(
            0, lambda v: lambda x: -(v + 1) / 2 * jnp.log1p(x**2 / v), degrees, 0.1
        )
    assert many.ok.tolist() == (degrees > 1).tolist()


def test_one_set_that_is_too_large_for_float32_fails_alone():
    with pytest.warns(shmc.SamplingWarning, match="Set 2: float32 rounds"):
        many = shmc.sample_many(
            0, lambda n: lambda x: n * x - jnp.exp(x), np.float32([1e3, 1e4, 1e8]), 10.0
        )
    assert many.ok.tolist() == [True, True, False]


def test_an_error_in_one_sets_checks_ends_no_call(monkeypatch):
    def of_target(self, index, run):
        return [] if index != 5 else 1 / 0

    monkeypatch.setattr(_finishing.Finisher, "_doubts_of_target", of_target)
    monkeypatch.setattr(Standard, "is_met", lambda _, verdict: verdict.ess < 0)  # look at every set
    with pytest.warns(shmc.SamplingWarning, match="1 of 40 sets is not ok. Set 5: ZeroDivision"):
        fit()


def test_a_second_mode_is_found_in_the_last_of_many_sets():
    def target(weight):
        return lambda x: jnp.logaddexp(-50 * (x - 1) ** 2, weight - 50 * (x + 1) ** 2)

    with pytest.warns(shmc.SamplingWarning, match="1 of 70 .* Set 69: It has several modes"):
        shmc.sample_many(0, target, np.r_[np.full(69, -40.0), 0], 0.9)


def test_copies_of_an_angle_are_not_other_modes():
    many = shmc.sample_many(0, lambda at: lambda x: 80 * jnp.cos(x - at), np.array([0, 3.1]), 0.5)
    np.testing.assert_allclose(many.draws.mean((1, 2)), [0, 3.1], atol=0.02)


def test_an_index_out_of_range_in_one_set_is_named():
    groups = np.tile([0, 1, 1], (20, 1))
    groups[11] += 1
    with pytest.warns(shmc.SamplingWarning, match="1 of 20 .* Set 11: An index is out of bounds"):
        shmc.sample_many(0, lambda g: lambda x: -x @ x - jnp.sum(x[g] ** 2), groups, np.zeros(2))


def test_the_sets_costs_add_up_to_what_ran():
    counter = Counter()

    def make(y):
        return lambda x: jnp.sum(y * (z := counter.tap(x)) - jnp.exp(z))

    many = shmc.sample_many(0, make, 1 + DATA["y"][:20, 0], np.zeros(2))
    told = sum(cost.gradients for result in many for cost in result.costs.values())
    np.testing.assert_allclose(told, counter.gradients, 0.03)


def test_complex_draws_keep_both_parts():
    many = fit(keep=lambda x: {"z": x[0] + 1j * x[1]})
    table, wanted = many.summary(), jax.tree.leaves(many.draws)[0].mean((1, 2))
    assert table.names == ["z.real", "z.imag"]
    np.testing.assert_allclose(table["mean"] @ [1, 1j], wanted, atol=1e-4)


@pytest.mark.slow
def test_an_index_in_a_regressions_own_likelihood_is_checked_for_each_set():
    rng, sds = np.random.default_rng(0), jnp.array([1.0, 2.0, 3.0])
    data = rng.normal(size=(2, 40, 1)), rng.integers(3, size=(2, 40)) + np.c_[[0.0, 1.0]]

    def make(data):
        return shmc.models.regression(
            *data, lambda eta, y: -(((y - eta) / sds[y.astype(int)]) ** 2)
        )

    with pytest.warns(shmc.SamplingWarning, match="out of bounds"):
        assert shmc.sample_many(0, make, data, num_draws=1000).ok.tolist() == [True, False]


@pytest.mark.slow
def test_a_mode_that_no_chain_was_given_is_reported():
    def make(y):
        return lambda x: jnp.logaddexp(-((x - y) ** 2) / 2, -((x + y) ** 2) / 2)

    with pytest.warns(shmc.SamplingWarning, match="several modes"):
        many = shmc.sample_many(0, make, np.r_[0.5, 8.0], 1.0, num_chains=1, num_draws=2000)
    assert many.ok.tolist() == [True, False]


@pytest.mark.slow
def test_mass_beyond_a_bound_is_reported_for_each_set():
    def make(a):
        return shmc.bounded(lambda x: (a - 1) * jnp.log1p(-x) + 4 * jnp.log(x), 0.5, 0, 1)

    with pytest.warns(shmc.SamplingWarning, match="as near to a bound"):
        assert shmc.sample_many(0, make, np.r_[3.0, 0.1]).ok.tolist() == [True, False]
