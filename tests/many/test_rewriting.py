"""The rewritten programs give the values of the functions that they came from."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax

from splithmc_jax._support.progress import Progress
from splithmc_jax.many._cohorts import gather
from splithmc_jax.many._data import read_sets
from splithmc_jax.many._kinds import Targets
from splithmc_jax.many.rewriting import _gamma
from splithmc_jax.many.rewriting._lanes import in_lanes

pytestmark = pytest.mark.usefixtures("x64")
rng = np.random.default_rng(0)


def halving(shared, x):
    """Each lane stops at its own time."""
    return lax.while_loop(lambda y: y[0].sum() > 0.1, lambda y: (y[0] / 2, y[1] + 1), (x**2, 0))


def filling(shared, x):
    def step(carry):
        return carry[0] + 1, lax.dynamic_update_slice(carry[1], x[0, :1] * carry[0], (carry[0],))

    counts = lax.while_loop(lambda carry: carry[0] < 3, step, (0, jnp.zeros(4)))[1]
    return counts.at[x[:2, 0].argmax()].set(9), x.at[x[0].argsort()[:2], 1:3].set(0)


IN_LANES = {
    "products": lambda s, x: (
        s @ x,
        x @ x.T,
        x[0] @ x[1],
        jnp.einsum("ij,ik->ijk", x, x),
        x.T @ s.T,
    ),
    "long sums": lambda s, x: (x.sum(), x.sum(1), x.max(0), (x > 0).all(1), jnp.tile(x, 9).sum()),
    "moves": lambda s, x: (x.T.ravel(), jnp.stack([x[0], 0 * x[1] + 1]), jnp.r_[s[0], x[:, 2]], s),
    "gradient": lambda s, x: jax.grad(lambda x: jax.nn.softplus(s @ x).sum() + x[1, 1:].prod())(x),
    "no rule": lambda s, x: (jnp.linalg.eigvalsh(x @ x.T), jnp.cumsum(x, 1), x[:0].sum(), x.sort()),
    "scan": lambda s, x: lax.scan(lambda c, y: (c * y + s[0, 0], c), x[0], x),
    "halving": halving,
    "filling": filling,
}


@pytest.mark.parametrize("name", IN_LANES)
def test_lanes_are_vmap(name):
    shared, batch = rng.normal(size=(2, 3)), rng.normal(size=(5, 3, 29))
    found = jax.jit(lambda *x: in_lanes(IN_LANES[name], *x))(shared, batch)
    wanted = jax.jit(jax.vmap(IN_LANES[name], (None, 0), -1))(shared, batch)
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, 1e-11, 1e-11), found, wanted)


@pytest.mark.parametrize(("dtype", "tolerance"), [("f4", 1e-5), ("f8", 1e-13)])
def test_the_gamma_functions_are_right_everywhere(dtype, tolerance):
    inside = np.r_[np.logspace(-25, 25, 200), np.linspace(0.01, 20, 500), 1, 2, 8].astype(dtype)
    for x in (inside, np.r_[inside, -0.5, -3.3, 1e-33, 1e33, np.nan].astype(dtype)):
        for ours, theirs in (("lgamma", "gammaln"), ("digamma", "digamma")):
            found, wanted = (
                jax.jit(getattr(_gamma, ours))(x),
                getattr(scipy.special, theirs)(x * 1.0),
            )
            np.testing.assert_allclose(found, wanted, tolerance, tolerance)


def volatility(d, x):
    def step(variance, y):
        return jnp.exp(x[0]) + 0.2 * y**2 + 0.3 * variance, variance

    last, variances = lax.scan(step, 1.0, d["y"])
    first = lax.scan(step, 1.0, d["y"], reverse=True)[0]
    return -jnp.sum(d["y"] ** 2 / variances + jnp.log(variances)) - last - first


def lagged(d, x):
    y = jnp.asarray(d["y"])
    errors = jnp.concatenate([y[:1], y[1:] - x[0] * y[:-1]])
    return -jnp.sum(errors**2) + y[-1] * x[1] + (jnp.arange(len(y)) * jnp.cumsum(y * x[2])).mean()


def grouped(d, x):
    totals = jax.ops.segment_sum(d["y"] * x[d["g"]], d["g"], 3)
    return (
        -jnp.sum(totals**2)
        - jnp.max(d["y"] * x[0])
        + jnp.std(d["X"] * x[None])
        + len(d["y"]) * x[1]
    )


PADDED = {
    "logistic": lambda d, x: jax.nn.log_sigmoid(d["y"] * (d["X"] @ x)).sum(),
    "softmax": lambda d, x: jax.nn.log_softmax(d["X"] * x[None])[:, 0] @ d["y"] ** 2,
    "loop": lambda d, x: lax.fori_loop(0, 9 * len(d["y"]), lambda _, y: y + jnp.cos(x[0]), 0.0),
    "volatility": volatility,
    "lagged": lagged,
    "grouped": grouped,
}
NOT_PADDED = {
    "reversed": lambda d, x: jnp.sum((d["y"] * x[0])[::-1] * d["y"]),
    "sorted": lambda d, x: jnp.sort(d["y"] * x[0])[1],
    "flattened": lambda d, x: (d["X"] * x[None]).ravel()[4],
    "appended": lambda d, x: jnp.cumsum(jnp.append(d["y"], x[0])).sum(),
}


@pytest.mark.parametrize("is_traced", [True, False])
@pytest.mark.parametrize("name", PADDED | NOT_PADDED)
def test_padding_changes_no_value_and_no_gradient(name, is_traced):
    function, lengths = (PADDED | NOT_PADDED)[name], (5, 16, 9, 5)
    sets = [
        {"y": rng.normal(size=n), "X": rng.normal(size=(n, 3)), "g": rng.integers(3, size=n)}
        for n in lengths
    ]

    def make(d):
        d = d if is_traced else jax.tree.map(np.asarray, d)
        return lambda x: function(d, x)

    targets = Targets(make, read_sets(sets), np.zeros(3), None, Progress(False))
    cohorts = gather(targets.kinds, len(sets))
    assert len(cohorts) == (1 if name in PADDED else 3)
    points = np.r_[np.zeros((1, 3)), rng.normal(size=(1, 3))][name == "grouped" :]
    for cohort in cohorts:
        density = cohort.functions.logdensity
        padded = jax.jit(jax.vmap(jax.value_and_grad(density.__call__, 1), (None, 0)))
        for place, index in enumerate(cohort.indexes):
            found = padded([x[place] for x in cohort.data], points)
            wanted = jax.jit(jax.vmap(jax.value_and_grad(make(sets[index]))))(points)
            jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, 1e-10, 1e-10), found, wanted)
