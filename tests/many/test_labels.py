"""Sets keep their keys, and coefficients their names and meanings."""

import datetime
import decimal
import pickle
import threading
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest

import splithmc_jax as shmc
from splithmc_jax._support import checks
from splithmc_jax.many.making._data import read_sets
from splithmc_jax.results.many._alignment import Form, align
from splithmc_jax.targets._names import Names
from tests.many.counts import COUNT, stores, usual
from tests.many.test_targets import targets_of

DAYS = pd.to_datetime(["2024-01-01", None, "2024-03-01"])
PANDAS = {
    "floats": [1.0, np.nan, 3.0],
    "Int64": pd.array([7, None, 0], "Int64"),
    "text": pd.array(["a", None, "b"], "string"),
    "dates": DAYS,
    "zoned": DAYS.tz_localize("Europe/Oslo"),
    "periods": DAYS.to_period("M"),
    "durations": DAYS - DAYS[0],
    "bins": pd.cut([0.5, 1.5, np.nan], [0, 1, 2]),
    "date bins": pd.cut(DAYS, 2),
}
POLARS = {
    "whole": [None, 2, 1],
    "floats": [None, np.nan, 1.0],
    "flags": [None, True, False],
    "decimals": [decimal.Decimal(x) for x in ("1.5", "2.0", "0.1")],
    "bytes": [b"\xff", b"a", None],
    "times": [datetime.time(1, 2), datetime.time(3), None],
    "durations": [datetime.timedelta(x) for x in range(3)],
    "lists": [[1], [1, 2], [3]],
    "structs": [{"a": 1, "b": None}, {"a": 1, "b": 2}, {"a": 2, "b": 2}],
}
GROUPS = {
    **{
        f"pandas {name}{suffix}": pd.DataFrame({"g": x, "h": 1}).groupby(by, dropna=False)
        for name, x in PANDAS.items()
        for suffix, by in (("", "g"), (", in pairs", ["g", "h"]))
    },
    **{f"polars {name}": pl.DataFrame({"g": x}).group_by("g") for name, x in POLARS.items()},
}


@pytest.mark.parametrize("name", GROUPS)
def test_any_key_finds_its_set_also_after_saving(name, tmp_path):
    labels = read_sets(GROUPS[name]).labels
    many = shmc.ManyResult(usual()._store.part(range(len(labels))), labels, True)
    many.save(tmp_path / "many.npz")
    for each in (many, shmc.load(tmp_path / "many.npz"), pickle.loads(pickle.dumps(many))):
        for place, key in enumerate(read_sets(GROUPS[name]).labels):
            assert key in each
            np.testing.assert_array_equal(each[key].draws, many.draws[place])
        assert len(each.summary().to_frame()) == 2 * len(labels)
        assert each.to_arviz().posterior.sizes["set"] == len(labels)


def test_a_number_is_a_key_if_any_key_is_one():
    many = shmc.ManyResult(usual()._store, [None, *range(COUNT - 1, 0, -1)], True)
    np.testing.assert_array_equal(many[1].draws, many.draws[-1])
    np.testing.assert_array_equal(many[np.nan].draws, many.draws[0])
    with pytest.raises(KeyError):
        many[0]


def form(*labels, axis="covariate"):
    return Form({"b": (len(labels),)}, Names({"b": [axis]}, {axis: list(labels)}))


def test_draws_are_lined_up_by_name_or_not_at_all():
    whole, places, _ = align([form("x", "c"), form("x", "b", "c"), form("d")])
    assert whole == form("x", "b", "c", "d")
    assert [own[0][1].tolist() for own in places] == [[0, 2], [0, 1, 2], [3]]
    assert align([*map(form, "abcde")]).form == form(*"abcde")
    assert align([form("x"), Form({"b": (0,)}, Names({"b": ["covariate"]}, {}))]).form == form("x")
    nested = align([form(x, axis="pupil") for x in "abcde"])
    assert (nested.form.shapes, nested.form.names.coords, nested.unaligned) == ({"b": (1,)}, {}, [])
    crowded = align([form("x", number) for number in range(300)])
    assert (crowded.form.names.coords, crowded.unaligned) == ({}, ["b"])


@pytest.mark.parametrize(
    ("text", "levels", "words", "named"),
    [
        ("y ~ f + x", ("ac", "ac", "bc"), "baseline is 'b' for the levels of f", [2]),
        ("y ~ S(f)", ("ac", "abc", "ac"), "baseline is the mean over", [1]),
        ("y ~ f + x", ("ab", "acd", "ac"), "", []),
        ("y ~ 0 + f", ("ac", "ac", "bc"), "", []),
        ("y ~ C(f, Treatment('c'))", ("ac", "ac", "bc"), "", []),
        ("y ~ log(abs(x)) + poly(x, 2, raw=True)", ("a",) * 3, "", []),
        ("y ~ scale(x)", ("a",) * 3, "computes scale(x) from its own rows", [0, 1, 2]),
        ("y ~ I(x - mean(x))", ("a",) * 3, "from its own rows", [0, 1, 2]),
        ("scale(y) ~ x", ("a",) * 3, "scale(y)", [0, 1, 2]),
        ("y ~ scale(day)", ("a",) * 3, "", []),
    ],
)
def test_a_set_whose_coefficients_mean_something_else_is_named(text, levels, words, named):
    about = targets_of(lambda rows: shmc.models.formula(text, rows), stores(*levels)).about
    assert [index for index, own in about.items() if own.notes] == named
    assert all(words in about[index].notes[0] for index in named)


def test_a_set_with_other_classes_is_named():
    def model(rows):
        return shmc.models.formula("f ~ x", rows, "logistic")

    about = targets_of(model, stores("ab", "bc", "ab")).about
    assert [bool(own.notes) for own in about.values()] == [False, True, False]


@pytest.mark.parametrize("context", [checks.collected_warnings, checks.muted_warnings])
def test_what_one_thread_holds_back_hides_no_warning_of_another(context):
    entered, done = threading.Event(), threading.Event()

    def hold():
        with context():
            checks.warn("held")
            entered.set()
            done.wait(60)

    with warnings.catch_warnings(record=True, action="always") as seen:
        before = list(warnings.filters)
        (thread := threading.Thread(target=hold)).start()
        entered.wait(60)
        checks.warn("meanwhile")
        done.set()
        thread.join()
        assert warnings.filters == before
    assert [str(x.message) for x in seen] == ["meanwhile"]
