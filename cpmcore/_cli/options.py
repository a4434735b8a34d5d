"""The commands and their options."""

from __future__ import annotations

import argparse
import csv
import math
import re
from typing import Any, NoReturn

from cpmcore._cli import console
from cpmcore._core.links import LINKS
from cpmcore._predictions.newrows import GIVEN
from cpmcore._predictions.quantiles import METHODS
from cpmcore._solver import MAX_ITER
from cpmcore._version import __version__

_REPEATED: dict[str, Any] = {"action": "append", "default": []}
_LAST_LINE = 2**31 - 2


class _Last(argparse.Action):
    """Stores a value. A second one replaces it, which for a column may not be what was meant."""

    def __call__(self, parser: Any, options: Any, value: Any, option: str | None = None) -> None:
        if self.metavar in ("COLUMN", "LIMIT") and getattr(options, self.dest) not in (None, value):
            console.complain(f"cpmcore: warning: {option} is given twice, and {value!r} is used.")
        setattr(options, self.dest, value)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        super().__init__(allow_abbrev=False, **settings)
        self.register("action", None, _Last)

    def error(self, message: str) -> NoReturn:
        console.complain(f"cpmcore: error: {message}\nSee '{self.prog} --help'.")
        raise SystemExit(2)

    def _print_message(self, message: str, file: Any = None) -> None:
        console.say(message.rstrip("\n"))


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="cpmcore", description="Regression on outcomes with detection limits.")
    top.add_argument("--version", action="version", version=f"cpmcore {__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    for name, purpose, fill in (
        ("demo", "Fit a simulated viral-load cohort.", None),
        ("fit", "Fit a model to a file, and print its summary.", _fit),
        ("predict", "Apply a saved model to each row of a file.", _predict),
    ):
        command = commands.add_parser(name, help=purpose, description=purpose)
        if fill is not None:
            fill(command)
            _reading(command)
    return top


