"""The command line: its arguments, its exit status, and its errors of one line."""

from __future__ import annotations

import argparse
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from . import recording
from .words import ERROR, MISUSE, say

# argparse takes -1e3 and -inf for options, unless they start with a space.
_NEGATIVE = re.compile(r"-(\.?\d|inf|nan)", re.IGNORECASE)


class _CommandParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        say("error", f"{message}. See {self.prog} --help.")
        raise SystemExit(MISUSE)


def _named_range(text: str) -> tuple[str, tuple[float, float]]:
    name, _, ends = text.rpartition("=")
    try:
        low, high = map(float, ends.split(":"))
    except ValueError:
        name = ""
    if not name:
        raise argparse.ArgumentTypeError(f"write NAME=LOW:HIGH, as in shift=-3:3; got {text!r}")
    return name, (low, high)


def _parser() -> tuple[_CommandParser, dict[str, Any]]:
    parser = _CommandParser(
        prog="boss-asktell",
        description="Bayesian inference from a few dozen evaluations of an expensive log "
        "posterior. Any number of jobs may share one FILE.",
        epilog="Exit status: 0 done; 1 an error; 2 bad usage; 3 ask has no point, as the run has "
        "converged; 4 ask or run has stopped short of convergence, or verify has a warning.",
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, **options: Any) -> Any:
        own = commands.add_parser(name, help=purpose, description=purpose, **options)
        own.add_argument("file", type=Path, metavar="FILE")
        return own.add_argument

    ranges: dict[str, Any] = {"action": "append", "type": _named_range, "metavar": "NAME=LOW:HIGH"}
    names: dict[str, Any] = {"action": "append", "default": [], "metavar": "NAME"}
    noise: dict[str, Any] = {"type": float, "default": 0.0, "help": "of a Monte Carlo estimate"}
    slopes = {"action": "store_true", "help": "the log posterior is followed by its derivatives"}

    def settings(add: Any) -> None:
        add("--tolerance", type=float, help="a new one, which FILE keeps")
        add("--thoroughness", type=float, help="likewise")

    add = command("init", "Start a run. The parameters keep the order of their --bound.")
    add("--bound", required=True, help="a parameter; an end may be -inf or inf", **ranges)
    add("--plausible", default=[], help="where to start, for an infinite bound", **ranges)
    add("--integer", help="it is a whole number", **names)
    add("--periodic", help="its bounds span one period", **names)
    add("--log-scale", help="search it on a log scale", **names)
    add("--hard-bound", help="the prior ends there; or NAME=lower, NAME=upper", **names)
    add(
        "--ordered",
        action="append",
        default=[],
        metavar="NAME,NAME",
        help="the density is zero unless these rise",
    )
    add(
        "--gap",
        action="append",
        type=float,
        help="by which those must rise; give one, or one for each --ordered",
    )
    add("--seed", type=int)
    add("--tolerance", type=float, default=0.05, help="of the total variation; default 0.05")
    add("--thoroughness", type=float, default=1.0, help="of the search for modes; default 1")
    add("--force", action="store_true", help="replace FILE, and lose what it holds")

    add = command("ask", "Print the next point, and mark it as pending.")
    add("-n", "--n", type=int, default=1, help="how many, one a line")
    add("--budget", type=int, help="give none beyond so many, told or pending")
    add("--force", action="store_true", help="go on after convergence")
    settings(add)

    add = command("tell", "Record a result, or a table of them.")
    add("values", nargs="*", metavar="VALUE", help="alpha, then the log posterior, -inf or NA")
    add("--table", type=Path, metavar="CSV", help="with a column a parameter, and logpost")
    add("--column", help="the table's name for logpost")
    add("--noise-sd", **noise)
    add("--gradient", **slopes)
    add(
        "--extra",
        action="append",
        default=[],
        metavar="NAME[=X,X]",
        help="a further output; of a table, its column or those numbered after it",
    )

    settings(command("set", "Change the tolerance or the thoroughness, and keep every result."))

    add = command("give-up", "Forget pending points, whose jobs have died.")
    add("values", nargs="*", metavar="VALUE", help="one point")
    add("--all", action="store_true")

    add = command("widen", "Enlarge the box, and keep every result.")
    add("--bound", required=True, **ranges)

    add = command(
        "run",
        "Run a program at each point until convergence. It gets alpha as its last arguments, and "
        "prints the log posterior last.",
        usage="%(prog)s FILE [options] -- PROGRAM [ARGUMENT ...]",
    )
    add("-j", "--jobs", type=int, default=1, help="programs at once; -1 is one a core")
    add("--budget", type=int, default=100, help="evaluations in all; default 100")
    add("--timeout", type=float, metavar="SECONDS", help="for one evaluation")
    add("--time-budget", type=float, metavar="SECONDS", help="after which none is started")
    add("--retries", type=int, default=0, help="of a point that fails")
    add("--noise-sd", **noise)
    add("--gradient", **slopes)
    settings(add)

    add = command(
        "verify",
        "Check the posterior by exact values at fresh draws: from a program, as for run; or from a "
        "table of the draws that export gave. FILE is not changed.",
        usage="%(prog)s FILE [options] (--table CSV | -- PROGRAM [ARGUMENT ...])",
    )
    add("--table", type=Path, metavar="CSV", help="with a column a parameter, and logpost")
    add("--column", help="the table's name for logpost")
    add("-n", "--n", type=int, default=30, help="draws for the program; default 30")
    add("-j", "--jobs", type=int, default=1, help="programs at once; -1 is one a core")
    add("--timeout", type=float, metavar="SECONDS", help="for one evaluation")
    add("--gradient", **slopes)
    add("--seed", type=int, help="of the draws")
    add("--json", action="store_true")

    add = command("summary", "Print the posterior, with its warnings.")
    add("--json", action="store_true")
    add("--plot", type=Path, metavar="IMAGE", help="such as posterior.png")
    add("--level", type=float, default=0.95, help="of the intervals; default 0.95")

    add = command("export", "Write draws, the history or the quadrature rule as CSV.")
    add("what", choices=("draws", "history", "rule"))
    add("-o", "--output", type=Path, metavar="CSV", help="default: standard output")
    add("-n", "--n", type=int, default=4000, help="draws; default 4000")
    add("-k", "--k", type=int, default=4, help="the rule's order; default 4")
    add("--seed", type=int, help="of the draws")
    add("--extras", action="store_true", help="the draws have a column for each value of these")
    return parser, commands.choices


