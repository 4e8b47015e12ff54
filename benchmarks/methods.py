"""One run of one method on one posterior, scored as it goes."""

from __future__ import annotations

import contextlib
import functools
import io
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special, stats

from boss_asktell import BossSampler
from common import ignore_doubts
from edge_targets import edge_targets, held_out_edge_targets, smooth_twins
from hard_targets import hard_targets, held_out_targets
from own_targets import mixtures, own_targets
from shared_files import posteriors, real_posteriors
from wide_targets import wide_targets

GOAL = 0.05
NOISY_GOAL = 0.15
_STEP = 1e-5  # in SDs
LONG_SECONDS = 900  # for a peer that is to stop by its own rule
PEER_SECONDS = 40  # of processor time, after which a peer by default gets no more evaluations


@dataclass
class Trace:
    budget: int
    distances: dict[int, float] = field(default_factory=dict)  # by the number of evaluations
    seconds_per_point: float = np.nan
    stopped: float = np.inf  # when it declared convergence
    final_distance: float = np.nan  # then
    evidence_error: float = np.nan
    rule_error: float = 0.0  # of the mean and covariance, in SDs
    ended_by: str = ""  # a peer's crash, or its time running out
    tolerance: float = GOAL
    forecasts: list[int | None] = field(default_factory=list)  # under noise, after 1 and 60

    @property
    def is_wrong(self) -> bool:
        return self.final_distance > self.tolerance or abs(self.evidence_error) > 2 * self.tolerance

    @property
    def needed(self) -> float:
        """The evaluations after which the distance is at most GOAL and stays there."""
        needed = np.inf
        for n, distance in self.distances.items():
            needed = min(needed, int(n)) if distance <= GOAL else np.inf
        return needed


def scorer(target: Any) -> Callable[[Any], float]:
    """Total variation from the truth, of a log density that need not be normalised."""
    if not hasattr(target, "draws"):
        return target.distance
    (low, high), draws = np.array(target.bounds, dtype=float).T, target.draws
    root = np.linalg.cholesky(2 * np.atleast_2d(np.cov(draws.T)))
    centre, standard = draws.mean(axis=0), stats.multivariate_t(low * 0, df=3, seed=0)
    flat = np.random.default_rng(0).uniform(low, high, draws.shape)
    nodes = np.vstack(
        [draws, centre + standard.rvs(len(draws)).reshape(draws.shape) @ root.T, flat]
    )
    nodes = nodes[((nodes > low) & (nodes < high)).all(axis=1)]
    exact = target._values(nodes) - target.log_evidence
    wider = (
        standard.logpdf((nodes - centre) @ np.linalg.inv(root).T) - np.log(root.diagonal()).sum()
    )
    drawn = np.logaddexp(np.logaddexp(exact, wider), -np.log(high - low).sum())

    def distance(log_density: Any) -> float:
        values = np.nan_to_num(np.ravel(log_density(nodes)), nan=-1e300, neginf=-1e300)
        return np.abs(special.softmax(values - drawn) - special.softmax(exact - drawn)).sum() / 2

    return distance


def _judge_stop(trace: Trace, target: Any, sampler: BossSampler) -> None:
    posterior, rule = sampler.surrogate(), sampler.quadrature_points(4)
    trace.stopped = sampler.n_evaluations
    trace.final_distance = target.distance(posterior.logpdf)
    trace.evidence_error = posterior.log_evidence - target.log_evidence
    z = (rule.points - posterior.mean) / posterior.sd
    correlation = posterior.covariance / np.outer(posterior.sd, posterior.sd)
    trace.rule_error = max(
        np.abs(rule.weights @ z).max(), np.abs(z.T * rule.weights @ z - correlation).max()
    )


def differenced(target: Any) -> Callable[[Any], Any]:
    """Central differences stand in for a solver's own gradient."""
    steps, (low, high) = np.diag(_STEP * target.draws.std(axis=0)), np.transpose(target.bounds)

    def gradient(alpha: Any) -> Any:
        ahead, behind = (alpha + steps).clip(low, high), (alpha - steps).clip(low, high)
        with np.errstate(invalid="ignore"):
            return (target._values(ahead) - target._values(behind)) / (ahead - behind).diagonal()

    return gradient


def _noise(target: Any, seed: int) -> np.random.Generator:
    """Each posterior has its own stream, or their errors would go together."""
    return np.random.default_rng([seed, *np.array(target.bounds, dtype=float).tobytes()])


