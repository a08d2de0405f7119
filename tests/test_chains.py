from typing import NamedTuple

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import splithmc_jax as shmc
from tests.support import (
    assert_agrees,
    assert_same_posterior,
    assert_trees_equal,
    exact,
    logistic_data,
    no_compilation,
    repeated,
)


def located(mean, x):
    return -jnp.sum((x - mean) ** 2) / 2


@pytest.mark.slow
def test_a_new_key_tuning_or_data_set_compiles_nothing():
    def run(seed):
        model = shmc.models.logistic(*logistic_data(seed=seed))
        mode, gaussian = shmc.find_map(model), shmc.variational(model)
        for kernel in (
            shmc.hmc(model, 0.1 / (1 + seed), 2 + seed),
            shmc.gaussian_split_hmc(model, shmc.laplace(model, mode.position), 0.5, 1 + seed),
            shmc.nested_hmc(*shmc.split_data(model, mode.position, 0.3), 0.1, 2, 2 + seed),
            shmc.critical_split_hmc(model, gaussian, 0.5, 1 + seed, fraction=0.1),
        ):
            shmc.run_chains(seed, kernel, repeated(model.initial_position, 2), 5)
        shmc.run_chains(
            seed, shmc.hmc(Partial(located, np.full(2, seed)), 0.1, 2), np.ones((2, 2)), 5
        )

    run(0)
    with no_compilation():
        run(1)


def test_every_kind_of_key_gives_the_same_draws():
    kernel = shmc.hmc(Partial(located, 0.0), 0.5, 2)
    keys = (jax.random.key(7), jax.random.PRNGKey(7), 7, np.int64(7))
    first, *rest = (shmc.run_chains(key, kernel, [0, 1], 5) for key in keys)
    for run in rest:
        assert_trees_equal(run, first)
    names = "acceptance_rate diverging energy gradient_cost lp n_steps step_size"
    assert sorted(first.stats) == names.split()
    assert not np.array_equal(shmc.run_chains(8, kernel, [0, 1], 5).draws, first.draws)


@pytest.mark.slow
def test_a_whole_pipeline_runs_in_one_jit_over_many_data_sets():
    def fit(key, X, y):
        model = shmc.models.logistic(X, y)
        mode = shmc.find_map(model)
        gaussian = shmc.laplace(model, mode.position)
        starts = jax.tree.map(lambda x: jnp.stack([x] * 8), mode.position)
        kernels = (
            shmc.gaussian_split_hmc(model, gaussian, 0.85, 2),
            shmc.critical_split_hmc(model, gaussian, 0.85, 2, fraction=0.5),
            shmc.nested_hmc(*shmc.split_data(model, mode.position, 0.5), 0.1, 3, 2),
        )
        return [shmc.run_chains(key, kernel, starts, 600).draws for kernel in kernels]

    data = [logistic_data(seed=seed) for seed in range(3)]
    keys = jax.random.split(jax.random.key(0), 3)
    runs = jax.jit(jax.vmap(fit))(keys, *map(np.stack, zip(*data, strict=True)))
    for index, (X, y) in enumerate(data):
        alone = shmc.sample(0, shmc.models.logistic(X, y)).draws
        for draws in runs:
            assert_same_posterior({name: x[index] for name, x in draws.items()}, alone)


def test_a_kernel_is_one_block_of_a_gibbs_sweep():
    rho = 0.6

    def sweep(state, key):
        first, second = jax.random.split(key)
        kernel = shmc.hmc(lambda x: -((x - rho * state[1]) ** 2) / (2 - 2 * rho**2), 0.7, 2)
        x = kernel.step(first, kernel.init(state[0]))[0].position
        state = jnp.stack([x, rho * x + np.sqrt(1 - rho**2) * jax.random.normal(second)])
        return state, state

    keys = jax.random.split(jax.random.key(0), (8, 2000))
    draws = jax.vmap(lambda keys: jax.lax.scan(sweep, jnp.zeros(2), keys)[1])(keys)
    assert_agrees(np.dstack([draws, draws.sum(-1)]), exact(0, [1, 1, np.sqrt(2 + 2 * rho)]))


@pytest.mark.slow
def test_the_parameters_of_a_network_are_a_position():
    network = equinox.nn.MLP(1, 1, 3, 1, jnp.tanh, key=jax.random.key(0))
    parameters, rest = equinox.partition(network, equinox.is_array)
    x = np.linspace(-1, 1, 10)[:, None]

    def logdensity(parameters):
        errors = jax.vmap(equinox.combine(parameters, rest))(x) - x
        return -jnp.sum(errors**2) / 2 - 2 * sum(jnp.sum(w**2) for w in jax.tree.leaves(parameters))

    result = shmc.sample(0, logdensity, parameters)
    assert result.draws.layers[0].weight.shape == (16, 1000, 3, 1)
    assert "layers.0.weight[2, 0]" in result.summary().names
    first = jax.tree.map(lambda leaf: leaf[0, 0], result.draws)
    assert logdensity(first) == pytest.approx(result.stats["lp"][0, 0], rel=1e-4)


class Swept(NamedTuple):
    position: dict
    logdensity: jax.Array


def test_a_gibbs_sweep_keeps_its_whole_numbers():
    centres = jnp.array([0.0, 1.0])

    def step(key, state):
        first, second = jax.random.split(key)
        z = jax.random.categorical(first, -((state.position["x"] - centres) ** 2) / 2)
        kernel = shmc.hmc(Partial(located, centres[z]), 0.5, 3)
        moved, info = kernel.step(second, kernel.init(state.position["x"]))
        return Swept({"x": moved.position, "z": z}, moved.logdensity), info

    sweep = shmc.Kernel(lambda position, key: Swept(position, jnp.zeros(())), step)
    draws = shmc.run_chains(0, sweep, {"x": np.zeros(8, int), "z": np.zeros(8, int)}, 1000).draws
    assert (draws["x"].dtype, draws["z"].dtype) == (np.float32, np.int32)
    assert_agrees(draws["x"], exact(0.5, 1.25**0.5))


def test_a_mass_may_be_shaped_like_the_position():
    def draws(mass):
        kernel = shmc.hmc(lambda x: located(0, x["a"]) + located(1, x["b"]), 0.3, 3, **mass)
        return shmc.run_chains(0, kernel, {"a": np.zeros((2, 2)), "b": np.zeros(2, int)}, 5).draws

    flat, shaped = np.array([1.0, 2, 3]), {"a": np.array([1.0, 2]), "b": 3.0}
    assert_trees_equal(*(draws({"inverse_mass_matrix": x}) for x in (flat, shaped)))
    with pytest.raises(ValueError, match="inverse_mass_matrix has shape"):
        draws({"inverse_mass_matrix": {"a": flat}})


def test_its_scratch_memory_does_not_grow_with_the_draws_or_the_thinning():
    kernel = shmc.hmc(lambda x: -x @ x / 2, 0.4, 4)

    def scratch(num_draws, thin):
        run = jax.jit(
            lambda key: shmc.run_chains(key, kernel, jnp.zeros((500, 3)), num_draws, thin)
        )
        return run.lower(jax.random.key(0)).compile().memory_analysis().temp_size_in_bytes

    assert scratch(1000, 1000) < 2 * scratch(10, 2)


def test_its_guard_counts_the_statistics(monkeypatch):
    monkeypatch.setattr(shmc._support.checks, "memory_limit", lambda: 5e8)
    with pytest.raises(ValueError, match="statistics would take"):
        shmc.run_chains(0, shmc.hmc(lambda x: -(x**2) / 2, 0.4, 4), np.zeros(10_000), 10_000)
