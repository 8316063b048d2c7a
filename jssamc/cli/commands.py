"""What each command does."""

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

from .arguments import SCORES
from .reading import read_series

_PLOT_FORMATS = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff", ".webp")
_PRIORS, _REGRESSIONS = ("flat", "nig", "poisson"), ("level", "line")
_MODEL_FLAGS = {  # and the models that take each
    "alpha": _PRIORS,
    "beta": _PRIORS,
    "prior_mean": ("nig",),
    "prior_weight": ("nig",),
    "period": ("auto", *_REGRESSIONS),
    "autocorrelation": _REGRESSIONS,
    "outliers": _REGRESSIONS,
    "floor": _REGRESSIONS,
}


def _check_outputs(args: Namespace) -> None:
    """Before the run, so that a mistyped path costs no work."""
    if args.plot is not None and Path(args.plot).suffix.lower() not in _PLOT_FORMATS:
        raise ValueError(f"--plot {args.plot!r} must end in one of {', '.join(_PLOT_FORMATS)}.")
    source = Path(getattr(args, "file", ""))
    for flag, name in ("--plot", args.plot), ("--segments", args.segments):
        if name is None:
            continue
        path = Path(name)
        if not path.parent.is_dir():
            raise ValueError(f"{flag}: there is no folder {str(path.parent)!r}. Create it first.")
        if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
            raise ValueError(f"{flag}: {name!r} cannot be written. Choose another path.")
        if path.exists() and source.exists() and path.samefile(source):
            raise ValueError(f"{flag}: {name!r} is the file to analyse. Choose another path.")


def _model(args: Namespace) -> dict[str, Any]:
    """The options of `auto` or `fit` that the model's flags stand for."""
    given = {flag: value for flag in _MODEL_FLAGS if (value := getattr(args, flag)) is not None}
    for flag in given:
        if args.model not in _MODEL_FLAGS[flag]:
            models = " or ".join(_MODEL_FLAGS[flag])
            raise ValueError(f"--{flag.replace('_', '-')} needs --model {models}.")
    if len(args.column) > 1 and args.model in _PRIORS:
        raise ValueError("Several columns need --model auto, level or line.")
    if args.model != "auto":
        score = SCORES[args.model](**{f.removeprefix("prior_"): v for f, v in given.items()})
        return {"score": score, "raw": args.raw}
    if args.raw:
        raise ValueError("--model auto takes its scales from the series. Leave out --raw.")
    return given


def _fit(args: Namespace, series: np.ndarray, **model: Any) -> Fit:
    options = model | {"method": args.method, "moves": args.moves, "t0": args.t0}
    fit: Any = changepoint.auto if getattr(args, "model", "") == "auto" else changepoint.fit
    return fit(
        jax.random.key(args.seed),
        series,
        num_chains=args.chains,
        num_steps=args.steps,
        backend=args.backend,
        progress=sys.stderr.isatty(),
        devices=jax.local_devices()[: args.chains],
        **{name: value for name, value in options.items() if value is not None},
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


def _save(
    args: Namespace,
    fit: Fit,
    labels: list[str] | None = None,
    names: list[str] | None = None,
    exact: Fit | None = None,
) -> None:
    if args.segments is not None:
        fit.to_csv(args.segments, labels, names=names)
        print(f"Wrote {args.segments}", file=sys.stderr)
    if args.plot is not None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            fit.plot(labels, exact=exact, names=names).savefig(args.plot)
        print(f"Wrote {args.plot}", file=sys.stderr)


def _left_out(skipped: dict[int, str]) -> list[str]:
    """A sentence for each reason, with runs of lines as ranges."""
    notes = []
    for why in dict.fromkeys(skipped.values()):
        lines = np.array([line for line in skipped if skipped[line] == why])
        runs = np.split(lines, np.flatnonzero(np.diff(lines) > 1) + 1)
        spans = ", ".join(f"{run[0]}" + f" to {run[-1]}" * (len(run) > 1) for run in runs)
        notes.append(f"Line{'s' * (len(lines) > 1)} {spans} left out: {why}.")
    return notes


def analyse_file(args: Namespace) -> None:
    _check_outputs(args)
    model = _model(args)
    series = read_series(
        args.file,
        columns=args.column,
        drop_missing=args.drop_missing,
        delimiter=args.delimiter,
        decimal=args.decimal,
        encoding=args.encoding,
        sheet=args.sheet,
        skip_lines=args.skip_line,
        keep_lines=args.keep_line,
    )
    fit = _fit(
        args,
        series.values,
        kmin=args.kmin,
        kmax=args.kmax,
        rate=args.rate,
        min_length=args.min_length,
        drop_missing=args.drop_missing,
        **model,
    )
    fit = replace(fit, warnings=(*(Caution(x, "reading") for x in series.notes), *fit.warnings))
    labels, names = series.labels, [str(name) for name in series.names]
    if args.json:
        read = {
            "map_labels": labels and [labels[row] for row in fit.map],
            "column": names if len(names) > 1 else names[0],
            "skipped_lines": list(series.skipped),
            "skipped_reasons": list(series.skipped.values()),
        }
        print(_as_json(fit, **read))
    else:
        titles = ", ".join(repr(n[:40] if isinstance(n, str) else n) for n in series.names)
        first, rest = fit.summary(labels, names=names).split("\n", 1)
        print(f"Column {titles}: {first}", *_left_out(series.skipped), rest, sep="\n")
    _save(args, fit, labels, names)


def demo(args: Namespace) -> None:
    _check_outputs(args)
    series, truth = changepoint.simulate(args.seed)
    fit, exact = _fit(args, series), changepoint.exact(series)
    theirs = dict(zip(exact.k.tolist(), exact.probs, strict=True))
    beside = np.array([theirs.get(k, 0.0) for k in fit.k.tolist()])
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
