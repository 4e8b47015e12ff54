"""Many workers, by simulation: the rounds to a stop, and whether every look on the way is sound."""

from __future__ import annotations

import argparse
import time
import warnings
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

from common import ignore_doubts, print_header, print_row

# isort: split
import numpy as np
from scipy import stats

from boss_asktell import BossSampler
from methods import GOAL, gpry, target_sets
from released import RELEASE, worker

MOST_POINTS, MOST_ROUNDS_AT_128 = 640, 12
JITTER = 0.4  # the SD of undeclared noise, as from an ODE solver at its default tolerance


class Run(NamedTuple):
    rounds: float
    is_stopped: bool
    is_wrong: bool
    relapses: int = 0  # looks at a distance over 0.6, after one under 0.3
    phantoms: int = 0  # looks with a log evidence over 5 too high
    n_looks: int = 0
    n_dishonest: int = 0  # looks with a log evidence off by over three times its printed error
    slowest_ask: float = 0.0
    noise: float = 0.0  # as measured at the end


def real() -> dict[str, Any]:
    return {n: t for group in ("low", "high", "several") for n, t in target_sets()[group].items()}


def _function(target: Any, jitter: float) -> Callable[[Any], float]:
    def noise(alpha: Any) -> float:
        return np.random.default_rng(zlib.crc32(alpha.tobytes())).standard_normal()

    return lambda alpha: target.logpost(alpha) + jitter * noise(alpha)


def _look(target: Any, sampler: BossSampler) -> tuple[float, float, float]:
    posterior = sampler.surrogate()
    excess = posterior.log_evidence - target.log_evidence
    return target.distance(posterior.logpdf), excess, posterior.diagnostics.evidence_error


def in_rounds(name: str, size: int, seed: int, looks: bool = False, jitter: float = 0.0) -> Run:
    """With `looks`, it is scored after each round, or after every 16 points of smaller ones."""
    ignore_doubts()
    target, seen, slowest = real()[name], [], 0.0
    sampler, function = BossSampler(target.bounds, seed=seed), _function(target, jitter)
    most = 192 if jitter else max(MOST_POINTS, MOST_ROUNDS_AT_128 * size)
    while (n := sampler.n_evaluations) < most and not sampler.converged:
        if looks and n > 3 * len(target.bounds) and (size > 15 or n % 16 < size):
            seen.append(_look(target, sampler))
        began = time.process_time()
        batch = sampler.ask(size)
        slowest = max(slowest, time.process_time() - began)
        sampler.tell(batch, [function(alpha) for alpha in batch])
    distances, excess, errors = np.transpose([*seen, _look(target, sampler)])
    return Run(
        n / size,
        sampler.converged,
        sampler.converged and (distances[-1] > GOAL or abs(excess[-1]) > 2 * GOAL),
        int(np.sum((np.minimum.accumulate(distances) < 0.3) & (distances > 0.6))),
        int(np.sum(excess > 5)),
        len(excess),
        int(np.sum(np.abs(excess) > 3 * np.maximum(errors, 0.02))),
        slowest,
        getattr(sampler.diagnostics, "measured_noise", 0.0),
    )


def uneven(name: str, size: int, seed: int) -> Run:
    """As `run` does: a free worker gets a point at once. Times are log-normal, with a mean of 1."""
    ignore_doubts()
    target, rng, now, busy = real()[name], np.random.default_rng(seed), 0.0, []
    sampler = BossSampler(target.bounds, seed=seed)
    while sampler.n_evaluations < MOST_POINTS and not sampler.converged:
        while len(busy) < size:
            busy.append((now + rng.lognormal(-0.125, 0.5), sampler.ask()))
        busy.sort(key=lambda job: job[0])
        # Results are taken four at a time, as if each ask took as long as that many take to come.
        for now, alpha in busy[:4]:  # noqa: B007
            sampler.tell(alpha, target.logpost(alpha))
        del busy[:4]
    distance, excess, _ = _look(target, sampler)
    return Run(
        now, sampler.converged, sampler.converged and (distance > GOAL or abs(excess) > 2 * GOAL)
    )


def peer(name: str, size: int, seed: int) -> Run:
    """GPry's own batches, with its quicker acquisition and a minute of processor time."""
    with warnings.catch_warnings(action="ignore"):
        trace = gpry(real()[name], seed, MOST_POINTS, 60, batch=size)
    rounds = min(trace.stopped, MOST_POINTS) / size
    return Run(rounds, np.isfinite(trace.stopped), trace.final_distance > GOAL)


def _both(function: Callable[..., Run], jobs: list[tuple[Any, ...]]) -> list[list[Run]]:
    def at(commit: str | None) -> list[Run]:
        return [pools[commit].submit(function, *job).result() for job in jobs]

    with worker() as ours, worker(RELEASE) as theirs, ThreadPoolExecutor(2) as threads:
        pools = {None: ours, RELEASE: theirs}
        return list(threads.map(at, pools))


def _cell(runs: list[Run]) -> str:
    wrong, unstopped = sum(r.is_wrong for r in runs), sum(not r.is_stopped for r in runs)
    return f"{_rounds(runs):.1f} ({wrong} wrong, {unstopped} unstopped)"


def _rounds(runs: list[Run]) -> float:
    return float(stats.gmean([run.rounds for run in runs]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["rounds", "uneven", "looks", "gpry"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--sizes", nargs="+", type=int, default=[1, 8, 32, 128])
    parser.add_argument("--names", nargs="+", default=list(real()))
    parser.add_argument("--seeds", type=int, default=1)
    args = parser.parse_args()

    def jobs(size: int, *rest: Any) -> list[tuple[Any, ...]]:
        return [(name, size, seed, *rest) for name in args.names for seed in range(args.seeds)]

    for part, function in (("rounds", in_rounds), ("uneven", uneven)):
        if part in args.parts:
            print_header(
                [f"Workers, {part}", "Rounds", RELEASE, "Ratio", "Speed-up", "Slowest ask, s"]
            )
            first = None
            for size in (s for s in args.sizes if part == "rounds" or 1 < s < 128):
                ours, theirs = _both(function, jobs(size))
                first = _rounds(ours) if size == 1 else first
                speed = f"{first / _rounds(ours):.1f}" if first else ""
                ratio, slowest = _rounds(ours) / _rounds(theirs), max(r.slowest_ask for r in ours)
                print_row(size, _cell(ours), _cell(theirs), f"{ratio:.2f}", speed, f"{slowest:.1f}")
    if "looks" in args.parts:
        print_header(
            ["Batch", "Noise", "Looks", "Relapses", "Phantoms", "Dishonest", "Noise named"]
        )
        for size, jitter in [(s, 0.0) for s in args.sizes if s < 128] + [(8, JITTER)]:
            runs = [in_rounds(*job) for job in jobs(size, True, jitter)]
            counts = np.sum([(r.n_looks, r.relapses, r.phantoms, r.n_dishonest) for r in runs], 0)
            print_row(size, jitter, *counts, f"{sum(r.noise > 0 for r in runs)} of {len(runs)}")
    if "gpry" in args.parts:
        print_header(["Workers", "GPry's rounds"])
        for size in (s for s in args.sizes if s < 128):
            print_row(size, _cell([peer(*job) for job in jobs(size)]))


if __name__ == "__main__":
    main()
