"""The stored files of `sample_many`. Every later release must pass, with the fixtures unchanged."""

import gzip
import pickle
import shutil

import numpy as np
import pytest

import splithmc_jax as shmc
from tests.many import counts
from tests.storage import keyed
from tests.support import ROOT

FIXTURES = ROOT / "tests/fixtures"
DATA = {"y": np.arange(24.0).reshape(4, 3, 2) % 5, "prior": np.ones(4)}


def expected(version):
    return dict(np.load(FIXTURES / f"sets-v{version}-expected.npz"))


def unpickled(path):
    return pickle.loads(gzip.decompress(path.read_bytes()))


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(("suffix", "load"), [("npz", shmc.load), ("pickle.gz", unpickled)])
def test_a_stored_result_opens_whole(version, suffix, load):
    many = load(FIXTURES / f"sets-v{version}.{suffix}")
    assert list(many[0].costs) == ["warmup", "sampling"][2 - version :]
    found = {name: getattr(many, name) for name in ("draws", "ess", "rhat", "ok")}
    found["lp"] = np.array([result.stats["lp"] for result in many])
    found["step_size"] = np.array([result.tuning.step_size for result in many])
    np.testing.assert_equal(found, expected(version))
    assert len(many.summary().to_frame()) == 8


@pytest.mark.parametrize("version", [1, 2])
def test_the_stored_checkpoint_opens_and_resumes(version, tmp_path):
    folder = shutil.copytree(FIXTURES / f"sets-checkpoint-v{version}", tmp_path / "run")
    draws = expected(version)["draws"]
    with pytest.warns(shmc.SamplingWarning, match="incomplete"):
        done = shmc.load(folder).ok
    assert done.sum() == 2
    many = counts.fit(DATA, checkpoint=folder)
    assert many.ok.all()
    np.testing.assert_array_equal(many.draws[done], draws[done])
    np.testing.assert_array_equal(shmc.load(folder).draws, many.draws)


def lined_up_by_place():
    with pytest.warns(shmc.SamplingWarning, match="too many different levels in coef"):
        return shmc.load(FIXTURES / "sets-keyed-v1.npz")


def test_draws_that_version_1_lined_up_by_place_open_with_a_warning():
    many = lined_up_by_place()
    assert many.draws["coef"].shape == (3, 4, 400, 3)
    assert many["(2, 3]", np.nan].summary().names[:3] == ["coef[f[f]]", "coef[f[g]]", "coef[x]"]


@pytest.mark.slow
def test_their_checkpoint_resumes_and_lines_them_up_by_name(tmp_path):
    folder = shutil.copytree(FIXTURES / "sets-keyed-checkpoint-v1", tmp_path / "run")
    with pytest.warns(shmc.SamplingWarning, match="absent, and NaN"):
        many = keyed.by_formula(checkpoint=folder)
    assert many.draws["coef"].shape == (3, 4, 400, 7)
    np.testing.assert_equal([x.draws for x in many], [x.draws for x in lined_up_by_place()])


@pytest.mark.slow
def test_a_checkpoint_of_version_1_refuses_a_change_far_from_the_start(tmp_path):
    folder = shutil.copytree(FIXTURES / "sets-far-checkpoint-v1", tmp_path / "run")
    with pytest.raises(ValueError, match="was made with different data, target"):
        keyed.far_from_the_start(1.0, checkpoint=folder)
    many = keyed.far_from_the_start(checkpoint=folder)
    np.testing.assert_array_equal(many.draws, shmc.load(FIXTURES / "sets-far-checkpoint-v1").draws)


@pytest.mark.slow
def test_regressions_resume_only_with_the_same_data_and_prior(tmp_path):
    def run(frames, **options):
        def model(rows):
            return shmc.models.formula("y ~ f + x", rows, **options)

        return shmc.sample_many(0, model, frames, checkpoint=tmp_path).draws

    frames = counts.stores("ab", "ab")
    np.testing.assert_equal(run(frames), run(frames))
    moved = frames | {1: frames[1].assign(y=frames[1].y + 0.5 * (frames[1].index == 7))}
    for change in ({"frames": moved}, {"frames": frames, "coef_scale": 3.0}):
        with pytest.raises(ValueError, match="was made with different data, target"):
            run(**change)
