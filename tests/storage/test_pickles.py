"""A pickled result keeps opening, though its classes move."""

import gzip
import inspect
import io
import pickle

import numpy as np
import pytest

import splithmc_jax as shmc
from tests.support import ROOT, assert_trees_equal, python

FIXTURES = ROOT / "tests/fixtures"


def pickled_by(release):
    """Each result comes with figures that the release computed from it."""
    return pickle.loads(gzip.decompress((FIXTURES / f"results-{release}.pickle.gz").read_bytes()))


@pytest.mark.parametrize("release", ["1f257a8", "c819e1c", "47fc98b", "0d03cc4"])
def test_the_results_of_a_release_load_whole(release, tmp_path):
    for name, (result, right) in pickled_by(release).items():
        assert_trees_equal(result.draws, right["draws"])
        assert result.summary().names == right["names"]
        np.testing.assert_allclose(result.summary()["mean"], right["mean"], 1e-5)
        np.testing.assert_allclose(
            np.diagonal(result.tuning.gaussian.covariance), right["covariance"], 1e-5
        )
        result.save(tmp_path / name)
    assert result.to_arviz().posterior.sizes["chain"] == len(result.stats["lp"])


def test_a_process_that_has_not_imported_the_package_loads_them():
    code = "import gzip, pickle, sys; print(pickle.load(gzip.open(sys.argv[1]))['logistic'][0])"
    assert "2 chains" in python("-c", code, FIXTURES / "results-1f257a8.pickle.gz")


def test_a_new_pickle_names_no_file_that_may_move():
    modules = set()

    class Watcher(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    Watcher(io.BytesIO(pickle.dumps(pickled_by("c819e1c")))).load()
    assert {x for x in modules if "numpy" not in x} == {"splithmc_jax._pickles"}


@pytest.mark.parametrize("home", [shmc, shmc.models])
def test_a_public_class_shows_its_source(home):
    for cls in filter(inspect.isclass, (getattr(home, name) for name in home.__all__)):
        assert f"class {cls.__name__}" in inspect.getsource(cls)
