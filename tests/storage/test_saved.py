"""`Result.save`, and `load` on its file."""

import dataclasses
import datetime
import errno
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import splithmc_jax as shmc
from splithmc_jax.formats._maps import plain
from splithmc_jax.results import _saved
from splithmc_jax.targets._names import Names
from tests.results.made_up import result_of
from tests.support import ROOT, START, TARGET, assert_trees_equal, sample_quietly

FIXTURES = ROOT / "tests" / "fixtures"
SMALL = result_of({"x": np.arange(20.0).reshape(2, 10)})


def test_a_result_comes_back_whole_with_its_warnings(tmp_path):
    result = sample_quietly(0, TARGET, START, num_draws=10)
    result.save(path := tmp_path / "new" / "fit")
    with pytest.warns(shmc.SamplingWarning) as caught:
        loaded = shmc.load(str(path))
    assert tuple(str(x.message) for x in caught) == loaded.warnings == result.warnings
    assert_trees_equal((loaded.draws, loaded.stats), (result.draws, result.stats))
    assert plain(loaded.tuning) == plain(result.tuning)
    for name in "gaussian", "approximation":
        own, saved = (jax.tree.leaves(getattr(x.tuning, name)) for x in (result, loaded))
        assert_trees_equal(saved, jax.device_get(own))
    assert (loaded.costs, loaded.complete) == (result.costs, True)
    assert str(loaded.summary()) == str(result.summary())
    assert os.listdir(path.parent) == ["fit"]


def test_containers_dtypes_and_labels_survive(tmp_path):
    values = np.arange(24).reshape(2, 4, 3)
    draws = {"a": (values > 5, [values.astype(jnp.bfloat16)]), "b": values, "c": None}
    days = [datetime.date(2020, 1, day) for day in (1, 2, 3)]
    result = dataclasses.replace(result_of(draws), _names=Names({"b": ["day"]}, {"day": days}))
    result.save(tmp_path / "fit.npz")
    loaded = shmc.load(tmp_path / "fit.npz")
    assert_trees_equal(loaded.draws, draws)
    assert loaded._names == result._names


def test_saving_loses_nothing(tmp_path, monkeypatch):
    (other := tmp_path / "data.csv").write_text("x,y")
    with pytest.raises(FileExistsError, match="not a saved result"):
        SMALL.save(other)
    assert other.read_text() == "x,y"
    with pytest.raises(IsADirectoryError, match="Name a file"):
        SMALL.save(tmp_path)

    result_of({"x": np.zeros((1, 1))}).save(path := tmp_path / "fit.npz")
    SMALL.save(path)

    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space left"):
        result_of({"x": np.zeros((1, 1))}).save(path)
    assert_trees_equal(shmc.load(path).draws, SMALL.draws)
    assert sorted(os.listdir(tmp_path)) == ["data.csv", "fit.npz"]


@pytest.mark.parametrize("name", ["draws.0", "stats.energy"])
def test_arrays_of_unequal_shapes_are_refused(tmp_path, name):
    SMALL.save(path := tmp_path / "fit.npz")
    np.savez(path, **dict(np.load(path)) | {name: np.zeros((3, 7))})
    with pytest.raises(ValueError, match=f"damaged: {name} has shape"):
        shmc.load(path)


def test_a_file_that_cannot_be_opened_is_named(tmp_path, monkeypatch):
    SMALL.save(path := tmp_path / "fit.npz")
    whole = path.read_bytes()
    flipped = whole.replace(np.float64(17).tobytes(), np.float64(71).tobytes())
    for content in (whole[:-40], flipped, b"", b"x,y"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"fit\.npz is .*damaged"):
            shmc.load(path)
    with pytest.raises(FileNotFoundError, match="does not exist"):
        shmc.load(tmp_path / "other.npz")
    with pytest.raises(ValueError, match="Pass its folder"):
        shmc.load(FIXTURES / "checkpoint-v2" / "run.npz")
    with monkeypatch.context() as patch:
        patch.setattr(_saved, "FORMAT", _saved.FORMAT._replace(version=99))
        SMALL.save(tmp_path / "later.npz")
    with pytest.raises(ValueError, match="format version 99"):
        shmc.load(tmp_path / "later.npz")


def test_the_stored_result_of_format_1_opens_whole():
    """Every later release must pass this, with the fixture unchanged."""
    result = shmc.load(FIXTURES / "result-v1.npz")
    data, expected = result.to_arviz(), np.load(FIXTURES / "result-v1-expected.npz")
    groups = data.posterior, data.sample_stats, data.observed_data
    found = {name: x.values for group in groups for name, x in group.data_vars.items()}
    assert_trees_equal(found, dict(expected))
    assert result.complete
    assert result.tuning.method == "gaussian_split"
    assert result.costs["sampling"].gradients == result.stats["gradient_cost"].sum()
    assert {"coef[dose]", "effects.town[Ely, Intercept]"} <= set(result.summary().names)
    assert "The event modelled is y = 'well', against 'ill'." in str(result.summary())


def test_the_stored_result_of_format_2_opens_with_its_map():
    """Every later release must pass this, with the fixture unchanged."""

    def funnel(x):
        return norm.logpdf(x["v"], 0, 2) + norm.logpdf(x["x"], 0, jnp.exp(x["v"] / 2)).sum()

    result = shmc.load(FIXTURES / "result-v2.npz")
    assert (result.tuning.method, result.draws["x"].shape) == ("scale_split", (4, 400, 3))
    np.testing.assert_allclose(
        jax.vmap(jax.vmap(funnel))(result.draws), result.stats["lp"], atol=1e-4
    )
    estimate, error = result.log_evidence(funnel)
    assert abs(estimate) < 4 * error < 0.1
