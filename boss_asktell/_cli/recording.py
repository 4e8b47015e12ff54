"""The commands that only change the history. They need no GP, so they start quickly."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path

import attrs
import numpy as np

from .._base.checks import fraction, not_negative
from .._base.doubts import Doubt, issue
from .._base.programs import parse_derivative, parse_extra, parse_log_posterior
from .._base.reading import column_family, parse_table, read_lines
from .._base.types import Array
from .._history import lock, store, telling
from .._history.box import Box
from .._history.state import MAX_EVALUATIONS, Evaluation, State
from .words import DONE, say

# Distinct lines, at which a table is refused unread. Fewer may be repeats of few enough points.
_SURELY_TOO_LONG = 10 * MAX_EVALUATIONS


def _change(path: Path, change: Callable[[State], tuple[State, list[Doubt]]]) -> None:
    with lock.editing(path):
        file = store.read(path)
        state, notes = change(file.state)
        store.save(state, file, path)
    issue(*notes)


def _numbers(given: list[str], box: Box, *, result: bool, gradient: bool = False) -> Array:
    """A point may come as one argument, as it does from "$point"."""
    words = [word for part in given for word in part.split() if word != "[1]"]
    names = [*box.names, *["the log posterior"] * result]
    if gradient:  # which a result that is not finite may lack
        is_bare = len(words) == len(names) and not np.isfinite(parse_log_posterior(words[-1]) or 0)
        words += ["NA"] * box.dimension * is_bare
        names += box.gradient_names
    if len(words) != len(names):
        raise ValueError(
            f"Give {len(names)} values ({', '.join(names)}); got {len(words)}: {' '.join(words)}"
        )
    split = box.dimension + 1
    values = [*map(parse_log_posterior, words[:split]), *map(parse_derivative, words[split:])]
    for i, (name, word, value) in enumerate(zip(names, words, values, strict=True)):
        if value is None or (i < box.dimension and not np.isfinite(value)):
            others = ", -inf or NA" * (i >= box.dimension)
            raise ValueError(f"{name} must be a finite number{others}; got {word!r}.")
    return np.array(values, dtype=float)


def _from_table(
    path: Path,
    box: Box,
    column: str | None,
    noise_sd: float,
    extras: list[str],
    *,
    has_gradient: bool,
) -> list[Evaluation]:
    # As the history names them, if a parameter has taken the name.
    value, noise = (name + "_" * (name in box.names) for name in ("logpost", "noise_sd"))
    lines, slopes = read_lines(path), box.gradient_names * has_gradient
    if (n_rows := len(set(lines)) - 1) > _SURELY_TOO_LONG:
        telling.require_room(n_rows)
    families = {name: column_family(path, lines, box.names, name) for name in extras}
    results = [column or value, *slopes, *(c for family in families.values() for c in family)]
    table = parse_table(path, lines, box.names, results=results, optional=[noise, *slopes])
    outputs = {
        name: table[name] if family == [name] else np.column_stack([table[c] for c in family])
        for name, family in families.items()
    }
    gradient = {
        n: table[g]
        for n, g in zip(box.names, box.gradient_names, strict=True)
        if g in table and has_gradient
    }
    if has_gradient and not gradient:
        raise ValueError(f"{path} has no gradient. Name its columns {', '.join(slopes)}.")
    points = np.column_stack([table[name] for name in box.names])
    each = [{name: rows[i] for name, rows in outputs.items()} for i in range(len(points))]
    return telling.read_results(
        box, points, table[column or value], table.get(noise, noise_sd), each, gradient
    )


def tell(arguments: argparse.Namespace) -> int:
    values, table = arguments.values, arguments.table
    if (
        table is None
        and len(values) == 1
        and len(values[0].split()) == 1
        and parse_log_posterior(values[0]) is None
    ):
        table, values = Path(values[0]), []
    if table is not None and values:
        raise ValueError("Give values or --table, not both.")

    box = store.read(arguments.file).state.box  # others need not wait while the input is read
    if table is None:
        numbers = _numbers(values, box, result=True, gradient=arguments.gradient)
        alpha, (logpost, *slopes) = np.split(numbers, [box.dimension])
        pairs = (text.partition("=") for text in arguments.extra)
        extras = {
            name: parse_extra(name, text.replace(",", " ").split()) for name, _, text in pairs
        }
        results = telling.read_results(
            box, alpha, logpost, arguments.noise_sd, extras, slopes or None
        )
    else:
        results = _from_table(
            table,
            box,
            arguments.column,
            arguments.noise_sd,
            arguments.extra,
            has_gradient=arguments.gradient,
        )

    def change(state: State) -> tuple[State, list[Doubt]]:
        if state.box.names != box.names:
            raise ValueError(f"{arguments.file} was replaced by another run meanwhile.")
        return telling.record(state, results)

    _change(arguments.file, change)
    if table is not None:
        failed = sum(result.logpost is None for result in results)
        say("read", f"{len(results)} rows" + f", of which {failed} are failures" * bool(failed))
    return DONE


def settings(arguments: argparse.Namespace) -> int:
    """For `set`, and before `ask` and `run`."""
    tolerance, thoroughness = arguments.tolerance, arguments.thoroughness

    def change(state: State) -> tuple[State, list[Doubt]]:
        if tolerance is not None:
            state = attrs.evolve(state, tolerance=fraction(tolerance, "--tolerance"))
        if thoroughness is not None:
            state = state.searching(not_negative(thoroughness, "--thoroughness"))
        return state, []

    if tolerance is not None or thoroughness is not None:
        _change(arguments.file, change)
    elif arguments.command == "set":
        raise ValueError("Give --tolerance, --thoroughness or both.")
    return DONE


def give_up(arguments: argparse.Namespace) -> int:
    if arguments.all == bool(arguments.values):
        raise ValueError("Give one pending point, or --all.")

    def change(state: State) -> tuple[State, list[Doubt]]:
        if arguments.all:
            return attrs.evolve(state, pending=()), []
        return telling.given_up(
            state, _numbers(arguments.values, state.box, result=False)[None]
        ), []

    _change(arguments.file, change)
    return DONE