def to_its_stop(
    target: Any,
    seed: int,
    budget: int,
    noise_sd: float = 0.0,
    *,
    has_gradient: bool = False,
    **options: float,
) -> Trace:
    """Scored only at the end. `options` are the sampler's."""
    ignore_doubts()
    sampler, trace = BossSampler(target.bounds, seed=seed, **options), Trace(budget)
    gradient = has_gradient and (getattr(target, "gradient", None) or differenced(target))
    rng, seconds = _noise(target, seed), 0.0
    trace.tolerance = options.get("tolerance", GOAL)
    while True:
        began = time.process_time()
        if sampler.converged or sampler.n_evaluations >= budget:
            break
        alpha = sampler.ask()
        seconds += time.process_time() - began
        value = target.logpost(alpha) + noise_sd * rng.standard_normal()
        extra = {"gradient": gradient(alpha)} if gradient else {}
        sampler.tell(alpha, value, noise_sd=noise_sd, **extra)
        if noise_sd and sampler.n_evaluations in (1, 60):
            trace.forecasts.append(getattr(sampler.diagnostics, "evaluations_needed", None))
    trace.seconds_per_point = seconds / sampler.n_evaluations
    if sampler.converged:
        _judge_stop(trace, target, sampler)
    return trace


def boss(target: Any, seed: int, budget: int, strategy: str = "default", batch: int = 1) -> Trace:
    """To its own stop; the paper's strategy, to twice what it needed.

    Every count is scored up to 40, and then every twentieth part, from the last back to the first
    that is too far.
    """
    ignore_doubts()
    sampler, trace = BossSampler(target.bounds, seed=seed, strategy=strategy), Trace(budget)
    box, distance = sampler._analysis.window, scorer(target)
    surfaces, due, converged, seconds = {}, len(target.bounds) + 3, False, 0.0

    def score(n: int) -> float:
        return distance(lambda x: surfaces[n].log_density(box.to_unit(x)))

    while (n := sampler.n_evaluations) < budget and not converged and n < 2 * trace.needed + 10:
        began = time.process_time()
        points = sampler.ask(batch)
        sampler.tell(points, [target.logpost(point) for point in points])
        converged = strategy == "default" and sampler.converged
        seconds, n = seconds + time.process_time() - began, sampler.n_evaluations
        if (n >= due or converged) and sampler._analysis.has_enough:
            surfaces[n], due = sampler._analysis.surrogate.surface, n + max(n // 20, 1)
            if strategy != "default":
                trace.distances[n] = score(n)
    trace.seconds_per_point = seconds / n
    for n in reversed(surfaces):
        trace.distances = {n: score(n), **trace.distances}
        if trace.distances[n] > GOAL:
            break
    trace.distances = dict(sorted(trace.distances.items()))
    if converged:
        _judge_stop(trace, target, sampler)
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
        trace.ended_by = type(error).__name__


def _with_deadline(
    target: Any, seconds: float, scoring: Sequence[float] = ()
) -> Callable[[Any], float]:
    deadline = time.process_time() + seconds

    def logpost(alpha: Any) -> float:
        if time.process_time() > deadline + sum(scoring):
            raise TimeoutError
        return target.logpost(alpha)

    return logpost


def gpry(
    target: Any,
    seed: int,
    budget: int,
    seconds: float = PEER_SECONDS,
    *,
    is_quick: bool = True,
    batch: int | None = None,
) -> Trace:
    """To its own stop. Its default acquisition takes 2 s a point, so it has a quicker one."""
    with warnings.catch_warnings(action="ignore"):  # that it has no MPI
        from gpry import Runner

    trace, d, distance, scoring = Trace(budget), len(target.bounds), scorer(target), []

    def score(runner: Any) -> None:
        began = time.process_time()
        trace.distances[runner.surrogate.n_total] = distance(runner.logp)
        scoring.append(time.process_time() - began)

    # That criterion is its documented default for that acquisition.
    quick = {"gp_acquisition": "BatchOptimizer", "convergence_criterion": "CorrectCounter"}
    began = time.process_time()
    with _peer(trace):
        runner = Runner(
            _with_deadline(target, seconds, scoring),
            np.array(target.bounds, dtype=float),
            params=[f"x{i}" for i in range(d)],
            callback=score,
            options={"max_total": budget, "max_initial": min(budget, 30 * d)}
            | ({"n_points_per_acq": batch} if batch else {}),
            seed=seed,
            verbose=0,
            **(quick if is_quick else {}),
        )
        runner.run()
        if runner.has_converged:
            trace.stopped, trace.final_distance = runner.surrogate.n_total, distance(runner.logp)
    seconds = time.process_time() - began - sum(scoring)
    trace.seconds_per_point = seconds / max(trace.distances, default=np.nan)
    return trace


def pyvbmc(
    target: Any, seed: int, budget: int, seconds: float = PEER_SECONDS, noise_sd: float = 0.0
) -> Trace:
    """With its defaults, to its own stop; the plausible box is the middle 90% of each side."""
    from pyvbmc import VBMC

    trace, (low, high) = Trace(budget), np.array(target.bounds, dtype=float).T[:, None]
    np.random.seed(seed)  # noqa: NPY002  (it draws from the global generator)
    distance = scorer(target)
    margin, began, final = 0.05 * (high - low), time.process_time(), []
    box = (low + high) / 2, low, high, low + margin, high - margin
    trace.tolerance = NOISY_GOAL if noise_sd else GOAL
    exact, rng = _with_deadline(target, seconds), _noise(target, seed)

    def noisy(alpha: Any) -> tuple[float, float]:
        return exact(alpha) + noise_sd * rng.standard_normal(), noise_sd

    options = {"max_fun_evals": budget, "display": "off", "specify_target_noise": noise_sd > 0}
    with _peer(trace):
        solver = VBMC(noisy if noise_sd else exact, *box, options)
        with _peer(trace):
            posterior, results = solver.optimize()
            final.append((results["func_count"], posterior))
        seconds, history = time.process_time() - began, solver.iteration_history
        for n, posterior in [*zip(history["func_count"], history["vp"], strict=False), *final]:
            trace.distances[int(n)] = distance(posterior.log_pdf)
        if final and results["convergence_status"] == "probable":
            trace.stopped, trace.final_distance = int(n), trace.distances[int(n)]
        trace.seconds_per_point = seconds / max(trace.distances)
    return trace


METHODS = {
    "default": boss,
    "batch4": functools.partial(boss, batch=4),
    "paper": functools.partial(boss, strategy="paper"),
    "gpry": gpry,
    "pyvbmc": pyvbmc,
}
STOPS = {
    "plain": to_its_stop,
    "thoroughness 0": functools.partial(to_its_stop, thoroughness=0),
    "thoroughness 0.4": functools.partial(to_its_stop, thoroughness=0.4),
    "gradients": functools.partial(to_its_stop, has_gradient=True),
    "gradients, thoroughness 0": functools.partial(to_its_stop, has_gradient=True, thoroughness=0),
    "noise 0.3": functools.partial(to_its_stop, noise_sd=0.3, tolerance=0.1),
    "noise 1": functools.partial(to_its_stop, noise_sd=1.0, tolerance=NOISY_GOAL),
    "noise 3": functools.partial(to_its_stop, noise_sd=3.0, tolerance=0.3),
    "GPry": functools.partial(gpry, seconds=LONG_SECONDS, is_quick=False),
    "GPry, quick": functools.partial(gpry, seconds=LONG_SECONDS),
    "PyVBMC": functools.partial(pyvbmc, seconds=LONG_SECONDS),
    "PyVBMC, noise 1": functools.partial(pyvbmc, seconds=LONG_SECONDS, noise_sd=1.0),
}


@functools.cache
def target_sets() -> dict[str, dict[str, Any]]:
    real = real_posteriors()
    several = {n: real.REAL[n] for n in real.SEVERAL_MODES}
    single = {n: target for n, target in real.REAL.items() if n not in several}
    return {
        "several": several,
        "low": {n: target for n, target in single.items() if len(target.bounds) <= 2},
        "high": {n: target for n, target in single.items() if len(target.bounds) > 2},
        "paper": posteriors().TARGETS,
        "own": own_targets(),
        "hard": hard_targets(),
        "held_out": held_out_targets(),
        "edges": edge_targets(),
        "held_out_edges": held_out_edge_targets(),
        "smooth_twins": smooth_twins(),
        "wide": wide_targets(),
        "mixtures": mixtures(),
    }


def one_run(method: str, group: str, name: str, seed: int) -> Trace:
    target = target_sets()[group][name]
    budget = {1: 200, 2: 400, 3: 300, 4: 400, 5: 500}.get(len(target.bounds), 600)
    if "noise" in method and len(target.bounds) <= 4:
        budget = 300
    return (METHODS | STOPS)[method](target, seed, budget)
