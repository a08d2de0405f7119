import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.special
from jax.sharding import Mesh, PartitionSpec
from jax.tree_util import Partial

import splithmc_jax as shmc
from tests.execution.test_devices import lowered
from tests.support import (
    START,
    TARGET,
    assert_agrees,
    centred_schools,
    exact,
    funnel,
    log_gamma,
    logistic_data,
    quadrature,
    skewed_model,
)

KEYS = jax.random.split(jax.random.key(0), 4)
SHAPES = jnp.array([0.7, 3.0, 20.0, 500.0])


def truth(shape):
    return exact(scipy.special.digamma(shape), np.sqrt(scipy.special.polygamma(1, shape)))


def fit(key, target, start=None, **options):
    first, second = jax.random.split(key)
    tuned = shmc.adapt(first, target, start, **options)
    return tuned.ok, shmc.run_chains(second, tuned.kernel, tuned.positions, 2000).draws


@pytest.mark.slow
def test_a_batch_of_kernels_leaves_compiled_code_and_each_is_exact():
    shapes = SHAPES.at[3].set(jnp.nan)
    adapt = jax.jit(jax.vmap(lambda key, a: shmc.adapt(key, lambda x: log_gamma(a, x), START)))
    tuned = adapt(KEYS, shapes)
    assert tuned.ok.tolist() == [True, True, True, False]
    assert tuned.positions.shape == (4, 4, 2)
    assert tuned.num_steps[0] > tuned.num_steps[2]
    run = jax.vmap(lambda *x: shmc.run_chains(*x, 2000).draws)
    for shape, draws in zip(shapes[:3], run(KEYS, tuned.kernel, tuned.positions), strict=False):
        assert_agrees(draws, truth(float(shape)))
    assert not adapt(KEYS, 0 * shapes).ok.any()  # which is improper


@pytest.mark.slow
def test_it_lowers_for_accelerators():
    model = skewed_model()
    for code in lowered(shmc.adapt, jax.random.key(0), model):
        assert all("HIGHEST" in x for x in code.splitlines() if "stablehlo.dot_general" in x)


@pytest.mark.slow
def test_a_regression_with_a_fixed_number_of_steps():
    model = skewed_model()
    tuned = shmc.adapt(0, model, num_chains=16, num_steps=3)
    assert (tuned.ok, tuned.num_steps) == (True, 3)
    assert_agrees(shmc.run_chains(1, tuned.kernel, tuned.positions, 2000).draws, quadrature(model))


def imported(shape):
    def model():
        numpyro.sample("x", dist.Gamma(shape, 1).expand([2]))

    return shmc.interop.from_numpyro(model), None


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [lambda a: (Partial(log_gamma, a), START), pytest.param(imported, marks=pytest.mark.long)],
)
def test_each_device_adapts_to_its_own_data_under_shard_map(make):
    """They all start at one point, at which JAX would sum their gradients."""
    mesh, own = Mesh(jax.devices(), "sets"), PartitionSpec("sets")
    each = jax.vmap(lambda shape: fit(KEYS[0], *make(shape)))
    ok, draws = jax.jit(jax.shard_map(each, mesh=mesh, in_specs=own, out_specs=own))(SHAPES)
    assert ok.all()
    for shape, own in zip(SHAPES, np.asarray(jax.tree.leaves(draws)[0]), strict=True):
        assert_agrees(own, truth(float(shape)))


