"""A checkpoint's identity does not depend on rounding, and changed data are still refused."""

import shutil

import jax
import numpy as np
import pytest

import splithmc_jax as shmc
from splithmc_jax.storage._rounding import is_same_density
from tests.storage import large
from tests.support import ROOT, assert_trees_equal, sample_quietly


def resume(target, folder, num_draws=30):
    return sample_quietly(0, *target, **large.OPTIONS, num_draws=num_draws, checkpoint=folder)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::splithmc_jax.SamplingWarning")  # the runs are short
@pytest.mark.parametrize("version", [jax.__version__, "another"])
@pytest.mark.parametrize("name", ["v3-large-regression", "v3-large-function", "v4-large-bounded"])
def test_an_earlier_releases_large_checkpoint_resumes_but_not_with_one_row_changed(
    name, version, tmp_path, monkeypatch
):
    """Format 3 is from 47fc98b, and format 4 from 0d03cc4."""
    monkeypatch.setattr(jax, "__version__", version)
    folder = shutil.copytree(ROOT / "tests" / "fixtures" / f"checkpoint-{name}", tmp_path / "run")
    make, (X, y), saved = getattr(large, name.split("-")[-1]), large.data(), shmc.load(folder)
    with pytest.raises(ValueError, match="different data"):
        resume(make(X, np.where(np.arange(len(y)) == 7, 1 - y, y)), folder)
    longer = resume(make(X, y), folder)
    assert_trees_equal(jax.tree.map(lambda x: x[:, :20], longer.draws), saved.draws)
    assert longer.stats["acceptance_rate"][:, 20:].mean() > 0.5


@pytest.mark.parametrize("version", [jax.__version__, "another"])
@pytest.mark.parametrize("make", [large.regression, large.function])
def test_the_last_digits_of_the_data_may_change_and_one_entry_may_not(
    make, version, tmp_path, monkeypatch
):
    X, y = (x[:400] for x in large.data())
    resume(make(X, y), tmp_path, 20)
    monkeypatch.setattr(jax, "__version__", version)
    edited = X.copy()
    edited[5, 1] += 0.001
    with pytest.raises(ValueError, match="different data"):
        resume(make(edited, y), tmp_path)
    rounded = X * (1 + 1e-7 * np.random.default_rng(0).normal(size=X.shape))
    assert resume(make(rounded, y), tmp_path).complete


def test_sums_in_another_order_pass_and_a_smaller_shift_of_them_all_does_not():
    rng = np.random.default_rng(0)
    terms = -rng.exponential(size=(16, 100_000)).astype("f4")
    careful, plain = terms.sum(1), terms.cumsum(1)[:, -1]
    assert not np.array_equal(careful, plain)
    assert is_same_density(careful, plain, terms.shape[1])
    assert not is_same_density(careful, careful + 2, terms.shape[1])