def _fit(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", metavar="FILE", help="CSV, Excel, Parquet, Stata, SAS or SPSS")
    command.add_argument(
        "formula", metavar="FORMULA", help="such as 'load ~ age + `study site` + (1 | id)'"
    )

    by = "one fit for each value, such as analyte; may be repeated"
    command.add_argument("--by", metavar="COLUMN", help=by, **_REPEATED)

    add = command.add_argument_group("limits (a LIMIT is a number or a column)").add_argument
    add("--below", metavar="COLUMN", help="1 or true where the value is a lower limit")
    add("--above", metavar="COLUMN", help="1 or true where the value is an upper limit")
    add("--limit", metavar="LIMIT", help="of results such as 'ND', or of rows flagged by --below")
    add("--upper-limit", metavar="LIMIT", help="of results such as 'TNTC'")
    add("--quantitation-limit", metavar="LIMIT", help="of results such as 'BLQ' and 'DNQ'")
    add("--censor", action="store_true", help="numbers under --limit or over --upper-limit")
    add("--blank", choices=("below", "above"), help="a result that is missing is past its limit")
    add("--negative", choices=("below",), help="-0.5 stands for '<0.5'")
    add("--remarks", metavar="COLUMN", help="such as '<' or 'ND'; may be repeated", **_REPEATED)
    add(
        "--vocabulary",
        metavar="WORD=MEANING",
        type=_word,
        action="append",
        help="a word that means below, above, between, measured, missing or unit; may be repeated",
    )

    add = command.add_argument_group("units and levels").add_argument
    add("--units", metavar="COLUMN", help="of the results; a second, of the limits", **_REPEATED)
    add("--unit", help="the one to convert metric multiples to; default: the commonest")
    add("--ordinal", metavar="LEVELS", type=_levels, help="of the outcome, such as low,mid,high")
    add("--reference", metavar="COLUMN=LEVEL", help="of a factor; may be repeated", **_REPEATED)

    add = command.add_argument_group("model").add_argument
    add("--link", choices=LINKS, default="logit", help="default: logit")
    add("--weights", metavar="COLUMN", help="how many times each row occurred")
    add("--offset", metavar="COLUMN", help="a known part of the linear predictor")
    add("--scale", metavar="FORMULA", help="what the spread depends on, such as '~ lab + age'")
    add("--cluster", metavar="COLUMN", help="groups of correlated rows; gives robust errors")
    add("--cov", choices=("model", "sandwich", "jackknife"), help="the last two are robust")
    add("--strata", metavar="COLUMN", help="such as labs, each with its own intercepts")
    add("--groups", metavar="COLUMN", help="each gets a random intercept, as by (1 | COLUMN)")
    add("--penalty", metavar="NUMBER", type=_number, help="a ridge penalty on the slopes")
    add("--max-iter", metavar="N", type=int, default=MAX_ITER, help="the most Newton steps")
    add("--missing", choices=("drop", "raise"), default="drop", help="for incomplete rows")

    add = command.add_argument_group("output").add_argument
    add("--level", type=_share, default=0.95, help="of the intervals; default: 0.95")
    add("--table", metavar="PATH", help="write the slopes and ratios as .csv or .json")
    add("--save", metavar="PATH", help="save the model for 'cpmcore predict'")
    add("--plot", metavar="PATH", help="draw a forest plot as .png, .svg or .pdf")
    add("--against", metavar="COLUMN", help="make --plot the median against this covariate")
    add("--output", metavar="PATH", help="write the table of --average as .csv or .json")

    _questions(command, "averages over the fitted rows")


def _questions(command: argparse.ArgumentParser, title: str) -> None:
    add = command.add_argument_group(f"{title} (by default, the median)").add_argument
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    add("--average", action="store_true", help="one answer for all the rows together")
    add("--quantile", metavar="P", type=_share, help="such as 0.5 0.9", **several)
    add("--method", choices=METHODS, help="of the quantiles; default: auto")
    add("--cdf", metavar="Y", help="the probability of Y or less", **several)
    add("--exceedance", metavar="Y", help="the probability of more than Y", **several)
    add("--mean", action="store_true", help="the mean; with non-detects, add --clip")
    add("--clip", nargs=2, metavar=("LOW", "HIGH"), type=_end, help="such as 20 none")
    add("--probabilities", action="store_true", help="of each category, if they are few")
    add("--difference", nargs=3, metavar=("COLUMN", "A", "B"), help="with COLUMN at B, less at A")
    add("--ratio", action="store_true", help="divide, in place of subtracting")
    add("--given", choices=GIVEN, help="for random effects; default: population")


def _predict(command: argparse.ArgumentParser) -> None:
    command.add_argument("model", metavar="MODEL", help="a file from 'cpmcore fit --save'")
    command.add_argument("file", metavar="FILE", help="a table of covariates")
    _questions(command, "predictions")

    add = command.add_argument_group("rows (a COLUMN is by default the fit's own)").add_argument
    add("--offset", metavar="COLUMN", help="the rows' offset")
    add("--strata", metavar="COLUMN", help="the rows' strata")
    add("--groups", metavar="COLUMN", help="the rows' groups, for --given group")
    add(
        "--weights", metavar="COLUMN", help="the rows' sampling weights in --average; default: none"
    )

    group = command.add_argument_group("output")
    group.add_argument("--output", metavar="PATH", help="write .csv or .json instead of printing")
    add = group.add_mutually_exclusive_group().add_argument
    add("--level", type=_share, help="of the intervals; default: 0.95")
    add("--no-intervals", action="store_true", help="give the estimates alone")


def _reading(command: argparse.ArgumentParser) -> None:
    where = "keep these rows, or with != the others; may be repeated"
    command.add_argument("--where", metavar="COLUMN=VALUE", help=where, **_REPEATED)
    add = command.add_argument_group("reading FILE, where it leaves doubt").add_argument
    add("--sheet", metavar="NAME", help="of a workbook, or a SAS transport file's data set")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--sep", metavar="CHARACTER", type=_separator, help="such as ';' or tab")
    add("--decimal", metavar="MARK", choices=(".", ","), help="'.' or ','")
    add("--header-row", metavar="LINE", type=int, help="the line of column names, from 1")
    add("--skip-rows", metavar="LINES", type=_lines, help="such as 2,40-45 or 40-; or none")


def as_number(text: str) -> float | None:
    """The finite number that `text` spells, if it spells one."""
    try:
        number = float(text)
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def _number(text: str) -> float:
    if (number := as_number(text)) is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number such as 0.5.")
    return number


def _end(text: str) -> float | None:
    return None if text.lower() in ("none", "inf") else _number(text)


def _share(text: str) -> float:
    if not 0 < (number := _number(text)) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not strictly between 0 and 1, as 0.95 is.")
    return number


def _word(text: str) -> tuple[str, str]:
    word, _, meaning = text.rpartition("=")
    if not word:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form neg=below.")
    return word, meaning.strip()


def _separator(text: str) -> str:
    return "\t" if text in ("tab", r"\t") else text


def _levels(text: str) -> list[str]:
    levels = [level.strip() for level in next(csv.reader(text.splitlines()[:1]), [])]
    if len(levels) < 2 or len(set(levels) - {""}) < len(levels):
        raise argparse.ArgumentTypeError(f"{text!r} is not distinct levels such as low,mid,high.")
    return levels


def _lines(text: str) -> list[range]:
    spans = []
    for part in [] if text == "none" else text.split(","):
        found = re.fullmatch(r"(\d{1,9})(-(\d{0,9}))?", part.replace(" ", ""))
        first = int(found[1]) if found else 0
        last = int(found[3] or _LAST_LINE) if found and found[2] else first
        if not 0 < first <= last:
            raise argparse.ArgumentTypeError(
                f"{text!r} is not lines from 1, such as 2,40-45 or 40-, or none."
            )
        spans.append(range(first, last + 1))
    return spans
