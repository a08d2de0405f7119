"""Any name reaches ArviZ, and a complex draw keeps both its parts."""

import numpy as np
import pytest

import splithmc_jax as shmc
from tests.results.made_up import result_of

DRAWS = np.random.default_rng(0).normal(size=(8, 4, 100))


def test_no_name_is_refused_and_no_variable_is_lost():
    names = ["north/level", "north_level", "chain", "draw", "", "a", "a_dim_0"]
    draws = dict(zip(names, DRAWS, strict=False)) | {"a": DRAWS[5, ..., None]}
    posterior = result_of(draws).to_arviz().posterior
    assert sorted(x.values.flat[0] for x in posterior.data_vars.values()) == sorted(DRAWS[:7, 0, 0])
    np.testing.assert_array_equal(posterior["north_level"], draws["north_level"])


def test_a_complex_variable_is_two_real_ones():
    result = result_of({"z": DRAWS[0] + 4j + 1j * DRAWS[1].cumsum(1) / 100})
    assert result.summary().names == ["z.real", "z.imag"]
    np.testing.assert_allclose(result.summary()["mean"], [0, 4], atol=0.2)
    np.testing.assert_array_equal(result.to_arviz().posterior["z.imag"], result.draws["z"].imag)
    assert shmc.diagnostics.ess(result.draws)["z"] == shmc.diagnostics.ess(result.draws["z"].imag)


def test_a_loaded_result_says_why_it_has_no_log_likelihood(tmp_path):
    result_of({"a": DRAWS[0]}).save(tmp_path / "fit.npz")
    with pytest.raises(ValueError, match="a loaded result does not hold"):
        shmc.load(tmp_path / "fit.npz").to_arviz(log_likelihood=True)
