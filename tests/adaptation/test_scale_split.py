"""Funnels are found and undone, and the draws stay exact."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import splithmc_jax as shmc
from benchmarks import agreement
from benchmarks.problems import hierarchies
from benchmarks.references import reference
from splithmc_jax.execution._draws import Draws
from splithmc_jax.maps._bijections import Sample, pulled_back
from splithmc_jax.maps._warped import Warped
from splithmc_jax.maps.scales._choice import LayerFit, misfit
from splithmc_jax.maps.scales._search import find_centring, find_scales, fit_layer
from tests.references import downloaded
from tests.support import (
    EFFECTS,
    ERRORS,
    ROOT,
    START,
    TARGET,
    assert_agrees,
    assert_trees_equal,
    centred_schools,
    exact,
    funnel,
    interrupted_at,
    logistic_data,
    no_compilation,
    sample_quietly,
    schools_log_tau,
)

slow = pytest.mark.slow
SCHOOLS = (centred_schools, np.zeros(10))
RNG = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def _as_in_warm_up():
    with np.errstate(all="ignore"):
        yield


def hierarchy(size):
    """Exact draws and gradients of a log sd, a mean, and centred effects."""

    def gradients(x):
        deviations, weight = x[:, 2:] - x[:, 1:2], np.exp(-2 * x[:, :1])
        by_scale = (weight * deviations**2).sum(1) - (size - 2) - x[:, 0]
        by_mean = (weight * deviations).sum(1) - x[:, 1]
        return np.c_[by_scale, by_mean, -weight * deviations]

    x = RNG.normal(size=(400, size))
    x[:, 2:] = x[:, 1:2] + np.exp(x[:, :1]) * x[:, 2:]
    return gradients, Sample(x, gradients(x))


@pytest.mark.parametrize("size", [12, 300])
def test_a_layer_finds_the_scale_and_its_rate_and_leaves_a_gaussian(size):
    gradients, draws = hierarchy(size)
    assert next(iter(find_scales(gradients, draws, draws, [], RNG))) == 0
    assert fit_layer(gradients, draws, 0, range(draws.vectors.shape[1]), RNG) is None  # all held
    layer = fit_layer(gradients, draws, 0, [0], RNG)
    assert np.sum(layer.share > 0.99) == size - 2
    np.testing.assert_allclose(layer.rate[layer.share > 0.99], -2, atol=0.01)
    assert misfit(pulled_back(layer, draws), [0]) < 0.02 * misfit(draws, [0])
    assert size <= 256 or max(np.size(leaf) for leaf in jax.tree.leaves(layer)) <= 5 * size


def test_effects_that_are_multiplied_by_a_scale_are_found_and_a_noise_precision_is_not():
    def gradients(x):  # y = 1 + noise, with y ≈ e^{x₀}·x₂ and y ≈ x₃, and a log precision x₁
        sd, weight = np.exp(x[:, 0]), np.exp(x[:, 1])
        first, second = weight * (1 - sd * x[:, 2]), weight * (1 - x[:, 3])
        return np.c_[first * sd * x[:, 2], 0 * sd, first * sd - x[:, 2], second - x[:, 3]]

    x = RNG.normal(size=(100, 4))
    centring = find_centring(gradients, Sample(x, gradients(x)), [0, 1])
    np.testing.assert_allclose(centring.rates[:2], [[0, 0, 1, 0], [0, 0, 0, 0]], atol=1e-6)


def test_a_layer_that_does_not_help_on_other_draws_is_not_kept():
    gradients, draws = hierarchy(12)
    assert len(LayerFit(gradients, draws, RNG).for_scales([0]).maps) == 3
    plain = RNG.normal(size=draws.vectors.shape)
    mixed = Sample(*(np.r_[x[:200], y[200:]] for x, y in zip(draws, (plain, -plain), strict=True)))
    assert len(LayerFit(gradients, mixed, RNG).for_scales([0]).maps) == 0


@pytest.mark.parametrize("scales", [[0, 6], [6, 0]])
def test_the_least_certain_scale_has_the_outermost_layer(scales):
    """Two hierarchies side by side. The first one's log sd is held twice as tightly."""
    alone, _ = hierarchy(6)

    def gradients(x):
        return np.c_[alone(x[:, :6]), alone(x[:, 6:])] - 3 * x * (np.arange(12) == 0)

    x = np.random.default_rng(0).normal(size=(400, 2, 6))
    x[:, 0, 0] /= 2
    x[..., 2:] = x[..., 1:2] + np.exp(x[..., :1]) * x[..., 2:]
    x = x.reshape(400, 12)
    assert LayerFit(gradients, Sample(x, gradients(x)), RNG).for_scales(scales).scales == [6, 0]