@pytest.mark.slow
@pytest.mark.long
def test_models_are_built_and_adapted_inside_scan():
    X, y = logistic_data(400)

    def sweep(key, rows):
        model = shmc.models.linear(rows[0], rows[0][:, 0] * 2 + rows[1])
        ok, draws = fit(key, model)
        return jax.random.fold_in(key, 1), (ok, draws["coef"].mean((0, 1)))

    ok, means = jax.lax.scan(sweep, KEYS[0], (X.reshape(2, 200, 3), y.reshape(2, 200) * 1.0))[1]
    assert ok.all()
    for half, mean in enumerate(means):
        rows = slice(200 * half, 200 * half + 200)
        wanted = np.linalg.lstsq(np.c_[X[rows], np.ones(200)], X[rows, 0] * 2 + y[rows])[0]
        np.testing.assert_allclose(mean, wanted[:3], atol=0.01)


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize(
    ("target", "start", "moments"),
    [
        (lambda x: -jnp.abs(x - 3).sum(), np.zeros(3), exact(3, 2**0.5)),
        (lambda x: -jnp.sum((x / 1e-3 - 1e3) ** 2) / 2, np.zeros(3), exact(1, 1e-3)),
        (Partial(log_gamma, 3.0), np.full(300, 2.0), truth(3)),
    ],
    ids=["a kink", "far and narrow", "wide"],
)
def test_awkward_targets_get_a_working_kernel(target, start, moments):
    ok, draws = fit(KEYS[0], target, start)
    assert ok
    assert_agrees(draws, moments)


MANY_KEYS = jax.random.split(jax.random.key(0), 200)


def each_ok(target, start, **options):
    return jax.jit(jax.vmap(lambda key: shmc.adapt(key, target, start, **options).ok))(MANY_KEYS)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "start", "options"),
    [
        (funnel, np.ones(10), {}),
        (funnel, np.ones(2), {}),
        (funnel, np.ones(4), {}),
        (funnel, np.ones(10), {"num_warmup": 400}),
        (centred_schools, np.ones(10), {}),
        (lambda x: -jnp.log1p(x**2), 0.1, {}),
        (lambda x: 1e7 - x**2 / 2, 0.1, {}),
    ],
    ids=["funnel", "of two", "of four", "long warm-up", "schools", "Cauchy", "rounding"],
)
def test_a_target_that_one_gaussian_gets_wrong_is_not_ok(target, start, options):
    assert each_ok(target, start, **options).sum() <= 5


@pytest.mark.slow
@pytest.mark.parametrize(
    "target", [Partial(log_gamma, 0.7), lambda x: -4.5 * jnp.log1p(x**2 / 8).sum()]
)
def test_a_skewed_or_somewhat_heavy_target_is_ok(target):
    assert each_ok(target, START).sum() >= 190


@pytest.mark.slow
@pytest.mark.parametrize("way", ["vmap", pytest.param("shard_map", marks=pytest.mark.long)])
def test_it_learns_a_map_for_each_of_several_ridges(way):
    def adapt(key, bend):
        target = Partial(lambda b, x: -(x[0] ** 2 + ((x[1] - b * x[0] ** 2) / 0.3) ** 2) / 2, bend)
        tuned = shmc.adapt(key, target, START, learn=True)
        kernel = shmc.scale_split_hmc(target, tuned.approximation, 0.9, 2, max_refinements=2)
        draws = shmc.run_chains(key, kernel, tuned.positions, 2000).draws
        return tuned.ok, tuned.num_steps, draws

    each, bends = jax.vmap(adapt), jnp.array([0.5, 1, -1, -0.7])
    if way == "shard_map":
        mesh, own = Mesh(jax.devices(), "sets"), PartitionSpec("sets")
        each = jax.shard_map(each, mesh=mesh, in_specs=own, out_specs=own)
    ok, num_steps, draws = jax.device_get(jax.jit(each)(KEYS, bends))
    assert ok.all()
    assert num_steps.max() <= 4  # one Gaussian needs over 10
    for bend, own in zip(np.asarray(bends), draws, strict=True):
        assert_agrees(own, exact(np.array([0, bend]), np.array([1, np.sqrt(0.09 + 2 * bend**2)])))


def test_the_approximation_is_no_eighth_entry():
    tuned = shmc.adapt(0, TARGET, START)
    assert len(tuned) == 7
    np.testing.assert_array_equal(tuned.approximation.covariance, tuned.gaussian.covariance)


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="num_warmup sets a shape"):
        jax.jit(lambda n: shmc.adapt(0, TARGET, START, num_warmup=n))(100)
    with pytest.raises(ValueError, match="pass initial_position"):
        shmc.adapt(0, TARGET)
    with pytest.raises(ValueError, match="num_steps"):
        shmc.adapt(0, TARGET, START, num_steps=0)
