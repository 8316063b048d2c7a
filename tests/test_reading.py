"""Files as people have them give the clean file's series, or a message that names the cause."""

import datetime
import zipfile
from argparse import Namespace
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from exact import make_rng

from jssamc.cli import arguments, reading, source, workbook

VALUES = [1120.5, 963.25, -1210.0, 0.75, 8130.125]
YEARS = ["1871", "1872", "1873", "1874", "1875"]


def lines(row, number=str):
    return "".join(row.format(t, number(z)) + "\n" for t, z in zip(YEARS, VALUES, strict=True))


def european(z):
    return f"{z:,}".translate(str.maketrans(",.", ".,"))


CLEAN = "year,flow\n" + lines("{},{}")


def read_series(path, **options):
    """With one column's values as a row."""
    args = arguments.parser().parse_args(["changepoint", str(path)])
    assert options.keys() <= vars(args).keys()
    series = reading.read_series(Namespace(**vars(args) | options))
    return series._replace(values=series.values[:, 0])


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        path = tmp_path / "series.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_series(str(path), **options)

    return run


LABELLED = {
    "clean": CLEAN,
    "decimal commas": "year;flow\n" + lines("{};{}", lambda z: str(z).replace(".", ",")),
    "thousands points": "year;flow\n" + lines("{};{}", european),
    "quoted thousands": '"year","flow"\n' + lines('"{}","{}"', "{:,}".format),
    "spaced thousands": "year;flow\n" + lines("{};{}", lambda z: f"{z:_}".replace("_", "\u00a0")),
    "currency": "year,flow\n" + lines("{},{}", lambda z: f"${z}" if z > 0 else f"(${-z})"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": CLEAN.replace(",", "    "),
    "bom": CLEAN.encode("utf-8-sig"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "utf-16": CLEAN.encode("utf-16"),
    "windows": CLEAN.replace("flow", "débit").encode("cp1252"),
    "titles": "Nile, at Aswan\nExported 2024-01-05\n\n" + CLEAN,
    "title over no header": "Nile\n" + lines("{},{}"),
    "comments": "# source: 12 gauges\n" + CLEAN + "# end\n",
    "blank rows": "\n" + CLEAN.replace("1873", "\n,\n1873") + "\n\n",
    "no header": lines("{},{}"),
    "excel hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "total": CLEAN + "Total,9004.625\n",
    "a total that is out of date": CLEAN + "Итого,9100\n",
    "a total on top": CLEAN.replace("1871", "Total,9004.625\n1871"),
    "a year for a title": "2024\n" + CLEAN,
    "units": "year,flow\n" + lines("{},{} m³/s"),
    "currency codes": "year,flow\n" + lines("{},EUR {}"),
    "a station's number": "station,year,flow\n" + lines("7,{},{}"),
    "dos end mark": CLEAN + "\x1a",
    "values first": "flow,year\n" + lines("{1},{0}"),
    "pandas series": ",0\n" + lines("{},{}"),
}


@pytest.mark.parametrize("form", LABELLED)
def test_same_series_and_labels(read, form):
    series = read(LABELLED[form])
    assert series.values.tolist() == VALUES
    assert series.labels == YEARS


@pytest.mark.parametrize(
    "content",
    [lines("{1}"), "z\n" + lines("{1}"), "z\n" + lines("{1}", european), lines("{1}\n")],
)
def test_single_column(read, content):
    series = read(content)
    assert series.values.tolist() == VALUES
    assert series.labels is None


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("year,flow\n", "no rows"),
        (CLEAN.replace("963.25", ""), r"Row 1 \(line 3\).*empty.*--drop-missing"),
        (CLEAN.replace("1120.5", "NaN"), r"Row 0 \(line 2\).*--drop-missing"),
        (CLEAN.replace("0.75", "inf"), r"Row 3 .*'inf'.*--drop-missing"),
        (CLEAN.replace("0.75", "1e999"), r"Row 3 .*--drop-missing"),
        (CLEAN.replace("1120.5", "11z0"), r"Row 0 .*not a number"),
        ("z\n1.5x\n2.5\n1.0\n", r"Row 0 .*not a number"),
        ("z\n1.5\n\n2.5\n1.0\n4.0\n", r"Row 1 .*blank line.*--drop-missing"),
        (CLEAN.replace("1120.5", "1,120.5"), "Line 2 has 3 cells"),
        ("t;z\n1;1.120\n2;963\n3;1.210\n", "ambiguous.*--decimal"),
        ("t,a,b\n1,5,3\n2,1,9\n3,4,2\n", "'a', 'b'. Choose one with --column"),
        ("3,5\n1,25\n7,5\n", "decimal marks"),
        ("year,flow\n1871,\n1872,\n", "No column holds numbers"),
        ("t,z\n1,50%\n2,0.4\n3,45%\n", r"line 3.*'0.4'.*in '%'"),
        ("t,z\n1,5 kg\n2,4 kg\n3,450 g\n", r"line 4.*'450 g'.*in 'kg'"),
        ("site,conc\nA,<1\nB,<1\nC,2.5\nD,3.5\nE,1.5\n", r"line 2.*a limit"),
        ("site,conc\nA,ND\nB,2.5\nC,ND\nD,3.5\nE,1.5\n", r"line 2.*'ND'"),
        (CLEAN.replace("1873", "Jan,77\n1873"), "Line 4 has no time.*--skip-line 4"),
        (CLEAN + ",20000\n", "Line 7 has no time.*--keep-line 7"),
        (CLEAN.encode("utf-16-be"), "--encoding, such as utf-16"),
        (CLEAN.replace("1873", "1880"), "'1874' at line 5 is out of order.*--ignore-times"),
        ("t,z\n0,3.1\n1,4\n2,1\n0,2\n1,6\n", "Lines 2 and 5 both have the time '0'"),
        ("t,kg,flag\n1,5 kg,1\n2,3 kg,0\n3,9 kg,4\n", "'kg', 'flag'. Choose one"),
        ("t,z,flag\n1,ND,1\n2,ND,0\n3,2.5,4\n4,ND,0\n5,1,3\n", "'z', 'flag'. Choose one"),
        ('note,t,z\na,1,5\n"b,2,3\nc,3,9\nd,4,1\n', "quote that line 3 opens"),
        ('t,z,note\n1,5\n2,3,"b\n3,9\n4,1\n', "quote that line 3 opens"),
        ('z\n5\n"3\n9"\n1\n', "quote that line 3 opens"),
        (b"PK\x03\x04\x14\x00", "spreadsheet"),
    ],
)
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    assert read("t;z\n1;1.120\n2;963\n", decimal=",").values.tolist() == [1120, 963]
    assert read("3,5\n1,25\n7,5\n", decimal=",").values.tolist() == [3.5, 1.25, 7.5]
    several = "t,a,b\n1,5,3\n2,1,9\n3,4,2\n"
    assert read(several, column=["B"]).values.tolist() == [3, 9, 2]
    assert read(several, column=["2"]).values.tolist() == [5, 1, 4]
    with pytest.raises(ValueError, match=r"no column 'c'.*'a', 'b'"):
        read(several, column=["c"])


