"""Data as people bring it: the same posterior as from clean arrays, or a clear error."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse

import splithmc_jax as shmc
from splithmc_jax.models import logistic, multinomial, poisson, regression

X = np.random.default_rng(0).integers(0, 6, size=(30, 2))
Y = np.arange(30) % 3 == 0
FRAME = pd.DataFrame(X, columns=["age", "dose"])
POSITION = {"coef": np.array([0.3, -0.2]), "intercept": np.array(0.1)}
WORDS = np.where(Y, "yes", "no")


def memory_mapped(folder):
    np.save(folder / "X.npy", X)
    return np.load(folder / "X.npy", mmap_mode="r")


TABLES = {
    "list": X.tolist(),
    **{np.dtype(kind).name: X.astype(kind) for kind in (np.uint8, np.float16, np.float32, object)},
    "fortran": np.asfortranarray(X),
    "big-endian": X.astype(">f8"),
    "jax": jnp.asarray(X),
    "bfloat16": jnp.asarray(X, jnp.bfloat16),
    "memmap": memory_mapped,
    "masked": np.ma.array(X),
    "pandas": FRAME,
    "nullable": FRAME.astype({"age": "Int64", "dose": "Float32"}),
    "polars": pl.DataFrame({"age": X[:, 0], "dose": X[:, 1]}),
    "csr": scipy.sparse.csr_array(X),
    "coo": scipy.sparse.coo_matrix(X),
}
LABELS = {
    "0/1": Y.astype(int),
    "floats": Y.astype(float),
    "±1": 2 * Y - 1,
    "1/2": (Y + 1).tolist(),
    "words": WORDS,
    "column": Y[:, None],
    "jax": jnp.asarray(Y),
    "series": pd.Series(WORDS),
    "frame": pd.DataFrame({"y": Y}),
    "nullable": pd.Series(Y, dtype="boolean"),
    "categorical": pd.Series(pd.Categorical(WORDS, ["no", "unused", "yes"])),
    "polars": pl.Series(WORDS).cast(pl.Categorical),
}


def expected(X=X):
    eta = X @ POSITION["coef"] + POSITION["intercept"]
    return pytest.approx(np.sum(Y * eta - np.logaddexp(0, eta)) - 0.14 / 50, rel=1e-5)


@pytest.mark.parametrize("name", TABLES)
def test_any_table_gives_the_same_density(name, tmp_path):
    table = TABLES[name](tmp_path) if name == "memmap" else TABLES[name]
    assert logistic(table, Y)(POSITION) == expected()


@pytest.mark.parametrize("name", LABELS)
def test_any_labels_give_the_same_density(name):
    assert logistic(X, LABELS[name])(POSITION) == expected()


@pytest.mark.parametrize("vector", [X[:, 0], FRAME["age"], pl.Series(X[:, 0]), list(X[:, 0])])
def test_one_covariate_may_be_a_vector(vector):
    position = POSITION | {"coef": POSITION["coef"][:1]}
    assert logistic(vector, Y)(position) == logistic(X[:, :1], Y)(position)


def test_categories_and_declared_orders_that_are_warned_about_give_the_same_density():
    with pytest.warns(shmc.SamplingWarning, match="is categorical"):
        assert logistic(FRAME.astype("category"), Y)(POSITION) == expected()
    with pytest.warns(shmc.SamplingWarning, match="'yes' is the event"):
        assert logistic(X, pd.Categorical(WORDS, ["yes", "unused", "no"]))(POSITION) == expected()


def test_one_label_is_taken_only_where_its_class_is_clear():
    assert logistic(X, np.zeros(30)).classes == (0, 1)
    assert logistic(X, [True] * 30)(POSITION) == logistic(X, [1] * 30, classes=(0, 1))(POSITION)
    assert logistic(X, WORDS, classes=["yes", "no"])(POSITION) == logistic(X, ~Y)(POSITION)


def test_new_rows_and_prior_scales_are_matched_by_name():
    model, shuffled = logistic(FRAME, Y), FRAME.assign(note="text")[["note", "dose", "age"]]
    np.testing.assert_array_equal(model.predict(POSITION, shuffled), model.predict(POSITION, X))
    by_name = logistic(FRAME, Y, coef_scale={"dose": 2, "age": 1})
    assert by_name(POSITION) == logistic(X, Y, coef_scale=[1, 2])(POSITION)


def with_value(value, dtype=float):
    table = X.astype(dtype)
    table[7, 1] = value
    return table


HUGE = scipy.sparse.csr_array((10**6, 10**6))
ERRORS = [
    (lambda: logistic(with_value(np.nan), Y), r"missing value \(NaN\) in row 7, column 1"),
    (lambda: logistic(with_value(-np.inf), Y), "infinite value .* row 7, column 1"),
    (lambda: logistic(with_value(None, object), Y), "missing value .* row 7, column 1"),
    (lambda: logistic(np.ma.masked_less(with_value(-1), 0), Y), "missing value .* row 7, column 1"),
    (lambda: logistic(scipy.sparse.csc_array(with_value(np.nan)), Y), "row 7, column 1"),
    (lambda: logistic(FRAME.astype("Int64").mask(with_value(-1) < 0), Y), "row 7, column 'dose'"),
    (lambda: logistic(pl.DataFrame({"a": [1, None]}), [0, 1]), "row 1, column 'a'"),
    (lambda: logistic(FRAME.assign(town="Ely"), Y), "'town' of X holds text .*get_dummies"),
    (lambda: logistic([[1, "a"], [2, "b"]], [0, 1]), "Column 1 of X holds text"),
    (lambda: logistic(FRAME.assign(day=pd.Timestamp(0)), Y), "'day' of X holds dates"),
    (lambda: logistic(X * 1j, Y), "real numbers"),
    (lambda: logistic([[1, 2], [3]], [0, 1]), "ragged: row 0 has 2 values and row 1 has 1"),
    (lambda: logistic(FRAME[["age", "age"]], Y), "2 columns named 'age'"),
    (lambda: logistic(X[None], Y), r"shape \(rows, columns\)"),
    (lambda: logistic(X, Y[1:]), "X has 30 rows, but y has 29"),
    (lambda: logistic(X[:0], []), "no rows"),
    (lambda: logistic(HUGE, np.arange(10**6) % 2), "held densely, would take .* GB"),
    (lambda: logistic(FRAME, pd.Series(Y)[::-1]), "indexes of X and y disagree"),
    (lambda: logistic(X, ["Yes", "yes ", "no"] * 10), "has 3: 'Yes', 'no', 'yes '"),
    (lambda: logistic(X, np.ones(30)), "only one label, 1, which could be either class"),
    (lambda: logistic(X, ["a", 1] * 15), "mixes labels"),
    (lambda: logistic(X, ["a", None, "b"] * 10), "missing value in row 1"),
    (lambda: logistic(X, [0, 1, np.nan] * 10), r"missing value \(NaN\) in row 2"),
    (lambda: logistic(X, WORDS, classes=("no", "si")), "'yes' in row 0, which is not in"),
    (lambda: logistic(X, X[:, 0], trials=2), "cannot exceed trials"),
    (lambda: multinomial(X, np.linspace(0, 1, 30)), "looks continuous"),
    (lambda: poisson(X, [1, -1] * 15), "negative, but row 1 is -1"),
    (lambda: poisson(X, [1, 0.5] * 15), "fractional, but row 1 is 0.5"),
    (lambda: poisson(X, Y, offset=[0, 1]), "X has 30 rows, but offset has 2"),
    (lambda: logistic(X, Y, weights=-1), "weights cannot be negative"),
    (lambda: logistic(X, Y, coef_scale=0), "coef_scale must be positive"),
    (lambda: logistic(X, Y, coef_scale=[1, -1]), r"coef_scale\[1\] must be positive"),
    (lambda: logistic(X, Y, coef_scale=[1, 1, 1]), "each of 2 columns"),
    (lambda: logistic(X, Y, intercept_scale=np.inf), "intercept_scale must be positive"),
    (lambda: logistic(X, Y, coef_scale=1, log_prior=sum), "not both"),
    (lambda: logistic(X, Y, prior=1), "no option 'prior'"),
    (lambda: regression(X, Y, lambda eta, y: jnp.stack([eta, y])), "must return a scalar"),
    (lambda: logistic(X, Y)({"coef": np.zeros(3), "intercept": 0.0}), "The position has shape"),
    (lambda: logistic(FRAME, Y).predict(POSITION, FRAME[["age"]]), r"lacks the columns \['dose'\]"),
    (lambda: logistic(X, Y).predict(POSITION, X[:, :1]), "1 columns, but the model has 2"),
    (lambda: poisson(X, Y, offset=1.0).predict(POSITION, X), "has an offset"),
    (lambda: shmc.split_data(logistic(X, Y), POSITION, 1.5), r"fraction must lie in \[0, 1\]"),
    (lambda: shmc.split_data(logistic(X, Y), rows=[30]), "rows are 0 to 29"),
]


@pytest.mark.parametrize(("call", "words"), ERRORS, ids=[words for _, words in ERRORS])
def test_bad_input_is_named_with_its_place(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
