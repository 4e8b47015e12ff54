"""One run of one method on one posterior, scored as it goes."""

from __future__ import annotations

import contextlib
import functools
import io
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from boss_asktell import BossSampler
from common import ignore_doubts
from own_targets import own_targets
from shared_files import posteriors

GOAL = 0.05
PEER_SECONDS = 120  # after which a peer gets no more evaluations


@dataclass
class Trace:
    distances: dict[int, float] = field(default_factory=dict)  # by the number of evaluations
    seconds_per_point: float = np.nan
    seconds_choosing: float = np.nan  # GPry's own timers for acquisition and fitting
    stopped: float = np.inf  # when it first declared convergence
    right_when_stopped: bool = False
    rule_errors: tuple[float, float] = (0.0, 0.0)  # of the mean in SDs, and of the covariance
    crash: str = ""

    @property
    def needed(self) -> float:
        """The evaluations after which the distance is at most GOAL and stays there."""
        needed = np.inf
        for n, distance in self.distances.items():
            needed = min(needed, n) if distance <= GOAL else np.inf
        return needed


def _judge_stop(trace: Trace, target: Any, sampler: BossSampler) -> None:
    posterior, rule = sampler.surrogate(), sampler.quadrature_points(4)
    trace.stopped = sampler.n_evaluations
    evidence_error = abs(posterior.log_evidence - target.log_evidence)
    trace.right_when_stopped = target.distance(posterior.logpdf) <= GOAL and evidence_error <= 0.1
    z = (rule.points - posterior.mean) / posterior.sd
    correlation = posterior.covariance / np.outer(posterior.sd, posterior.sd)
    trace.rule_errors = (
        np.abs(rule.weights @ z).max(),
        np.abs(z.T * rule.weights @ z - correlation).max(),
    )


def boss(target: Any, seed: int, budget: int, strategy: str = "default", batch: int = 1) -> Trace:
    """Every count is scored up to 40, and then every twentieth part.

    A run that is right ends a tenth past its own stop; the paper's, at twice what it needed.
    """
    ignore_doubts()
    sampler, trace = BossSampler(target.bounds, seed=seed, strategy=strategy), Trace()
    low, high = np.transpose(target.bounds)
    seconds, due, watching = 0.0, len(low) + 3, strategy == "default"
    while sampler.n_evaluations < budget:
        began = time.perf_counter()
        points = sampler.ask(batch)
        sampler.tell(points, target.batch(points))
        converged = watching and sampler.converged
        seconds += time.perf_counter() - began
        n = sampler.n_evaluations
        if converged and trace.stopped > n:
            _judge_stop(trace, target, sampler)
        if n >= due:
            # The score normalises for itself, so spare the posterior's own integral.
            surface = sampler._analysis.surface
            trace.distances[n] = target.distance(
                lambda x, s=surface: s.log_density((x - low) / (high - low))
            )
            due = n + max(n // 20, 1)
            if trace.needed <= n >= (1.1 * trace.stopped if watching else 2 * trace.needed + 10):
                break
    trace.seconds_per_point = seconds / n
    return trace


@contextlib.contextmanager
def _peer(trace: Trace) -> Any:
    """Silence a peer, and record its crash."""
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            contextlib.redirect_stdout(io.StringIO()),
            contextlib.redirect_stderr(io.StringIO()),
        ):
            yield
    except Exception as error:
        trace.crash = type(error).__name__


def _with_deadline(target: Any) -> Callable[[Any], float]:
    deadline = time.monotonic() + PEER_SECONDS

    def logpost(alpha: Any) -> float:
        if time.monotonic() > deadline:
            raise TimeoutError
        return target.logpost(alpha)

    return logpost


def gpry(target: Any, seed: int, budget: int) -> Trace:
    """With its defaults, to its own stop, whose test includes a Monte Carlo run."""
    with warnings.catch_warnings(action="ignore"):  # that it has no MPI
        from gpry import Runner

    trace, d, scoring = Trace(), len(target.bounds), []

    def score(runner: Any) -> None:
        began, n = time.perf_counter(), runner.surrogate.n_total
        trace.distances[n] = target.distance(runner.logp)
        spent = runner.progress.data[["time_acquire", "time_fit"]].to_numpy(dtype=float)
        trace.seconds_choosing = np.nansum(spent) / n
        scoring.append(time.perf_counter() - began)

    began = time.perf_counter()
    with _peer(trace):
        Runner(
            _with_deadline(target),
            np.array(target.bounds, dtype=float),
            params=[f"x{i}" for i in range(d)],
            callback=score,
            options={"max_total": budget, "max_initial": min(budget, 30 * d)},
            seed=seed,
            verbose=0,
        ).run()
    seconds = time.perf_counter() - began - sum(scoring)
    trace.seconds_per_point = seconds / max(trace.distances, default=np.nan)
    return trace


def pyvbmc(target: Any, seed: int, budget: int) -> Trace:
    """With its defaults, to its own stop; the plausible box is the middle 90% of each side."""
    from pyvbmc import VBMC

    trace, (low, high) = Trace(), np.array(target.bounds, dtype=float).T[:, None]
    np.random.seed(seed)  # noqa: NPY002  (it draws from the global generator)
    margin, began, final = 0.05 * (high - low), time.perf_counter(), []
    box = (low + high) / 2, low, high, low + margin, high - margin
    with _peer(trace):
        solver = VBMC(_with_deadline(target), *box, {"max_fun_evals": budget, "display": "off"})
        with _peer(trace):
            posterior, results = solver.optimize()
            final.append((results["func_count"], posterior))
        seconds, history = time.perf_counter() - began, solver.iteration_history
        for n, posterior in [*zip(history["func_count"], history["vp"], strict=False), *final]:
            trace.distances[int(n)] = target.distance(posterior.log_pdf)
        trace.seconds_per_point = seconds / max(trace.distances)
    return trace


METHODS = {
    "default": boss,
    "batch4": functools.partial(boss, batch=4),
    "paper": functools.partial(boss, strategy="paper"),
    "gpry": gpry,
    "pyvbmc": pyvbmc,
}


@functools.cache
def all_targets() -> dict[str, Any]:
    return posteriors().TARGETS | own_targets()


def one_run(method: str, name: str, seed: int) -> Trace:
    target = all_targets()[name]
    budget = {1: 100, 2: 150, 3: 150, 4: 250}.get(len(target.bounds), 450)
    if method == "default":
        budget += budget // 2  # room to see when it stops
    return METHODS[method](target, seed, budget)
