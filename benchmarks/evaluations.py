"""How many evaluations each method needs, what it costs, and how honestly we stop."""

from __future__ import annotations

import argparse

from common import print_header, print_row

# isort: split
import numpy as np
from joblib import Parallel, delayed

from methods import METHODS, Trace, all_targets, one_run


def count(value: float) -> str:
    return f"{value:g}" if np.isfinite(value) else "–"


def cell(runs: list[Trace]) -> str:
    needed, seconds, choosing = np.median(
        [[t.needed, t.seconds_per_point, t.seconds_choosing] for t in runs], axis=0
    )
    text = f"{count(needed)}, {1e3 * seconds:.0f}"
    text += f" [{1e3 * choosing:.0f}]" if np.isfinite(choosing) else ""
    return text + "".join(f" ({crash})" for crash in {t.crash for t in runs if t.crash})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--targets", nargs="+", choices=all_targets(), default=list(all_targets()))
    parser.add_argument("--seeds", type=int, default=10, help="for default and batch4")
    parser.add_argument("--paper-seeds", type=int, default=3)
    parser.add_argument("--peer-seeds", type=int, default=3, help="for GPry and PyVBMC")
    args = parser.parse_args()

    seeds = {"default": args.seeds, "batch4": args.seeds, "paper": args.paper_seeds}
    results: dict[str, dict[str, list[Trace]]] = {}
    print_header(["posterior", *(f"{method}: count, ms a point" for method in args.methods)])
    for name in args.targets:
        jobs = [
            (m, seed)
            for m in reversed(args.methods)  # the slow ones first
            for seed in range(seeds.get(m, args.peer_seeds))
        ]
        traces = Parallel(n_jobs=-1, batch_size=1)(
            delayed(one_run)(m, name, seed) for m, seed in jobs
        )
        results[name] = {
            m: [t for (used, _), t in zip(jobs, traces, strict=True) if used == m]
            for m in args.methods
        }
        print_row(name, *map(cell, results[name].values()))
    if "default" not in args.methods:
        return

    print_header(["posterior", "needed, each seed", "median stop", "right when stopped"])
    for name, row in results.items():
        runs = row["default"]
        needed = " ".join(map(count, sorted(t.needed for t in runs)))
        right = (
            f"{sum(t.right_when_stopped for t in runs)} of {sum(t.stopped < np.inf for t in runs)}"
        )
        print_row(name, needed, count(np.median([t.stopped for t in runs])), right)
    runs = [t for row in results.values() for t in row["default"]]
    stopped = [t for t in runs if t.stopped < np.inf]
    lateness = [
        t.stopped / max(2 * t.needed, t.needed + 10) if t.needed < np.inf else np.inf for t in runs
    ]
    mean_error, covariance_error = np.max([t.rule_errors for t in runs], axis=0)
    print(
        f"\nRight when stopped: {sum(t.right_when_stopped for t in stopped)} of {len(stopped)} "
        f"({len(runs)} runs)"
    )
    print(f"Median stop, over max(2 x needed, needed + 10): {np.median(lateness):.2f}")
    print(
        f"quadrature_points(4), worst error: mean {mean_error:.1g} SD, covariance "
        f"{covariance_error:.1g}"
    )


if __name__ == "__main__":
    main()
