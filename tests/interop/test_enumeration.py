"""Discrete sites that are summed out, and positions from a model's own variables."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan

import splithmc_jax as shmc
from tests.support import assert_same_posterior

Y = np.repeat([-2.0, 2, -2, 2], 6) + np.random.default_rng(0).normal(size=24)
MARK = {"enumerate": "parallel"}


def parameters():
    means = numpyro.sample("means", dist.Normal(np.r_[-2.0, 2.0], 0.5).to_event(1))
    return means, numpyro.sample("share", dist.Beta(2, 2))


def mixture(infer=MARK):
    means, share = parameters()
    numpyro.deterministic("gap", means[1] - means[0])
    with numpyro.plate("rows", len(Y)):
        z = numpyro.sample("z", dist.Bernoulli(share), infer={**infer})
        numpyro.sample("y", dist.Normal(numpyro.deterministic("own", means[z])), obs=Y)


def mixture_by_hand():
    means, share = parameters()
    terms = dist.Normal(means).log_prob(Y[:, None]) + jnp.log(jnp.stack([1 - share, share]))
    numpyro.factor("y", jax.nn.logsumexp(terms, axis=1).sum())


def transitions(share):
    return jnp.where(np.eye(2, dtype=bool), share, 1 - share)


def hidden_markov():
    means, share = parameters()

    def step(state, y):
        state = numpyro.sample("z", dist.Categorical(transitions(share)[state]), infer={**MARK})
        numpyro.sample("y", dist.Normal(means[state]), obs=y)
        return state, None

    scan(step, 0, jnp.asarray(Y))


def hidden_markov_by_hand():
    means, share = parameters()

    def step(weights, y):
        weights = weights @ transitions(share) * jnp.exp(dist.Normal(means).log_prob(y))
        return weights / weights.sum(), jnp.log(weights.sum())

    numpyro.factor("y", jax.lax.scan(step, jnp.array([1.0, 0.0]), Y)[1].sum())


@pytest.mark.slow
@pytest.mark.parametrize(
    "models",
    [
        (mixture, mixture_by_hand),
        pytest.param((hidden_markov, hidden_markov_by_hand), marks=pytest.mark.long),
    ],
)
def test_it_agrees_with_the_same_model_summed_by_hand(models):
    summed, by_hand = targets = [*map(shmc.interop.from_numpyro, models)]
    assert summed(by_hand.initial_position) == pytest.approx(
        float(by_hand(by_hand.initial_position)), 1e-5
    )
    one, other = results = [shmc.sample(seed, x) for seed, x in enumerate(targets)]
    assert_same_posterior(*(np.dstack([x.draws["means"], x.draws["share"]]) for x in results))
    assert set(one.draws) - {"gap"} == {"means", "share"}
    (first, error), (second, other_error) = one.log_evidence(), other.log_evidence()
    assert abs(first - second) < 4 * np.hypot(error, other_error)
    with pytest.raises(ValueError, match=r"depends on the discrete sites \['z'\]"):
        one.to_arviz(log_likelihood=True)


def test_an_unmarked_site_a_missing_plate_and_a_missing_funsor_are_named(monkeypatch):
    with pytest.raises(ValueError, match=r"'z'.*mark each with infer="):
        shmc.interop.from_numpyro(mixture, ({},))
    with pytest.raises(ValueError, match="'loose' has the batch shape"):
        shmc.interop.from_numpyro(lambda: (numpyro.sample("loose", dist.Normal(Y)), mixture()))
    for name in [x for x in sys.modules if x.startswith("numpyro.contrib.funsor.")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "numpyro.contrib.funsor", None)
    with pytest.raises(ImportError, match="cannot run beside JAX"):
        shmc.interop.from_numpyro(mixture)
    monkeypatch.setitem(sys.modules, "funsor", None)
    with pytest.raises(ImportError, match=r"splithmc-jax\[funsor\]"):
        shmc.interop.from_numpyro(mixture)


def test_unconstrain_inverts_constrain_and_refuses_a_value_outside_the_support():
    def model():
        numpyro.sample("below", dist.Uniform(0, numpyro.sample("top", dist.Exponential())))

    target = shmc.interop.from_numpyro(model)
    position = target.unconstrain({"top": 4.0, "below": 1.0})
    assert position == pytest.approx({"top": np.log(4), "below": -np.log(3)}, 1e-5)
    again = jax.jit(jax.vmap(lambda x: target.constrain(target.unconstrain(x))))
    values = {"top": np.r_[4.0, 9.0], "below": np.r_[1.0, 8.0]}
    np.testing.assert_allclose(again(values)["below"], values["below"], 1e-5)
    with pytest.raises(ValueError, match=r"value of 'below'. It lies outside its support"):
        target.unconstrain({"top": 4.0, "below": 5.0})
    with pytest.raises(ValueError, match=r"lack \['below'\]"):
        target.unconstrain({"top": 4.0})


@pytest.mark.slow
def test_bambis_draws_give_their_positions_back():
    import bambi
    import pandas as pd

    frame = pd.DataFrame({"y": Y, "x": np.arange(24.0), "g": np.repeat(list("abcd"), 6)})
    with jax.enable_x64(True):
        target = shmc.interop.from_bambi(bambi.Model("y ~ x + (1 | g)", frame))
        found = target.unconstrain(target.constrain(position := target.initial_position))
    jax.tree.map(lambda *x: np.testing.assert_allclose(*x, atol=1e-9), found, position)
