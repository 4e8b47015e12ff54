"""Periods and change points: right or not, and the time beside the release, astropy and R."""

from __future__ import annotations

import argparse
import subprocess
import time
from typing import Any

from common import ignore_doubts, peak_megabytes, print_header, print_row

# isort: split
import numpy as np

from boss_backends import Regression
from released import RELEASE, worker
from shared_files import SHARED, shared_module

R_CALLS = {
    "stagnant": "confint(segmented(lm(y ~ x, d), ~x))",
    "plant": "confint(segmented(lm(y ~ time, subset(d, group == 'RKW')), ~time, npsi = 2))",
    "realint": "confint(breakpoints(y ~ 1, data = d), breaks = 2)",
}
R_SCRIPT = """suppressMessages({{library(segmented); library(strucchange)}})
d <- read.csv("{path}"); f <- function() {call}; invisible(f())
cat(median(replicate(7, sum(system.time(f())[1:2]))))"""


def rugged(name: str, seed: int) -> dict[str, Any]:
    module = shared_module("rugged")
    return dict(module.score(module.CASES[name], seed))


def seconds(formula: str, data: Any, **options: Any) -> float:
    ignore_doubts()
    began = time.process_time()
    Regression(formula, data, **options).fit(seed=0).table()
    return time.process_time() - began


def lomb_scargle(case: Any) -> float:
    """A periodogram with ten frequencies a lobe. It gives no posterior and has no covariates."""
    from astropy.timeseries import LombScargle

    (low, high), began = case.options["alpha"]["p"], time.process_time()
    LombScargle(case.data.t.to_numpy(float), case.data.y.to_numpy(float)).autopower(
        minimum_frequency=1 / high, maximum_frequency=1 / low, samples_per_peak=10
    )
    return time.process_time() - began


def the_cases(n_seeds: int) -> None:
    timing = ["median s", RELEASE, "ratio", "LombScargle"]
    print_header(["case", "right", "warned", "worst CDF", "worst evidence", *timing])
    with worker() as new, worker(RELEASE) as old:
        old.submit(seconds, "y ~ x", {"x": [1, 2, 3, 4], "y": [1, 3, 2, 5]}).result()  # the imports
        for name, case in shared_module("rugged").CASES.items():
            runs = [new.submit(rugged, name, seed).result() for seed in range(n_seeds)]
            of = {key: np.array([run[key] for run in runs]) for key in runs[0]}
            ours, others = np.median(of["seconds"]), ["", "", ""]
            theirs = old.submit(rugged, name, 0).result()["seconds"]
            others[:2] = f"{theirs:.2f}", f"{ours / theirs:.2f}"
            if "p" in case.options["alpha"]:
                others[2] = f"{min(lomb_scargle(case) for _ in range(3)):.4f}"
            worst = (f"{np.abs(of[key]).max():.3f}" for key in ("error", "evidence"))
            print_row(name, of["right"].sum(), of["warned"].sum(), *worst, f"{ours:.2f}", *others)


def beside_r() -> None:
    module = shared_module("rugged")
    plant, realint = module.CASES["plant_growth"], module.CASES["interest_rate_ordered"]
    ours = {
        "stagnant": ("y ~ x + hinge(x, k)", module.read("stagnant"), {"alpha": {"k": (-1.2, 1)}}),
        "plant": (plant.formula, plant.data, plant.options),
        "realint": (realint.formula, realint.data, realint.options),
    }
    print_header(["data", "seconds, to the table", "R", "ratio"])
    for name, (formula, data, options) in ours.items():
        own = np.median([seconds(formula, data, **options) for _ in range(7)])
        script = R_SCRIPT.format(path=SHARED / f"data/regressions/{name}.csv", call=R_CALLS[name])
        done = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, check=True)
        theirs = float(done.stdout.split()[-1])
        print_row(name, f"{own:.2f}", f"{theirs:.3f}", f"{own / theirs:.1f}")


def scaled(kind: str, n_rows: int, n_lobes: int) -> tuple[float, float]:
    """Seconds and peak megabytes."""
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, n_lobes, n_rows))
    wave, after = np.sin(2 * np.pi * t / 3.7) / 2, (t - 0.4 * n_lobes) / n_lobes
    period, place = {"p": (1, 100)}, {"p": (0.05 * n_lobes, 0.95 * n_lobes)}
    formula, y, alpha, family = {
        "period": ("y ~ harmonics(t, p)", rng.normal(wave), period, "gaussian"),
        "Poisson period": ("y ~ harmonics(t, p)", rng.poisson(np.exp(wave)), period, "poisson"),
        "step": ("y ~ step(t, p)", rng.normal(after > 0), place, "gaussian"),
        "hinge": ("y ~ t + hinge(t, p)", rng.normal(5 * after.clip(0)), place, "gaussian"),
    }[kind]
    seconds("y ~ t", {"t": t[:50], "y": wave[:50]})  # the imports
    return seconds(formula, {"t": t, "y": y}, alpha=alpha, family=family), peak_megabytes()


def growth() -> None:
    print_header(["model", "5,000 rows, 5,000 lobes: s", "10 x rows", "10 x lobes", "peak MB"])
    for kind in ("period", "Poisson period", "step", "hinge"):
        found = []
        for sizes in [(5000, 5000), (50_000, 5000), (5000, 50_000)][: 2 + ("period" in kind)]:
            with worker() as pool:
                found.append(pool.submit(scaled, kind, *sizes).result())
        times, peaks = np.transpose(found)
        ratios = [*(f"{ratio:.1f} x" for ratio in times[1:] / times[0]), ""][:2]
        print_row(kind, f"{times[0]:.2f}", *ratios, f"{peaks.max():.0f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    growth()
    beside_r()
    the_cases(parser.parse_args().seeds)
