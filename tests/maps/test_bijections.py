"""One suite of properties over every bijection, against JAX's own derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from splithmc_jax._support.factors import Dense, Diagonal
from splithmc_jax.maps._bijections import Composition, Sample, Straightening, pulled_back
from splithmc_jax.maps.learnt._training import untrained
from splithmc_jax.maps.scales._layers import Centring, ScaleLayer

RNG, SIZE = np.random.default_rng(0), 6


def layer(index, parents):
    """Coordinates 0 and 1 are scales, and they and the parents are left as they are."""
    is_free = ~np.isin(np.arange(SIZE), [0, 1, *parents])
    matrix = np.where(np.outer(is_free, is_free), RNG.normal(size=(SIZE, SIZE)), 0) + 2 * np.eye(
        SIZE
    )
    return ScaleLayer(
        index=np.asarray(index),
        width=np.asarray(1.5),
        parents=np.array(parents, int),
        origin=RNG.normal(size=SIZE),
        basis=Diagonal(RNG.uniform(1, 2, SIZE))
        if parents
        else Dense(matrix, np.linalg.inv(matrix)),
        share=is_free * np.array([0, 0, 0.2, 1, 0.5, 0.9]),
        rate=np.array([0, 0, -2, -2, 1, 2.0]),
        steady=is_free * RNG.normal(size=(len(parents) + 2, SIZE)),
        growing=is_free * RNG.normal(size=(len(parents) + 1, SIZE)),
    )


MAPS = {
    "centring": Centring(
        np.array([0, 1]),
        np.array([0.3, -1]),
        np.array([[0, 0, 1, 1, 0, 0], [0, 0, 0, 0.5, 0.5, 0]]),
    ),
    "dense layer": layer(0, []),
    "diagonal layer": layer(1, [2]),
    "straightening": Straightening(
        RNG.normal(size=SIZE), RNG.uniform(0.3, 2, SIZE), np.linspace(-0.85, 0.85, SIZE)
    ),
}
MAPS["composition"] = Composition(tuple(MAPS.values()))
HAND_MADE = list(MAPS)


def learnt(conditioners):
    """With random weights, so that every part of it acts."""
    x = RNG.normal(size=(200, SIZE))
    learner = untrained(Sample(1 + 2 * x, -x / 2), np.array(conditioners))
    weights = jax.tree.map(lambda w: w + 0.1 * RNG.normal(size=w.shape), learner.weights)
    return learner._replace(weights=weights).bijection


MAPS |= {"learnt": learnt([4, 1]), "learnt, all conditioners": learnt(list(range(SIZE)))}
POINTS = RNG.normal(size=(5, SIZE))


def target(x):
    return -jnp.sum(jnp.sqrt(1 + x**2)) + jnp.sin(x[0] * x[3])


@pytest.mark.parametrize("name", MAPS)
def test_it_inverts_and_knows_its_jacobian_and_its_gradients(x64, name):
    bijection = MAPS[name]

    @jax.jit
    @jax.vmap
    def by_jax(u):
        def pulled(u):
            x, log_jacobian = bijection.forward(u)
            return target(x) + log_jacobian

        x, jacobian = bijection.forward(u)[0], jax.jacfwd(lambda u: bijection.forward(u)[0])(u)
        return x, bijection.inverse(x), jacobian, jax.grad(target)(x), jax.grad(pulled)(u)

    with jax.numpy_rank_promotion("raise"):
        x, back, jacobian, gradient, pulled = jax.device_get(by_jax(POINTS))
    on_host, log_jacobian = bijection.forward(POINTS)
    assert np.abs(x - POINTS).max() > 0.3
    np.testing.assert_allclose(on_host, x, rtol=1e-10)
    np.testing.assert_allclose(back, POINTS, atol=1e-9)
    constant = log_jacobian - np.linalg.slogdet(jacobian)[1]
    np.testing.assert_allclose(constant, 0 if name in HAND_MADE else constant[0], atol=1e-9)
    for pull_back in [jax.jit(pulled_back), *[pulled_back] * (name in HAND_MADE)]:
        found = pull_back(bijection, Sample(x, gradient))
        np.testing.assert_allclose(found, [POINTS, pulled], rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("name", HAND_MADE)
def test_a_scale_far_out_leaves_float32_finite(name):
    single = jax.tree.map(lambda x: x.astype("f4") if x.dtype.kind == "f" else x, MAPS[name])
    u = np.array([[-1e4, 1, 1, 1, 1, 1], [1, -1e4, 1, 1, 1, 1]], np.float32)
    assert all(np.isfinite(part).all() for part in single.forward(u))
