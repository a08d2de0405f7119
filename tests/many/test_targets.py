"""Formulas over groups, imports and regressions, on sets of unequal sizes."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest

import splithmc_jax as shmc
from benchmarks.problems.many import shops
from splithmc_jax._support.progress import Progress
from splithmc_jax.many.making._cohorts import gather
from splithmc_jax.many.making._data import read_sets
from splithmc_jax.many.making._kinds import Targets
from tests.support import assert_agrees, assert_same_posterior, exact


def purchases(frame):
    return shmc.models.formula("bought ~ price + visits + kind", frame, "logistic")


def targets_of(make, data, start=None):
    return Targets(make, read_sets(data), start, None, Progress(False))


def test_groups_go_by_their_keys_in_a_fixed_order():
    frame = pd.DataFrame({"g": [3, 10, 2, 3], "h": [*"abab"], "y": np.arange(4.0)})
    polars = pl.DataFrame(frame.to_dict("list"))
    for groups in (frame.groupby("g"), frame.groupby(["g"]), polars.group_by("g")):
        sets = read_sets(groups)
        assert sets.labels == [2, 3, 10]
        assert list(sets.get(1)["y"]) == [0, 3]
    assert read_sets(polars.group_by("g", maintain_order=True)).labels == [3, 10, 2]
    assert read_sets(polars.group_by("g", "h")).labels[0] == (2, "a")
    assert read_sets({"first": frame, "none": frame[:0]}).empty == [1]
    assert read_sets({None: frame, 2: frame}).labels == [None, 2]
    with pytest.raises(TypeError, match=r"frame\.groupby"):
        read_sets(frame)


def test_groups_of_all_sizes_share_one_program():
    assert len(gather(targets_of(purchases, shops(12).groupby("shop")).kinds, 12)) == 1


def test_stacked_regressions_keep_the_checks_of_their_data():
    X, y = np.random.default_rng(0).normal(size=(3, 9, 2)), np.arange(27).reshape(3, 9) % 2
    y[1, 0] = 2
    targets = targets_of(lambda data: shmc.models.logistic(*data), (X, y))
    assert list(targets.failures) == [1]
    assert "two labels" in targets.failures[1]


def test_values_that_32_bits_would_lose_reach_the_function_whole():
    times = 1.7e9 + np.arange(12.0).reshape(2, 6)
    (kind,) = targets_of(lambda t: lambda x: (t - t.mean()) @ x, times, np.zeros(6)).kinds
    assert kind.function([x[1] for x in kind.data], np.eye(6)[0]).logdensity == -2.5


@pytest.mark.slow
def test_a_formula_over_groups_agrees_with_sample(tmp_path):
    frame = shops(6)
    frame.loc[frame.shop == "shop 004", "bought"] = np.nan
    with pytest.warns(shmc.SamplingWarning, match="Set 'shop 004': Every row has a missing value"):
        many = shmc.sample_many(0, purchases, frame.groupby("shop"))
    assert many.ok.tolist() == [True] * 4 + [False, True]
    alone = shmc.sample(0, purchases(frame[frame.shop == "shop 002"]))
    assert_same_posterior(many["shop 002"].draws, alone.draws)
    assert many[2].summary().names == alone.summary().names
    many.save(tmp_path / "shops.npz")
    with pytest.warns(shmc.SamplingWarning, match="shop 004"):
        frame = shmc.load(tmp_path / "shops.npz").summary().to_frame()
    assert frame.loc[("shop 002", "coef[price]"), "mean"] == many[2].summary()["mean"][0]
    with pytest.raises(KeyError, match="They are 'shop 000'"):
        many["shop 7"]


@pytest.mark.slow
@pytest.mark.long
def test_a_group_that_lacks_a_level_has_nan_in_its_place():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"g": np.arange(180) % 3 + 1, "k": rng.choice([*"abc"], 180)})
    frame["y"] = 5.0 * (frame.k == "c") + rng.normal(size=180)
    groups = frame.query("g != 2 or k != 'b'").groupby("g")
    with pytest.warns(shmc.SamplingWarning, match="absent, and NaN, in the sets 2"):
        many = shmc.sample_many(0, lambda x: shmc.models.formula("y ~ k", x), groups)
    np.testing.assert_allclose(
        many.draws["coef"].mean((1, 2)), [[0, 5], [np.nan, 5], [0, 5]], atol=1.5
    )
    assert many[2].summary().names[0] == "coef[k[c]]"
    with pytest.raises(KeyError):
        many[0]


@pytest.mark.slow
def test_an_import_on_sets_of_unequal_sizes():
    def model(y):
        rate = numpyro.sample("rate", dist.Gamma(2, 1))
        with numpyro.plate("row", len(y)):
            numpyro.sample("y", dist.Poisson(rate), obs=y)
            numpyro.deterministic("excess", y - rate)

    sets = [np.arange(n) % 4 for n in (3, 11, 7)]
    many = shmc.sample_many(0, lambda y: shmc.interop.from_numpyro(model, (y,)), sets)
    for y, result in zip(sets, many, strict=True):
        shape, rate = 2 + y.sum(), 1 + len(y)
        assert_agrees(result.draws["rate"], exact(shape / rate, shape**0.5 / rate))
        np.testing.assert_allclose(
            result.draws["excess"], y - result.draws["rate"][..., None], 0, 1e-5
        )
    assert np.isnan(many.draws["excess"][0, ..., 3:]).all()
