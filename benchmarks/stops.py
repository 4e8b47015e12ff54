"""Where runs stop, and how often wrongly: beside the release, and beside the peers' own stops."""

from __future__ import annotations

import argparse
from typing import NamedTuple

from common import print_header, print_row

# isort: split
import numpy as np
from scipy import stats

from kept_runs import RELEASED, complete
from methods import Trace, target_sets


def named(*groups: str, above: int = 0) -> list[str]:
    return [n for g in groups for n, t in target_sets()[g].items() if len(t.bounds) > above]


class Study(NamedTuple):
    names: list[str]
    seeds: dict[str, int]  # by method


def studies() -> dict[str, Study]:
    old = f"{RELEASED}plain"
    headline = ["enso_wide", "change_point", "mortality_nl", "plummer", "gauss3_swap"]
    noisy = ["eckerle4", "rat42", "chwirut2", "eight_schools", "rat43", "gp_regr", "arma11", "hmm"]
    unseen = ["mgh17", "kirby2", "plummer", "gompertz", "mgh09", "weibull", "logistic", "garch11"]
    several = ["enso_wide", "gauss3_gap", "flip_flop", "two_modes"]
    ours = {"default": 3, "thoroughness 0": 3, "PyVBMC": 3}
    return {
        "headline": Study(headline, ours | {"GPry": 3}),
        "headline, 4-D": Study(["hmm"], ours | {"GPry, quick": 3}),
        "one basin": Study(named("low", "high"), {"default": 1, old: 1}),
        "several modes": Study(named("several"), {"default": 3, old: 3}),
        "several modes, ours": Study(
            ["ringing", "labels", "signs", "two_peaks"], {"default": 2, old: 2}
        ),
        "mixtures": Study(named("mixtures"), {"plain": 1, old: 1, "thoroughness 0.4": 1}),
        "noise": Study(noisy, {"noise 1": 6, f"{RELEASED}noise 1": 6, "PyVBMC, noise 1": 1}),
        "noise, held out": Study(unseen, {"noise 1": 3}),
        "other noise": Study(
            noisy, {f"{by}noise {sd}": 2 for sd in (0.3, 3) for by in ("", RELEASED)}
        ),
        "noise, several modes": Study(several, {"noise 1": 3}),
        "noise, 5-D to 8-D": Study(named("high", "paper", above=4), {"noise 0.3": 3, "noise 1": 3}),
        "noise, a false top": Study(["gauss3"], {"noise 1": 12, f"{RELEASED}noise 1": 12}),
        "edges": Study(named("edges"), {"plain": 2, old: 1}),
        "edges, held out": Study(named("held_out_edges"), {"plain": 2, old: 1}),
        "no edges": Study(named("smooth_twins"), {"plain": 2}),
        "gradients": Study(named("high"), {"gradients": 1, "gradients, thoroughness 0": 1, old: 1}),
        "wide": Study(named("wide"), {"gradients": 1}),
    }


def cell(runs: list[Trace]) -> str:
    """Each run's stop: a dash if there was none, and a cross if it was wrong."""
    return ", ".join(f"{t.stopped:g}{' ✗' * t.is_wrong}".replace("inf", "–") for t in runs)


def total(runs: list[Trace]) -> str:
    """A run that did not stop counts as its budget."""
    return (
        f"{stats.gmean([min(t.stopped, t.budget) for t in runs]):.0f}; "
        f"{sum(t.is_wrong for t in runs)} wrong and {sum(np.isinf(t.stopped) for t in runs)} "
        f"unstopped of {len(runs)}; {np.nanmax([t.seconds_per_point for t in runs]):.2f} s"
    )


def main() -> None:
    every = studies()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=every, default=list(every))
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    group_of = {name: group for group, targets in target_sets().items() for name in targets}
    for title in args.studies:
        names, seeds = every[title]
        jobs = {
            (method, name): [(method, group_of[name], name, seed) for seed in range(count)]
            for method, count in seeds.items()
            for name in names
        }
        done = complete((job for some in jobs.values() for job in some), args.jobs)
        runs = {key: [done[job] for job in some] for key, some in jobs.items()}
        print_header([title, *seeds])
        for name in names:
            print_row(name, *(cell(runs[method, name]) for method in seeds))
        print_row(
            "geometric mean; the slowest a point",
            *(total([t for name in names for t in runs[method, name]]) for method in seeds),
        )


if __name__ == "__main__":
    main()
