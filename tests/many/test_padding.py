"""The rewritten programs give the values of the functions that they came from."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from splithmc_jax._support.progress import Progress
from splithmc_jax.many.making._cohorts import gather
from splithmc_jax.many.making._data import read_sets
from splithmc_jax.many.making._kinds import Targets

pytestmark = pytest.mark.usefixtures("x64")
rng = np.random.default_rng(0)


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
