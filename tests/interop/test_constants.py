"""An import's evidence counts every constant, or names whose it cannot. With no data it is 0."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.reparam import CircularReparam
from scipy import special, stats

import splithmc_jax as shmc

pytestmark = pytest.mark.slow
LONG = pytest.mark.long
NEIGHBOURS = np.eye(4, k=1, dtype=int) + np.eye(4, k=-1, dtype=int)


def from_pymc(define):
    import pymc as pm

    jax.config.update("jax_enable_x64", True)
    with pm.Model():
        define(pm)
        return shmc.interop.from_pymc()


def assert_evidence(result, right, **options):
    estimate, error = result.log_evidence(**options)
    assert error < 0.03
    assert abs(estimate - right) < 4.5 * error + 1e-10  # on a Gaussian, only rounding is left


def ordered(pm):
    order = {"transform": pm.distributions.transforms.ordered, "initval": np.arange(3.0)}
    return pm.Normal("x", pm.Normal("middle") + np.r_[0, 0.5, 0.2], **order)


def series(pm):
    import pytensor

    def step(last):
        return (new := pm.Normal.dist(last / 2)), pm.pytensorf.collect_default_updates([new])

    def walk(first, size):
        return pytensor.scan(step, outputs_info=[first], n_steps=4, strict=True)[0]

    return pm.CustomDist("x", np.float64(0), dist=walk)


@pytest.mark.filterwarnings("ignore:Scan return signature")
@pytest.mark.parametrize(
    "define",
    [
        ordered,
        series,
        lambda pm: pm.CAR("x", mu=np.zeros(4), W=NEIGHBOURS, alpha=0.8, tau=2.0),
        pytest.param(lambda pm: pm.ICAR("x", W=NEIGHBOURS), marks=LONG),
        lambda pm: pm.Normal("x", transform=pm.distributions.transforms.Interval(0, 1)),
        pytest.param(lambda pm: pm.LKJCorr("x", n=2, eta=3), marks=LONG),
    ],
)
def test_a_pymc_prior_has_no_evidence_of_its_own(define):
    assert_evidence(shmc.sample(0, from_pymc(define)), 0)


def test_a_measured_constant_is_the_priors_alone():
    def define(pm):
        x = pm.Normal("x", transform=pm.distributions.transforms.log, initval=1.0)
        pm.Normal("y", x, observed=0.0)

    result = shmc.sample(0, from_pymc(define))
    assert_evidence(result, stats.norm.logpdf(0, 0, 2**0.5))
    assert_evidence(result, stats.norm.logpdf(0, 0, 2**0.5) - np.log(2), assume_normalised=True)


def flat_start(pm):
    path = pm.GaussianRandomWalk("x", init_dist=pm.Flat.dist(), steps=3)
    pm.Normal("y", path, observed=np.zeros(4))


def observed_car(pm):
    pm.CAR(
        "x", mu=pm.Normal("m") * np.ones(4), W=NEIGHBOURS, alpha=0.8, tau=2.0, observed=np.zeros(4)
    )


def masked_prior():
    x = numpyro.sample("x", dist.Normal(np.zeros(2)).mask(np.array([True, False])).to_event(1))
    numpyro.sample("y", dist.Normal(x).to_event(1), obs=np.zeros(2))


@pytest.mark.parametrize("model", [flat_start, observed_car, masked_prior])
def test_a_constant_that_cannot_be_had_is_named(model):
    target = shmc.interop.from_numpyro(model) if model is masked_prior else from_pymc(model)
    with pytest.raises(ValueError, match=r"of 'x'.*assume_normalised"):
        shmc.sample(0, target).log_evidence()


def test_the_user_may_vouch_for_a_flat_site_with_a_factor():
    y = np.arange(6.0) / 3

    def model():
        path = numpyro.sample("path", dist.ImproperUniform(dist.constraints.real, (), (6,)))
        numpyro.factor("moves", dist.Normal(jnp.append(0, path[:-1])).log_prob(path).sum())
        numpyro.sample("y", dist.Normal(path), obs=y)

    covariance = np.minimum.outer(*[np.arange(1, 7)] * 2) + np.eye(6)
    result = shmc.sample(0, shmc.interop.from_numpyro(model))
    assert_evidence(
        result, stats.multivariate_normal.logpdf(y, cov=covariance), assume_normalised=True
    )


@pytest.mark.parametrize("library", ["pymc", "numpyro"])
@pytest.mark.parametrize(
    "concentration", [4.0, *(pytest.param(x, marks=LONG) for x in (0.3, 100.0))]
)
def test_an_angle_far_from_its_priors_mean_has_no_tails_and_the_right_evidence(
    library, concentration
):
    @numpyro.handlers.reparam(config={"angle": CircularReparam()})
    def model():
        angle = numpyro.sample("angle", dist.VonMises(0.0, 0.1))
        numpyro.sample("y", dist.VonMises(angle, concentration), obs=3.0)

    def define(pm):
        pm.VonMises("y", pm.VonMises("angle", 0, 0.1), concentration, observed=3.0)

    result = shmc.sample(
        0, from_pymc(define) if library == "pymc" else shmc.interop.from_numpyro(model)
    )
    pull = 0.1 + concentration * np.exp(3j)
    cosines = np.cos(result.draws["angle"] - np.angle(pull))
    right = special.i1(abs(pull)) / special.i0(abs(pull))
    assert abs(cosines.mean() - right) < 4.5 * shmc.diagnostics.mcse(cosines)
    assert_evidence(
        result, np.log(special.i0(abs(pull)) / special.i0([0.1, concentration]).prod() / 2 / np.pi)
    )


def test_a_minibatch_is_named():
    def define(pm):
        rows = pm.Minibatch(np.zeros(100), batch_size=10)
        pm.Normal("y", pm.Normal("mean"), observed=rows, total_size=100)

    with pytest.raises(ValueError, match="'y' uses a Minibatch"):
        from_pymc(define)
