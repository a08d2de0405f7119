"""The rewritten programs give the values of the functions that they came from."""

import functools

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
    "gaps": lambda d, x: jnp.log(jnp.diff(d["t"]) * jnp.exp(x[0])).sum(),
    "volatility": volatility,
    "lagged": lagged,
    "grouped": grouped,
}
NOT_PADDED = {
    "reversed": lambda d, x: jnp.sum((d["y"] * x[0])[::-1] * d["y"]),
    "sorted": lambda d, x: jnp.sort(d["y"] * x[0])[1],
    "flattened": lambda d, x: (d["X"] * x[None]).ravel()[4],
    "calendar": lambda d, x: jnp.zeros(14).at[-len(d["y"]) :].add(d["y"] * x[0]) @ TABLE[:14],
    "appended": lambda d, x: jnp.cumsum(jnp.append(d["y"], x[0])).sum(),
}


def random_sets(rng, lengths):
    return [
        {"y": rng.normal(size=n), "X": rng.normal(size=(n, 3)), "g": rng.integers(3, size=n)}
        | {"t": rng.uniform(0.5, 2, n).cumsum()}
        for n in lengths
    ]


def compare(function, sets, points, is_traced):
    """The number of programs. No witness is asked, so this tests the rules themselves."""

    def make(d):
        d = d if is_traced else jax.tree.map(np.asarray, d)
        return lambda x: function(d, x)

    targets = Targets(make, read_sets(sets), np.zeros(3), None, Progress(False))
    assert not targets.failures
    for cohort in (cohorts := gather(targets.kinds, len(sets))):
        density = cohort.functions.logdensity
        padded = jax.jit(jax.vmap(jax.value_and_grad(density.__call__, 1), (None, 0)))
        for place, index in enumerate(cohort.indexes):
            found = padded([x[place] for x in cohort.data], points)
            wanted = jax.jit(jax.vmap(jax.value_and_grad(make(sets[index]))))(points)
            assert all(np.isfinite(x).all() for x in wanted)
            jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, 1e-9, 1e-9), found, wanted)
    return len(cohorts)


@pytest.mark.parametrize("is_traced", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", PADDED | NOT_PADDED)
def test_padding_changes_no_value_and_no_gradient(name, is_traced):
    points = np.r_[np.zeros((1, 3)), rng.normal(size=(1, 3))][name == "grouped" :]
    count = compare((PADDED | NOT_PADDED)[name], random_sets(rng, (5, 13, 9, 5)), points, is_traced)
    assert count == (1 if name in PADDED else 3)


def smoothed(v, x, reverse):
    return lax.scan(
        lambda last, y: (new := jnp.tanh(last * x[1] + y), new), 0.0, v, reverse=reverse
    )[1]


TABLE = np.linspace(1, 2, 40)
# From a series to one that is as long, or nearly. Each takes the series, the data and the position.
MOVES = [
    lambda v, d, x: jnp.sin(v) * x[0] + x[1],
    lambda v, d, x: jax.nn.softplus(v + x[2]),
    lambda v, d, x: jnp.log(v**2 + 0.1),
    lambda v, d, x: v[1:] - x[0] * v[:-1],
    lambda v, d, x: v[1:] / jnp.sqrt(jnp.diff(d["t"])[: len(v) - 1] * jnp.exp(x[0])),
    lambda v, d, x: jnp.log(jnp.diff(jnp.cumsum(jnp.exp(jnp.tanh(v))))),
    lambda v, d, x: jnp.log(lax.cumsum(jnp.exp(jnp.tanh(v)), reverse=True)),
    lambda v, d, x: jnp.concatenate([x[:1], v[:-1]]),
    lambda v, d, x: v * d["y"][-len(v) :],
    lambda v, d, x: v + x[d["g"][: len(v)]],
    lambda v, d, x: v * TABLE[: len(v)] + TABLE[-len(v) :],
    lambda v, d, x: v / (len(v) - jnp.arange(len(v))),
    lambda v, d, x: (v - v.mean()) / (v.std() + 1) + v[-1] - v[0] * v.max(),
    lambda v, d, x: jnp.where(v > 0, v, x[1] * v**2),
    lambda v, d, x: jnp.exp(-((v[:, None] - v[None]) ** 2)) @ v,
    lambda v, d, x: v * (d["X"][: len(v)] @ x),
    lambda v, d, x: jax.nn.log_softmax(v),
    lambda v, d, x: v + jax.ops.segment_sum(v, d["g"][: len(v)], 3)[d["g"][: len(v)]],
    lambda v, d, x: smoothed(v, x, reverse=False),
    lambda v, d, x: smoothed(v, x, reverse=True),
]
TOTALS = [
    jnp.sum,
    jnp.mean,
    jnp.min,
    jax.nn.logsumexp,
    lambda v: v @ v,
    lambda v: v[-1] + v[-2],
    lambda v: jnp.prod(1 + jnp.tanh(v) / 9),
]
# These may be left unpadded.
AWKWARD_MOVES = [
    lambda v, d, x: jnp.concatenate([v[1:], x[:1]]),
    lambda v, d, x: v.at[0].add(x[0]).at[-1].set(x[1]),
    lambda v, d, x: v + lax.dynamic_slice(jnp.asarray(TABLE), (d["g"][0] + 28,), (len(v),)),
    lambda v, d, x: v[jnp.argmax(d["y"][: len(v)])] * v,
    lambda v, d, x: jnp.pad(v, (1, 0))[:-1] + jnp.roll(v, 1),
]
AWKWARD_TOTALS = [
    lambda v: jnp.zeros(40).at[-len(v) :].add(v) @ TABLE,
    lambda v: jnp.zeros(18).at[: len(v)].add(v) @ TABLE[:18],
]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(48))
def test_random_densities_are_padded_rightly_or_not_at_all(seed):
    rng, is_plain = np.random.default_rng(seed), seed % 3 > 0
    moves = rng.choice(MOVES if is_plain else MOVES + AWKWARD_MOVES, 3)
    total = rng.choice(TOTALS if is_plain else TOTALS + AWKWARD_TOTALS)

    def function(d, x):
        return total(functools.reduce(lambda v, move: move(v, d, x), moves, d["y"] * x[2]))

    sets = random_sets(rng, rng.choice(np.arange(6, 19), 3, replace=False))
    count = compare(function, sets, rng.normal(size=(2, 3)), is_traced=seed % 2)
    assert count == 1 or not is_plain
