"""`compare`, and what `run_chains` keeps."""

import blackjax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import splithmc_jax as shmc


def target(x):
    return -jnp.sum(x["a"] ** 2) / 2


STARTS = {"a": np.random.default_rng(0).normal(size=(8, 3))}
HMC = shmc.hmc(target, 0.4, 4)


def test_its_table_has_each_kernels_own_figures():
    kernels = {
        "ours": HMC,
        "NUTS": blackjax.nuts(target, 0.7, np.ones(3)),
        "MALA": blackjax.mala(target, 0.3),
    }
    table, run = shmc.compare(0, kernels, STARTS, 300), shmc.run_chains(0, HMC, STARTS, 300)
    assert table.names == list(table.to_frame().index) == list(kernels)
    ours = {column: values[0] for column, values in table.items()}
    assert ours["worst_ess"] == shmc.diagnostics.worst_ess(run.draws)
    assert ours["r_hat"] == shmc.diagnostics.rhat(run.draws)["a"].max()
    assert ours["ess_per_gradient"] == pytest.approx(ours["worst_ess"] / (8 * 300 * 4))
    assert ours["ess_per_second"] == pytest.approx(ours["worst_ess"] / ours["seconds"])
    assert ours["acceptance"] == pytest.approx(float(run.stats["acceptance_rate"].mean()), 1e-5)
    steps = table.runs["NUTS"].stats["n_steps"].sum()
    assert table["ess_per_gradient"][1] == pytest.approx(table["worst_ess"][1] / steps)
    assert table["divergences"].tolist()[:2] == [0, 0]
    assert repr(table).splitlines()[3].split()[4] == "–"  # MALA does not say what it costs
    assert not table.warnings


@pytest.mark.parametrize(("shift", "scale", "figure"), [(0.3, 1, "mean"), (0, 1.3, "sd")])
def test_it_says_when_two_disagree(shift, scale, figure):
    other = shmc.hmc(lambda x: target({"a": x["a"].at[1].add(shift).at[1].divide(scale)}), 0.4, 4)
    with pytest.warns(shmc.SamplingWarning, match=rf"'one' and 'other' .* {figure} of a\[1\]"):
        table = shmc.compare(0, {"one": HMC, "other": other}, STARTS, 1000)
    assert "disagree" in repr(table)


def test_a_slow_kernel_is_not_taken_for_a_wrong_one():
    kernels = {"HMC": HMC} | {step: shmc.random_walk(target, step) for step in (0.01, 0.1, 5)}
    for seed in range(5):
        assert not shmc.compare(seed, kernels, STARTS, 300).warnings


def test_bad_input_is_named():
    with pytest.raises(TypeError, match="must map names to kernels"):
        shmc.compare(0, [HMC], STARTS, 100)
    with pytest.raises(ValueError, match="num_draws"):
        shmc.compare(0, {"HMC": HMC}, STARTS, 2)
    module = eqx.nn.MLP(2, 1, 3, 1, key=jax.random.key(0))
    with pytest.raises(TypeError, match=r"equinox\.partition"):
        shmc.sample(0, lambda x: 0.0, module)


def test_run_chains_thins_and_keeps():
    whole = shmc.run_chains(0, HMC, STARTS, 30)
    run = jax.jit(lambda x: shmc.run_chains(0, HMC, x, 10, thin=3, keep=lambda x: x["a"].sum()))(
        STARTS
    )
    np.testing.assert_allclose(run.draws, whole.draws["a"][:, 2::3].sum(2), atol=1e-4)
    np.testing.assert_allclose(run.stats["lp"], whole.stats["lp"][:, 2::3], atol=1e-4)
    rates = whole.stats["acceptance_rate"].reshape(8, 10, 3).mean(2)
    np.testing.assert_allclose(run.stats["acceptance_rate"], rates, atol=1e-4)
    assert (run.stats["n_steps"] == 12).all()
    assert run.stats["diverging"].dtype == bool


def test_a_kernel_that_never_moves_has_no_ess():
    def target(x):
        return -x @ x / 2

    kernels = {"stuck": shmc.hmc(target, 50.0, 4), "good": shmc.hmc(target, 0.4, 4)}
    with pytest.warns(shmc.SamplingWarning, match="disagree"):
        table = shmc.compare(0, kernels, np.zeros((8, 3)), 200)
    assert table["worst_ess"][0] == table["ess_per_second"][0] == 0 < table["worst_ess"][1]


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda x: x, jax.jit])
@pytest.mark.parametrize(
    ("integrator", "count"), [("velocity_verlet", 1), ("mclachlan", 2), ("yoshida", 3)]
)
def test_a_peers_gradients_are_counted_by_its_integrator(integrator, count, wrap):
    import blackjax

    target, own = wrap(lambda x: -(x**2).sum() / 2), getattr(blackjax.mcmc.integrators, integrator)
    kernels = {
        "hmc": blackjax.hmc(target, 0.3, np.ones(3), 5, integrator=own),
        "nuts": blackjax.nuts(target, 0.3, np.ones(3), integrator=own),
    }
    table = shmc.compare(0, kernels, np.random.default_rng(0).normal(size=(4, 3)), 100)
    steps = [run.stats["n_steps"].sum() for run in table.runs.values()]
    np.testing.assert_allclose(table["worst_ess"] / table["ess_per_gradient"] / steps, count)
