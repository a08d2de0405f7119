import copy
import functools
import pickle
import signal
import subprocess
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import splithmc_jax as shmc
from benchmarks import many as benchmark
from benchmarks.accelerator.programs import on_any_device, watched
from splithmc_jax.many import _finishing, _passes
from splithmc_jax.many._finishing import Finisher
from splithmc_jax.many._verdict import Standard
from tests.execution.test_devices import free_port, lowered, run_together
from tests.many import counts
from tests.many.counts import COUNT, DATA, fit, fit_quietly, usual
from tests.support import ROOT, no_compilation


def assert_uniform(shares, levels=(0.01, 0.1, 0.5, 0.9, 0.99)):
    """The sets are independent, so their scatter gives the error."""
    below = np.array([(shares < level).reshape(len(shares), -1).mean(1) for level in levels])
    z = (below.mean(1) - levels) / (below.std(1, ddof=1) / np.sqrt(len(shares)))
    assert np.abs(z).max() < 4.5, z


def test_every_set_has_its_own_posterior_and_true_figures():
    many = usual()
    assert many.draws.shape == (COUNT, 4, 400, 2)
    assert many.complete
    assert many.ok.all()
    assert_uniform(counts.shares_below(many.draws))
    by_set = np.moveaxis(many.draws, 0, 2)
    ess = np.minimum(shmc.diagnostics.ess(by_set), shmc.diagnostics.ess(by_set, "tail")).min(1)
    np.testing.assert_allclose(many.ess, ess, 1e-5)
    np.testing.assert_allclose(many.rhat, shmc.diagnostics.rhat(by_set).max(1), 1e-5)
    assert len({result.tuning.step_size for result in many}) > 1
    means = np.array([result.tuning.gaussian.mean for result in many])
    assert (np.abs(means - many.draws.mean((1, 2))) < many.draws.std((1, 2))).all()


def test_sets_that_fall_short_get_more_work_and_new_data_compile_nothing():
    first = usual()
    least = np.median(first.ess[:25]) + 1
    with no_compilation():
        many = fit(jax.tree.map(lambda x: x[:25], DATA), min_ess=least)
    assert (many.ess >= least).all()
    assert_uniform(counts.shares_below(many.draws, {"y": DATA["y"][:25]}))
    before, after = (
        np.array([x[i].stats["gradient_cost"].sum() for i in range(25)]) for x in (first, many)
    )
    is_same = (many.draws == first.draws[:25]).all((1, 2, 3))
    assert 5 < is_same.sum() < 13
    assert (after > before)[first.ess[:25] < least].all()


@pytest.mark.slow
def test_an_ess_that_the_draws_cannot_hold_is_not_chased():
    with pytest.warns(shmc.SamplingWarning, match="40 of 40 sets are not ok.*Raise num_draws"):
        many = fit(min_ess=5000)
    assert max(result.stats["n_steps"].mean() for result in many) < 30


@pytest.mark.slow
def test_bad_sets_are_named_in_one_warning_and_change_no_other():
    with pytest.warns(shmc.SamplingWarning, match="Set 3: .*NaN.*Set 7: .*improper") as caught:
        many = fit(counts.with_bad_sets())
    assert len(caught) == 1
    assert np.flatnonzero(~many.ok).tolist() == [3, 7]
    np.testing.assert_array_equal(many.draws[many.ok], usual().draws[many.ok])
    assert np.isnan(many.draws[3]).all()
    assert not many[3].complete
    assert many.summary().to_frame().loc[3].isna().all(axis=None)


@pytest.mark.slow
def test_a_set_with_two_modes_is_not_ok_and_one_with_a_poor_first_mode_is():
    def target(weight):
        return lambda x: jnp.logaddexp(-50 * (x - 1) ** 2, weight - 50 * (x + 1) ** 2)

    with pytest.warns(shmc.SamplingWarning, match="Set 1: It has several modes"):
        many = shmc.sample_many(0, target, np.array([-30.0, 0.0, 30.0]), 0.9)
    assert many.ok.tolist() == [True, False, True]
    np.testing.assert_allclose(many.draws.mean((1, 2))[::2], [1, -1], atol=0.02)


def test_a_list_of_sets_with_an_empty_one_and_a_nan():
    sets = [{name: x[index] for name, x in DATA.items()} for index in range(COUNT)]
    sets[5], sets[9] = sets[5] | {"y": np.zeros((0, 2))}, sets[9] | {"prior": np.nan}
    with pytest.warns(
        shmc.SamplingWarning, match="Set 5: It has no rows. Set 9: Its data hold NaN"
    ):
        many = fit(sets)
    assert many.ok.sum() == COUNT - 2
    np.testing.assert_array_equal(many.draws[many.ok], usual().draws[many.ok])


def test_keep_stores_less_of_the_same_draws():
    many = fit(keep=lambda x: {"first": x[0], "is_larger": x[0] > x[1]})
    same = many.ess == usual().ess
    assert same.mean() > 0.5
    np.testing.assert_array_equal(many.draws["first"][same], usual().draws[same, ..., 0])
    assert many.draws["is_larger"].dtype == bool


