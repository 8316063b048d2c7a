"""The command line. Sampling is tested in test_changepoint_fit.py; most runs here are exact."""

import csv
import io
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from exact import make_rng

from jssamc.cli import main
from jssamc.problems import changepoint

SERIES = make_rng(0).normal(np.repeat([10, 14], [40, 30])).round(3)
TEXT = "year,z\n" + "".join(f"{1900 + i},{z}\n" for i, z in enumerate(SERIES))


@pytest.fixture
def path(tmp_path):
    (tmp_path / "series.csv").write_text(TEXT)
    return tmp_path / "series.csv"


@pytest.fixture
def run(capsys):
    def call(*arguments):
        try:
            status = main(["changepoint", "--method", "exact", *map(str, arguments)])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


def strict_json(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def test_report_uses_the_files_labels(run, path):
    status, out, _ = run(path)
    assert status == 0
    assert "standardised to mean 0" in out
    assert "MAP change points: [40]" in out
    assert ["40", "1940"] in [line.split()[:2] for line in out.splitlines()]


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--model flat", {}),
        ("--raw --kmin 1 --kmax 4 --lambda 2", {"raw": True, "kmin": 1, "kmax": 4, "rate": 2}),
        ("--min-length 5 --beta 2", {"min_length": 5, "score": changepoint.Gaussian(beta=2)}),
        (
            "--model nig --alpha 3 --prior-mean 1 --prior-weight 2",
            {"score": changepoint.NormalInverseGamma(alpha=3, mean=1, weight=2)},
        ),
        (
            "--model level --autocorrelation 0.4 --period 5 --outliers --floor 0.1",
            {
                "score": changepoint.Regression(
                    slope=False, autocorrelation=0.4, period=5, outliers=True, floor=0.1
                )
            },
        ),
    ],
)
def test_flags_reach_the_model(run, path, flags, options):
    answer = strict_json(run(path, "--json", *flags.split())[1])
    wanted = changepoint.exact(SERIES, **options)
    assert {"stderr", "converged", "warnings", "sampling_seconds"} <= answer.keys()
    assert (answer["k"], answer["map"]) == (wanted.k.tolist(), wanted.map.tolist())
    np.testing.assert_allclose(answer["probs"], wanted.probs)


def test_auto_names_its_model_the_column_and_the_lines_left_out(run, path):
    path.write_text("Title\n" + TEXT + f"Summe,{SERIES.sum():.2f}\n")
    answer = strict_json(run(path, "--json")[1])
    assert (answer["model"][:5], answer["column"], answer["skipped_lines"]) == (
        "level",
        "z",
        [1, 73],
    )
    (change,) = answer["changes"]
    assert (change["row"], change["kind"]) == (40, "level")
    slack = 1e-5 if answer["model"] == "level" else 0.1  # another model weighs the rows unevenly
    assert change["size"] == pytest.approx(SERIES[40:].mean() - SERIES[:40].mean(), abs=slack)
    out = run(path)[1]
    assert out.startswith("Column 'z'") and "Line 73 left out: the sum" in out
    assert f"{answer['model']} is the most probable" in out


SAMPLES = Path(__file__).parent / "samples"


@pytest.mark.parametrize(
    ("arguments", "changes", "said"),
    [
        ("weak_trend.csv", [], "Model: line"),
        ("line_with_gap.csv", [], "timed by 'date'"),
        ("daily_then_weekly.csv", [], "Model: line"),
        ("absent_days.csv", [228], "2020-09-12"),
        ("growing_season_drop.csv", [100], "growing season"),
        ("long_format.csv --where shop=A", [30], "(60 in all) left out: by --where"),
        ("side_note.xlsx --column sales", [30], "60 points"),
        ("side_note.xlsx", [30], "Column 'sales'"),
        ("durations.xlsx", [30], "Column 'lap'"),
        ("hidden_rows.xlsx", [30], "Hidden rows were read like the others: 10, from line 12 to 21"),
        ("styled_xfd.xlsx", list(range(30, 1000, 30)), "1,000 points"),
    ],
)
def test_samples_need_no_flags(capsys, arguments, changes, said):
    name, *flags = arguments.split()
    assert main(["changepoint", str(SAMPLES / name), *flags]) == 0
    out = capsys.readouterr().out
    assert f"MAP change points: {changes}" in out and said in out


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("open_quote.csv", "quote that line 27 opens"),
        ("ditto.csv", "quote that line 22 opens"),
        ("long_format.csv", "--where 'shop=A'"),
        ("late_start.csv", "'sales', 'flag'"),
        ("formula_beside.xlsx", "'units', 'revenue'"),
        ("formulas_at_foot.xlsx", "(line 22) of column 'value' holds a formula with no saved"),
        ("formula_unsaved.xlsx", "(line 2) of column 'sales' holds a formula with no saved"),
    ],
)
def test_samples_that_cannot_be_read_name_the_cause(capsys, name, message):
    assert main(["changepoint", str(SAMPLES / name)]) == 2
    assert message in capsys.readouterr().err


