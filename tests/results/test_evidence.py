"""`log_evidence`, on targets whose evidence is known."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax.scipy.stats import norm
from jax.tree_util import Partial
from scipy import special, stats

import splithmc_jax as shmc
from benchmarks.counting import Counter
from splithmc_jax.maps._warped import flattened
from splithmc_jax.results._evidence import bridge
from tests.support import ROOT, logistic_data, sample_quietly, skewed_model

COUNTS = np.array([3, 0, 7, 2, 4])
LOG_FACTORIALS = special.gammaln(COUNTS + 1).sum()
GAMMA_POISSON = special.gammaln(2 + 16) - special.gammaln(2) - 18 * np.log(1 + 5) - LOG_FACTORIALS


def on_grid(logdensity, *axes):
    """The log integral, by the midpoint rule."""
    cell = np.prod([axis[1] - axis[0] for axis in axes])
    return special.logsumexp(logdensity(*np.meshgrid(*axes, sparse=True))) + np.log(cell)


def skewed(x):
    return jnp.sum(np.r_[1, 2, 5] * x - jnp.exp(x))


def log_gammas():
    return (skewed, np.zeros(3)), special.gammaln([1, 2, 5]).sum()


def funnel():
    return (
        lambda x: norm.logpdf(x[0], 0, 3) + norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2)).sum() + 7,
        np.zeros(10),
    ), 7


def banana():
    return (
        lambda x: norm.logpdf(x[0], 0, 10) + norm.logpdf(x[1], 0.03 * x[0] ** 2),
        np.zeros(2),
    ), 0


def box():
    target = shmc.bounded(
        lambda p: jnp.sum(np.r_[7, 0] * jnp.log(p) + 3 * jnp.log1p(-p)), [0.5, 0.5], 0, 1
    )
    return (target,), special.betaln([8, 1], 4).sum()


def from_numpyro():
    def model():
        rate = numpyro.sample("rate", dist.Gamma(2, 1))
        numpyro.sample("shares", dist.Dirichlet(rate + np.ones(3)))
        numpyro.sample("below", dist.Uniform(0, rate))
        numpyro.sample("y", dist.Poisson(rate), obs=COUNTS)

    return (shmc.interop.from_numpyro(model),), GAMMA_POISSON


def from_pymc():
    import pymc as pm

    with pm.Model():
        rate = pm.Gamma("rate", 2, 1)
        pm.Uniform("below", 0, rate)
        pm.Poisson("y", rate, observed=COUNTS)
        return (shmc.interop.from_pymc(),), GAMMA_POISSON


def logistic():
    model = skewed_model()
    x = np.r_[-2.4, -1.9, -1.3, -0.9, -0.5, -0.1, 0.1, 0.6, 1.0, 1.4, 2.1, 2.8]
    signs = np.r_[-1, -1, -1, -1, -1, 1, -1, 1, 1, 1, 1, 1]

    def joint(a, b):
        rows = special.log_expit(signs * (a[..., None] + b[..., None] * x)).sum(-1)
        return rows + stats.norm.logpdf(a, 0, 5) + stats.norm.logpdf(b, 0, 5)

    return (model,), on_grid(joint, np.linspace(-20, 20, 401), np.linspace(-20, 35, 551))


def tall():
    """Two groups of counts, whose sums are all that the reference needs."""
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(0.5 + 0.3 * (x := rng.integers(2, size=400_000))))

    def joint(a, b):
        rows = y.sum() * a + y @ x * b - np.exp(a) * ((1 - x).sum() + x.sum() * np.exp(b))
        return rows + stats.norm.logpdf(a, 0, 5) + stats.norm.logpdf(b, 0, 5)

    axes = (np.linspace(-0.04, 0.04, 401) + centre for centre in (0.5, 0.3))
    return (shmc.models.poisson(x, y),), on_grid(joint, *axes) - special.gammaln(y + 1).sum()


def field():
    """A random walk of 1,000 steps with noise, and two unknown sds."""
    rng, size = np.random.default_rng(0), 1000
    y = np.cumsum(0.3 * rng.normal(size=size)) + 0.5 * rng.normal(size=size)
    values, axes = np.linalg.eigh(np.minimum.outer(*[np.arange(1.0, size + 1)] * 2))

    def logdensity(x):
        steps = norm.logpdf(jnp.diff(x[2:], prepend=0), 0, jnp.exp(x[0]))
        return norm.logpdf(x[:2]).sum() + (steps + norm.logpdf(y, x[2:], jnp.exp(x[1]))).sum()

    def marginal(a, b):
        sds = np.sqrt(np.exp(2 * a[..., None]) * values + np.exp(2 * b[..., None]))
        return (
            stats.norm.logpdf(y @ axes, 0, sds).sum(-1)
            + stats.norm.logpdf(a)
            + stats.norm.logpdf(b)
        )

    return (logdensity, np.zeros(size + 2)), on_grid(marginal, *[np.linspace(-2, 0, 101)] * 2)


def mixed():
    """A linear model with groups. Given its two sds, the outcomes are Gaussian."""
    rng = np.random.default_rng(0)
    group, x = np.arange(48) % 8, rng.normal(size=48)
    y = 1 + x + rng.normal(size=8)[group] + 0.7 * rng.normal(size=48)
    scales = {"coef_scale": 2, "intercept_scale": 3, "sd_scale": 1.5, "sigma_scale": 0.8}
    model = shmc.models.formula(
        "y ~ x + (1 | g)", pd.DataFrame({"y": y, "x": x, "g": group}), **scales
    )

    def marginal(sd, sigma):
        covariance = (
            9 + 4 * np.outer(x, x) + sd**2 * (group[:, None] == group) + sigma**2 * np.eye(48)
        )
        priors = stats.expon.logpdf([sd, sigma], scale=[1.5, 0.8]).sum()
        return (
            priors
            - (np.linalg.slogdet(2 * np.pi * covariance)[1] + y @ np.linalg.solve(covariance, y))
            / 2
        )

    return (model,), on_grid(
        np.vectorize(marginal), np.arange(0.025, 6, 0.05), np.arange(0.3, 1.6, 0.025)
    )


KNOWN = [log_gammas, funnel, banana, box, from_numpyro, from_pymc, logistic, tall, field, mixed]


@pytest.mark.slow
@pytest.mark.parametrize("case", KNOWN)
def test_it_agrees_with_a_known_evidence(case):
    with jax.enable_x64(True):
        given, truth = case()
        estimate, error = (result := sample_quietly(0, *given)).log_evidence()
    print(f"{case.__name__} by {result.tuning.method}: {estimate - truth:.4f} ± {error:.4f}")
    assert error < (0.1 if case is field else 0.03)
    assert abs(estimate - truth) < 4 * error


def prior_draws(rng, family, count):
    draws = {"coef": rng.normal(size=(count, 1)), "intercept": rng.normal(size=count)}
    if family == "negative_binomial":
        return draws | {"dispersion": rng.exponential(0.5, count) ** -2}
    if family == "ordinal":
        return {"coef": draws["coef"], "cutpoints": np.sort(rng.normal(size=(count, 3)))}
    if family == "multinomial":
        both = {"coef": rng.normal(size=(count, 1, 4)), "intercept": rng.normal(size=(count, 4))}
        return {name: x[..., 1:] - x[..., :1] for name, x in both.items()}
    # Under an LKJ prior of concentration 2, correlations have the density of their determinant.
    corr = np.triu(rng.uniform(-1, 1, (5 * count, 3, 3)), 1)
    corr += corr.mT + np.eye(3)
    corr = corr[np.linalg.det(corr) > rng.uniform(size=len(corr))][:count]
    sd, other = rng.exponential(0.5, (count, 3)), rng.exponential(0.5, (count, 1))
    effects = rng.normal(size=(count, 2, 3)) @ np.linalg.cholesky(corr).mT * sd[:, None]
    crossed = rng.normal(size=(count, 4, 1)) * other[:, None]
    return draws | {
        "sd": {"g": sd, "h": other},
        "corr": {"g": corr},
        "effects": {"g": effects, "h": crossed},
    }


@pytest.mark.slow
@pytest.mark.parametrize("family", ["negative_binomial", "ordinal", "multinomial", "poisson"])
def test_a_models_constants_are_those_of_the_mean_likelihood_under_its_prior(family):
    rng, rows = np.random.default_rng(0), np.arange(8)
    columns = {
        "x": rng.normal(size=8) / 2,
        "z": rng.normal(size=8) / 2,
        "g": rows % 2,
        "h": rows // 2,
    }
    frame = pd.DataFrame({"y": [0, 1, 1, 3, 2, 0, 2, 1], **columns})
    options = {"negative_binomial": {"dispersion_scale": 0.5}, "poisson": {"sd_scale": 0.5}}
    text = "y ~ x + (1 + x + z | g) + (1 | h)" if family == "poisson" else "y ~ x"
    model = shmc.models.formula(
        text, frame, family, coef_scale=1, intercept_scale=1, **options.get(family, {})
    )
    likelihoods = np.exp(
        model.log_likelihood(prior_draws(rng, family, 400_000)).sum(1, dtype=float)
    )
    estimate, error = shmc.sample(0, model).log_evidence()
    error = np.hypot(error, stats.sem(likelihoods) / likelihoods.mean())
    assert error < 0.03
    assert abs(estimate - np.log(likelihoods.mean())) < 4 * error


@pytest.mark.slow
def test_a_formulas_draws_give_their_positions_back():
    """Its own priors centre the terms, so draws are written in other terms than positions."""
    rng, rows = np.random.default_rng(0), np.arange(60)
    frame = {"y": rng.normal(size=60), "x": 3 + rng.normal(size=60), "g": rows % 5, "h": rows % 7}
    model = shmc.models.formula("y ~ x + (x | g) + (1 | h)", pd.DataFrame(frame))
    positions = jax.tree.map(
        lambda x: x + rng.normal(size=(4, *x.shape)) / 2, model.initial_position
    )
    found = shmc.targets._problem.problem_of(model).positions(
        jax.vmap(model.constrain)(positions), rng
    )
    jax.tree.map(lambda *x: np.testing.assert_allclose(*x, atol=2e-3), found, positions)


@pytest.mark.slow
@pytest.mark.parametrize("size", [3, 14])
def test_a_learnt_maps_constant_completes_its_jacobian(size):
    (target, _), truth = funnel()
    result = sample_quietly(0, target, np.zeros(size), method="transport_split")
    map, point = flattened(result.tuning.approximation), np.full(size, 0.3)
    steps = 1e-6 * np.eye(size)
    jacobian = (map.forward(point + steps)[0] - map.forward(point - steps)[0]) / 2e-6
    assert map.forward(point)[1] + map.log_constant == pytest.approx(np.linalg.slogdet(jacobian)[1])
    estimate, error = result.log_evidence()
    assert abs(estimate - truth) < 4 * error


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The evidence may be wrong")  # every run counts, warned or not
def test_its_interval_covers_over_many_seeds():
    given, truth = log_gammas()
    results = [sample_quietly(seed, *given, min_ess=1000) for seed in range(200)]
    found = np.array([result.log_evidence(key=key) for key, result in enumerate(results)])
    share = np.mean(np.abs(found[:, 0] - truth) < 1.96 * found[:, 1])
    print(f"covered: {share:.1%}; runs that warned: {sum(bool(x.warnings) for x in results)}")
    assert 0.9 <= share <= 0.99


def test_the_error_counts_the_draws_own_correlation():
    rng = np.random.default_rng(0)
    proposals, draws = rng.normal(size=4000) - 0.5, rng.normal(size=4000) + 0.5
    estimate, error, _ = bridge(draws, proposals)
    assert abs(estimate) < 4 * error
    assert bridge(draws[:100].repeat(40), proposals)[1] > 3 * error


@pytest.fixture(scope="module")
def result():
    return shmc.sample(0, *log_gammas()[0])


def test_a_loaded_or_pickled_result_takes_its_target(result, tmp_path):
    own = result.log_evidence()
    assert abs(own.estimate - log_gammas()[1]) < 4 * own.standard_error
    result.save(tmp_path / "fit.npz")
    for copy in shmc.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(result)):
        assert copy.log_evidence(skewed) == own
        with pytest.raises(ValueError, match="does not hold its target"):
            copy.log_evidence()
    assert result.log_evidence(lambda x: skewed(x) + 3).estimate == pytest.approx(own.estimate + 3)
    with pytest.raises(ValueError, match="not of this target"):
        result.log_evidence(lambda x: skewed(x) + x[0])


def test_it_takes_values_alone_and_under_a_third_of_the_fit(result):
    counter = Counter()
    result.log_evidence(lambda x: skewed(counter.tap(x)))
    assert 0 < counter.gradients < sum(x.gradients for x in result.costs.values()) / 3


def test_it_needs_every_parameter_and_the_map(tmp_path):
    shmc.sample(0, *log_gammas()[0], keep=lambda x: 2 * x).save(tmp_path / "fit.npz")
    with pytest.raises(ValueError, match="needs every parameter"):
        shmc.load(tmp_path / "fit.npz").log_evidence(skewed)
    with warnings.catch_warnings(action="ignore"):
        old = shmc.load(ROOT / "tests" / "fixtures" / "result-v1.npz")
    with pytest.raises(ValueError, match="in a file from an earlier release"):
        old.log_evidence(skewed)


def test_it_warns_where_the_run_warned_or_the_map_is_far_from_the_draws():
    with pytest.warns(shmc.SamplingWarning, match="since the run warned: .*(ESS|R-hat)"):
        sample_quietly(0, *log_gammas()[0], num_draws=12).log_evidence()
    wide = shmc.Gaussian.from_covariance(np.zeros(3), 3000.0)
    with pytest.warns(shmc.SamplingWarning) as caught:
        sample_quietly(0, skewed, gaussian=wide, num_draws=100).log_evidence()
    assert any("hardly overlap" in str(x.message) for x in caught)


@pytest.mark.slow
def test_an_improper_prior_is_refused_by_name():
    import pymc as pm

    def model():
        mean = numpyro.sample("mean", dist.ImproperUniform(dist.constraints.real, (), ()))
        numpyro.sample("y", dist.Normal(mean), obs=COUNTS)

    x = np.linspace(-1, 1, 5)
    with jax.enable_x64(True), pm.Model():
        pm.Normal("y", pm.Flat("level"), observed=COUNTS)
        targets = {
            "'mean'": shmc.interop.from_numpyro(model),
            "'level'": shmc.interop.from_pymc(),
            "intercept": shmc.models.poisson(x, COUNTS, log_prior=lambda p: -p["coef"] @ p["coef"]),
        }
        for name, target in targets.items():
            with pytest.raises(ValueError, match=f"that of {name} is not"):
                shmc.sample(0, target).log_evidence()


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2])
def test_a_prior_on_differences_is_improper_until_its_level_has_one(order):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(30, 4)), rng.poisson(2, 30)

    def log_prior(level, p):
        vague = level * norm.logpdf(p["coef"], 0, 100).sum()
        return vague - 30 * jnp.abs(jnp.diff(p["coef"], order)).sum() + norm.logpdf(p["intercept"])

    flat, proper = (shmc.models.poisson(X, y, log_prior=Partial(log_prior, x)) for x in (0.0, 1.0))
    with pytest.raises(ValueError, match=r"coef\[3\] together is not"):
        sample_quietly(0, flat).log_evidence()
    assert np.isfinite(shmc.sample(0, proper).log_evidence().estimate)


@pytest.mark.slow
def test_other_data_are_refused_where_the_draws_or_their_lp_leave_something_out():
    x, y = np.random.default_rng(0).normal(size=8), np.array([0, 1, 1, 3, 2, 0, 2, 1])
    frames = (pd.DataFrame({"x": x, "y": own}) for own in (y, y[::-1]))
    X, outcomes = logistic_data(30_000)
    for one, other, method in [
        (*(shmc.models.formula("y ~ x", frame, "multinomial") for frame in frames), None),
        (*(shmc.models.logistic(own, outcomes) for own in (X, 1.1 * X)), "thinned_split"),
    ]:
        result = shmc.sample(0, one, method=method)
        assert result.log_evidence(one) == result.log_evidence()
        with pytest.raises(ValueError, match="not of this target"):
            result.log_evidence(other)