def test_the_summary_and_arviz_have_every_set():
    many = usual()
    frame = many.summary(0.5).to_frame()
    assert frame.index.names == ["set", "parameter"]
    assert len(frame) == 2 * COUNT
    np.testing.assert_allclose(frame.loc[33], many[33].summary(0.5).to_frame(), 1e-5)
    assert "to_frame() has all 80 rows" in repr(many.summary())
    posterior = many.to_arviz().posterior["x"]
    assert posterior.dims[:3] == ("chain", "draw", "set")
    np.testing.assert_array_equal(posterior.sel(set=33), many[33 - COUNT].draws)
    with pytest.raises(IndexError, match="40 sets"):
        many[COUNT]


def test_it_is_saved_pickled_and_copied_whole(tmp_path):
    many, path = usual(), tmp_path / "many.npz"
    many.save(path)
    for other in (shmc.load(path), pickle.loads(pickle.dumps(many)), copy.deepcopy(many)):
        np.testing.assert_equal([other.draws, other.ok, other.ess], [many.draws, many.ok, many.ess])
        np.testing.assert_equal(other[2].stats, many[2].stats)
        assert other[2].tuning[:6] == many[2].tuning[:6]
    with pytest.raises(FileExistsError):
        many[0].save(path)
    path.write_bytes(path.read_bytes()[:-2000])
    with pytest.raises(ValueError, match="damaged"):
        shmc.load(path)


def interrupted_after(count):
    """Ctrl-C comes with the first batch after this many sets."""
    taken, take = [], Finisher.take

    def interrupted(finisher, passes, runs):
        if len(taken) >= count and len(runs.places):
            raise KeyboardInterrupt
        taken.extend(runs.places)
        take(finisher, passes, runs)

    return mock.patch.object(Finisher, "take", interrupted)


@pytest.mark.slow
def test_ctrl_c_returns_what_is_done_and_a_checkpoint_goes_on_from_there(tmp_path):
    with interrupted_after(11), pytest.warns(shmc.SamplingWarning, match=r"1\d of 40 sets are"):
        many = fit(checkpoint=tmp_path)
    assert not many.complete
    np.testing.assert_array_equal(many.draws[many.ok], usual().draws[many.ok])
    assert np.isnan(many.draws[~many.ok]).all()
    with pytest.warns(shmc.SamplingWarning, match="incomplete"):
        np.testing.assert_array_equal(shmc.load(tmp_path).draws, many.draws)
    with interrupted_after(COUNT - many.ok.sum()):  # so it must not sample those again
        np.testing.assert_array_equal(fit(checkpoint=tmp_path).draws, usual().draws)
    assert shmc.load(tmp_path).complete


def test_a_resumed_set_warms_up_at_its_first_place_in_its_batch(tmp_path):
    """Some CPUs round the last rows of a batch in another way."""
    fit_quietly(
        DATA | {"prior": np.where(np.arange(COUNT) == 29, np.nan, DATA["prior"])},
        checkpoint=tmp_path,
    )
    with mock.patch.object(_passes, "Batch", wraps=_passes.Batch) as batch:
        fit(checkpoint=tmp_path)
    assert [*range(16, 32)] in [[*call.args[2]] for call in batch.call_args_list]


def test_a_checkpoint_takes_a_mended_set_and_refuses_another_run(tmp_path):
    fit_quietly(DATA | {"prior": np.r_[np.nan, DATA["prior"][1:]]}, checkpoint=tmp_path)
    np.testing.assert_array_equal(fit(checkpoint=tmp_path).draws, usual().draws)
    (first := min(tmp_path.glob("sets-*"))).write_bytes(first.read_bytes()[:500])
    np.testing.assert_array_equal(fit(checkpoint=tmp_path).draws, usual().draws)
    y = DATA["y"].copy()
    y[20, 0, 0] += 1
    for options, words in [
        ({"data": DATA | {"y": y}}, "different data, target or keep for the set 20"),
        ({"key": 1}, "key"),
        ({"min_ess": 300}, "min_ess 400"),
        ({"data": jax.tree.map(lambda x: x[1:], DATA)}, "other sets"),
    ]:
        with pytest.raises(ValueError, match=words):
            fit(**options, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="Give another folder"):
        shmc.sample(0, lambda x: -(x**2), 0.0, checkpoint=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [lambda x: -((x / 10) ** 2) / 2, lambda x: jnp.where(x > 530, -jnp.inf, 0)],
    ids=["where the draws are", "only in a tail"],
)
def test_a_checkpoint_refuses_another_prior(tmp_path, change):
    def run(prior):
        def make(y):
            return lambda x: -((x - y) ** 2) / 2 + prior(x) * (x > 9)

        return shmc.sample_many(0, make, np.array([500.0, 510]), 0.0, checkpoint=tmp_path)

    run(jnp.zeros_like)
    with pytest.raises(ValueError, match="was made with different data, target"):
        run(change)


