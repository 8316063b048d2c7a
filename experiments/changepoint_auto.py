"""The figures of docs/changepoint-auto.md.

python -m experiments.changepoint_auto marked FILE.json   against people's marks, beside PELT
python -m experiments.changepoint_auto simulated          series with no change, and with one
python -m experiments.changepoint_auto models             each model's sampler against exact
python -m experiments.changepoint_auto times [NILE.csv]   the command's seconds and memory

FILE.json maps each series' name to its "values" (null if missing) and "marks" (rows, by person).
"""

import argparse
import json
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import signal

from experiments.changepoint import command, staircase, total_variation
from jssamc.problems import changepoint
from jssamc.problems.changepoint import Regression

KEY = jax.random.key(0)
CHANGE = 180  # the row at which a simulated series changes
Rows = Sequence[int]


class Case(NamedTuple):
    series: np.ndarray
    change: np.ndarray  # to be added to it
    times: np.ndarray | None = None


def cover(marks: Sequence[Rows], found: Rows, n: int) -> float:
    """Each marked segment's best Jaccard overlap, by length (van den Burg and Williams 2020)."""
    ours, scores = np.unique([0, *found, n]), []
    for person in marks:
        theirs = np.unique([0, *person, n])[:, None]
        both = (np.minimum(theirs[1:], ours[1:]) - np.maximum(theirs[:-1], ours[:-1])).clip(0)
        lengths = np.diff(theirs, axis=0)
        scores.append((both / (lengths + np.diff(ours) - both)).max(axis=1) @ lengths[:, 0] / n)
    return float(np.mean(scores))


def f1(marks: Sequence[Rows], found: Rows) -> float:
    """Within five rows; row 0 counts as a change, and a found change matches one mark at most."""

    def matched(wanted: set[int]) -> int:
        spare = {0, *found}
        for row in sorted(wanted):
            if near := [other for other in spare if abs(other - row) <= 5]:
                spare.remove(min(near, key=lambda other: abs(other - row)))
        return len(found) + 1 - len(spare)

    people = [{0, *person} for person in marks]
    precision = matched(set().union(*people)) / (len(found) + 1)
    recall = np.mean([matched(person) / len(person) for person in people])
    return float(2 * precision * recall / (precision + recall))


def pelt(series: np.ndarray, lines: bool) -> Rows:
    """Least squares on the standardised series, at 3 log n for each change."""
    import ruptures

    table = series.reshape(len(series), -1)
    rows = np.flatnonzero(np.isfinite(table).all(axis=1))
    table = (table[rows] - table[rows].mean(axis=0)) / table[rows].std(axis=0)
    if lines:  # ruptures regresses the first column alone
        table = np.column_stack([table[:, 0], np.ones(len(rows)), rows / len(rows)])
    search = ruptures.Pelt("linear" if lines else "l2", min_size=2 + lines, jump=1).fit(table)
    return rows[search.predict(pen=3 * np.log(len(rows)))[:-1]].tolist()


def marked(path: Path) -> None:
    methods: dict[str, Callable[[np.ndarray], Rows]] = {
        "auto": lambda y: changepoint.fit(KEY, y, drop_missing=True).map.tolist(),
        "flat": lambda y: changepoint.exact(
            y.T[0] if y.ndim > 1 else y, drop_missing=True
        ).map.tolist(),
        "PELT, levels": lambda y: pelt(y, lines=False),
        "PELT, lines": lambda y: pelt(y, lines=True),
        "no changes": lambda y: [],
    }
    print("| cover, F1 |", " | ".join(methods), "|\n" + "| --- " * 6 + "|")

    def show(name: str, pairs: np.ndarray) -> None:
        print(f"| {name} |", " | ".join(f"{c:.3f}, {f:.3f}" for c, f in pairs), "|", flush=True)

    univariate = []
    for name, entry in json.loads(path.read_text()).items():
        series, marks = np.array(entry["values"], float), entry["marks"]
        answers = [method(series) for method in methods.values()]
        scores = np.array([(cover(marks, a, len(series)), f1(marks, a)) for a in answers])
        show(name, scores)
        univariate += [scores] if series.ndim == 1 else []
    show(f"mean of the {len(univariate)} univariate", np.mean(univariate, axis=0))


def unchanging(rng: np.random.Generator, n: int = 300) -> dict[str, np.ndarray]:
    noise, rows = rng.normal(size=n + 100), np.arange(n)
    period = rng.choice([4, 7, 12, 24, 50])
    return {
        "white noise": noise[:n],
        "AR(1) at 0.8": signal.lfilter([0.6], [1, -0.8], noise)[100:],
        "a line": noise[:n] + rows * rng.uniform(0.003, 0.05),
        "a season": noise[:n]
        + rng.uniform(1, 4) * np.sin(2 * np.pi * (rows / period + rng.random())),
        "t(3) noise": rng.standard_t(3, n),
    }


