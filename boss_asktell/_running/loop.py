"""`run`: ask, evaluate and tell until the posterior has converged or a budget is spent."""

from __future__ import annotations

import contextlib
import logging
import os
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from .._base.checks import not_negative, positive, whole_number
from .._base.doubts import Doubt, issue, listening
from .._base.parallel import count_workers, dask_client, requested_jobs
from .._base.pickling import PublicName
from .._base.progress import Progress, counted
from .._history import lock, merging, store, telling
from .._history.checkpoint import CheckpointError
from .._history.state import MAX_EVALUATIONS, Evaluation, Point, State
from .._sampler import BossSampler
from .._search.diagnostics import FLAT, LOST_GUIDE, undeclared_noise
from . import stale
from .evaluation import Evaluate, Job, Outcome
from .signals import Interrupts
from .workers import POLL_SECONDS, Pool, Worker, local_pool

logger = logging.getLogger("boss_asktell")
logger.addHandler(logging.NullHandler())

_FAILURES_TO_STOP = 5
_COPIED = [
    Doubt(
        "copied generator",
        f"evaluate draws from a random generator that each worker gets a copy of, so {effect}.",
        "Give it a second argument, rng, and draw from that.",
    )
    for effect in ("they repeat each other's noise", "it was seeded afresh for each evaluation")
]


class EvaluationError(RuntimeError, metaclass=PublicName):
    """The first evaluations of a run all failed. The message holds the first traceback."""


