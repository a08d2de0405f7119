"""What an import holds fixed, leaves out or cannot take is named."""

import equinox
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.reparam import CircularReparam

import splithmc_jax as shmc
from splithmc_jax.interop import from_numpyro, from_pymc
from tests.results.made_up import near_the_start, result_of

pytestmark = pytest.mark.slow
Y = np.array([0.9, 1.4, 0.2])


def with_mean(mean):
    return lambda: numpyro.sample(
        "y", dist.Normal(mean(), numpyro.sample("sd", dist.LogNormal())), obs=Y
    )


def test_a_param_is_named():
    with pytest.warns(shmc.SamplingWarning, match="held at their first values.*'offset'"):
        from_numpyro(with_mean(lambda: numpyro.param("offset", 0.0)))


def test_only_the_weights_of_a_module_that_have_no_prior_are_named():
    from numpyro.contrib.module import random_eqx_module

    layer = equinox.nn.Linear(1, 1, key=jax.random.key(0))

    def model(prior):
        return with_mean(lambda: random_eqx_module("net", layer, prior)(np.ones(1)))

    from_numpyro(model(dist.Normal()))
    with pytest.warns(shmc.SamplingWarning, match=r"draws: 'net\$params.bias'\. "):
        from_numpyro(model({"weight": dist.Normal()}))


def assert_is_named(target, words):
    result = result_of(near_the_start(target, 5), target)
    with pytest.warns(shmc.SamplingWarning, match=f"log likelihood .* not {words}"):
        result.to_arviz(log_likelihood=True)
    with pytest.warns(shmc.SamplingWarning) as seen:
        result.to_arviz(posterior_predictive=True)
    assert "predictive draws" in str(seen[0].message)
    assert words in str(seen[0].message)


def test_a_factor_is_not_left_out_in_silence():
    def mean():
        numpyro.factor("more", -((mu := numpyro.sample("mu", dist.Normal())) ** 2))
        return mu

    assert_is_named(from_numpyro(with_mean(mean)), "the factor 'more'")


def test_nor_is_a_potential(x64):
    import pymc as pm

    with pm.Model():
        pm.Normal("y", mu := pm.Normal("mu"), observed=Y)
        pm.Potential("cut", -(mu**2))
        assert_is_named(from_pymc(), "the Potential 'cut'")


def test_an_angle_gets_no_needless_warning():
    def model():
        wind = numpyro.sample("wind", dist.VonMises(0.0, 0.01))
        numpyro.sample("y", dist.VonMises(wind, 30.0), obs=np.array([3.0, -3.1, 3.1]))

    target = from_numpyro(numpyro.handlers.reparam(model, {"wind": CircularReparam()}))
    result = shmc.sample(0, target)
    assert abs(np.angle(np.exp(1j * (result.draws["wind"] - 3.094)).mean())) < 0.01
    assert list(result.to_arviz(log_likelihood=True).log_likelihood) == ["y"]


@pytest.mark.parametrize(
    ("mean", "words"),
    [
        (lambda: numpyro.sample("way", dist.ProjectedNormal(np.ones(3))), "'way'.*Reparam"),
        (lambda: jax.scipy.special.betainc(numpyro.sample("a", dist.LogNormal()), 1, 0.5), "'y'"),
    ],
)
def test_numpyro_is_refused_by_the_name_of_the_site(mean, words):
    with pytest.raises(ValueError, match=words):
        from_numpyro(with_mean(mean))


@pytest.mark.parametrize("name", ["censored", "tabled", "forecast"])
def test_pymc_is_refused_by_the_name_of_the_variable(x64, name):
    import pymc as pm

    with pm.Model():
        pm.Normal("y", mu := pm.HalfNormal("mu"), observed=Y)
        if name == "censored":
            counts = pm.NegativeBinomial.dist(mu=mu, alpha=pm.Gamma("alpha", 2, 1))
            pm.Censored(name, counts, lower=None, upper=5, observed=[1, 5])
        elif name == "tabled":
            pm.Interpolated(name, np.arange(4.0), np.array([1.0, 2, 2, 1]))
        else:
            pm.Deterministic(name, mu + pm.Normal.dist())
        with pytest.raises(ValueError, match=f"'{name}'.* (Give|Leave) it"):
            from_pymc()
