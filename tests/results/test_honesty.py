"""Hard targets are right or warned about, and never wrong in silence."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm, t

import splithmc_jax as shmc
from benchmarks.agreement import judge
from splithmc_jax.diagnostics._checks import diagnose_draws
from splithmc_jax.results._health import Inspection
from splithmc_jax.targets._names import Names
from tests.support import (
    assert_agrees,
    centred_schools,
    exact,
    funnel,
    sample_quietly,
    schools_log_tau,
)


def two_modes(distance, handicap=0):
    return lambda x: jnp.logaddexp(-((x - distance) ** 2) / 2, -handicap - (x + distance) ** 2 / 2)


def starts(*groups):
    return {"initial_positions": np.concatenate([np.full(n, at, float) for n, at in groups])}


FUNNELS = {
    "funnel": (funnel, np.zeros(10), exact(0, 3)),
    "small funnel": (funnel, np.zeros(2), exact(0, 3)),
    "centred schools": (centred_schools, np.zeros(10), schools_log_tau()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FUNNELS)
def test_funnels_are_right_or_warned_about(name):
    target, start, truth = FUNNELS[name]
    results = [sample_quietly(seed, target, start) for seed in range(25)]
    are_right = [judge(result.draws[..., :1], truth).agrees for result in results]
    assert all(right or result.warnings for right, result in zip(are_right, results, strict=True))
    assert np.mean(are_right) > 0.9  # so that warnings alone cannot pass this


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "truth"),
    [
        (lambda x: jnp.where(x > 0, -(x**2) / 2, -jnp.inf), exact(0.79788, 0.60281)),
        (lambda x: 2 * jnp.log(x) - x, exact(3, 3**0.5)),
    ],
    ids=["a wall", "NaN below zero"],
)
def test_a_bounded_support_is_sampled_right_and_warned_about(target, truth):
    """A learnt map may keep every proposal inside, and then there is nothing to warn of."""
    for method in (None, "gaussian_split"):
        result = sample_quietly(0, target, 1.0, num_draws=3000, method=method)
        if (count := result.stats["diverging"].sum()) or method:
            assert f"{count} of 48000 transitions diverged" in result.warnings[0]
        assert result.draws.min() > 0
        assert_agrees(result.draws, truth)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [1000.0, 0.01])
def test_a_mode_on_a_wall_is_sampled_right(rate):
    result = sample_quietly(0, lambda x: jnp.where(x > 0, -rate * x, -jnp.inf), 1.0, num_draws=6000)
    assert_agrees(rate * result.draws, exact(1, 1))


@pytest.mark.slow
def test_a_kink_is_sampled_right():
    assert_agrees(shmc.sample(0, lambda x: -jnp.abs(x).sum(), np.zeros(2)).draws, exact(0, 2**0.5))


def test_a_saddle_at_the_start_is_no_obstacle():
    result = shmc.sample(0, two_modes(1.2), 0.0)
    assert_agrees(result.draws, exact(0, np.sqrt(1 + 1.2**2)))


def test_one_lost_chain_is_recovered_and_corrupts_no_other():
    result = shmc.sample(0, lambda x: x - jnp.exp(x), **starts((14, 0), (1, 60), (1, -1e5)))
    assert_agrees(result.draws, exact(-np.euler_gamma, np.pi / 6**0.5))


WARNINGS = {
    "heavy tails": (lambda x: t.logpdf(x, 3), {"initial_position": 0.0}, "heavy tails.* along x"),
    "two modes": (two_modes(10), starts((8, 10), (8, -10)), r"R-hat is \S+ for x.*different modes"),
    "a stray mode": (two_modes(30), starts((15, 30), (1, -30)), "R-hat|moved chains"),
    "a moved chain": (two_modes(30, 60), starts((15, 30), (1, -30)), r"moved chains \[15\].*mode"),
    "unidentified": (lambda x: -(x.sum() ** 2), {"initial_position": [0, 0]}, "unidentified"),
    "a large constant": (lambda x: -1e8 - x**2, {"initial_position": 0.0}, "Use float64"),
    "a large offset": (lambda x: -((x - 1e7) ** 2), {"initial_position": 0.0}, "Use float64"),
    "few draws": (norm.logpdf, {"initial_position": 0.0, "num_draws": 10}, "ESS.*Raise num_draws"),
    "a NaN gradient": (
        lambda x: -(x["a"] ** 2) - x["b"] ** 2 + 0 * jnp.where(x["b"] < 1, jnp.sqrt(1 - x["b"]), 0),
        {"initial_position": {"a": 0.0, "b": 0.0}},
        "diverged and were rejected, at unusual values of b",
    ),
}


@pytest.mark.parametrize("name", WARNINGS)
def test_trouble_is_named(name):
    target, options, words = WARNINGS[name]
    with pytest.warns(shmc.SamplingWarning) as caught:
        result = shmc.sample(0, target, **options)
    assert result.warnings == tuple(str(warning.message) for warning in caught)
    assert re.search(words, " ".join(result.warnings)), result.warnings
    assert np.isfinite(result.stats["lp"]).all()


@pytest.mark.parametrize(
    "energy", [lambda x: x @ x / 2, lambda x: jnp.logaddexp(x, -x).sum(), lambda x: 0 * x.sum()]
)
def test_an_energy_in_place_of_a_log_density_is_refused(energy):
    with pytest.raises(ValueError, match=r"looks improper\. Check the sign"):
        shmc.sample(0, energy, np.ones(2))


def test_one_huge_value_on_a_constrained_scale_is_no_disagreement():
    draws = np.exp(np.random.default_rng(0).normal(size=(16, 1000, 2)))
    draws[0, 100:130] += 1e4  # one visit to a far tail
    draws[1, :, 1] *= 10  # a chain that is elsewhere throughout
    rhat = diagnose_draws(draws).rhat
    assert rhat[0] < 1.01 < rhat[1]


def test_a_heavy_scale_is_reported_from_constrained_draws_but_a_positive_one_is_not():
    rng = np.random.default_rng(0)
    draws = {"a": rng.standard_t(2, (16, 1000)), "sd": np.exp(2 * rng.normal(size=(16, 1000)))}
    stats = {"lp": rng.normal(size=(16, 1000))}
    stats |= {"diverging": stats["lp"] > 99, "acceptance_rate": np.ones((16, 1000))}
    (warning,) = Inspection(draws, stats, Names({}, {})).warnings(("a", "sd"), False, None)
    assert warning.startswith("a has heavy tails")
    assert not Inspection(draws, stats, Names({}, {})).warnings(("sd",), False, None)


@pytest.mark.parametrize("min_ess", [None, 400])
def test_a_parameter_that_keep_drops_is_checked_too(min_ess):
    def apart(x):
        return norm.logpdf(x[0]) + jnp.logaddexp(norm.logpdf(x[1], -20), norm.logpdf(x[1], 20))

    starts = np.c_[np.zeros(16), np.tile([-20.0, 20], 8)]
    options = {"keep": lambda x: x[0], "min_ess": min_ess, "num_draws": 300}
    result = sample_quietly(0, apart, initial_positions=starts, method="gaussian_split", **options)
    assert any("x[1] (which keep drops)" in warning for warning in result.warnings)


def test_chains_with_their_own_starts_are_in_no_superchain():
    given, options = (0, lambda x: -x @ x / 2), {"num_chains": 128, "num_draws": 5}
    starts = np.random.default_rng(0).normal(size=(128, 2))
    assert sample_quietly(*given, np.zeros(2), **options)._superchains is not None
    assert sample_quietly(*given, initial_positions=starts, **options)._superchains is None


@pytest.mark.slow
@pytest.mark.parametrize("keep", [None, lambda draw: draw["x"] > 0.3])
def test_an_import_whose_draws_are_coarse_says_so_and_a_whole_number_beside_it_is_no_fault(keep):
    import numpyro
    import numpyro.distributions as dist

    def model(bound):
        x = numpyro.sample("x", dist.Uniform(-bound, bound))
        numpyro.deterministic("rounded", (10 * x).round())
        numpyro.sample("y", dist.Normal(x, 0.05), obs=0.3)

    fine, coarse = (shmc.interop.from_numpyro(model, (x,)) for x in (10.0, 3e5))
    assert not shmc.sample(0, fine, keep=keep).warnings
    assert any("float32 rounds x" in x for x in sample_quietly(0, coarse, keep=keep).warnings)


@pytest.mark.slow
def test_draws_that_never_change_say_so(tmp_path):
    def target(date):
        return -(((date - 2459000.5) / 0.01) ** 2) / 2

    result = sample_quietly(0, target, 2459000.4, num_draws=100, checkpoint=tmp_path)
    assert any("Every draw of x is the same number" in x for x in result.warnings)
    with pytest.warns(shmc.SamplingWarning):
        assert shmc.load(tmp_path).warnings == result.warnings


def test_an_angle_has_no_tails():
    """Thirty of its sds are about one turn."""
    assert not shmc.sample(0, lambda x: 23 * jnp.cos(x - 1), 0.5).warnings
