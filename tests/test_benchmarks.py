"""What the benchmarks need from a bare clone: data by download, references, and honest skips."""

import json
import subprocess
import sys
import time
import zipfile

import jax
import numpy as np
import pytest

from benchmarks import harness, references
from benchmarks import headline as contest
from benchmarks.problems import headline, hierarchies, sources
from tests.support import EFFECTS, ERRORS, ROOT, schools_log_tau
from tests.test_datasets import served  # noqa: F401


@pytest.fixture
def site(served, monkeypatch):  # noqa: F811
    monkeypatch.setattr(sources, "POSTERIORDB_URL", sources.datasets._URL)
    return served


def publish(site, effects):
    with zipfile.ZipFile(site / "eight_schools.json.zip", "w") as archive:
        data = {"J": 8, "y": effects.tolist(), "sigma": ERRORS.tolist()}
        archive.writestr("eight_schools.json", json.dumps(data))


def test_a_download_is_checked_and_cached(site):
    publish(site, EFFECTS[::-1])
    with pytest.raises(sources.Unavailable, match="values are not those"):
        sources.posteriordb("eight_schools")
    publish(site, EFFECTS)
    sources.posteriordb("eight_schools")
    (site / "eight_schools.json.zip").unlink()
    np.testing.assert_array_equal(sources.posteriordb("eight_schools")["y"], EFFECTS)


def test_a_benchmark_says_what_it_skipped_and_records_the_rest(site, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(harness, "RESULTS", tmp_path)
    monkeypatch.setattr(sys, "argv", ["benchmark"])
    earlier = {"environments": {"ctg": {"commit": "abc"}}, "results": {"ctg": 1}}
    (tmp_path / "rows.json").write_text(json.dumps(earlier))
    harness.run("rows", lambda name, _: len(sources.regression(name).y), ["ctg", "simulated"], [])
    assert "Skipped ctg in rows: CTG.txt could not be downloaded" in capsys.readouterr().out
    found = json.loads((tmp_path / "rows.json").read_text())
    assert found["results"] == {"ctg": 1, "simulated": 10_000}
    assert found["environments"]["ctg"] == {"commit": "abc"}
    assert found["environments"]["simulated"]["versions"]["jax"] == jax.__version__


def test_a_record_outlives_a_change_of_comments_but_not_one_of_code():
    source = '"""Old."""\ndef f():\n    """Old."""\n    return 1  # old\n'
    assert harness.code_of(source) == harness.code_of("def f():\n    return 1")
    assert harness.code_of(source) != harness.code_of(source.replace("1", "2"))


def test_recorded_settings_spare_the_peers_search_and_every_run_is_made_anew(tmp_path, monkeypatch):
    calls = []

    def run(self, settings, seed, limit=0):
        calls.append((settings, seed, limit))
        verdict = {"worst_z": 1.0, "worst_rhat": 1.0, "worst_ess": settings.draws * settings.chains}
        return verdict | {"seconds": 1 + abs(settings.chains - 4), "draws": settings.draws}

    monkeypatch.setattr(harness, "RESULTS", tmp_path)
    monkeypatch.setattr(references, "reference", lambda *_: {})
    monkeypatch.setattr(contest.Contest, "run", run)
    monkeypatch.setattr(sys, "argv", ["benchmark"])
    harness.run("race", contest.measure, ["schools"], [])
    timed = [call for call in calls if not call[-1]]
    assert 0 < len(timed) < len(calls)
    calls.clear()
    sys.argv += ["--settings-from", str(tmp_path / "race.json")]
    harness.run("race", contest.measure, ["schools"], [])
    assert [call for call in calls if not call[-1]] == timed
    assert {settings.min_ess for settings, _, limit in calls if limit} == {contest.TARGET_ESS}


@pytest.mark.slow
def test_a_reference_is_right_and_is_computed_once(site, monkeypatch):
    found, truth = references.compute("schools", False), schools_log_tau()
    for moment in ("mean", "sd"):
        assert abs(found[moment][1] - truth[moment]) < 4.5 * found[f"mcse_{moment}"][1]
    monkeypatch.delattr(references.samplers, "blackjax_nuts")
    np.testing.assert_array_equal(references.compute("schools", False)["mean"], found["mean"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["seeds, centred", "nile, centred", "radon, centred"])
def test_a_hierarchys_two_forms_are_one_posterior(x64, name):
    """They differ by the Jacobian: the count of the effects times the log of their sd."""
    centred, other = hierarchies.load(name), hierarchies.load(name, for_reference=True)
    x = np.random.default_rng(0).normal(size=len(other.start)) / 3
    jacobian = {"seeds": 21 * x[4], "nile": 99 * x[0], "radon": 85 * (x[2] + x[3])}[
        name.split(",")[0]
    ]
    effects = other.constrain(x[None, None])[0, 0]
    assert centred.logdensity(effects) + jacobian == pytest.approx(other.logdensity(x))


@pytest.mark.slow
def test_the_peers_get_the_same_posterior_in_either_layout(x64):
    problems = [headline.load("simulated", is_transposed) for is_transposed in (False, True)]
    x = np.random.default_rng(0).normal(size=101) / 10
    ours = jax.grad(problems[0].model())({"intercept": x[0], "coef": x[1:]})
    for problem in problems:
        theirs = jax.grad(problem.posterior().logdensity)(x)
        np.testing.assert_allclose(theirs, np.r_[ours["intercept"], ours["coef"]], rtol=1e-6)


@pytest.mark.slow
def test_the_accelerators_parts_end_when_it_is_terminated():
    command = [sys.executable, "-m", "benchmarks.accelerator", "--quick", "right/repeat/regression"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, cwd=ROOT, **pipes) as process:
        assert any("platform" in line for line in process.stdout)
        time.sleep(2)  # so that the part has begun
        process.terminate()
        output = process.stdout.read()  # which ends with the last process that holds the pipe
    assert process.returncode
    assert "BrokenPipeError" not in output  # as from a part that ran on, and found nobody to tell
