"""The stored files of `sample_many`. Every later release must pass, with the fixtures unchanged."""

import gzip
import pickle
import shutil

import numpy as np
import pytest

import splithmc_jax as shmc
from tests.many import counts
from tests.support import ROOT

FIXTURES = ROOT / "tests/fixtures"
DATA = {"y": np.arange(24.0).reshape(4, 3, 2) % 5, "prior": np.ones(4)}


def expected():
    return dict(np.load(FIXTURES / "sets-v1-expected.npz"))


def unpickled(path):
    return pickle.loads(gzip.decompress(path.read_bytes()))


@pytest.mark.parametrize(
    ("name", "load"), [("sets-v1.npz", shmc.load), ("sets-v1.pickle.gz", unpickled)]
)
def test_a_stored_result_opens_whole(name, load):
    many = load(FIXTURES / name)
    found = {name: getattr(many, name) for name in ("draws", "ess", "rhat", "ok")}
    found["lp"] = np.array([result.stats["lp"] for result in many])
    found["step_size"] = np.array([result.tuning.step_size for result in many])
    np.testing.assert_equal(found, expected())
    assert len(many.summary().to_frame()) == 8


def test_the_stored_checkpoint_opens_and_resumes(tmp_path):
    folder, draws = (
        shutil.copytree(FIXTURES / "sets-checkpoint-v1", tmp_path / "run"),
        expected()["draws"],
    )
    with pytest.warns(shmc.SamplingWarning, match="incomplete"):
        done = shmc.load(folder).ok
    assert done.sum() == 2
    many = counts.fit(DATA, checkpoint=folder)
    assert many.ok.all()
    np.testing.assert_array_equal(many.draws[done], draws[done])
