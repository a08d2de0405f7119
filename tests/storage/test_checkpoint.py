import errno
import os
import shutil
import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import splithmc_jax as shmc
from splithmc_jax.execution import _runner
from splithmc_jax.formats._files import Format
from splithmc_jax.storage import _checkpoint
from tests.runs import arguments, skewed
from tests.support import ROOT, assert_trees_equal, logistic_data, sample_quietly

FIXTURES = ROOT / "tests" / "fixtures"
KINDS = ["function", "regression"]


@pytest.fixture(autouse=True)
def _small_chunks(monkeypatch):
    monkeypatch.setattr(_runner, "_MOST_DRAWS", 64)


def run(kind="function", key=0, **options):
    return sample_quietly(key, *arguments(kind), **options)


def contents(folder):
    return {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.iterdir()}


def assert_same(result, other):
    assert_trees_equal((result.draws, result.stats), (other.draws, other.stats))
    assert result.tuning[:6] == other.tuning[:6]


@pytest.mark.parametrize("kind", KINDS)
def test_a_run_is_resumed_extended_and_loaded(kind, tmp_path, monkeypatch):
    plain = run(kind)
    run(kind, checkpoint=tmp_path, num_draws=300)
    saved = contents(tmp_path)
    assert_same(run(kind, checkpoint=tmp_path), plain)
    assert saved.items() < contents(tmp_path).items()  # each draw is written once
    assert_same(shmc.load(tmp_path), plain)
    assert shmc.load(tmp_path).summary().names == plain.summary().names

    monkeypatch.delattr(_runner.Runner, "chunk_length")  # nothing is left to compute
    assert_same(run(kind, checkpoint=tmp_path), plain)
    assert run(kind, checkpoint=tmp_path, num_draws=10).stats["lp"].shape == (16, 10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", [pytest.param(x, marks=[pytest.mark.long] * (i > 0)) for i, x in enumerate(KINDS)]
)
def test_a_killed_run_resumes_bit_for_bit(kind, tmp_path):
    plain = run(kind)
    last = 45  # either run has more chunks and writes than this
    for moment in np.random.default_rng(10).choice(last, 10, replace=False):
        folder = tmp_path / str(moment)
        command = [sys.executable, "-m", "tests.runs", "killed", kind, folder, str(moment)]
        assert subprocess.run(command, cwd=ROOT, timeout=300).returncode == -signal.SIGKILL
        assert_same(run(kind, checkpoint=folder), plain)
        assert not list(folder.glob("*.partial"))


def test_another_runs_folder_is_refused_and_left_untouched(tmp_path):
    run(checkpoint=tmp_path / "f", num_draws=10)
    run("regression", checkpoint=tmp_path / "r", num_draws=10)
    saved, start = (contents(tmp_path / "f"), contents(tmp_path / "r")), arguments("function")[1]
    X, y = logistic_data(60)
    y[0] = 1 - y[0]
    for folder, call, words in [
        ("f", lambda **o: run(key=1, **o), r"key \[0, 0\], not \[0, 1\]"),
        ("f", lambda **o: run(num_chains=8, **o), "num_chains 16, not 8"),
        ("f", lambda **o: run(thin=2, **o), "thin 1, not 2"),
        ("f", lambda **o: run(keep=lambda x: x["a"], **o), "different keep"),
        ("f", lambda **o: shmc.sample(0, lambda x: 2 * skewed(x), start, **o), "different target"),
        ("f", lambda **o: shmc.sample(0, skewed, start | {"b": (1.0,)}, **o), "initial position"),
        ("r", lambda **o: shmc.sample(0, shmc.models.logistic(X, y), **o), "different data"),
    ]:
        with pytest.raises(ValueError, match=words):
            call(checkpoint=tmp_path / folder)
    assert (contents(tmp_path / "f"), contents(tmp_path / "r")) == saved


def test_a_folder_in_use_is_refused(tmp_path, monkeypatch):
    write, refusals = Format.write, []

    def write_and_intrude(*args):
        write(*args)
        if not refusals:
            with pytest.raises(ValueError, match="Another live run") as caught:
                run(checkpoint=tmp_path, num_draws=10)
            refusals.append(caught)

    monkeypatch.setattr(Format, "write", write_and_intrude)
    assert run(checkpoint=tmp_path, num_draws=10).complete
    assert refusals


