"""The command line's arguments."""

import argparse
from collections.abc import Callable
from functools import partial
from importlib import metadata
from typing import Any

from jssamc.problems import changepoint
from jssamc.problems.changepoint.regression import GROWING
from jssamc.problems.changepoint.target import MOVES

SCORES: dict[str, Callable[..., changepoint.Score]] = {
    "flat": changepoint.Gaussian,
    "nig": changepoint.NormalInverseGamma,
    "poisson": changepoint.Poisson,
    "level": partial(changepoint.Regression, slope=False),
    "line": changepoint.Regression,
}
_MODELS = """auto: the most probable of level and line with their options (the default); flat: the
paper's Gaussian model (the default with --raw, --alpha or --beta); nig: Gaussian, with a proper
prior; poisson: counts; level, line: one or more columns, with the next five options"""


def _whole(least: int, most: float = 1e15) -> Callable[[str], int]:
    def convert(text: str) -> int:
        try:
            value = float(text)
        except ValueError:
            value = float("nan")
        if not (least <= value <= most and value % 1 == 0):
            limit = f"from {least} to {most:.0f}" if most < 1e15 else f"of at least {least}"
            raise argparse.ArgumentTypeError(f"must be a whole number {limit}, but is {text!r}")
        return int(value)

    return convert


def _delimiter(text: str) -> str:
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise argparse.ArgumentTypeError(f"must be one character, tab or space, but is {text!r}")
    return delimiter


def _encoding(text: str) -> str:
    try:
        b"a".decode(text, "ignore")
    except LookupError:
        raise argparse.ArgumentTypeError(f"{text!r} is not one, as cp1251 or utf-8 is") from None
    return text


def _add_input(add: Any) -> None:
    add("file", metavar="FILE", help="a CSV, delimited text or .xlsx file; - for standard input")
    several = partial(add, action="append", default=[])
    several("--column", metavar="C", help="by name, or by number counted from 1; may be repeated")
    several("--time", metavar="C", help="the column of times (default: detected); may be repeated")
    add("--ignore-times", action="store_true", help="take the rows as evenly spaced")
    several("--where", metavar="C=VALUE", help="read only the rows that have this value")
    add("--drop-missing", action="store_true", help="leave out empty, NaN and infinite cells")
    add("--delimiter", metavar="D", type=_delimiter, help="between cells (default: detected)")
    add("--decimal", metavar="MARK", choices=[".", ","], help="'.' or ',' (default: detected)")
    add("--encoding", metavar="E", type=_encoding, help="such as cp1251 (default: detected)")
    add("--sheet", metavar="NAME", help="of a workbook (default: the one with a table)")
    several("--skip-line", metavar="N", type=_whole(1), help="leave this line out")
    several("--keep-line", metavar="N", type=_whole(1), help="this line is data, and no summary")


def _add_model(add: Any) -> None:
    add("--kmin", metavar="K", type=_whole(0), help="the fewest changes (default: from a pilot)")
    add("--kmax", metavar="K", type=_whole(0), help="the most changes (default: from a pilot)")
    add("--raw", action="store_true", help="do not standardise the series")
    add("--min-length", metavar="L", type=_whole(1), help="of a segment (auto: 3; otherwise 1)")
    add("--model", choices=["auto", *SCORES], help=_MODELS)
    add("--period", metavar="P", type=float, help="the steps in a season (auto: detected)")
    add("--growing", choices=GROWING, help="what is in proportion to the level")
    add("--autocorrelation", metavar="R", type=float, help="of AR(1) noise")
    add("--outliers", action="store_true", default=None, help="leave them out")
    add("--floor", metavar="F", type=float, help="noise to add, as a share of the whole variance")
    add("--alpha", type=float, help="shape of the prior on a segment's variance or rate")
    add("--beta", type=float, help="its second parameter")
    add("--prior-mean", metavar="M", type=float, help="nig: centre of the prior on the mean")
    add("--prior-weight", metavar="W", type=float, help="nig: how many points that is worth")
    add("--lambda", dest="rate", type=float, default=1.0, help="the prior mean of k (default: 1)")


def _add_run(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("sampling").add_argument
    add("--method", choices=changepoint.METHODS, help="(auto: the quickest; otherwise adaptive)")
    add("--moves", choices=MOVES, help="(adaptive: informed; otherwise the paper's)")
    add("--t0", type=float, help="the gain of ssamc, msamc and samc (default: from a pilot)")
    add("--chains", metavar="N", type=_whole(1, 4096), default=16, help="(default: 16)")
    add("--steps", metavar="N", type=_whole(1), help="for each chain (default: as needed)")
    add("--backend", choices=["auto", "reference", "cpu", "gpu"], default="auto")
    add("--seed", metavar="S", type=_whole(0, 2**32 - 1), default=0, help="(default: 0)")
    add = command.add_argument_group("output").add_argument
    add("--plot", metavar="OUT", help="draw the answer to a PNG, PDF or SVG file")
    add("--segments", metavar="OUT", help="write the segments and changes to a CSV file")
    add("--json", action="store_true", help="print JSON in place of tables")


def _version() -> str:
    try:
        return metadata.version("jssamc")
    except metadata.PackageNotFoundError:
        return "(not installed)"


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(prog="jssamc", description="Flat-histogram Monte Carlo for JAX.")
    top.add_argument("--version", action="version", version=f"jssamc {_version()}")
    commands = top.add_subparsers(dest="command", required=True)
    about = "find how many change points a series has, and where"
    command = commands.add_parser("changepoint", help=about, description=about.capitalize() + ".")
    _add_input(command.add_argument_group("input").add_argument)
    _add_model(command.add_argument_group("model").add_argument)
    _add_run(command)
    about = "analyse a simulated series, beside the exact answer"
    _add_run(commands.add_parser("demo", help=about, description=about.capitalize() + "."))
    return top