@attrs.define(kw_only=True)
class _Loop:
    sampler: BossSampler
    pool: Pool
    budget: int
    deadline: float
    checkpoint: Path | None
    retries: int
    noise_sd: float
    gradient: bool
    stop_when_converged: bool
    callback: Callable[[BossSampler], Any] | None
    progress: Progress
    interrupts: Interrupts
    idle: list[Worker] = attrs.Factory(list)
    busy: dict[Worker, Point] = attrs.Factory(dict)
    tries: Counter[Point] = attrs.Factory(Counter)
    outcomes: dict[Point, Outcome] = attrs.Factory(dict)
    others: set[Point] = attrs.Factory(set)  # asked by other processes during the run
    called_off: bool = False
    has_forecast: bool = False
    inherited: Evaluation | None = None  # from the checkpoint, and still to be made again
    repeating: dict[Worker, Evaluation] = attrs.Factory(dict)
    stage: str = ""

    @property
    def spent(self) -> int:
        return sum(e.attempts for e in self.sampler._state.evaluations)

    @property
    def waiting(self) -> list[Point]:
        """Pending but not running: left by an earlier run, or to be tried again."""
        taken = {*self.busy.values(), *self.others}
        return [point for point in self.sampler._state.pending if point not in taken]

    @contextlib.contextmanager
    def saving(self) -> Iterator[None]:
        """Take in what others have saved, and save before they can again."""
        if self.checkpoint is None:
            yield
            return
        with lock.editing(self.checkpoint):
            before = set(self.sampler._state.pending)
            self.sampler._catch_up(self.checkpoint)
            self.others |= set(self.sampler._state.pending) - before
            yield
            self.sampler.save(self.checkpoint)

    def save(self) -> None:
        with self.saving():
            pass

    def reason_to_stop(self) -> str | None:
        if self.called_off:
            return "callback"
        if not self.sampler.n_evaluations and len(self.outcomes) >= _FAILURES_TO_STOP:
            return "failures"
        if self.stop_when_converged and not self.waiting and self.sampler.converged:
            if self.busy:  # their results should not undo this
                self.sampler._state = self.sampler._credited()
            return "converged"
        if self.sampler.exhausted and not self.waiting:
            return "exhausted"
        if self.spent + len(self.busy) >= self.budget:
            return "budget"
        return "time_budget" if time.monotonic() >= self.deadline else None

    def warn_of_noise(self) -> None:
        """Once, as soon as the budget is seen to be too small: mostly before any is spent."""
        own = [outcome.noise_sd for outcome in self.outcomes.values() if outcome.noise_sd]
        noise_sd = float(np.median(own or [self.noise_sd]))
        if self.has_forecast or not (noise_sd and self.stop_when_converged):
            return
        status = attrs.evolve(self.sampler.diagnostics, noise_sd=noise_sd)
        issue(*(doubts := status._forecast.doubts(self.budget)), stacklevel=5)
        self.has_forecast = bool(doubts)

    def start_one(self) -> None:
        with self.saving():
            if not self.waiting and self.sampler.exhausted:
                return
            point = self.waiting[0] if self.waiting else tuple(self.sampler.ask().tolist())
        self.others.discard(point)
        if self.progress.is_shown and self.stop_when_converged:
            status = self.sampler.diagnostics
            self.stage = status._stage * status.resolved
        self.start(point, self.idle.pop() if self.idle else self.pool.hire())

    def start(self, point: Point, worker: Worker) -> None:
        self.busy[worker] = point
        seed, names = _seed(self.sampler._state, point), self.sampler.names * self.gradient
        with self.interrupts.allowed():
            worker.start(Job(np.array(point), seed, self.noise_sd > 0, names))

    def repeat_if_due(self, reason: str | None) -> bool:
        """Make one of the checkpoint's evaluations again, to see that the function is the same.

        That waits for a new result, so that a job which can afford only one still gets on.
        """
        if reason is None:
            is_due = bool(self.outcomes)
        else:
            is_due = reason == "converged" or (reason in ("budget", "exhausted") and not self.tries)
        if self.inherited is None or not is_due or (reason == "budget" and self.busy):
            return False
        worker = self.idle.pop() if self.idle else self.pool.hire()
        self.repeating[worker], self.inherited = self.inherited, None
        self.start(self.repeating[worker].point, worker)
        return True

    def keep(self, worker: Worker, outcome: Outcome) -> None:
        point = self.busy.pop(worker)
        self.idle.append(worker)
        noise_sd = self.noise_sd if outcome.noise_sd is None else float(outcome.noise_sd)
        if worker in self.repeating:
            old, status = self.repeating.pop(worker), self.sampler.diagnostics
            issue(*stale.doubts(self.checkpoint, status, old, outcome, noise_sd), stacklevel=6)
            return
        is_news = outcome.used_copy and not any(o.used_copy for o in self.outcomes.values())
        self.outcomes[point] = outcome
        self.tries[point] += 1
        message = telling.shorten(outcome.message)
        result = Evaluation(point, outcome.logpost, noise_sd, 1, message, outcome.extras)
        self.sampler._record([attrs.evolve(result, gradient=outcome.gradient)])
        if outcome.logpost is None and self.tries[point] <= self.retries:
            self.sampler._reopen([point])
        self.save()
        if is_news:
            issue(_COPIED[self.noise_sd > 0], stacklevel=6)
        if outcome.logpost is None:
            logger.warning("Evaluation %d at %s failed: %s", self.spent, list(point), message)
        else:
            logger.info(
                "Evaluation %d at %s: %r %s", self.spent, list(point), outcome.logpost, message
            )

    def collect(self) -> bool:
        """Record every result that has arrived; say whether any had."""
        arrived = False
        for worker in list(self.busy):
            if (outcome := worker.poll()) is not None:
                if outcome.logpost is None:  # it may be the doing of a signal that is waiting
                    self.interrupts.deliver()
                is_new, arrived = worker not in self.repeating, True
                self.keep(worker, outcome)
                failures = len(self.sampler.failed)
                notes = [f"{failures} failed"] * bool(failures) + [self.stage] * bool(self.stage)
                self.progress.show(self.spent, "; ".join(notes))
                if self.callback is not None and is_new:
                    with self.interrupts.allowed(), listening(None):
                        answer = self.callback(self.sampler)
                    self.called_off |= isinstance(answer, bool | np.bool_) and bool(answer)
        return arrived

    def work(self) -> str:
        while True:
            has_room = len(self.busy) < self.pool.size()
            reason = self.reason_to_stop() if has_room else None
            if has_room and self.repeat_if_due(reason):
                self.collect()
            elif has_room and reason is None:
                self.warn_of_noise()
                self.start_one()
                self.collect()
            elif reason is not None and not self.busy:
                return reason
            elif time.monotonic() >= self.deadline and self.pool.is_stalled():
                return "time_budget"
            else:
                self.wait()

    def wait(self) -> None:
        """For a result, or for long enough that the pool may have changed."""
        if self.pool.is_stalled():
            self.progress.show(self.spent, "waiting for a worker")
        polls = 40  # between looks at the pool's size
        for _ in range(polls):
            if self.collect():
                return
            with self.interrupts.allowed():
                time.sleep(POLL_SECONDS)

    def run(self) -> str:
        reason = "interrupted"
        try:
            self.progress.show(self.spent, "")
            reason = self.work()
        finally:
            # A failure now is most likely the signal's doing, so that point stays pending.
            for worker in list(self.busy):
                if (outcome := worker.poll()) is not None and outcome.logpost is not None:
                    self.keep(worker, outcome)
            logger.info("Stopped after %d evaluations: %s", self.spent, reason)
            with contextlib.suppress(OSError):  # the terminal may have hung up
                self.progress.show(self.spent, f"stopped: {reason}", last=True)
        if self.outcomes and not self.sampler.n_evaluations and reason != "callback":
            self.sampler.retry_failed()  # the fault is in the function, not in these points
            self.save()
            point, outcome = next(iter(self.outcomes.items()))
            raise Doubt(
                "all failed",
                f"The first {len(self.outcomes)} evaluations all failed. At alpha = {list(point)}:",
                outcome.message,
                figures={"cause": outcome.cause or outcome.message},
            ).carried_by(EvaluationError)
        return reason

    def doubts(self, reason: str) -> list[Doubt]:
        found = [FLAT] * self.sampler._state.is_flat
        if self.stop_when_converged and reason != "callback":
            found += undeclared_noise(self.sampler.diagnostics.measured_noise)
        if (
            self.stop_when_converged
            and reason in ("budget", "time_budget")
            and (why := self.sampler.diagnostics.reasons)
        ):
            finding = f"The {reason} ran out before convergence: {'; '.join(why)}."
            finding += self.sampler.diagnostics._resolution
            found.append(
                Doubt(
                    "budget",
                    finding,
                    self.sampler.diagnostics._mend("Run again with a larger one."),
                )
            )
        for verb, failed in (("failed", True), ("raised a doubt", False)):
            noted = {
                p: o.message
                for p, o in self.outcomes.items()
                if o.message and (o.logpost is None) == failed
            }
            if noted:
                point = max(noted, key=lambda p: self.outcomes[p].logpost or 0.0)
                finding = (
                    f"{len(noted)} of {len(self.outcomes)} evaluations {verb}. At alpha = "
                    f"{list(point)}: {noted[point].splitlines()[0]}"
                )
                found.append(Doubt("evaluations", finding, "(See sampler.history['message'].)"))
        return found


