"""The commands that only read: a summary, and tables for other programs."""

from __future__ import annotations

import argparse
import csv
import io
import json
import math
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._base.checks import fraction, optional_import
from .._base.derived import element_names
from .._sampler import BossSampler
from .words import DONE, VOICE, as_words

# What a spreadsheet would take for a formula, a number, a date or a truth value.
_NOT_PLAIN = re.compile(
    r"\s|[=+\-@'\d.($#＝＋－＠]|(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d+$",
    re.IGNORECASE,
)
_ESTIMATES = "mean", "sd", "mode", "interval", "modes", "log_evidence", "log_evidence_error"


def as_text(sampler: BossSampler, level: float) -> str:
    if sampler._analysis.has_enough:
        lines = [sampler._posterior()._summary(level, VOICE)]
    else:
        lines = [repr(sampler), "There are too few results for a posterior."]
    for name, points in (("failed", sampler.failed), ("pending", sampler.pending)):
        if len(points):
            lines.append(f"{len(points)} {name}:")
            lines += ["  " + " ".join(as_words(sampler._state.box, point)) for point in points]
    return "\n".join(lines)


def _as_data(sampler: BossSampler, level: float) -> dict[str, Any]:
    found: dict[str, Any] = {"names": sampler.names, **dict.fromkeys(_ESTIMATES), "level": level}
    doubts = sampler.diagnostics._doubts
    if sampler._analysis.has_enough:
        posterior = sampler._posterior()
        error, doubts = posterior.diagnostics.evidence_error, posterior._doubts
        modes = [{"place": place, "mass": mass} for place, mass in posterior.modes]
        values = posterior.mean, posterior.sd, posterior.mode, posterior.interval(level), modes
        evidence = posterior.log_evidence, error if math.isfinite(error) else None
        found |= zip(_ESTIMATES, (*values, *evidence), strict=True)
    return found | {
        "converged": sampler.converged,
        "resolved": sampler.diagnostics.resolved,
        "warnings": [str(VOICE(doubt)) for doubt in doubts],
        "n_evaluations": sampler.n_evaluations,
        "failed": sampler.failed,
        "pending": sampler.pending,
    }


def _refuse_checkpoint(output: Path | None, checkpoint: Path) -> None:
    if output is not None and output.exists() and output.samefile(checkpoint):
        raise ValueError(f"{output} is the run itself. Write to another file.")


def summary(arguments: argparse.Namespace) -> int:
    sampler, level = BossSampler.load(arguments.file), fraction(arguments.level, "--level")
    _refuse_checkpoint(arguments.plot, arguments.file)
    if arguments.json:
        print(json.dumps(_as_data(sampler, level), default=np.ndarray.tolist, allow_nan=False))
    else:
        print(as_text(sampler, level))
    if arguments.plot is not None:
        optional_import("matplotlib", "plot").use("agg")
        sampler._posterior().plot().savefig(arguments.plot, dpi=150)
    return DONE


def _cell(value: Any) -> str:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, bool):
        return str(value).upper()
    if value is None or isinstance(value, int | float):
        text = "nan" if value is None else repr(value).removesuffix(".0")
        return {"nan": "NA", "inf": "Inf", "-inf": "-Inf"}.get(text, text)
    text = value if isinstance(value, str) else json.dumps(value)
    # A spreadsheet that expects another delimiter would start a new cell after these.
    return "'" * bool(_NOT_PLAIN.match(text)) + re.sub(r"([;\t\r\n])(?=[=+\-@])", r"\1'", text)


def _as_csv(columns: Mapping[str, Any]) -> str:
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    for row in (columns, *zip(*columns.values(), strict=True)):
        writer.writerow(cell.replace("\r", "\n") for cell in map(_cell, row))
    return text.getvalue()


def export(arguments: argparse.Namespace) -> int:
    sampler = BossSampler.load(arguments.file)
    _refuse_checkpoint(arguments.output, arguments.file)
    if arguments.what == "history":
        columns = sampler.history
    elif arguments.what == "draws" and arguments.extras:
        columns = {
            label: column
            for name, values in sampler.surrogate().draws(arguments.n, arguments.seed).items()
            for label, column in zip(
                element_names(name, values.shape[1:]),
                values.reshape(len(values), -1).T,
                strict=True,
            )
        }
    elif arguments.what == "draws":
        draws = sampler.surrogate().sample(arguments.n, arguments.seed)
        columns = dict(zip(sampler.names, draws.T, strict=True))
    else:
        rule, weight = sampler.quadrature_points(arguments.k), "weight"
        while weight in sampler.names:
            weight += "_"
        columns = dict(zip(sampler.names, rule.points.T, strict=True)) | {weight: rule.weights}
    text = _as_csv(columns)
    if arguments.output is None:
        sys.stdout.write(text)
    else:  # Excel needs the mark to read accents
        arguments.output.write_text(
            text, encoding="ascii" if text.isascii() else "utf-8-sig", newline=""
        )
    return DONE
