import jax
import numpy as np
import pytest
import scipy.signal

from splithmc_jax import diagnostics
from splithmc_jax.diagnostics import _checks
from splithmc_jax.diagnostics._checks import diagnose, diagnose_draws, disagree


def autoregression(rho, shape):
    noise = np.random.default_rng(0).normal(size=(shape[0], shape[1] + 200, *shape[2:]))
    return scipy.signal.lfilter([1], [1, -rho], noise, axis=1)[:, 200:]


def test_batch_means_recover_the_autocorrelation_time():
    times = diagnostics.autocorrelation_time(autoregression(0.8, (100, 50_000)))
    assert times.mean() == pytest.approx(9, abs=4.5 * times.std() / 10)


def test_ess_and_rhat_keep_the_tree_and_see_a_stray_chain():
    draws = autoregression(0.5, (8, 2000, 3))
    assert diagnostics.ess({"x": draws})["x"] == pytest.approx(16_000 / 3, rel=0.15)
    assert diagnostics.worst_ess(draws) <= diagnostics.ess(draws).min()
    draws[0, :, 1] += 1
    assert list(diagnostics.rhat(draws) > 1.01) == [False, True, False]
    assert diagnostics.rhat(draws[:1]).max() < 1.01


def test_the_error_of_an_sd_is_right_for_an_antithetic_chain():
    draws = autoregression(-0.8, (4, 500, 300))
    assert diagnostics.mcse(draws, "sd").mean() == pytest.approx(draws.std((0, 1)).std(), rel=0.2)


def test_a_short_runs_rhat_warns_of_a_stray_chain_and_not_of_chance():
    figures = diagnose_draws(autoregression(0.6, (16, 300, 200)))
    assert (figures.rhat > 1.01).sum() > 20
    assert not disagree(figures, 16, 300).any()
    draws = autoregression(0.0, (16, 300, 1))
    draws[0] += 0.8
    assert (figures := diagnose_draws(draws)).rhat < 1.03
    assert disagree(figures, 16, 300).all()


def awkward_series(num_chains, length):
    """Slow, antithetic, heavy-tailed, sticky, discrete, split between modes, constant and NaN."""
    shape = num_chains, length, 3
    parts = [autoregression(rho, shape) for rho in (0.0, 0.6, 0.97, -0.7)]
    sticky = parts[0][:, np.arange(length) // 5]
    stray = parts[1] + np.arange(num_chains)[:, None, None]
    parts += [np.exp(9 * parts[1]), sticky, parts[1].round(), stray, np.ones(shape)]
    draws = np.concatenate(parts, axis=2)
    draws[0, 0, -1] = np.nan
    draws[..., 0] += 1e9
    return draws


@pytest.mark.parametrize("shape", [(4, 400), (2, 101), (16, 30), (3, 4), (2, 7), (2, 11), (4, 3)])
def test_the_figures_are_those_of_arviz(shape):
    from arviz_stats.base import array_stats

    draws, axes = awkward_series(*shape), {"chain_axis": 0, "draw_axis": 1}
    with np.errstate(all="ignore"):
        pairs = [
            (diagnostics.ess(draws), array_stats.ess(draws, method="bulk", **axes)),
            (
                diagnostics.ess(draws, "tail"),
                array_stats.ess(draws, method="tail", prob=(0.05, 0.95), **axes),
            ),
            (diagnostics.ess(draws, "median"), array_stats.ess(draws, method="median", **axes)),
            (diagnostics.rhat(draws), array_stats.rhat(draws, method="rank", **axes)),
            (diagnostics.mcse(draws), array_stats.mcse(draws, method="mean", **axes)),
        ]
    for ours, theirs in pairs:
        theirs = np.where(np.ptp(draws, (0, 1)) > 0, theirs, np.nan)  # ArviZ's is not, if constant
        is_stuck = theirs > 1e10  # rounding decides between that and infinity
        np.testing.assert_allclose(ours[~is_stuck], theirs[~is_stuck], rtol=2e-5)
        assert (ours[is_stuck] > 1e10).all()


@pytest.mark.parametrize(("shape", "room"), [((4, 400), 400), ((16, 30), 256), ((3, 4), 9)])
def test_on_a_device_the_figures_are_those_of_arviz_in_any_room(shape, room, monkeypatch):
    from arviz_stats.base import array_stats

    monkeypatch.setattr(_checks, "_DEVICE_ENTRIES", 10 * shape[0] * room)  # three blocks
    table = np.moveaxis(awkward_series(*shape), 2, 0)[1:].astype(np.float32)
    padded = np.pad(table, ((0, 0), (0, 0), (0, room - shape[1])), constant_values=np.nan)
    found, table = jax.jit(diagnose)(padded, shape[1]), table.astype(float)
    with np.errstate(all="ignore"):
        bulk = array_stats.ess(table, method="bulk")
        tail = array_stats.ess(table, method="tail", prob=(0.05, 0.95))
        rhat = array_stats.rhat(table, method="rank")
    moves = table.std((1, 2)) > 0
    np.testing.assert_allclose(found.ess, np.where(moves, np.minimum(bulk, tail), np.nan), 2e-3)
    np.testing.assert_allclose(np.minimum(found.rhat, 1e3), np.minimum(rhat, 1e3), 2e-3)
    np.testing.assert_allclose(found.mean, table.mean((1, 2)), 1e-4, 1e-5)
    np.testing.assert_allclose(found.sd, table.std((1, 2), ddof=1), 1e-4)


def test_draws_that_never_move_have_no_ess():
    draws = {"still": np.ones((4, 100)), "free": np.random.default_rng(0).normal(size=(4, 100))}
    for method in "bulk", "tail", "mean", "median":
        assert np.isnan(diagnostics.ess(draws["still"], method))
    assert diagnostics.worst_ess(draws["still"]) == 0
    assert diagnostics.worst_ess(draws) == diagnostics.worst_ess(draws["free"])


def test_nested_rhat_is_arvizs_and_takes_any_labels_and_any_length():
    from arviz_stats.base import array_stats

    rng, groups = np.random.default_rng(0), np.arange(256) % 4
    draws, nested = rng.normal(size=(256, 11)), diagnostics.nested_rhat
    apart = draws + groups[:, None]
    for own in draws, apart, draws * (1 + groups[:, None]):
        right = array_stats.rhat_nested(own, groups, method="rank")
        for labels in groups, 10 * groups - 7, np.array([*"abcd"])[groups]:
            assert nested(own, labels) == pytest.approx(right, 1e-5)
    assert nested(draws[:, :1], groups) < 1.05 < 1.3 < nested(apart[:, :1], groups)
    with pytest.raises(ValueError, match="groups of one size"):
        nested(draws, np.arange(256) < 100)
    with pytest.raises(ValueError, match="128 labels for 256 chains"):
        nested(draws, groups[:128])