def test_dropped_rows_keep_their_numbers(read):
    series = read(CLEAN.replace("963.25", "n/a"), drop_missing=True)
    np.testing.assert_array_equal(series.values, [VALUES[0], np.nan, *VALUES[2:]])
    assert series.labels == YEARS


def test_dates_are_preferred_as_labels_and_their_order_is_checked(read):
    series = read("id,when,z\n1,2020-03-01,5\n2,2020-02-01,1\n3,2020-01-01,4\n")
    assert series.labels[0] == "2020-03-01"
    assert "backwards at line 3" in series.notes[0]


def test_a_quoted_cell_may_have_several_lines(read):
    text = 't,z,note\n1,5,\n2,3,"called,\nsee 4, 5"\n3,9,"a ""b"""\n4,1,5" pipe\n'
    assert read(text.replace("4, 5", "page 5")).values.tolist() == [5, 3, 9, 1]


DAYS = [0, 1, 2, 3, 7, 8, 9, 40, 41, 42, 400]
DAY_FORMS = "%Y-%m-%d|%Y/%m/%d|%d.%m.%Y|%d/%m/%Y|%m/%d/%Y|%m/%d/%y|%d-%b-%y|%d %B %Y|%B %d, %Y"
DAY_FORMS += "|%a, %d %b %Y|%Y%m%d|%Y-%m-%dT00:00:00Z|%Y年%m月%d日|%d%b%Y"
HOURS = [0, 1, 2, 3, 7, 13, 14, 15]
MONTHS_ON = [0, 1, 2, 3, 6, 7, 14, 15, 16]


