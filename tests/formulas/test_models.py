"""Formulas on frames as they come."""

import functools

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.special import expit, softmax

import splithmc_jax as shmc
from splithmc_jax.models import formula
from tests.support import assert_trees_equal

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "y": RNG.normal(size=48),
        "income": RNG.uniform(1, 9, 48),
        "town": ["Rye", "Ely", "Deal"] * 16,
        "size": pd.Categorical(["small", "large"] * 24, ["small", "unused", "large"]),
        "school": np.arange(48) // 8,
        "room": np.arange(48) // 4 % 2,
        "hits": RNG.integers(5, size=48),
        "tries": RNG.integers(5, 9, 48),
    }
)


def leaves(model):
    return jax.device_get(jax.tree.leaves(model))


def zero_draw(model):
    return jax.tree.map(
        lambda x: np.zeros(x.shape), jax.eval_shape(model.constrain, model.initial_position)
    )


def test_terms_are_spelt_in_one_way_and_follow_a_declared_order():
    model = formula("y ~ log(income) * size + town + I(income^2) + (1 | school/room)", DATA)
    assert model.coef_names == [
        "log(income)",
        "size[large]",
        "log(income):size[large]",
        "town[Ely]",
        "town[Rye]",
        "I(income ** 2)",
    ]
    assert model.groups["school"] == list(range(6))
    assert model.groups["school:room"][:3] == ["0:0", "0:1", "1:0"]
    assert formula("size ~ income", DATA, "logistic").classes == ("small", "large")
    assert formula("town['Ely'] ~ income", DATA, "logistic").classes == (False, True)
    assert "sd.school[Intercept] ~ Exponential" in repr(model)
    assert (
        f"coef[town[Ely]] ~ Normal(0, {2.5 * DATA['y'].std(ddof=0) / (2 / 9) ** 0.5:.3g})"
        in repr(model)
    )


def test_polars_gives_the_model_that_pandas_does():
    frame = pl.DataFrame({name: list(column) for name, column in DATA.items()})
    frame = frame.with_columns(pl.col("size").cast(pl.Enum(["small", "unused", "large"])))
    first, second = (formula("y ~ town + size + (income | school)", x) for x in (DATA, frame))
    assert first.coef_names == second.coef_names
    assert_trees_equal(leaves(first), leaves(second))


def test_trials_exposure_and_weights_come_from_columns():
    options = {"coef_scale": 1, "intercept_scale": 1}
    X, y, tries = DATA[["income"]], DATA["hits"], DATA["tries"]
    expected = leaves(shmc.models.logistic(X, y, trials=tries, weights=DATA["room"], **options))
    draw = {"coef": np.array([0.1]), "intercept": -1.0}
    for text, more in [
        ("hits", {"trials": "tries"}),
        ("cbind(hits, tries - hits)", {}),
        ("p(hits, tries)", {}),
    ]:
        model = formula(f"{text} ~ income", DATA, "logistic", weights="room", **more, **options)
        jax.tree.map(np.testing.assert_allclose, leaves(model), expected)
        chances = expit(0.1 * DATA["income"] - 1)
        np.testing.assert_allclose(model.predict(draw, DATA), tries * chances, rtol=1e-5)
        np.testing.assert_allclose(model.predict(draw, X), chances, rtol=1e-5)
    for text, more in [("", {"exposure": "tries"}), ("+ offset(log(tries))", {})]:
        model = formula(f"hits ~ income {text}", DATA, "poisson", **more)
        rates = np.exp(0.1 * DATA["income"] - 1)
        np.testing.assert_allclose(model.predict(draw, DATA), tries * rates, rtol=1e-5)


def test_missing_values_are_counted_and_empty_rows_are_named():
    holes = DATA.astype({"hits": "Int64"}).set_axis(range(100, 148))
    holes.loc[[101, 102], "income"], holes.loc[103, "town"], holes.loc[105] = np.nan, " ", np.nan
    words = "Dropped 4 of 48 rows.*1 in 'hits', 3 in 'income', 2 in 'town'.*empty.*: 105"
    with pytest.warns(shmc.SamplingWarning, match=words):
        model = formula("hits ~ income + town", holes, "poisson", weights=np.arange(48))
    kept = np.delete(np.arange(48), [1, 2, 3, 5])
    whole = formula("hits ~ income + town", DATA.iloc[kept], "poisson", weights=kept)
    assert_trees_equal(leaves(model), leaves(whole))


@pytest.mark.parametrize(
    ("column", "words"),
    [
        (["Ely", "ely ", "Rye"] * 16, "'Ely' and 'ely ' of 'x' differ only by case or spaces"),
        (["?", *map(str, range(23))] * 2, r"factor of 24 levels.*'\?' in row 0"),
    ],
)
def test_doubtful_levels_are_named(column, words):
    with pytest.warns(shmc.SamplingWarning, match=words):
        formula("y ~ x", DATA.assign(x=column))


def test_predict_remembers_levels_and_transforms():
    def twice(x):
        return 2 * x

    model = formula("y ~ 0 + town / scale(income) + twice(hits)", DATA)
    draw = {"coef": np.arange(1.0, 8), "sigma": 1.0}
    assert model.coef_names[2::3] == ["town[Rye]", "town[Rye]:scale(income)"]
    scaled = (5 - DATA["income"].mean()) / DATA["income"].std(ddof=0)
    new = pl.DataFrame({"hits": [1], "town": ["Rye"], "income": [5.0]})
    assert model.predict(draw, new)[0] == pytest.approx(3 + 6 * scaled + 14, rel=1e-5)
    for change, words in [
        ({"town": "Hythe"}, "'town' of X_new has 'Hythe', which the fit has not seen"),
        ({"income": np.nan}, "missing value in row 0, column 'income'"),
    ]:
        with pytest.raises(ValueError, match=words):
            model.predict(draw, DATA.assign(**change))


