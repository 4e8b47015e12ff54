"""Stops with exact gradients and without, on posteriors from three dimensions up."""

from __future__ import annotations

import argparse
import functools
import time
from collections.abc import Callable
from typing import Any

from common import ignore_doubts, print_header, print_row

# isort: split
import numpy as np
from scipy import stats

from boss_asktell import BossSampler
from hard_targets import hard_targets, held_out_targets
from released import RELEASE, worker
from shared_files import real_posteriors

BUDGET = 600
_STEP = 1e-5  # in SDs. Central differences stand in for a solver's own gradient.


@functools.cache
def targets(group: str) -> dict[str, Any]:
    """Ours are mostly of several modes."""
    found = real_posteriors().REAL if group == "real" else hard_targets() | held_out_targets()
    return {name: target for name, target in found.items() if len(target.bounds) > 2}


def differenced(target: Any) -> Callable[[Any], Any]:
    steps, (low, high) = np.diag(_STEP * target.draws.std(axis=0)), np.transpose(target.bounds)

    def gradient(alpha: Any) -> Any:
        ahead, behind = (alpha + steps).clip(low, high), (alpha - steps).clip(low, high)
        with np.errstate(invalid="ignore"):
            return (target._values(ahead) - target._values(behind)) / (ahead - behind).diagonal()

    return gradient


def stop(name: str, seed: int, thoroughness: float = 1.0, *, has_gradient: bool) -> dict[str, Any]:
    ignore_doubts()
    target, own = targets("real").get(name) or targets("own")[name], 0.0
    sampler, gradient = (
        BossSampler(target.bounds, seed=seed, thoroughness=thoroughness),
        differenced(target),
    )
    while sampler.n_evaluations < BUDGET:
        began = time.process_time()
        if sampler.converged:
            break
        alpha = sampler.ask()
        own += time.process_time() - began
        extra = {"gradient": gradient(alpha)} if has_gradient else {}
        sampler.tell(alpha, target.logpost(alpha), **extra)
    posterior = sampler.surrogate()
    distance, off = target.distance(posterior.logpdf), posterior.log_evidence - target.log_evidence
    marks = " wrong" * bool(sampler.converged and (distance > 0.05 or abs(off) > 0.1))
    marks += " unconverged" * (not sampler.converged)
    marks += " dropped" * bool(has_gradient and sampler.diagnostics.gradient_fault)
    n = sampler.n_evaluations
    return {"n": n, "marks": marks, "distance": distance, "seconds": own / n}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--thoroughness", type=float, default=1.0)
    parser.add_argument("--group", choices=("real", "own"), default="real")
    group = targets((args := parser.parse_args()).group)
    print_header(["posterior", "d", RELEASE, "with gradients", "distance", "seconds a point"])
    counts = []
    with worker() as new, worker(RELEASE) as old:
        for name in args.names or group:
            jobs = [
                pool.submit(stop, name, args.seed, args.thoroughness, has_gradient=pool is new)
                for pool in (old, new)
            ]
            runs = [job.result() for job in jobs]
            counts.append([run["n"] for run in runs])
            cells = [f"{run['n']}{run['marks']}" for run in runs]
            cells += [f"{runs[1]['distance']:.3f}", f"{runs[1]['seconds']:.2f}"]
            print_row(name, len(group[name].bounds), *cells)
    print_row("geometric mean", "", *(f"{mean:.1f}" for mean in stats.gmean(counts)), "", "")