def _read(words: Sequence[str]) -> argparse.Namespace:
    parser, commands = _parser()
    if not words or words[0] not in commands:
        return parser.parse_args(words)
    name, rest, program = words[0], list(words[1:]), []
    if "--" in rest:
        rest, program = rest[: rest.index("--")], rest[rest.index("--") + 1 :]
    if name == "run" and not program and not {"-h", "--help"} & set(rest):
        commands[name].error("give the program after --, as in: run run.json -- Rscript fit.R")
    rest += [] if name in ("run", "verify") else program
    padded = [f" {word}" if _NEGATIVE.match(word) else word for word in rest]
    return commands[name].parse_intermixed_args(
        padded, argparse.Namespace(command=name, program=program)
    )


def _perform(arguments: argparse.Namespace) -> int:
    name = arguments.command.replace("-", "_")
    if name != "init" and not arguments.file.exists():
        raise ValueError(f"{arguments.file} does not exist. Make it with boss-asktell init.")
    if name == "set":
        return recording.settings(arguments)
    if name in ("ask", "run"):
        recording.settings(arguments)
    if name in ("tell", "give_up"):
        return int(getattr(recording, name)(arguments))
    from . import reporting, searching  # they take most of a second

    return int(getattr(reporting if name in ("summary", "export") else searching, name)(arguments))


def main(words: Sequence[str] | None = None) -> int:
    arguments = _read(sys.argv[1:] if words is None else words)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say("warning", message)
        try:
            status = _perform(arguments)
            sys.stdout.flush()
            return status
        except BrokenPipeError:  # as after `| head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return ERROR
        except KeyboardInterrupt:
            say("error", "Interrupted. Every finished result is saved.")
            return 130
        except (
            ArithmeticError,
            ImportError,
            OSError,
            RuntimeError,
            TypeError,
            ValueError,
        ) as error:
            say("error", error)
            return ERROR