def harder(rng: np.random.Generator, n: int = 300) -> dict[str, Case]:
    noise, rows = rng.normal(size=n), np.arange(n)
    late = rows >= CHANGE
    gaps = rows + np.sum(
        [rng.integers(30, 200) * (rows >= rng.integers(20, n - 20)) for _ in range(2)], axis=0
    )
    slower = np.cumsum(np.where(rows < rng.integers(60, 240), 1, 7))
    days = np.sort(rng.choice(n * 10 // 9, n, replace=False))
    level, wave = 100 + rng.uniform(0.5, 2) * rows, np.sin(2 * np.pi * (rows / 12 + rng.random()))
    factor, slope = 1 + rng.uniform(0.1, 0.4) * wave, rng.uniform(0.01, 0.2)
    return {
        "a weak trend, 0.005 a row": Case(noise + 0.005 * rows, 3 * late),
        "a line with two gaps": Case(noise + slope * gaps, 5 * late, gaps),
        "a line, daily and then weekly": Case(noise + slope * slower, 5 * late, slower),
        "a weekly pattern, a tenth of the days absent": Case(
            noise - 6 * (days % 7 >= 5), 3 * late, days
        ),
        "a growing season": Case(level * factor + 3 * noise, -30 * late * factor),
        "a growing season that the drop leaves as it is": Case(
            level * factor + 3 * noise, -40 * late
        ),
        "a growing season and noise": Case(
            level * factor * (1 + 0.02 * noise), -0.2 * late * level * factor
        ),
        "a random walk": Case(noise.cumsum(), 12 * late),
        "a random walk with two gaps": Case(
            rng.normal(size=gaps[-1] + 1).cumsum()[gaps], 12 * late, gaps
        ),
    }


def simulated(_: Path | None, repeats: int = 50) -> None:
    counts = dict[str, np.ndarray]()
    for seed in range(repeats):
        rng, step = np.random.default_rng(seed), 3 * (np.arange(300) >= CHANGE)
        cases = {name: Case(series, step) for name, series in unchanging(rng).items()}
        for name, (series, change, times) in (cases | harder(rng)).items():
            none, found = (
                changepoint.fit(KEY, y, times=times).map for y in (series, series + change)
            )
            right = not none.size, len(found) == 1 and abs(found[0] - CHANGE) <= 5
            counts[name] = np.add(counts.get(name, 0), right)
    print(f"| 300 points, {repeats} seeds | no change reported | the change found, alone |")
    print("| --- " * 3 + "|")
    for name, (quiet, seen) in counts.items():
        print(f"| {name} | {quiet / repeats:.0%} | {seen / repeats:.0%} |")
    series, truth = changepoint.simulate(0)
    print("The demo's changes:", truth, "found:", changepoint.fit(KEY, series).map)


def models(_: Path | None) -> None:
    series = unchanging(np.random.default_rng(0))
    steps, white = np.repeat([0, 2, 1.3], 100), series["white noise"]
    cases = {
        "line": (series["a line"] + steps, Regression()),
        "AR": (series["AR(1) at 0.8"] + 2 * steps, Regression(autocorrelation=0.8)),
        "outliers": (series["t(3) noise"] + steps, Regression(slope=False, outliers=True)),
        "season": (white + steps + np.arange(300) % 7, Regression(slope=False, period=7)),
        "floor": (white.cumsum(), Regression(floor=0.3)),
        "two columns": (np.column_stack([white + steps, white[::-1]]), Regression(slope=False)),
    }
    runs: dict[str, Any] = {
        name: (values, {"score": score}) for name, (values, score) in cases.items()
    }
    uneven = harder(np.random.default_rng(0))
    for name, score in {
        "a line with two gaps": Regression(),
        "a line, daily and then weekly": Regression(autocorrelation=0.5),
        "a weekly pattern, a tenth of the days absent": Regression(slope=False, period=7),
        "a random walk with two gaps": Regression(slope=False, autocorrelation=0.997),
    }.items():  # a third of the change, so that k is in doubt
        values, change, days = uneven[name]
        runs[name] = values + change / 3, {"score": score, "times": days}
    for name, (values, options) in runs.items():
        fits = changepoint.fit(KEY, values, **options), changepoint.exact(values, **options)
        distance = total_variation(*({"k": f.k.tolist(), "probs": f.probs} for f in fits))
        print(f"{name}: total variation {distance:.4f}, converged: {fits[0].converged}", flush=True)


def times(path: Path | None) -> None:
    """Each run compiles afresh. The long series have 30 steps, and hourly times."""
    with tempfile.TemporaryDirectory() as folder:
        files = [path] if path else []
        for n in 10_000, 100_000:
            hours = np.datetime64("2010-01-01T00:00") + np.arange(n) * 60
            rows = (f"{hour},{z:.6f}\n" for hour, z in zip(hours, staircase(n)[0], strict=True))
            files.append(Path(folder, f"{n}.csv"))
            files[-1].write_text("time,value\n" + "".join(rows))
        for file in files:
            got = command(file, "--model", "auto", cache=tempfile.mkdtemp(dir=folder))
            print(
                f"{file.name}: {got['model']}, {got['method']}, converged: {got['converged']}; "
                f"{got['wall']:.1f} s, {got['cpu']:.1f} CPU s, {got['megabytes']:.0f} MB; "
                f"{len(got['map'])} changes, at {got['map']}",
                flush=True,
            )
    print("The longest series' changes:", staircase(100_000)[1].tolist())


def main() -> None:
    experiments: dict[str, Callable[..., None]] = {
        "marked": marked,
        "simulated": simulated,
        "models": models,
        "times": times,
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("experiment", choices=list(experiments))
    parser.add_argument("file", nargs="?", type=Path)
    args = parser.parse_args()
    if args.experiment == "marked" and not args.file:
        parser.error("marked needs the JSON file of series and marks")
    experiments[args.experiment](args.file)


if __name__ == "__main__":
    main()