@slow
def test_no_chain_stalls_where_the_slopes_sd_is_small(x64):
    posterior = hierarchies.load("radon, non-centred")
    for seed in range(4):
        result = shmc.sample(seed, posterior.logdensity, posterior.start)  # a warning is an error
        assert result.tuning.scales[:2] == ("x[3]", "x[2]")


def test_an_outer_layer_leaves_the_effects_of_another_neck_alone():
    """Two crossed factors of two levels. Each sum of two effects is seen once, with noise."""
    sums = np.array([[1, 0, 1, 0], [1, 0, 0, 1], [0, 1, 1, 0], [0, 1, 0, 1.0]])

    def density(x):
        prior = norm.logpdf(x[2:], 0, jnp.exp(x[:2]).repeat(2)).sum() + norm.logpdf(x[:2]).sum()
        return prior + norm.logpdf(sums @ x[2:], np.arange(4.0), 4).sum()

    def gradients(x):
        return np.asarray(jax.vmap(jax.grad(density))(x), float)

    x = np.random.default_rng(0).normal(size=(400, 6)) * [1.1, 1, 1, 1, 1, 1]
    x[:, 2:] *= np.exp(x[:, :2]).repeat(2, 1)
    outer = LayerFit(gradients, Sample(x, gradients(x)), RNG).for_scales([0, 1]).maps[1]
    moved, _ = outer.forward(x)
    assert outer.index == 0
    assert np.abs(moved - x)[:, 2:4].max() > 1
    np.testing.assert_allclose(moved[:, 4:], x[:, 4:], atol=1e-12)


def test_a_nearly_gaussian_posterior_pays_no_gradient_for_the_search():
    chosen, plain = (shmc.sample(0, TARGET, START, method=m) for m in (None, "gaussian_split"))
    assert chosen.costs["warmup"].gradients == plain.costs["warmup"].gradients
    assert_trees_equal(chosen.draws, plain.draws)


@slow
@pytest.mark.parametrize(
    ("size", "asked", "chosen"),
    [
        (10, None, "scale_split"),
        (100, None, "scale_split"),
        (400, "scale_split", "scale_split"),
        (400, None, "field_split"),
    ],
)
def test_neals_funnel_is_right_with_no_warning(size, asked, chosen):
    result = shmc.sample(0, funnel, np.zeros(size), method=asked)
    assert (result.tuning.method, result.tuning.scales) == (chosen, ("x[0]",))
    assert "Scale parameters: x[0]" in str(result)
    assert_agrees(result.draws[..., :1], exact(0, 3))
    assert_agrees(result.draws[..., 1:4] * np.exp(-result.draws[..., :1] / 2), exact(0, 1))
    np.testing.assert_allclose(jax.vmap(funnel)(result.draws[0]), result.stats["lp"][0], 1e-3, 1e-2)


@slow
def test_the_kernels_match_quadrature_and_do_not_without_the_jacobian(monkeypatch):
    tuned = shmc.warmup(0, *SCHOOLS)
    own = shmc.scale_split_hmc(centred_schools, tuned.tuning.approximation, 0.9, 2)
    for kernel in (tuned.kernel, own):
        draws, stats = shmc.run_chains(1, kernel, tuned.positions, 2000)
        assert_agrees(draws[..., :1], schools_log_tau())
        np.testing.assert_allclose(jax.vmap(centred_schools)(draws[0]), stats["lp"][0], atol=0.02)

    forward = Warped.forward
    monkeypatch.setattr(Warped, "forward", lambda self, z: (forward(self, z)[0], 0.0))
    broken = shmc.Kernel(lambda *args: own.init(*args), lambda *args: own.step(*args))
    draws = shmc.run_chains(1, broken, tuned.positions, 2000).draws
    assert agreement.judge(np.asarray(draws[..., :1]), schools_log_tau()).worst_z > 4.5


@pytest.mark.parametrize(
    "options",
    [
        {"initial_position": np.r_[-15.0, np.zeros(9)]},
        {"method": "scale_split"},
        pytest.param({"num_chains": 1, "num_draws": 8000}, marks=slow),
        pytest.param({"num_chains": 14, "mesh": 4}, marks=slow),
    ],
    ids=["far down the neck", "by name", "one chain", "a mesh"],
)
def test_the_centred_schools_are_right(options):
    options = {"initial_position": np.zeros(10)} | options
    if "mesh" in options:
        options["mesh"] = jax.make_mesh((4,), ("chains",))
    result = sample_quietly(0, centred_schools, **options)
    assert result.tuning.approximation.bijection.scales == [0]  # a learnt map may lie within
    assert_agrees(result.draws[..., :1], schools_log_tau())


def test_it_resumes_bit_for_bit_from_any_round_and_compiles_once(tmp_path):
    whole = sample_quietly(0, *SCHOOLS)
    for moment in (1500, 1500, 1500):
        with interrupted_at(moment):
            assert not sample_quietly(0, *SCHOOLS, checkpoint=tmp_path, num_draws=10).complete
    with no_compilation():
        resumed = sample_quietly(0, *SCHOOLS, checkpoint=tmp_path)
    assert_trees_equal((resumed.draws, resumed.stats), (whole.draws, whole.stats))
    assert shmc.load(tmp_path).tuning.scales == ("x[0]",)