def truncate(content):
    return content[: len(content) // 2]


def flip_a_bit(content):
    middle = content.index(b"\x93NUMPY", 200) + 140
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize("damage", [truncate, flip_a_bit, lambda content: b""])
def test_a_damaged_file_is_recomputed_or_named(tmp_path, damage):
    whole = run(checkpoint=tmp_path, num_draws=300)
    for path in (sorted(tmp_path.glob("draws*"))[1], tmp_path / "warmup.npz", tmp_path / "run.npz"):
        content = path.read_bytes()
        path.write_bytes(damage(content))
        with pytest.raises(ValueError, match=f"{path.name} is damaged"):
            shmc.load(tmp_path)
        if path.name.startswith("draws"):
            assert_same(run(checkpoint=tmp_path, num_draws=300), whole)
        else:
            with pytest.raises(ValueError, match=f"{path.name} is damaged"):
                run(checkpoint=tmp_path, num_draws=300)
            path.write_bytes(content)


def test_a_missing_or_misplaced_file_is_named(tmp_path):
    whole = run(checkpoint=tmp_path, num_draws=300)
    first, second, *_ = sorted(tmp_path.glob("draws*"))
    second.unlink()
    with pytest.raises(ValueError, match=f"{second.name} is missing"):
        shmc.load(tmp_path)
    shutil.copy(first, second)
    with pytest.raises(ValueError, match="another part"):
        shmc.load(tmp_path)
    assert_same(run(checkpoint=tmp_path, num_draws=300), whole)
    with pytest.raises(FileNotFoundError, match="not a checkpoint"):
        shmc.load(tmp_path / "nowhere")


def test_a_full_disk_is_named_and_loses_nothing(tmp_path, monkeypatch):
    def full_after_two_chunks(descriptor):
        if len(list(tmp_path.glob("draws*.npz"))) == 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full_after_two_chunks)
        with pytest.raises(OSError, match=r"No space left.*What was saved is whole"):
            run(checkpoint=tmp_path)
    with pytest.warns(shmc.SamplingWarning) as caught:
        assert not shmc.load(tmp_path).complete
    assert "incomplete" in str(caught[0].message)
    assert_same(run(checkpoint=tmp_path), run())


def test_a_later_format_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_checkpoint, "FORMAT", _checkpoint.FORMAT._replace(version=99))
        run(checkpoint=tmp_path, num_draws=10)
    with pytest.raises(ValueError, match="format version 99"):
        shmc.load(tmp_path)


@pytest.mark.slow
def test_a_changed_prior_is_refused_however_large_the_density(tmp_path, monkeypatch):
    y = np.random.default_rng(0).normal(500, 1, 2000)

    def fit(sd, power=2, **options):
        def target(x):
            return -jnp.sum((y - x) ** 2) / 2 - (x / sd) ** power

        return sample_quietly(0, target, 0.0, checkpoint=tmp_path, **options)

    first = fit(1000.0, num_draws=100)
    for changed in ({"sd": 1000.5}, {"sd": 1000.0, "power": 4}):
        with pytest.raises(ValueError, match="different target"):
            fit(**changed)
    # Under another JAX the programs cannot be compared, and the saved points decide.
    monkeypatch.setattr(jax, "__version__", "another")
    with pytest.raises(ValueError, match="different target"):
        fit(100.0)
    with pytest.raises(ValueError, match="different keep"):
        fit(1000.0, keep=lambda x: 1.1 * x)
    np.testing.assert_array_equal(fit(1000.0).draws[:, :100], first.draws)


def test_the_folder_is_synced_after_each_rename(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(
        os, "fsync", lambda d: synced.append((os.fstat(d).st_ino, os.listdir(tmp_path)))
    )
    _checkpoint.FORMAT.write(tmp_path / "run.npz", {}, {})
    assert synced[-1] == (tmp_path.stat().st_ino, ["run.npz"])


def test_the_stored_checkpoint_of_format_1_opens_whole_and_resumes(tmp_path):
    """Every later release must pass this, with the fixture unchanged."""
    folder = shutil.copytree(FIXTURES / "checkpoint-v1", tmp_path / "run")
    result = shmc.load(folder)
    expected = dict(np.load(FIXTURES / "checkpoint-v1-expected.npz"))
    assert_trees_equal(result.draws | result.stats, expected)
    assert result.complete
    assert result.tuning.method == "critical_split"
    assert result.summary().names == ["coef[age]", "coef[dose]", "intercept"]

    def resume(y, **prior):
        model = shmc.models.logistic(pd.DataFrame(X, columns=["age", "dose"]), y, **prior)
        return shmc.sample(0, model, num_chains=4, num_draws=2000, checkpoint=folder)

    X, y = logistic_data(num_columns=2)
    for other in ({"y": np.r_[1 - y[0], y[1:]]}, {"y": y, "coef_scale": 1}):
        with pytest.raises(ValueError, match="different data or a different target"):
            resume(**other)
    for longer in (resume(y), shmc.load(folder)):
        assert longer.stats["lp"].shape == (4, 2000)
        length = expected["lp"].shape[1]
        assert_trees_equal(
            {k: x[:, :length] for k, x in (longer.draws | longer.stats).items()}, expected
        )
