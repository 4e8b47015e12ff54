"""How many evaluations each method needs, what it costs, and how honestly it stops."""

from __future__ import annotations

import argparse
from collections import defaultdict
from pathlib import Path

from common import print_header, print_row

# isort: split
import numpy as np

from kept_runs import FILE, complete
from methods import METHODS, Trace, target_sets

SEEDS = {"several": 5, "low": 3, "high": 3, "paper": 3, "own": 3, "hard": 3, "held_out": 3}
WITH_PEERS = ("several", "low", "high", "paper")


def planned(method: str, group: str) -> int:
    """The number of seeds."""
    if method == "default":
        return SEEDS[group]
    if method in ("batch4", "paper"):
        return 3 * (group == "paper")
    return int(group in WITH_PEERS)


def count(value: float) -> str:
    return f"{value:g}" if np.isfinite(value) else "–"


def needed(runs: list[Trace]) -> str:
    """A run that was cut short gives a lower bound, and a wrong stop a mark."""
    median = np.median([t.needed for t in runs])
    if np.isinf(median) and len(runs) == 1 and runs[0].ended_by == "TimeoutError":
        return f">{max(map(int, runs[0].distances), default=0)}"
    return count(median) + "*" * (len(runs) == 1 and runs[0].is_wrong)


def report(group: str, runs: dict[tuple[str, str], list[Trace]]) -> None:
    names = list(target_sets()[group])
    others = [m for m in METHODS if m != "default" and (m, names[0]) in runs]
    print_header([group, "d", "needed", "worst seed", "stop", "wrong stops", "ms", *others])
    medians = []
    for name in names:
        ours = runs["default", name]
        medians.append(np.median([np.minimum([t.needed, t.stopped], t.budget) for t in ours], 0))
        print_row(
            name,
            len(target_sets()[group][name].bounds),
            needed(ours),
            count(max(t.needed for t in ours)),
            count(np.median([t.stopped for t in ours])),
            f"{sum(t.is_wrong for t in ours)} of {sum(t.stopped < np.inf for t in ours)}",
            f"{1e3 * np.median([t.seconds_per_point for t in ours]):.0f}",
            *(needed(runs[m, name]) if (m, name) in runs else "" for m in others),
        )
    print("\nGeometric means, needed and stop:", np.exp(np.log(medians).mean(axis=0)).round(1))
    for method in ("default", *others):
        every = [t for name in names for t in runs.get((method, name), [])]
        stopped = [t for t in every if t.stopped < np.inf]
        print(
            f"{method}: {len(stopped)} of {len(every)} stopped,",
            f"{sum(t.is_wrong for t in stopped)} wrong",
            f"({sum(t.final_distance > 0.1 for t in stopped)} beyond 0.1);",
            f"worst distance {max((t.final_distance for t in stopped), default=np.nan):.3f};",
            f"worst rule {max(t.rule_error for t in every):.1g};",
            f"median {1e3 * np.nanmedian([t.seconds_per_point for t in every]):.0f} ms a point;",
            f"ended by {sorted(t.ended_by for t in every if t.ended_by)}",
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    parser.add_argument("--sets", nargs="+", choices=SEEDS, default=list(SEEDS))
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--file", type=Path, default=FILE)
    args = parser.parse_args()
    jobs = [
        (method, group, name, seed)
        for method in args.methods
        for group in args.sets
        for seed in range(planned(method, group))
        for name in target_sets()[group]
    ]
    done = complete(jobs, args.jobs, args.file)
    for group in args.sets:
        runs = defaultdict(list)
        for (method, its_group, name, _), trace in done.items():
            if its_group == group:
                runs[method, name].append(trace)
        if all(("default", name) in runs for name in target_sets()[group]):
            report(group, runs)


if __name__ == "__main__":
    main()