def moments(unit, counts):
    start = np.datetime64("2019-12-25T18").astype(f"M8[{unit}]")
    return (start + np.array(counts)).astype("M8[s]").tolist()


@pytest.mark.parametrize(
    ("header", "form", "unit", "counts"),
    [
        *(
            ("date", form, "D", DAYS)
            for form in [
                "%Y-%m-%d",
                "%Y/%m/%d",
                "%d.%m.%Y",
                "%d/%m/%Y",
                "%m/%d/%Y",
                "%m/%d/%y",
                "%d-%b-%y",
                "%d %B %Y",
                "%B %d, %Y",
                "%a, %d %b %Y",
                "%Y%m%d",
                "%Y-%m-%dT00:00:00Z",
                "%Y年%m月%d日",
                "%d%b%Y",
            ]
        ),
        *(
            ("month", form, "M", MONTHS_ON)
            for form in ("%Y-%m", "%b-%y", "%b %Y", "%m/%Y", "%Y%m", "%YM%m", "%d/%m/%Y", "%Y.%m")
        ),
        ("when", "%G-W%V", "W", DAYS),
        ("when", "%Y-%m-%d %H:%M", "h", [*HOURS, 60]),
        ("when", "%m/%d/%Y %I:%M:%S %p", "h", [*HOURS, 200]),
        ("when", "%H:%M", "h", HOURS),
        ("date;time", "%d.%m.%Y;%H:%M", "h", [*HOURS, 200]),
        ("date;hour", "%Y-%m-%d;%H", "h", [*HOURS, 200]),
        ("month;year", "%b;%Y", "M", MONTHS_ON),
        ("Year;Month;Day", "%Y;%m;%d", "D", DAYS),
    ],
)
def test_times_follow_the_file(read, header, form, unit, counts):
    rows = (f"{when:{form}};{z}\n" for when, z in zip(moments(unit, counts), FLOWS, strict=False))
    series = read(f"{header};z\n" + "".join(rows))
    assert (series.times.tolist(), series.names) == (counts, ["z"])


@pytest.mark.parametrize(
    ("times", "steps", "note"),
    [
        ("2020Q3 2020Q4 2021Q1 2021Q4", [0, 1, 2, 5], ""),
        ("2020-01-31 2020-02-29 2020-03-31 2020-06-30", [0, 1, 2, 5], ""),
        ("1990.000 1990.083 1990.167 1990.417", [0, 1, 2, 5], ""),
        ("2023-10-29T02:00+02:00 2023-10-29T02:00+01:00 2023-10-29T04:00+01:00", [0, 1, 3], ""),
        ("2020-01-09 2020-01-08 2020-01-07 2020-01-04", [0, 1, 2, 5], "backwards at line 3"),
        ("2020-01-01 2020-01-02 2020-01-33 2020-01-04", [0, 1, 2, 3], "first at line 4"),
        ("01/11/2020 01/12/2020 01/01/2021 01/02/2021", [0, 1, 2, 3], "is 2020-12-01"),
        ("a1 b2 c3 d4", None, "cannot be read"),
    ],
)
def test_what_is_assumed_of_times_is_said(read, times, steps, note):
    rows = (f"{time},{z}\n" for time, z in zip(times.split(), FLOWS, strict=False))
    series = read("date,z\n" + "".join(rows))
    assert (steps and series.times.tolist()) == steps and (series.times is None) == (not steps)
    assert len(series.notes) == bool(note) and note in str(series.notes)


