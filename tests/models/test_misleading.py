"""Regressions that would mislead are warned about or refused, and ordinary ones are not."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from jax.experimental import sparse

import splithmc_jax as shmc
from splithmc_jax.models import logistic, multinomial, poisson, regression
from tests.support import assert_same_posterior, logistic_data, repeated, sample_quietly

X, Y = logistic_data()
FRAME = pd.DataFrame(X, columns=list("abc"))
GROUPS = pd.DataFrame({"g": list("pqrs" * 50)})
DUMMIES = pd.get_dummies(GROUPS, drop_first=True)
POSITION = {"coef": np.array([0.3, -0.2, 0.1]), "intercept": np.array(0.1)}
AUTO = {"coef_scale": "auto", "intercept_scale": "auto"}
WORDS = np.where(Y, "case", "control")

WARNINGS = [
    (lambda: logistic(FRAME.assign(year=2020), Y), "'year' of X is constant.*intercept=False"),
    (lambda: logistic(FRAME.assign(none=0), Y), "'none' of X is constant at zero"),
    (lambda: logistic(np.c_[X, Y], Y, weights=Y), "Column 3 of X is constant"),
    (
        lambda: logistic(FRAME.join(pd.get_dummies(GROUPS)), Y),
        "'g_p', 'g_q', 'g_r', 'g_s' of X are",
    ),
    (
        lambda: logistic(pd.Series(np.arange(200) % 3, dtype="category", name="k"), Y),
        "'k' of X is categ",
    ),
    (lambda: logistic(X, pd.Categorical(WORDS, ["control", "case"])), "'control' is the event"),
    (
        lambda: logistic(X, pl.Series(WORDS, dtype=pl.Enum(["control", "case"]))),
        r"classes=\('control",
    ),
    (lambda: multinomial(X, pd.Categorical(GROUPS.g, list("sqrp"))), "declares the order 's', 'q'"),
    (
        lambda: multinomial(X, ["low", "Low ", "high", "high"] * 50),
        "'Low ' and 'low' of y differ only",
    ),
    (lambda: logistic(DUMMIES.rename(columns={"g_r": "g_Q "}), Y), "'g_q' and 'g_Q ' differ only"),
    (
        lambda: logistic(DUMMIES, Y).predict(POSITION, pd.get_dummies(GROUPS.replace("p", "t"))),
        "dummy column 'g_t', which the model has not seen. Its 50 rows",
    ),
]


@pytest.mark.parametrize(("call", "words"), WARNINGS, ids=[words for _, words in WARNINGS])
def test_a_doubtful_input_is_named_once(call, words):
    with pytest.warns(shmc.SamplingWarning, match=words) as caught:
        call()
    assert [warning.filename for warning in caught] == [__file__]


def test_their_innocent_neighbours_raise_nothing():
    """Any warning of ours is an error in these tests."""
    models = [
        logistic(pd.get_dummies(GROUPS), Y, intercept=False),
        logistic(FRAME.assign(one=1), Y, intercept=False),
        logistic(FRAME.assign(flag=pd.Categorical(Y)), Y),
        logistic(X, pd.Categorical(WORDS, ["control", "case"]), classes=("control", "case")),
        logistic(X, pd.Categorical(WORDS)),
        logistic(np.random.default_rng(0).integers(2, size=(20, 30)), Y[:20]),
    ]
    assert [model.classes[1] for model in models] == [1, 1, 1, "case", "control", 1]
    model = logistic(DUMMIES, Y)
    with_others = model.predict(POSITION, DUMMIES.assign(y=Y, g_big=Y))
    np.testing.assert_array_equal(with_others, model.predict(POSITION, DUMMIES))


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        (["29,0", "1.031,5"], "'29,0' in row 0.*decimal comma"),
        (["29.0"] * 57 + ["?"], r"'\?' in row 57.*not a number"),
        ([1.5, "2", "n/a", 3, "-"], "'n/a' in row 2.*1 more"),
        (["1", "2"], "'1' in row 0.*to_numeric"),
        (["Ely", "7", "Rye"], "'Ely' in row 0.*get_dummies"),
    ],
)
def test_an_error_about_text_points_at_the_cell(cells, words):
    with pytest.raises(TypeError, match=f"'age' of X holds text .{words}"):
        logistic(pd.DataFrame({"age": cells}), np.arange(len(cells)) % 2)


@pytest.mark.parametrize("kind", [sparse.BCOO, sparse.BCSR])
def test_the_sparse_matrices_of_jax_are_read(kind):
    assert logistic(kind.fromdense(X), Y)(POSITION) == pytest.approx(
        float(logistic(X, Y)(POSITION)), 1e-5
    )


@pytest.mark.parametrize("traced", [False, True])
def test_a_row_of_weight_zero_changes_nothing(traced):
    def gamma(eta, y):
        return jnp.log(y) - eta - y * jnp.exp(-eta)

    def density(X, y, offset, weights):
        model = regression(X, y, gamma, offset=offset, weights=weights, **AUTO)
        return jax.value_and_grad(lambda position: model(position))(POSITION)

    clean = (X, Y + 1.0, np.zeros(200), np.ones(200))
    extra = (np.full((1, 3), -1e30), [-999], [-1e4], [0])
    dirty = [np.concatenate(pair) for pair in zip(extra, clean, strict=True)]
    found = (jax.jit(density) if traced else density)(*dirty)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-4), found, density(*clean))


@pytest.mark.parametrize("build", [logistic, poisson, multinomial])
def test_the_auto_prior_is_rstanarms(x64, build):
    raw = X * [1, 100, 0.01] + [0, 2000, -3]
    model, flat = build(raw, Y, **AUTO), build(raw, Y, log_prior=lambda position: 0.0)
    rng = np.random.default_rng(0)
    position = jax.tree.map(lambda x: rng.normal(size=x.shape) / 1000, model.initial_position)
    coef, intercept = position["coef"], position["intercept"]
    squares = np.sum((coef.T * raw.std(0)) ** 2) + np.sum((intercept + raw.mean(0) @ coef) ** 2)
    assert model(position) - flat(position) == pytest.approx(-squares / 2 / 2.5**2, rel=1e-7)


def test_under_the_auto_prior_units_and_origins_have_no_effect():
    scales, plain = np.array([100, 1e-4, 1]), shmc.sample(0, logistic(X, Y, **AUTO)).draws
    moved = shmc.sample(1, logistic(X * scales + [1.7e9, 0, 2000], Y, **AUTO)).draws
    assert_same_posterior(moved["coef"] * scales, plain["coef"])


def test_the_auto_prior_of_a_location_family_has_the_units_of_the_outcome():
    model = regression(X, 5e5 + 1e5 * X[:, 0], lambda eta, y: -(((y - eta) / 1e4) ** 2) / 2, **AUTO)
    mean = shmc.variational(model).mean
    np.testing.assert_allclose([mean["coef"][0], mean["intercept"]], [1e5, 5e5], rtol=1e-3)


@pytest.mark.parametrize("column", [2000 + 3 * X[:, 0], X[:, 0] / 1000, 2000 + 3 * X[:, 1]])
def test_a_default_prior_that_changes_the_answer_is_named(column):
    """In the last case it only makes the interval far too narrow."""
    frame = FRAME.assign(a=column, b=X[::-1, 1])
    with pytest.warns(shmc.SamplingWarning, match=r'default prior.*coef\[a\].*coef_scale="auto"'):
        shmc.sample(0, logistic(frame, Y))
    assert not shmc.sample(0, logistic(frame, Y, coef_scale=5, intercept_scale=5)).warnings


def test_the_default_prior_on_ordinary_columns_is_left_in_peace():
    frame = pd.DataFrame(
        {"age": 50 + 12 * X[:, 0], "income": 5e4 + 2e4 * X[:, 1], "rare": X[:, 2] > 1.7}
    )
    assert not shmc.sample(0, logistic(frame, Y)).warnings


def test_a_result_knows_its_event_its_data_and_its_columns():
    result = pickle.loads(pickle.dumps(shmc.sample(0, logistic(FRAME, WORDS))))
    assert "The event modelled is y = 'control', against 'case'." in str(result.summary())
    np.testing.assert_array_equal(result.to_arviz().observed_data["y"], 1 - Y)
    thinned = jax.tree.map(lambda x: x[:, ::10], result.draws)
    for draws in (result, result.draws, thinned):
        with pytest.raises(ValueError, match=r"from a model with the columns \['a', 'b', 'c'\]"):
            logistic(FRAME[["b", "a", "c"]], WORDS).predict(draws, FRAME)
    with pytest.raises(ValueError, match="the classes"):
        logistic(FRAME, WORDS, classes=("control", "case")).log_likelihood(thinned)
    with pytest.warns(shmc.SamplingWarning, match="'a', 'b', 'd'"):
        logistic(FRAME.rename(columns={"c": "d"}), WORDS).log_likelihood(thinned)


@pytest.mark.slow
def test_warm_up_names_coefficients():
    def two_modes(position):
        return jnp.logaddexp(-1e4 * position["coef"][1] ** 2, -1e4 * (position["coef"][1] - 2) ** 2)

    model = logistic(FRAME, Y, log_prior=two_modes)
    starts = jax.tree.map(np.array, repeated(model.initial_position, 16))
    starts["coef"][15, 1] = 2
    result = sample_quietly(0, model, initial_positions=starts, method="gaussian_split")
    assert "furthest in coef[b]" in " ".join(result.warnings)
    with pytest.raises(ValueError, match=r"gradient is not finite at the start, in coef\[c\]\. "):
        shmc.find_map(logistic(FRAME, Y, log_prior=lambda position: jnp.sqrt(position["coef"][2])))
