"""The clock, Ctrl-C and the checkpoint, over the plan as well as the run, on NumPy models."""

import os
import shutil
import subprocess
import sys
import types

import numpy as np
import pytest
from exact import KEY, assert_close, make_key, make_rng

import jssamc
from experiments.kill_resume import EXACT, JOBS, estimate, model
from jssamc.problems import evidence, rare_event
from jssamc.runtime import budget
from tests.data.long_run import HERE, small

each_job = pytest.mark.parametrize(
    "name", [pytest.param(x, marks=() if x == "rare_event" else pytest.mark.long) for x in JOBS]
)


@pytest.fixture(autouse=True)
def _plain_model():
    yield
    model.hook, model.shift = None, 0.0


def counted(name, hook=None, **options):
    """The answer, and the evaluations that it paid for."""
    model.paid, model.hook = 0, hook
    return JOBS[name](**{"key": KEY} | options), model.paid


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """For each job: its answer, its cost, and the disk as a kill at five moments would leave it."""
    done = {}

    def of(name):
        if name not in done:
            folder, crashes = tmp_path_factory.mktemp(name), []
            (live := folder / "live").mkdir()
            shares = (np.arange(5) + make_rng(0).random(5)) / 5.5
            moments = list(shares * JOBS[name].keywords["max_evaluations"])

            def crash():
                if moments and model.paid >= moments[0]:
                    moments.pop(0)
                    crashes.append((shutil.copytree(live, folder / str(model.paid)), model.paid))

            answer, paid = counted(name, crash, checkpoint=live / "job.npz")
            done[name] = answer, paid, crashes, live / "job.npz"
        return done[name]

    return of


@each_job
def test_a_crash_at_any_moment_costs_next_to_no_evaluations(whole, name):
    answer, paid, crashes, _ = whole(name)
    assert_close(*estimate(name, answer), EXACT[name], 0.3, 16)
    before_the_run = [x for _, x in crashes if x < answer.plan.num_evaluations]
    assert 0 < len(before_the_run) < len(crashes) == 5
    for folder, before in crashes:
        resumed, after = counted(name, checkpoint=folder / "job.npz")
        assert before + after - paid < 0.02 * paid
        assert estimate(name, resumed) == estimate(name, answer)
        assert os.listdir(folder) == ["job.npz"]


@each_job
def test_a_finished_call_pays_only_its_probes_and_a_larger_budget_goes_on(whole, name, tmp_path):
    answer, _, _, path = whole(name)
    path, first = shutil.copy(path, tmp_path), JOBS[name].keywords["max_evaluations"]
    again, paid = counted(name, checkpoint=path)
    assert paid < 40 and estimate(name, again) == estimate(name, answer)
    longer, paid = counted(name, checkpoint=path, max_evaluations=2 * first)
    assert paid < 1.03 * first and 1.9 * first < longer.num_evaluations <= 2 * first
    assert_close(*estimate(name, longer), EXACT[name], 0.3, 16)


@each_job
def test_short_jobs_stop_in_time_and_each_gains(whole, name, tmp_path, monkeypatch):
    """On a clock that only the simulator moves, by 2 ms an evaluation."""
    (answer, cost, *_), total = whole(name), 0
    clock = types.SimpleNamespace(monotonic=lambda: 0.002 * model.paid)
    monkeypatch.setattr(budget, "time", clock)
    hurried, paid = counted(name, max_seconds=2)
    assert paid < 1200 and np.isnan(estimate(name, hurried)[0]) and not hurried.converged
    assert [x.code for x in hurried.warnings] == ["out_of_time"]
    for _ in range(3):
        _, paid = counted(name, max_seconds=cost / 2000, checkpoint=tmp_path / "job.npz")
        assert 0.24 * cost < paid < 0.29 * cost
        total += paid
    finished, paid = counted(name, checkpoint=tmp_path / "job.npz")
    assert (
        total + paid < 1.02 * cost and finished.plan.num_evaluations == answer.plan.num_evaluations
    )
    assert_close(*estimate(name, finished), EXACT[name], 0.3, 16)


@each_job
def test_ctrl_c_gives_the_answer_so_far_and_an_exception_is_the_users_own(whole, name, caplog):
    planned, cost = whole(name)[0].plan.num_evaluations, whole(name)[1]

    def raising(error, moment):
        errors = [error]

        def hook():
            if errors and model.paid > moment:
                raise errors.pop()

        return counted(name, hook, on_interrupt="return")[0]

    early, late = (raising(KeyboardInterrupt, x) for x in (planned / 2, 0.9 * cost))
    assert isinstance(early, jssamc.Unfinished) and "Ctrl-C" in early.summary()
    assert "interrupted" in [x.code for x in late.warnings]
    assert_close(*estimate(name, late), EXACT[name], 0.3, 16)
    for moment in (planned / 2, 0.9 * cost):
        with pytest.raises(ZeroDivisionError, match=r"^the mesh broke$"):
            raising(ZeroDivisionError("the mesh broke"), moment)
    assert not caplog.records


def test_an_edited_function_or_another_question_is_refused(whole, tmp_path):
    finished = whole("rare_event")[-1]
    with pytest.raises(ValueError, match="the key is"):
        counted("rare_event", checkpoint=finished, key=make_key(1))
    with pytest.raises(ValueError, match=r"threshold is 3\.5 there, and 3\.0 here"):
        counted("rare_event", checkpoint=finished, threshold=3.0)
    with pytest.raises(ValueError, match="the problem is rare_event there, and run here"):
        counted("run", checkpoint=finished)

    def stop():
        if model.paid > 500:
            raise KeyboardInterrupt

    counted("rare_event", stop, checkpoint=tmp_path / "planning.npz")
    model.shift = 0.01
    for path in (finished, tmp_path / "planning.npz"):
        before = path.read_bytes()
        with pytest.raises(ValueError, match="gives other values than it did"):
            counted("rare_event", checkpoint=path)
        assert path.read_bytes() == before


def test_a_checkpoint_in_use_is_refused_and_a_killed_holder_leaves_no_lock(tmp_path):
    path = tmp_path / "run.npz"
    code = (
        "import pathlib, sys; from jssamc.runtime.journal import JournalFile;"
        "held = JournalFile(pathlib.Path(sys.argv[1])); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, path], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(ValueError, match="in use by another run"):
            small(checkpoint=path)
        holder.kill()

    def from_this_process(result):
        with pytest.raises(ValueError, match="in use by another run"):
            small(checkpoint=path)
        return 0.0

    assert small(checkpoint=path, tolerance=1, error=from_this_process).num_steps
    assert os.listdir(tmp_path) == ["run.npz"]


def test_a_call_with_a_mistake_leaves_no_file(tmp_path):
    with pytest.raises(ValueError, match="Given 3 rows"):
        rare_event.probability(KEY, np.ptp, 3.0, size=2, batched=True, checkpoint=tmp_path / "x")
    assert not os.listdir(tmp_path)


def test_a_problems_checkpoint_of_format_2_opens_and_is_left_as_it_is(tmp_path):
    path = tmp_path / "evidence.npz"
    shutil.copy(HERE / "v2/evidence.checkpoint.npz", path)
    before, stored = path.read_bytes(), jssamc.load(path)
    assert stored.num_steps == 2000 and stored.arrays["state.chains.walkers.region"].shape == (1, 2)
    with pytest.raises(ValueError, match=r"earlier jssamc.*left as it is.*jssamc\.load"):
        evidence.fit(KEY, lambda x: -x @ x, lambda x: -x @ x, np.zeros(1), checkpoint=path)
    assert path.read_bytes() == before and os.listdir(tmp_path) == [path.name]
