"""One run of one method on one posterior, scored as it goes."""

from __future__ import annotations

import contextlib
import io
import time
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from boss_asktell import BossSampler
from common import ignore_doubts

GOAL = 0.05


@dataclass
class Trace:
    distances: dict[int, float] = field(default_factory=dict)  # by the number of evaluations
    seconds_per_point: float = np.nan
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
    """Every count is scored up to 40, and then every twentieth part. A run ends a tenth past its
    own stop if it is right by then, and otherwise at the budget."""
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
            if trace.needed <= n and n >= 1.1 * trace.stopped:
                break
    trace.seconds_per_point = seconds / n
    return trace


@contextlib.contextmanager
def _peer(trace: Trace) -> Any:
    """Silence a peer, and record its crash."""
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
            yield
    except Exception as error:
        trace.crash = f"{type(error).__name__}: {error}"[:80]


def gpry(target: Any, seed: int, budget: int) -> Trace:
    """With its defaults, to its own stop. Its time leaves out its Monte Carlo sampling."""
    from gpry import Runner

    trace, timings = Trace(), []

    def score(runner: Any) -> None:
        trace.distances[runner.surrogate.n_total] = target.distance(runner.logp)
        spent = runner.progress.data[["time_acquire", "time_fit"]].to_numpy(dtype=float)
        timings.append(np.nansum(spent) / runner.surrogate.n_total)

    with _peer(trace):
        options = {"max_total": budget, "max_initial": min(budget, 30 * len(target.bounds))}
        Runner(
            lambda *alpha: target.logpost(alpha),
            np.array(target.bounds, dtype=float),
            params=[f"x{i}" for i in range(len(target.bounds))],
            callback=score,
            options=options,
            seed=seed,
            verbose=0,
        ).run()
    trace.seconds_per_point = timings[-1] if timings else np.nan
    return trace


def pyvbmc(target: Any, seed: int, budget: int) -> Trace:
    """With its defaults, to its own stop; the plausible box is the middle 90% of each side."""
    from pyvbmc import VBMC

    trace, (low, high) = Trace(), np.array(target.bounds, dtype=float).T[:, None]
    np.random.seed(seed)  # noqa: NPY002  (it draws from the global generator)
    margin, began = 0.05 * (high - low), time.perf_counter()
    with _peer(trace):
        options = {"max_fun_evals": budget, "display": "off"}
        solver = VBMC(
            target.logpost, (low + high) / 2, low, high, low + margin, high - margin, options
        )
        final, results = solver.optimize()
        trace.seconds_per_point = (time.perf_counter() - began) / results["func_count"]
        history = solver.iteration_history
        for n, posterior in [
            *zip(history["func_count"], history["vp"], strict=True),
            (results["func_count"], final),
        ]:
            trace.distances[int(n)] = target.distance(posterior.log_pdf)
    return trace
