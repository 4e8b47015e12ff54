"""The commands that set up the search, and move it on."""

from __future__ import annotations

import argparse
import json
import os
from collections.abc import Callable
from typing import Any

import attrs
import joblib
import numpy as np

from .._base.checks import positive, whole_number
from .._base.doubts import issue
from .._base.parallel import count_workers
from .._base.programs import require_program, run_program
from .._base.reading import read_table
from .._base.types import Array
from .._history import lock
from .._history.box import Box
from .._running import loop
from .._running.workers import worker_threads
from .._sampler import BossSampler
from .._search.diagnostics import FLAT
from .reporting import as_text
from .words import CONVERGED, DONE, STOPPED_SHORT, as_words, say


def _by_name(pairs: list[tuple[str, Any]], option: str) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError(f"{option} gives a parameter twice.")
    return found


def init(arguments: argparse.Namespace) -> int:
    bounds = _by_name(arguments.bound, "--bound")
    hard = [
        (v, "both") if v in bounds or "=" not in v else v.rsplit("=", 1)
        for v in arguments.hard_bound
    ]
    gaps = arguments.gap or [0.0]
    same = "seed", "tolerance", "thoroughness", "log_scale", "integer", "periodic"
    sampler = BossSampler(
        bounds,
        plausible=_by_name(arguments.plausible, "--plausible"),
        hard_bounds=_by_name(hard, "--hard-bound"),
        ordered=[[name.strip() for name in chain.split(",")] for chain in arguments.ordered],
        gap=gaps if len(gaps) > 1 else gaps[0],
        **{name: getattr(arguments, name) for name in same},
    )
    with lock.editing(arguments.file):
        if arguments.file.exists() and not arguments.force:
            raise ValueError(f"{arguments.file} exists. Go on with it, or replace it with --force.")
        sampler.save(arguments.file)
    return DONE


def widen(arguments: argparse.Namespace) -> int:
    with BossSampler.transaction(arguments.file) as sampler:
        sampler.widen(_by_name(arguments.bound, "--bound"))
    return DONE


def ask(arguments: argparse.Namespace) -> int:
    n = whole_number(arguments.n, "-n")
    with BossSampler.transaction(arguments.file) as sampler:
        state = sampler._state
        if sampler.converged and not arguments.force:
            say("converged", f"after {sampler.n_evaluations} evaluations")
            if state.is_flat:
                issue(FLAT)
            return CONVERGED
        if arguments.budget is not None:
            n = min(
                n,
                arguments.budget - sum(e.attempts for e in state.evaluations) - len(state.pending),
            )
        if n < 1 or sampler.exhausted:
            why = "Every point is told or pending" if sampler.exhausted else "The budget is spent"
            say("not converged", f"{why}; {len(state.pending)} pending.")
            return STOPPED_SHORT
        points = sampler.ask(n)
    for point in points:
        print(*as_words(state.box, point))
    return DONE


def _program(arguments: argparse.Namespace, box: Box, jobs: int) -> Callable[[Array], Any]:
    environment = {**os.environ, **worker_threads(jobs)}
    timeout = None if arguments.timeout is None else positive(arguments.timeout, "--timeout")
    require_program(arguments.program[0], None, environment)

    def evaluate(alpha: Array) -> Any:
        words, gradient = as_words(box, alpha), arguments.gradient
        return run_program(arguments.program, words, environment, timeout, gradient=gradient)

    return evaluate


def verify(arguments: argparse.Namespace) -> int:
    if (arguments.table is None) == (not arguments.program):
        raise ValueError("Give --table, or a program after --, but not both.")
    sampler, jobs = BossSampler.load(arguments.file), count_workers(arguments.jobs)
    posterior, box = sampler.surrogate(), sampler._state.box
    if arguments.table is None:
        evaluate = _program(arguments, box, jobs)

        def value(alpha: Array) -> float:
            try:
                return float(found[0] if isinstance(found := evaluate(alpha), tuple) else found)
            except RuntimeError as error:  # the others are still worth having
                say("warning", error)
                return np.nan

        points = posterior.sample(arguments.n, arguments.seed)
        values = joblib.Parallel(jobs, backend="threading")(map(joblib.delayed(value), points))
    else:
        column = arguments.column or "logpost" + "_" * ("logpost" in box.names)
        rows = read_table(arguments.table, box.names, results=[column])
        points, values = np.column_stack([rows[name] for name in box.names]), rows[column]
    found = posterior.verify(points, values)
    print(
        json.dumps(attrs.asdict(found) | {"warnings": found.warnings}) if arguments.json else found
    )
    return STOPPED_SHORT if found.warnings else DONE


def run(arguments: argparse.Namespace) -> int:
    sampler, jobs = BossSampler.load(arguments.file), count_workers(arguments.jobs)
    evaluate = _program(arguments, sampler._state.box, jobs)
    same = {
        name: getattr(arguments, name)
        for name in ("budget", "time_budget", "retries", "noise_sd", "gradient")
    }
    with joblib.parallel_config(backend="threading"):  # each thread only waits for its program
        loop.run(sampler, evaluate, n_jobs=jobs, checkpoint=arguments.file, **same)
    print(as_text(sampler, 0.95))
    return DONE if sampler.converged else STOPPED_SHORT
