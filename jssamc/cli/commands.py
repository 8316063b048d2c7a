"""What each command does."""

import inspect
import json
import os
import sys
import warnings
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jssamc import Caution
from jssamc.problems import changepoint
from jssamc.problems.changepoint import Fit
from jssamc.problems.changepoint.report import listed, printable

from .arguments import SCORES
from .reading import read_series

_PLOT_FORMATS = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff", ".webp")
_MODEL_FLAGS = "alpha beta prior_mean prior_weight period growing autocorrelation outliers floor"


def _check_outputs(args: Namespace) -> None:
    """Before the run, so that a mistyped path costs no work."""
    if args.plot is not None and Path(args.plot).suffix.lower() not in _PLOT_FORMATS:
        raise ValueError(f"--plot {args.plot!r} must end in one of {', '.join(_PLOT_FORMATS)}.")
    source = Path(getattr(args, "file", ""))
    outputs = {"--plot": args.plot, "--segments": args.segments}
    for flag, path in ((flag, Path(name)) for flag, name in outputs.items() if name is not None):
        if not path.parent.is_dir():
            raise ValueError(f"{flag}: there is no folder {str(path.parent)!r}. Create it first.")
        if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
            raise ValueError(f"{flag}: {str(path)!r} cannot be written. Choose another path.")
        if path.exists() and source.exists() and path.samefile(source):
            raise ValueError(f"{flag}: {str(path)!r} is the file to analyse. Choose another path.")


def _model(args: Namespace) -> dict[str, Any]:
    """The options of `fit` that the model's flags stand for."""
    flags = [flag for flag in _MODEL_FLAGS.split() if getattr(args, flag) is not None]
    given = {flag.removeprefix("prior_"): getattr(args, flag) for flag in flags}
    model = args.model or ("flat" if args.raw or {"alpha", "beta"} & {*flags} else "auto")
    takes = {"auto": ["period"]} | {m: [*inspect.signature(SCORES[m]).parameters] for m in SCORES}
    for flag, name in zip(flags, given, strict=True):
        if name not in takes[model]:
            models = " or ".join(other for other in takes if name in takes[other])
            raise ValueError(f"--{flag.replace('_', '-')} needs --model {models}.")
    if model == "auto" and args.raw:
        raise ValueError("--model auto takes its scales from the series. Leave out --raw.")
    return given if model == "auto" else {"score": SCORES[model](**given), "raw": args.raw}


def _fit(args: Namespace, series: np.ndarray, **model: Any) -> Fit:
    return changepoint.fit(
        jax.random.key(args.seed),
        series,
        method=args.method,
        moves=args.moves,
        t0=args.t0,
        num_chains=args.chains,
        num_steps=args.steps,
        backend=args.backend,
        on_interrupt="raise",
        progress=sys.stderr.isatty(),
        **model,
    )


def _plain(value: Any) -> Any:
    """As strict JSON wants it: lists for arrays, and null for NaN and infinities."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _as_json(fit: Fit, **more: Any) -> str:
    names = (
        "k probs stderr map converged warnings sampling_seconds map_log_posterior intervals "
        "segments standardised method num_chains num_steps num_evaluations model models reason "
        "lines changes outliers"
    )
    return json.dumps(_plain({name: getattr(fit, name) for name in names.split()} | more))


def _save(args: Namespace, fit: Fit, labels: Any = None, names: Any = None, **plot: Any) -> None:
    if args.segments is not None:
        fit.to_csv(args.segments, labels, names=names)
        print(f"Wrote {args.segments}", file=sys.stderr)
    if args.plot is not None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            fit.plot(labels, names=names, **plot).savefig(args.plot)
        print(f"Wrote {args.plot}", file=sys.stderr)


def _left_out(skipped: dict[int, str]) -> list[str]:
    """A sentence for each reason, with runs of lines as ranges."""
    notes = []
    for why in dict.fromkeys(skipped.values()):
        lines = np.array([line for line in skipped if skipped[line] == why])
        runs = np.split(lines, np.flatnonzero(np.diff(lines) > 1) + 1)
        spans = listed([f"{run[0]}" + f" to {run[-1]}" * (len(run) > 1) for run in runs])
        spans += f" ({len(lines):,} in all)" * spans.endswith("...")
        notes.append(f"Line{'s' * (len(lines) > 1)} {spans} left out: {why}.")
    return notes


def analyse_file(args: Namespace) -> None:
    _check_outputs(args)
    model, series = _model(args), read_series(args)
    model |= {name: getattr(args, name) for name in ("kmin", "kmax", "rate", "min_length")}
    fit = _fit(args, series.values, times=series.times, drop_missing=args.drop_missing, **model)
    fit = replace(fit, warnings=(*(Caution(x, "reading") for x in series.notes), *fit.warnings))
    labels, names = series.labels, [str(name) for name in series.names]
    if args.json:
        read = {
            "map_labels": labels and [labels[row] for row in fit.map],
            "column": names if len(names) > 1 else names[0],
            "time_columns": [str(name) for name in series.time_names],
            "skipped_lines": list(series.skipped),
            "skipped_reasons": list(series.skipped.values()),
        }
        print(_as_json(fit, **read))
    else:
        titles, timed = (printable(str(c)[1:-1], 99) for c in (series.names, series.time_names))
        count, rest = fit.summary(labels, names=names).split("\n", 1)
        print(f"Column {titles}, timed by {timed or 'the row number'}: {count}")
        print(*_left_out(series.skipped), rest, sep="\n")
    _save(args, fit, labels, names)


def demo(args: Namespace) -> None:
    _check_outputs(args)
    series, truth = changepoint.simulate(args.seed)
    fit, exact = _fit(args, series, score=changepoint.Gaussian()), changepoint.exact(series)
    beside = np.bincount(exact.k, exact.probs, fit.k[-1] + 1)[fit.k]
    distance = (np.abs(fit.probs - beside).sum() + 1 - beside.sum()) / 2
    if args.json:
        print(_as_json(fit, exact_probs=beside, exact_map=exact.map, true_changes=truth))
    else:
        print("A series simulated as in section 4 of Liang (2009).")
        print(fit.summary(), "\n\nBeside the exact answer\n   k  sampled    exact")
        for k, sampled, wanted in zip(fit.k, fit.probs, beside, strict=True):
            if max(sampled, wanted) >= 5e-5:
                print(f"{k:4d}  {sampled:7.4f}  {wanted:7.4f}")
        print(f"Total variation distance: {distance:.4f}")
        for name, rows in ("sampled MAP", fit.map), ("exact MAP", exact.map), ("truth", truth):
            print(f"{name:>13}: {rows.tolist()}")
    _save(args, fit, exact=exact)