def test_a_variable_of_the_callers_never_stands_in_for_a_column():
    tries, power = 100, 2
    model = formula("hits ~ I(income ** power) + offset(log(tries))", DATA, "poisson")
    draw = {"coef": np.array([0.1]), "intercept": 0.0}
    new = pd.DataFrame({"income": [3.0], "tries": [tries]})
    assert model.predict(draw, new)[0] == pytest.approx(tries * np.exp(0.1 * 3**power))
    with pytest.raises(ValueError, match="X_new has no column 'tries'"):
        model.predict(draw, new[["income"]])


def test_a_new_group_gets_one_fresh_effect_in_each_draw():
    model = formula("y ~ 1 + (1 + income | school)", DATA)
    draw = zero_draw(model) | {"sigma": 1e-6, "sd": {"school": np.array([2.0, 1.0])}}
    draw["corr"]["school"][:] = [[1, -0.5], [-0.5, 1]]
    draw["effects"]["school"][3] = [7, 1]
    draws = jax.tree.map(lambda x: np.broadcast_to(x, (4, 5000, *np.shape(x))), draw)
    new = pd.DataFrame({"school": [3, 77, 77, 88], "income": [2.0, 0, 1, 0]})
    np.testing.assert_allclose(model.predict(draws, new), [9, 0, 0, 0], atol=1e-5)
    outcomes = model.predict(draws, new, key=0).reshape(-1, 4)
    expected = [[0, 0, 0, 0], [0, 4, 3, 0], [0, 3, 3, 0], [0, 0, 0, 4]]
    np.testing.assert_allclose(np.cov(outcomes.T), expected, atol=4.5 * 4 * (2 / 20_000) ** 0.5)
    with pytest.raises(
        ValueError, match="'3' of 'school' is new, but looks like the fitted group 3"
    ):
        model.predict(draws, new.astype({"school": str}))


@pytest.mark.slow
def test_a_multinomial_formula_reports_contrasts_against_the_first_class():
    model = formula("town ~ income", DATA, "multinomial")
    result = shmc.sample(0, model)
    assert result.summary().names[:2] == ["coef[income, Ely]", "coef[income, Rye]"]
    assert result.draws["coef"].std() < 0.3  # a free class would keep its prior's sd of about 1
    logits = np.pad(
        2 * result.draws["coef"][:, :, 0] + result.draws["intercept"], ((0, 0), (0, 0), (1, 0))
    )
    found = model.predict(result.draws, pd.DataFrame({"income": [2.0]}))[0]
    np.testing.assert_allclose(found, softmax(logits, -1).mean((0, 1)), rtol=1e-4)


def test_a_hundred_thousand_groups_need_no_dense_indicators():
    groups = np.arange(200_000) // 2
    frame = pd.DataFrame({"g": groups, "y": np.sin(groups) + RNG.normal(size=len(groups))})
    assert formula("y ~ (1 | g)", frame).initial_position["raw_effects"]["g"].shape == (100_000, 1)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("y ~ Incme", {}, "no column 'Incme'. Did you mean 'income'"),
        ("y ~ log(incom)", {}, "no column 'incom'. Did you mean 'income'"),
        ("y ~ income", {"weights": "trys"}, "Did you mean 'tries'"),
        ("y ~ (income", {}, "Cannot read the formula"),
        ("income", {}, "A formula is text such as"),
        ("y ~ (1 | school) + (income | school)", {}, "'Intercept' vary with 'school' twice"),
        ("y ~ income", {"family": "gaussian"}, "family must be one of 'linear'"),
        ("y ~ income", {"exposure": "tries"}, "take an exposure"),
        ("y ~ income", {"sd_scale": 1}, "need group effects"),
        ("y ~ (1 | school)", {"sd_scale": {"town": 1}}, "grouping factors are"),
        ("town ~ income", {}, "y holds text"),
        ("town ~ income", {"family": "ordinal"}, "text, which has no order"),
        ("town ~ (1 | school)", {"family": "multinomial"}, "no group effects"),
        ("hits ~ income", {"family": "poisson", "exposure": "room"}, "exposure must be positive"),
    ],
)
def test_bad_input_is_named(text, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        formula(text, DATA, **options)


@pytest.mark.parametrize(
    ("family", "option"),
    [
        ("linear", "coef_scale"),
        ("linear", "sigma_scale"),
        ("logistic", "intercept_scale"),
        ("negative_binomial", "dispersion_scale"),
    ],
)
def test_none_as_a_prior_scale_is_the_default(family, option):
    data = pd.DataFrame({"x": np.arange(8.0) * 100, "y": [0, 1, 0, 0, 1, 1, 0, 1]})
    for make in (
        functools.partial(shmc.models.formula, "y ~ x", data, family),
        functools.partial(getattr(shmc.models, family), data[["x"]], data["y"]),
    ):
        models = make(**{option: None}), make(), make(**{option: 0.3})
        unset, default, other = (
            x(jax.tree.map(lambda y: y + 0.003, x.initial_position)) for x in models
        )
        assert unset == default != other