@pytest.mark.slow
def test_a_resumed_run_gives_up_on_sample_where_the_whole_one_did(tmp_path, monkeypatch):
    tried = []

    def failing(self, index):
        tried.append(index)
        if len(tried) == 4:
            raise KeyboardInterrupt

    monkeypatch.setattr(Finisher, "_sample", failing)
    monkeypatch.setattr(Standard, "shortfall", lambda _, verdict: np.inf + verdict.ess)
    monkeypatch.setattr(Standard, "is_met", lambda _, verdict: verdict.ess < 0)
    monkeypatch.setattr(Standard, "fault", lambda *_: "Poor.")
    for _ in range(2):
        fit_quietly(checkpoint=tmp_path)
    assert tried == [0, 1, 2, 3, 3, 4, 5, 6, 7]


@pytest.mark.slow
def test_a_killed_run_resumes(tmp_path):
    command = [sys.executable, "-m", "tests.runs", "killed_many", tmp_path]
    assert subprocess.run(command, cwd=ROOT, timeout=300).returncode == -signal.SIGKILL
    with pytest.warns(shmc.SamplingWarning, match="incomplete"):
        assert 0 < shmc.load(tmp_path).ok.sum() < COUNT
    np.testing.assert_array_equal(fit(checkpoint=tmp_path).draws, usual().draws)


@pytest.mark.slow
def test_two_devices_share_each_batch():
    with watched() as log:
        many = fit(mesh=jax.make_mesh((2,), ("sets",), devices=jax.devices()[:2]))
    assert many.ok.all()
    assert_uniform(counts.shares_below(many.draws))
    _, (_, (data, *_)), _ = log.latest["advance"]
    assert [len(shard.data) for shard in data[0].addressable_shards] == [16, 16]


@pytest.mark.slow
@pytest.mark.long
def test_two_hosts_each_end_with_every_set(tmp_path):
    port = free_port()
    commands = [["-m", "tests.runs", "host_of_sets", str(i), port, tmp_path] for i in range(2)]
    assert run_together(commands) == [0, 0]
    with pytest.warns(shmc.SamplingWarning, match="Set 3: .*Set 7: "):
        results = [shmc.load(tmp_path / name) for name in ("0.npz", "1.npz", "run")]
    for many in results:
        assert np.flatnonzero(~many.ok).tolist() == [3, 7]
        np.testing.assert_array_equal(many.draws, results[0].draws)
    assert_uniform(counts.shares_below(many.draws)[many.ok])
    assert {path.stem[-1] for path in (tmp_path / "run").glob("sets-*")} == {"0", "1"}


@pytest.mark.slow
def test_the_programs_for_an_accelerator_are_right_and_lower():
    with on_any_device(), watched() as log:
        assert_uniform(counts.shares_below(fit().draws))
    for program, args, static in map(
        log.latest.get, ("fit", "explore", "advance", "emit", "judge")
    ):
        assert static.get("batching", (COUNT, None)) == (COUNT, None)
        assert all(lowered(functools.partial(program, **static), *args))


@pytest.mark.slow
@pytest.mark.long
def test_the_last_few_go_to_sample(monkeypatch):
    plans = [x._replace(first_thin=1, most_thin=1) for x in _passes._ATTEMPTS[:2]]
    monkeypatch.setattr(_passes, "_ATTEMPTS", plans)
    with mock.patch.object(_finishing, "sample", wraps=shmc.sample) as fallback:
        many = fit(min_ess=1100)
    assert many.ok.all()
    assert fallback.called
    assert_uniform(counts.shares_below(many.draws))


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("name", benchmark.many.PROBLEMS)
def test_the_truth_has_uniform_ranks(name, x64):
    problem = benchmark.many.PROBLEMS[name](512)
    many = benchmark.ours(problem, 0)
    assert benchmark.converged(many.draws).all()
    assert benchmark.rank_test(many.draws, problem.truth) > 1e-4


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"data": DATA | {"X": np.ones(3)}}, ValueError, r"X: \(3,\).*inside make_target"),
        ({"data": []}, ValueError, "no sets"),
        ({"data": [{"y": np.zeros((0, 2))}]}, ValueError, "No set has any rows"),
        ({"data": {"z": np.ones(3)}}, KeyError, "y"),
        ({"initial_position": None}, ValueError, "pass initial_position"),
        ({"make_target": lambda data: 1.0}, TypeError, "must return a target"),
        ({"make_target": lambda data: jnp.sin}, TypeError, "scalar log density"),
        ({"keep": lambda x: None}, ValueError, "at least one value"),
        ({"num_draws": 3}, ValueError, "num_draws"),
        ({"num_draws": 10**10}, ValueError, "The draws would take"),
        ({"num_chains": 10**9}, ValueError, "over the limit"),
        ({"batch_size": 10**9}, ValueError, "Lower batch_size"),
        ({"min_ess": -1}, ValueError, "min_ess"),
        ({"mesh": 2}, TypeError, "make_mesh"),
    ],
)
def test_a_fault_of_the_whole_call_is_raised(arguments, error, words):
    given = {"make_target": counts.target, "data": DATA, "initial_position": np.zeros(2)}
    with pytest.raises(error, match=words):
        shmc.sample_many(0, **given | arguments)