@pytest.mark.parametrize("version", [2, 4, 5])
def test_a_stored_checkpoint_opens_whole_and_resumes(tmp_path, version):
    """Every later release must pass this, with the fixture unchanged."""
    folder = shutil.copytree(
        ROOT / "tests" / "fixtures" / f"checkpoint-v{version}", tmp_path / "run"
    )
    expected = dict(np.load(ROOT / "tests" / "fixtures" / f"checkpoint-v{version}-expected.npz"))
    with pytest.warns(shmc.SamplingWarning):  # it is short, to keep it small
        stored = shmc.load(folder)
    assert_trees_equal({"draws": stored.draws} | stored.stats, expected)
    assert (stored.tuning.method, stored.tuning.scales) == ("scale_split", ("x[0]",))
    longer = sample_quietly(0, *SCHOOLS, checkpoint=folder)
    np.testing.assert_array_equal(longer.draws[:, :20], expected["draws"])
    assert_agrees(longer.draws[..., :1], schools_log_tau())


@pytest.mark.parametrize("version", [3, 4, 5])
def test_a_stored_checkpoint_that_stopped_in_warm_up_resumes(tmp_path, version):
    """Every later release must pass this, with the fixture unchanged."""
    stored = ROOT / "tests" / "fixtures" / f"checkpoint-v{version}-unfinished"
    with pytest.warns(shmc.SamplingWarning):
        assert shmc.load(stored).tuning is None
    result = sample_quietly(0, *SCHOOLS, checkpoint=shutil.copytree(stored, tmp_path / "run"))
    assert_agrees(result.draws[..., :1], schools_log_tau())


@pytest.mark.parametrize("num_warmup", [4, 30, 100])
def test_it_keeps_to_a_budget_of_warm_up(num_warmup):
    result = sample_quietly(0, *SCHOOLS, num_warmup=num_warmup, num_draws=10)
    assert result.tuning.num_warmup == num_warmup


def test_where_it_cannot_apply_it_says_why():
    with pytest.raises(ValueError, match="no scale parameters"):
        shmc.sample(0, shmc.models.logistic(*logistic_data()), method="scale_split")
    with pytest.raises(ValueError, match="takes no gaussian"):
        shmc.sample(
            0, TARGET, gaussian=shmc.Gaussian.from_covariance(START, 1.0), method="scale_split"
        )
    with pytest.raises(TypeError, match=r"must be the tuning\.approximation"):
        shmc.scale_split_hmc(TARGET, START, 1.0, 1)


@slow
def test_a_lost_run_is_named_before_sampling_and_kept_short(monkeypatch):
    def ring(x):
        return -(((jnp.linalg.norm(x) - 1) / 1e-4) ** 2) / 2

    angles = np.linspace(0, 6, 16)
    starts = np.c_[np.cos(angles), np.sin(angles)]
    result = sample_quietly(0, ring, initial_positions=starts, num_draws=50)
    assert "In warm-up the chains barely moved" in " ".join(result.warnings)
    assert result.tuning.num_steps <= 16
    monkeypatch.delattr(Draws, "fill")  # here warnings are errors, so sampling never begins
    with pytest.raises(shmc.SamplingWarning):
        shmc.sample(0, ring, initial_positions=starts)


@slow
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=[pytest.mark.long] * (x != "seeds, centred"))
        for x in hierarchies.NAMES
    ],
)
def test_everyday_models_agree_with_their_references(x64, name):
    posterior = downloaded(hierarchies.load, name)
    result = sample_quietly(0, posterior.logdensity, posterior.start)
    verdict = agreement.judge(posterior.constrain(result.draws), reference(name))
    assert verdict.agrees, verdict


@slow
def test_a_centred_pymc_model_keeps_its_own_names(x64):
    import pymc as pm

    with pm.Model():
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=8)
        pm.Normal("y", theta, ERRORS, observed=EFFECTS)
        result = sample_quietly(0, shmc.interop.from_pymc())
    assert result.tuning.scales == ("tau",)
    assert_agrees(np.log(result.draws["tau"]), schools_log_tau())


def test_the_plot_shows_a_funnel_and_then_none():
    tuning = shmc.warmup(0, funnel, np.zeros(10)).tuning
    ratios = []
    for ax in shmc.plots.funnel(funnel, tuning):
        effect, scale = np.asarray(ax.collections[0].get_offsets()).T
        ratios.append(
            effect[scale > np.median(scale)].std() / effect[scale < np.median(scale)].std()
        )
    assert ratios[0] > 5
    assert ratios[1] == pytest.approx(1, abs=0.2)
