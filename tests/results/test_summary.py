"""The summary: as a frame, in print and in a notebook."""

import re
import xml.etree.ElementTree

import numpy as np
import pandas as pd
import pytest

import splithmc_jax as shmc
from tests.results.made_up import near_the_start, result_of


def test_the_frame_has_a_row_for_each_parameter():
    rng = np.random.default_rng(0)
    draws = {"a": rng.normal(size=(4, 200, 150)), "b": rng.exponential(size=(4, 200))}
    frame, table = result_of(draws).summary(0.5).to_frame(), np.dstack([*draws.values()])
    assert list(frame.index) == [*(f"a[{i}]" for i in range(150)), "b"]
    np.testing.assert_allclose(frame["mean"], table.mean((0, 1)))
    np.testing.assert_allclose(frame["75%"], np.quantile(table, 0.75, (0, 1)))
    np.testing.assert_allclose(frame["ess_tail"], shmc.diagnostics.ess(table, "tail"))
    np.testing.assert_allclose(frame["r_hat"], shmc.diagnostics.rhat(table))


def test_a_long_summary_prints_the_main_rows_and_the_worst(monkeypatch):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(4, 400, 900))
    z[0, :, 444] += 1  # one chain disagrees
    z[..., 555] = z[:, ::20, 555].repeat(20, axis=1)  # this one mixes slowly
    z[1, 7, 666] = np.nan
    ranked, rhat = [], shmc.diagnostics.rhat
    monkeypatch.setattr(shmc.diagnostics, "rhat", lambda x: ranked.append(x.shape[2]) or rhat(x))
    summary = result_of({"a": z, "tau<": rng.normal(size=(4, 400))}).summary()
    main, worst = str(summary).split("The worst of the other 871")
    assert "tau<" in main
    assert {"a[444]", "a[555]", "a[666]"} <= set(re.findall(r"a\[\d+\]", worst))
    assert "Left out: 866 of a. to_frame() has all 901" in worst
    assert len(str(summary).splitlines()) < 45
    assert sum(ranked) < 150

    page = xml.etree.ElementTree.fromstring(
        f"<div>{summary._repr_html_()}</div>".replace("<br>", "")
    )
    names = [row[0].text for row in page.iter("tr")]
    assert {"tau<", "a[444]"} <= set(names)
    assert "Left out: 866" in page.find("p").text
    with pytest.raises(KeyError):
        summary["median"]


def test_a_formulas_summary_has_each_correlation_once_and_its_effects_last():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(200, 3)), columns=[*"xzy"]).assign(g=np.arange(200) % 40)
    model = shmc.models.formula("y ~ x + (1 + x | g) + (0 + z | g)", data)
    summary = result_of(near_the_start(model), model).summary()
    assert [x for x in summary.names if x.startswith("corr")] == ["corr.g[Intercept, x]"]
    assert summary.to_frame().notna().all(axis=None)
    main, _ = str(summary).split("The worst of the other 120")
    assert "effects" not in main
    assert len(main.splitlines()) == 1 + 7