def _seed(state: State, point: Point) -> np.random.SeedSequence:
    """Its own for each try at each point, whichever worker takes it and whenever."""
    tries = sum(e.attempts for e in state.evaluations if e.point == point)
    bits = np.array(point).view(np.uint32).tolist()
    noise = 9  # a stream of random numbers; the search has those below
    return np.random.SeedSequence(state.seed, spawn_key=(noise, tries, *bits))


def _resume(sampler: BossSampler, path: Path) -> Evaluation | None:
    """Gives an evaluation by which to test that the checkpoint is this function's."""
    inherited = None
    with lock.editing(path):
        if path.exists():
            state, file = sampler._state, store.read(path, sampler._state.strategy)
            if not merging.is_related(state, file.state):
                raise Doubt(
                    "another box",
                    f"{path} is for another box ({file.state.box.describe()}), not "
                    f"{state.box.describe()}.",
                    "Use another file; or, to keep its evaluations in a wider box, load it and "
                    "call widen().",
                ).carried_by(CheckpointError)
            logger.info("Resuming from %s, with %d evaluations", path, len(file.state.evaluations))
            sampler._start(state := merging.resumed(state, file.state), file)
            if state.is_guided and state.guide is None and not state.guide_fault:
                issue(LOST_GUIDE, stacklevel=3)
            inherited = stale.witness(file.state)
        sampler.save(path)
    return inherited