def test_options_choose_the_times_and_the_rows(read):
    text = "day,shop,km,z\n1,A,0,5\n1,B,1,7\n2,A,2,3\n2,B,5,8\n4,A,6,4\n4,B,7,6\n"
    series = read(text, column=["z"], where=["shop=B"])
    assert (series.values.tolist(), series.times.tolist()) == ([7, 8, 6], [0, 1, 3])
    assert series.skipped == dict.fromkeys([2, 4, 6], "by --where")
    assert read(text, time=["km"]).times.tolist() == [0, 1, 2, 5, 6, 7]
    assert read(text, column=["z"], ignore_times=True).times is None
    with pytest.raises(ValueError, match="Try --where 'shop=A'"):
        read(text, where=["shop=C"])


@pytest.mark.parametrize("times", ["", f"Country,Code,{','.join(map(str, range(1990, 2000)))}\n"])
def test_a_series_along_a_row_may_follow_several_names(read, times):
    series = read(f"{times}Norway,NOR,{','.join(map(str, 2 * VALUES))}\n")
    np.testing.assert_array_equal(series.values, 2 * VALUES)


def test_size_limits(read, monkeypatch):
    with pytest.raises(ValueError, match="over 2,000,000 rows"):
        read(b"1\n" * (source.MAX_POINTS + 1000))
    monkeypatch.setattr(reading, "MAX_BYTES", 10)
    with pytest.raises(ValueError, match="larger than the limit"):
        read(CLEAN)


def test_random_numbers_survive_every_layout(read):
    rng = make_rng(0)
    for _ in range(100):
        values = rng.normal(size=rng.integers(3, 30)) * 10.0 ** rng.integers(-8, 9)
        delimiter, mark = [",.", ";,", ";.", "\t.", "\t,", "|.", " ."][rng.integers(7)]
        rows = [f"{i}{delimiter}{str(z).replace('.', mark)}" for i, z in enumerate(values)]
        header = [f"n{delimiter}x"] * rng.integers(2)
        np.testing.assert_array_equal(read("\n".join(header + rows)).values, values)


SAMPLES = Path(__file__).parent / "samples"
FLOWS = np.loadtxt(SAMPLES / "one_row.csv", delimiter=",").tolist()


@pytest.mark.parametrize(
    ("name", "column", "skipped"),
    [
        ("time_is_value", "time", []),
        ("value_with_unit_and_id", "Mass", []),
        ("footer_unlabelled_sum", "Flow", [42]),
        ("footer_gesamt", "Wert", [42]),
        ("footer_stats", "Flow", [42, 43, 44, 45]),
        ("subtotals", "Flow", [33, 43]),
        ("title", "Flow", [1, 2, 3]),
        ("unit_row", "Flow", [2]),
        ("real_brl", "Valor", []),
        ("one_row", 1, []),
        ("newest_first_us", "Close", []),
    ],
)
def test_samples(name, column, skipped):
    for columns in [], [str(column)]:
        series = read_series(str(SAMPLES / f"{name}.csv"), column=columns)
        assert (series.names, list(series.skipped)) == ([column], skipped)
        assert series.values.tolist() == FLOWS
        assert ("backwards at line 3" in str(series.notes)) == (name == "newest_first_us")


@pytest.mark.parametrize("name", ["censored_first_1col", "value_half_censored"])
def test_censored_samples_name_the_line(name):
    with pytest.raises(ValueError, match=r"line 2\) of column 'Lead' holds '<1'"):
        read_series(str(SAMPLES / f"{name}.csv"))


MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
LABELS = {
    "none": [""] * 40,
    "years": [f"{1981 + i}," for i in range(40)],
    "months": [f"{MONTHS[i % 12]}," for i in range(40)],
    "numbered": [f"Week {i}," for i in range(40)],
    "names": [f"{'x' * (i + 1)}," for i in range(40)],
}


@pytest.mark.parametrize("kind", LABELS)
def test_summaries_are_known_by_value(read, kind):
    text = "".join(f"{label}{z}\n" for label, z in zip(LABELS[kind], FLOWS, strict=True))
    assert read(text).skipped == {}
    foot = "537.55\n" if kind == "none" else "合計,537.55\n平均,13.44\n"
    series = read(text + foot)
    assert series.values.tolist() == FLOWS
    assert series.skipped[41] == "the sum of other rows"
    assert len(read(text + foot, keep_line=[41, 42]).values) > 40
    assert read(text, skip_line=[1]).values.tolist() == FLOWS[1:]


def test_values_are_not_taken_for_summaries(read):
    rng = make_rng(0)
    for values in *rng.poisson(0.3, (40, 8)), *rng.normal(size=(40, 20)).round(1):
        assert len(read("z\n" + "".join(f"{z}\n" for z in values)).values) == len(values)
    assert read(CLEAN.replace("1875", "1875 (est.)")).values.tolist() == VALUES
    assert read("year,z\n2019,1\n,2\n,3\n,9\n2020,4\n,6\n,5\n").skipped == {}


@pytest.mark.parametrize("rows", [1, 600])
@pytest.mark.parametrize("name", ["débit", "Größe", "°C", "µg/m³", "price €", "Vazão"])
def test_names_survive_their_encoding(read, name, rows):
    text = f"year,{name}\n" + lines("{},{}") * rows
    for encoding in "cp1252", "utf-8", "utf-16", "utf-32":
        assert read(text.encode(encoding), ignore_times=True).names == [name]
    assert read(text.encode("utf-16-be"), ignore_times=True, encoding="utf-16-be").names == [name]


def test_another_code_page_is_named_or_given(read):
    data = CLEAN.replace("flow", "Расход").encode("cp1251")
    with pytest.raises(ValueError, match="--encoding"):
        read(data, column=["Расход"])
    assert read(data, encoding="cp1251").names == ["Расход"]


def test_workbook(tmp_path):
    book, path = openpyxl.Workbook(), str(tmp_path / "book.xlsx")
    book.active.append(["Notes on the data"])
    page = book.create_sheet("Data")
    days = [datetime.datetime(2024, 1, day) for day in range(1, 5)]
    values = [1.125, 963, 2.375, 120]  # ambiguous as text
    for row in ["Flow"], [], ["day", "z"], *zip(days, values, strict=True), ["Sum", "=SUM(B4:B7)"]:
        page.append(row)
    book.save(path)
    series = read_series(path)
    assert (series.values.tolist(), series.labels[0]) == (values, "2024-01-01")
    assert (series.names, list(series.skipped)) == (["z"], [1, 8])
    book.copy_worksheet(page)
    book.save(path)
    with pytest.raises(ValueError, match=r"'Data Copy'.*--sheet"):
        read_series(path)
    assert read_series(path, sheet="Data").values.tolist() == values


def test_a_workbook_that_unpacks_to_too_much_is_refused(tmp_path):
    path = tmp_path / "book.xlsx"
    path.write_bytes((SAMPLES / "side_note.xlsx").read_bytes())
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/worksheets/sheet2.xml", b" " * workbook.MAX_UNPACKED)
    with pytest.raises(ValueError, match="limit of 50 MB"):
        read_series(path)


def test_a_sheets_size_counts_cells_with_content_only(monkeypatch):
    monkeypatch.setattr(workbook, "MAX_CELLS", 20_000)
    assert len(read_series(SAMPLES / "styled_xfd.xlsx").values) == 1000
    monkeypatch.setattr(workbook, "MAX_CELLS", 2000)
    with pytest.raises(ValueError, match="limit of 2,000 cells"):
        read_series(SAMPLES / "styled_xfd.xlsx")
