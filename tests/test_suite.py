"""How `experiments.suite` grades a run, and compares it with an earlier one."""

import re

import jax
import numpy as np
import pytest

from experiments.suite import rows
from experiments.suite.rows import Outcome, Row


@pytest.mark.parametrize(
    ("errors", "converged", "grade"),
    [
        (0.3, True, "right"),
        (-0.5, True, "wrong"),
        (-0.5, False, "flagged"),
        (np.nan, True, "wrong"),
        ([0.5] + [0.0] * 99, True, "right"),  # one of 100 is often 5 errors off
        ([0.8] + [0.0] * 99, True, "wrong"),
    ],
)
def test_grades(errors, converged, grade):
    assert rows.grade(Outcome(errors, 0.1, converged, 1)) == grade


def test_a_job_that_raises_or_never_ends_is_a_row(monkeypatch):
    monkeypatch.setattr(jax, "clear_caches", lambda: None)  # other tests reuse what is compiled

    def endless(key):
        while True:
            pass

    for set_up, cause in [
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: lambda key: {}["p"], "KeyError"),
        (lambda: endless, "OutOfTime"),
    ]:
        (row,) = rows.run_job("job", set_up, seeds=1, limit=0.5 if cause == "OutOfTime" else 60)
        assert row.grade == "raised" and row.note.startswith(cause)


def test_saved_rows_are_compared_by_grade_and_by_time_to_equal_error(tmp_path):
    first = Row("job", 0, 0.01, 0.02, True, "right", 1e6, 12.0, 10.0)
    flagged = first._replace(converged=False, grade="flagged", note='a "b", c')
    rows.save(tmp_path / "rows.csv", [first, flagged])
    assert rows.load(tmp_path / "rows.csv") == [first, flagged]
    assert rows.got_worse([first, flagged], [first]) and not rows.got_worse([first], [flagged])
    assert rows.time_ratio([first._replace(stated=0.04)], [first]) == pytest.approx(18 / 12)
    assert np.isnan(rows.time_ratio([flagged], [first]))


def test_the_short_lists_name_jobs_that_exist():
    jobs = pytest.importorskip("experiments.suite.jobs")  # they need NumPyro
    assert set(jobs.QUICK) <= set(jobs.JOBS)
    assert all(any(re.match(pattern, name) for name in jobs.JOBS) for pattern in jobs.EXTRA)
