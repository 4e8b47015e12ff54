"""Each run is kept in a file, so that the work can be split up and resumed. Delete it to rerun."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path

from joblib import Parallel, delayed

from methods import Trace, one_run
from released import RELEASE, worker

FILE = Path("out/evaluations.jsonl")
RELEASED = f"{RELEASE}: "  # before a method's name

Job = tuple[str, str, str, int]  # method, set, posterior, seed


def kept(file: Path = FILE) -> dict[Job, Trace]:
    lines = file.read_text().splitlines() if file.exists() else []
    return {tuple(job): Trace(**trace) for job, trace in map(json.loads, lines)}


def _keep(jobs: list[Job], traces: Iterable[Trace], file: Path) -> None:
    for job, trace in zip(jobs, traces, strict=True):
        with file.open("a") as opened:
            print(json.dumps([job, asdict(trace)]), file=opened)


def complete(jobs: Iterable[Job], n_jobs: int, file: Path = FILE) -> dict[Job, Trace]:
    done = kept(file)
    left = [job for job in dict.fromkeys(jobs) if job not in done]
    old = [job for job in left if job[0].startswith(RELEASED)]
    new = [job for job in left if job not in old]
    file.parent.mkdir(parents=True, exist_ok=True)
    work = Parallel(n_jobs, batch_size=1, return_as="generator")
    _keep(new, work(delayed(one_run)(*job) for job in new), file)
    with worker(RELEASE) if old else contextlib.nullcontext() as pool:
        runs = (pool.submit(one_run, m.removeprefix(RELEASED), *rest).result() for m, *rest in old)
        _keep(old, runs, file)
    return kept(file)