def test_segments_of_two_columns_keep_their_labels_as_text(run, path):
    path.write_text("t,@a,b\n" + "".join(f"=A{i},{z},{-2 * z}\n" for i, z in enumerate(SERIES)))
    flags = "--model", "auto", "--column", "@a", "--column", "b", "--segments"
    assert "is the file to analyse" in run(path, *flags, path)[2]
    out = path.with_name("out.csv")
    assert run(path, *flags, out)[0] == 0
    rows = list(csv.DictReader(out.read_text().splitlines()))
    assert [(row["from"], row["column"]) for row in rows[2:]] == [("'=A40", "'@a"), ("'=A40", "b")]
    assert float(rows[3]["change_size"]) == pytest.approx(-8, abs=1)


def test_standard_input_with_a_missing_value(run, monkeypatch):
    text = TEXT.replace("1905,", "1904.5,\n1905,")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    answer = strict_json(run("-", "--json", "--drop-missing")[1])
    assert (answer["map"], answer["map_labels"]) == ([41], ["1940"])


def test_constant_series_needs_no_sampling(run, path):
    path.write_text("5\n5\n5\n")
    answer = strict_json(run(path, "--json", "--method", "adaptive")[1])
    assert (answer["k"], answer["probs"], answer["map"]) == ([0], [1], [])
    assert "by rule" in answer["warnings"][0]


def test_plot_is_written(run, path):
    assert run(path, "--plot", path.with_suffix(".png"))[0] == 0
    assert path.with_suffix(".png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--kmin 3 --kmax 2", "kmin = 3 is greater"),
        ("--min-length 99", "only 70 points"),
        ("--column flow", "no column 'flow'"),
        ("--chains 0", "--chains: must be a whole number"),
        ("--alpha -1", "alpha must be a positive"),
        ("--prior-mean 1", "needs --model nig"),
        ("--model poisson", "needs counts"),
        ("--t0 5", "Leave it out for exact"),
        ("--model auto --alpha 1", "needs --model flat or nig or poisson"),
        ("--model auto --raw", "Leave out --raw"),
        ("--model flat --period 12", "needs --model auto or level or line"),
        ("--model auto --period 40", "half of the series' 70"),
        ("--model line --autocorrelation 1", "between -1 and 1"),
        ("--model flat --column 1 --column 2", "columns for --model auto"),
        ("--encoding latin-99", "--encoding: 'latin-99' is not"),
        ("--sheet Data", "is for .xlsx"),
        ("--method adaptive --kmax 5000 --steps 1e15", "num_steps must be"),
        ("--segments no/such/folder.csv", "no folder"),
        ("--plot no/such/folder.png", "no folder"),
        ("--plot out.doc", "must end in"),
    ],
)
def test_bad_input_exits_with_2(run, path, flags, message):
    status, out, err = run(path, *flags.split())
    assert (status, out) == (2, "")
    assert message in err


def test_missing_file(run, tmp_path):
    status, _, err = run(tmp_path / "absent.csv")
    assert status == 2
    assert "absent.csv" in err


@pytest.mark.skipif(
    sys.platform == "win32" or signal.getsignal(signal.SIGINT) == signal.SIG_IGN, reason="no SIGINT"
)
def test_ctrl_c_while_jax_is_imported():
    command = [sys.executable, "-X", "importtime", "-m", "jssamc", "demo"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as child:
        next(line for line in child.stderr if "jaxlib" in line)
        child.send_signal(signal.SIGINT)
        assert child.stderr.read().endswith("jssamc: interrupted.\n")
        assert child.wait() == 130


@pytest.mark.slow
@pytest.mark.long
def test_demo_is_right_and_repeats_byte_for_byte_from_its_cache(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, "-m", "jssamc", "demo", "--steps", "2e5"]
    first = subprocess.check_output(command, env=environment, text=True)
    cached = sorted((tmp_path / "jssamc").iterdir())
    assert subprocess.check_output(command, env=environment, text=True) == first
    assert cached and sorted((tmp_path / "jssamc").iterdir()) == cached
    assert float(first.split("Total variation distance:")[1].split()[0]) < 0.02
