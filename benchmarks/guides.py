"""Stops on the real posteriors of one basin, with a guide that is too flat and half an SD off."""

from __future__ import annotations

import argparse
from typing import Any

from common import ignore_doubts, print_header, print_row

# isort: split
import numpy as np
from joblib import Parallel, delayed
from scipy import stats

from boss_asktell import BossSampler
from shared_files import real_posteriors

BUDGET = 600


def stop(name: str, sign: int) -> dict[str, Any]:
    """Every parameter is shifted by sign / 2 of its SD; with a sign of 0 there is no guide."""
    ignore_doubts()
    target, calls = real_posteriors().REAL[name], []
    shift, (low, high) = sign * target.draws.std(axis=0) / 2, np.transpose(target.bounds)

    def guide(points: Any) -> Any:
        calls.append(len(points))
        return 0.8 * target._values((points - shift).clip(low, high))

    sampler = BossSampler(target.bounds, seed=0, guide=guide if sign else None)
    while not sampler.converged and sampler.n_evaluations < BUDGET:
        alpha = sampler.ask()
        sampler.tell(alpha, target.logpost(alpha))
    n_calls, posterior = sum(calls), sampler.surrogate()
    distance, off = target.distance(posterior.logpdf), posterior.log_evidence - target.log_evidence
    is_wrong = sampler.converged and (distance > 0.05 or abs(off) > 0.1)
    marks = " wrong" * is_wrong + " unconverged" * (not sampler.converged)
    marks += " dropped" * bool(sign and not sampler.diagnostics.is_guided)
    return {"n": sampler.n_evaluations, "marks": marks, "distance": distance, "calls": n_calls}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=-1)
    module, signs = real_posteriors(), (0, 1, -1)
    names = [name for name in module.REAL if name not in module.SEVERAL_MODES]
    runs = Parallel(parser.parse_args().jobs, return_as="generator")(
        delayed(stop)(name, sign) for name in names for sign in signs
    )
    print_header(["posterior", "d", "no guide", "shifted up", "down", "distance", "guide's values"])
    counts = []
    for name in names:
        own = [next(runs) for _ in signs]
        counts.append([run["n"] for run in own])
        worst = [max(run[key] for run in own[1:]) for key in ("distance", "calls")]
        cells = (f"{run['n']}{run['marks']}" for run in own)
        print_row(name, len(module.REAL[name].bounds), *cells, f"{worst[0]:.3f}", f"{worst[1]:,}")
    print_row("geometric mean", "", *(f"{mean:.1f}" for mean in stats.gmean(counts)), "", "")
