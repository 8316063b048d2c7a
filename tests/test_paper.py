"""The reproduction's quick version, and the arithmetic behind its tables."""

import re

import numpy as np
import pytest
from exact import make_rng

from experiments.paper import section4, smoothing
from experiments.paper.__main__ import main
from experiments.paper.study import Estimate, Study, rms
from jssamc.problems import mixture

pytestmark = pytest.mark.long


def columns(path):
    """A file's first Markdown table, as {heading: {row: cell}}."""
    text = next(part for part in path.read_text("utf-8").split("\n\n") if part.startswith("|"))
    header, _, *rows = ([x.strip() for x in line.split("|")[1:-1]] for line in text.splitlines())
    return {name: {row[0]: row[i] for row in rows} for i, name in enumerate(header)}


def numbers(cell):
    return [float(x) for x in re.findall(r"\d+\.?\d*", cell)]


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    main(["--quick", "--out", str(folder)])
    return folder


def test_table_1_sets_ours_beside_the_papers_and_the_exact_values(out):
    table = columns(out / "table1.md")
    for name in ("SAMC", "SSAMC, κ = 5", "adaptive"):
        for i in range(5, 11):
            mean, rmse, *_ = numbers(table[name][f"P(E{i})"])
            assert abs(mean - 100 * mixture.exact_probs()[i - 1]) < 4 * rmse / 20**0.5 + 0.005
    assert table["SSAMC, κ = 20"]["P(E5)"].endswith("/ 0.11)")
    errors = {name: numbers(cells["RMSE over E5..E10"]) for name, cells in table.items()}
    assert errors["adaptive"][0] < errors["SAMC"][0] < errors["plain MH"][0]
    assert table["plain MH"]["converged"] == "no"
    assert "not the full settings" in (out / "table1.md").read_text("utf-8")


def test_table_2_and_the_figures(out):
    table = columns(out / "table2.md")
    for name in ("RJMCMC", "adaptive"):
        mean, error = numbers(table[name]["8"])
        assert abs(mean - float(table["exact"]["8"])) < 4 * error
    assert {"SSAMC, paper", "SSAMC, κ = 10"} < set(table)
    above = columns(out / "figure2.md")["log posterior over the truth"]
    assert 0 < float(above["SSAMC's MAP"]) <= float(above["exact MAP"])
    for name in ("figure1.png", "figure2.png"):
        assert (out / name).read_bytes().startswith(b"\x89PNG")


def test_the_ablation_smooths_in_ssamc_alone(out):
    main(["ablation", "--quick", "--out", str(out)])
    smoothed = columns(out / "ablation.md")["blocks smoothed"]
    assert len(smoothed) == 7
    assert {name for name, count in smoothed.items() if count != "0"} == {
        "SSAMC, T0 = 25",
        "SSAMC, T0 = 500",
    }


def test_smoothing_pays_on_many_narrow_regions(tmp_path):
    study, case = Study(tmp_path, False, 1), smoothing.boxed_gaussian(200, 1)
    plain, smoothed = (next(smoothing.errors(study, "", case, 300, x)) for x in (None, {}))
    assert plain.value < 0.3
    assert smoothed.value < 0.6 * plain.value


def test_the_error_bar_of_an_rms_counts_replicates_not_regions():
    rng = make_rng(0)
    repeats = [rms(np.tile(rng.normal(size=(50, 1)), 6)) for _ in range(400)]
    values, errors = np.transpose(repeats)
    assert errors.mean() == pytest.approx(values.std(), rel=0.15)
    assert str(Estimate(0.16624, 0.018)) == "0.166 ± 0.018"
    assert str(rms(np.array([[1.0], [-np.inf]]))) == "inf"


@pytest.mark.parametrize("heading", ["", "z\r\n", "\ufeff"])
def test_a_series_is_read_with_or_without_a_heading(tmp_path, heading):
    series = section4.read_series(None)
    (tmp_path / "z.csv").write_bytes((heading + "\r\n".join(map(str, series))).encode())
    np.testing.assert_array_equal(section4.read_series(tmp_path / "z.csv"), series)


@pytest.mark.parametrize("text", ["", "1\n2\n", "1,2\n" * 1000, "1\n" * 1001, "1\nnan\n" * 500])
def test_another_kind_of_file_is_refused_before_any_run(tmp_path, capsys, text):
    (tmp_path / "z.csv").write_text(text)
    with pytest.raises(SystemExit, match="2"):
        main(["--data", str(tmp_path / "z.csv"), "--out", str(tmp_path)])
    assert "1,000 finite numbers" in capsys.readouterr().err