def _pool(
    evaluate: Evaluate, n_jobs: int | None, timeout: float | None
) -> AbstractContextManager[Pool]:
    if (client := dask_client()) is None:
        return local_pool(evaluate, count_workers(n_jobs), timeout)
    from .cluster import cluster_pool

    return cluster_pool(client, evaluate, requested_jobs(n_jobs), timeout)


def run(
    sampler: BossSampler,
    evaluate: Evaluate,
    budget: int = 100,
    *,
    n_jobs: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    timeout: float | None = None,
    retries: int = 0,
    time_budget: float | None = None,
    noise_sd: float = 0.0,
    stop_when_converged: bool = True,
    callback: Callable[[BossSampler], Any] | None = None,
    progress: bool | None = None,
    gradient: bool = False,
) -> BossSampler:
    """Evaluate the sampler's asks until it converges, and return it. See its `stop_reason`.

    Parameters
    ----------
    evaluate
        From alpha (d,) to the log posterior, or to (log posterior, {name: extra output}).
        An extra named "noise_sd" declares that evaluation's own Monte Carlo error.
        An exception, NaN, a time-out or a dead worker is recorded as a failure. If it requires a
        second argument named `rng`, it gets a generator of its own for each evaluation.
    budget
        The most evaluations in all, counting earlier ones, failures and retries.
    n_jobs
        Workers, as in joblib; a free one gets a new point at once. Under
        `joblib.parallel_config(backend="dask")` they are the cluster's, as it grows and shrinks.
    checkpoint
        A file that is written as each result arrives, and resumed from if it exists. One of its
        evaluations is then made again, and a warning says if the function has changed.
    timeout, retries
        Seconds allowed for one evaluation, and how often to try a failed point again.
    time_budget
        Seconds after which no evaluation is started. Those running are finished.
    noise_sd
        The SD of each evaluation's Monte Carlo error.
    stop_when_converged
        False spends the whole budget.
    callback
        Called with the sampler once each result is saved. Returning True stops the run.
    progress
        Whether to show a bar. By default it is shown on a terminal and in a notebook.
    gradient
        True if `evaluate` returns (log posterior, gradient), with any extras third. See `tell`.
    """
    if not isinstance(sampler, BossSampler):
        raise TypeError(f"sampler must be a BossSampler; got {type(sampler).__name__}.")
    if not callable(evaluate) or not (callback is None or callable(callback)):
        raise TypeError(
            "evaluate must be a function of alpha, and callback a function of the sampler or None."
        )
    if not isinstance(gradient, bool | np.bool_):
        raise TypeError("gradient must be True or False. Have evaluate return (logpost, gradient).")
    if whole_number(budget, "budget") > MAX_EVALUATIONS:
        raise ValueError(
            f"budget must be at most {MAX_EVALUATIONS:,}, the most points that a sampler holds."
        )
    pool = _pool(evaluate, n_jobs, None if timeout is None else positive(timeout, "timeout"))
    path, interrupts = None if checkpoint is None else Path(checkpoint).absolute(), Interrupts()
    seconds = np.inf if time_budget is None else positive(time_budget, "time_budget")
    retries, noise_sd = whole_number(retries, "retries", 0), not_negative(noise_sd, "noise_sd")
    sampler._stop_reason = None
    with (
        interrupts,
        counted(None),  # an evaluation in this process is a worker too
        contextlib.nullcontext() if path is None else lock.running(path),
        pool as workers,
    ):
        loop = _Loop(
            inherited=None if path is None else _resume(sampler, path),
            sampler=sampler,
            pool=workers,
            budget=budget,
            deadline=time.monotonic() + seconds,
            checkpoint=path,
            retries=retries,
            noise_sd=noise_sd,
            gradient=bool(gradient),
            stop_when_converged=stop_when_converged,
            callback=callback,
            progress=Progress(budget, progress),
            interrupts=interrupts,
        )
        sampler._stop_reason = reason = loop.run()
    issue(*loop.doubts(reason))
    return sampler
