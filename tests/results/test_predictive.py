"""Draws of the mean, and new outcomes for the fitted rows."""

import arviz
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.special

import splithmc_jax as shmc
from tests.results.made_up import near_the_start, result_of

_rng, ROWS = np.random.default_rng(0), 60
DATA = pd.DataFrame(
    {
        "x": _rng.normal(5, 1, ROWS),
        "g": np.arange(ROWS) % 5,
        "time": _rng.uniform(1, 9, ROWS),
        "n": _rng.integers(20, 60, ROWS),
        "hits": _rng.integers(0, 20, ROWS),
        "grade": _rng.integers(3, size=ROWS),
    }
)
slow = pytest.mark.slow


def test_expected_is_the_mean_at_each_draw():
    model = shmc.models.logistic(DATA[["x"]], DATA.hits, trials=DATA.n, offset=DATA.time / 9)
    draws = near_the_start(model)
    options = {"trials": [10, 20, 30], "offset": 0.5}
    predictor = draws["coef"] * DATA.x[:3].to_numpy() + draws["intercept"][..., None] + 0.5
    means = model.expected(draws, DATA[["x"]][:3], **options)
    np.testing.assert_allclose(means, scipy.special.expit(predictor) * [10, 20, 30], rtol=1e-5)
    with pytest.raises(ValueError, match="new rows need one"):
        model.expected(draws, DATA[["x"]])


@pytest.mark.parametrize(
    ("text", "family", "options"),
    [
        ("hits ~ x", "logistic", {"trials": "n"}),
        ("hits ~ x + (1 | g) + offset(time)", "linear", {}),
        pytest.param("cbind(hits, n) ~ x + (1 | g)", "logistic", {}, marks=slow),
        pytest.param("hits ~ x", "poisson", {"exposure": "time"}, marks=slow),
        pytest.param("hits ~ x", "negative_binomial", {"exposure": "time"}, marks=slow),
        pytest.param("grade ~ x + (1 | g)", "ordinal", {}, marks=slow),
        pytest.param("grade ~ x", "multinomial", {}, marks=slow),
    ],
)
def test_the_fitted_rows_get_outcomes_around_their_own_means(text, family, options):
    model = shmc.models.formula(text, DATA, family, **options)
    draws, name = near_the_start(model, 2000), "grade" if "grade" in text else "hits"
    means = model.expected(draws, DATA)
    np.testing.assert_allclose(means.mean((0, 1), float), model.predict(draws, DATA), rtol=1e-5)
    data = result_of(draws, model).to_arviz(posterior_predictive=True)
    new, seen = data.posterior_predictive[name], data.observed_data[name]
    assert new.dims == data.log_likelihood[name].dims == ("chain", "draw", *seen.dims)
    assert new.dtype.kind == seen.dtype.kind == ("f" if family == "linear" else "i")
    np.testing.assert_array_equal(seen, DATA[name])
    errors = new.values - (means @ np.arange(3) if name == "grade" else means)
    assert (np.abs(errors.mean((0, 1))) < 4.5 * errors.std((0, 1)) / np.sqrt(4000)).all()


@pytest.mark.slow
def test_rows_without_weight_are_no_observations():
    weights = np.arange(ROWS) % 3
    model = shmc.models.logistic(DATA[["x"]], DATA.hits, trials=DATA.n, weights=weights)
    data = result_of(near_the_start(model), model).to_arviz(posterior_predictive=True)
    for group in (data.posterior_predictive, data.observed_data, data.log_likelihood):
        np.testing.assert_array_equal(group["y_dim_0"], np.flatnonzero(weights))
    np.testing.assert_array_equal(data.observed_data["y"], DATA.hits[weights > 0])


def test_predictive_draws_need_the_model():
    with pytest.raises(ValueError, match=r"Otherwise call model\.predict"):
        result_of({"x": np.zeros((2, 9))}).to_arviz(posterior_predictive=True)


@slow
@pytest.mark.parametrize("family", ["poisson", "linear"])
def test_arviz_checks_and_compares_fits(family):
    data = DATA.assign(y=np.random.default_rng(1).poisson(np.exp(DATA.x / 2)))
    fits = {
        text: shmc.sample(0, shmc.models.formula(text, data, family), num_draws=100).to_arviz(
            posterior_predictive=True
        )
        for text in ("y ~ time", "y ~ x")
    }
    assert arviz.compare(fits).index[0] == "y ~ x"
    plt.close("all")
    if hasattr(arviz, "plot_ppc"):
        arviz.plot_ppc(fits["y ~ x"], num_pp_samples=5)
    else:
        plot = arviz.plot_ppc_rootogram if family == "poisson" else arviz.plot_ppc_dist
        plot(fits["y ~ x"])
    assert len(plt.get_fignums()) == 1
    plt.close("all")
