"""Non-linear mixed models: against long MCMC, beside nlme and NUTS, and calibrated."""

from __future__ import annotations

import argparse
import io
import resource
import subprocess
import time
import warnings
from typing import Any

from common import print_header, print_row

# isort: split
import numpy as np
import pandas as pd
from scipy import stats

from boss_backends import Regression
from boss_backends.lgm import HalfNormal
from shared_files import shared_module

LOGISTIC = "top / (1 + exp((middle - {}) / width))"
# R's data; the curve; wide bounds; the group; and which parameters vary by it. Priors are default.
REAL: dict[str, tuple[str, dict[str, Any], str, list[str]]] = {
    "Loblolly": (
        "height ~ top + (start - top) * exp(-rate * age)",
        {"top": (10, 400), "start": (-50, 50), "rate": (0.001, 0.5)}, "Seed", ["top"],
    ),
    "Soybean": (
        f"weight ~ {LOGISTIC.format('Time')}",
        {"top": (1, 100), "middle": (10, 120), "width": (1, 40)}, "Plot", ["top"],
    ),
    "ChickWeight": (
        f"weight ~ {LOGISTIC.format('Time')}",
        {"top": (50, 1000), "middle": (0, 60), "width": (1, 30)}, "Chick", ["log(top)", "middle"],
    ),
    "Indometh": (
        "conc ~ low + start * exp(-rate * time)",
        {"low": (-1, 1), "start": (0.1, 20), "rate": (0.05, 10)}, "Subject", ["log(start)"],
    ),
    "Spruce": (
        "logSize ~ top - rise * exp(-rate * (days - 152))",
        {"top": (2, 15), "rise": (0, 10), "rate": (1e-4, 0.05)}, "Tree", ["top"],
    ),
    "Oxboys": (
        "height ~ size * exp(rate * age)",
        {"size": (50, 250), "rate": (0.001, 0.5)}, "Subject", ["size", "log(rate)"],
    ),
    "Dialyzer": (
        "rate ~ top * (1 - exp(-speed * (pressure - start)))",
        {"top": (10, 200), "speed": (0.1, 10), "start": (-1, 1)}, "Subject", ["top", "log(speed)"],
    ),
    "Muscle": (
        "length ~ top * conc / (half + conc)",
        {"top": (1, 150), "half": (0.05, 30)}, "Strip", ["log(top)"],
    ),
    "PBG": (
        f"deltaBP ~ {LOGISTIC.format('log(dose)')}",
        {"top": (5, 150), "middle": (1, 8), "width": (0.05, 3)}, "Run", ["middle"],
    ),
    "Wafer": (
        "current ~ size * voltage^power - low",
        {"size": (1, 30), "power": (0.2, 4), "low": (-10, 20)}, "Wafer", ["size"],
    ),
}  # fmt: skip
ORAL = """nlme(conc ~ Dose * exp(a) / (exp(v + a) - exp(l)) * (exp(-exp(l - v) * Time) -
    exp(-exp(a) * Time)), d, fixed = a + l + v ~ 1, random = list(Subject = pdDiag(a + l + v ~ 1)),
    start = c(0.4, -3.2, -0.8))"""


def in_r(code: str, data: Any = None) -> str:
    script = "library(nlme); " + "d <- read.csv(file('stdin')); " * (data is not None) + code
    text = None if data is None else data.to_csv(index=False)
    command = ["Rscript", "-e", script.replace("\n", " ")]
    return subprocess.run(command, input=text, capture_output=True, text=True, check=True).stdout


def timed(formula: str, data: Any, seed: int = 0, **options: Any) -> tuple[Any, Any, float]:
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        result = Regression(formula, data, **options).fit(seed=seed)
        return result, result.table(), time.process_time() - start


def against_mcmc(seeds: int, names: list[str]) -> None:
    shared = shared_module("nonlinear")
    print_header(["Model", "Right", "Warned", "Mean", "SD", "Interval's end", "Seconds"])
    for name in (name for name in shared.CASES if name in (names or shared.CASES)):
        runs = pd.DataFrame([shared.score(shared.CASES[name], seed) for seed in range(seeds)])
        worst = (f"{runs[key].max():.2f}" for key in ("mean", "sd", "end"))
        right = f"{runs.right.sum()} of {seeds}"
        print_row(name, right, str(runs.warned.sum()), *worst, f"{runs.seconds.median():.3g}")


def on_real_data(names: list[str]) -> None:
    from curves_by_nuts import by_nuts

    errors = ["Mean", "SD", "Interval's end"]
    print_header(
        ["Data", "Rows", *errors, "Seconds", "NUTS's effective size", "NUTS, s", "Warnings"]
    )
    for name in (name for name in ["Theoph", *REAL] if name in (names or [name])):
        if name == "Theoph":
            case = shared_module("nonlinear").CASES["theoph"]
            formula, data, options, group = case.formula, case.data, case.options, "Subject"
        else:
            formula, alpha, group, varied = REAL[name]
            data = pd.read_csv(io.StringIO(in_r(f"write.csv(as.data.frame({name}))")))
            varies = dict.fromkeys(varied, f"(1 | {group})")
            options = {"nonlinear": True, "alpha": alpha, "varies": varies}
        result, table, seconds = timed(formula, data, **options)
        theirs, size, slower = by_nuts(result, data, group, list(options["varies"]))
        off = (table - theirs).div(theirs["sd"], axis=0).abs().max()
        worst = (f"{x:.2f}" for x in (off["mean"], off["sd"], off[["2.5%", "97.5%"]].max()))
        said = "; ".join(text[:90] for text in result.warnings)
        print_row(
            name, str(len(data)), *worst, f"{seconds:.2g}", f"{size:.0f}", f"{slower:.0f}", said
        )


def subjects(count: int) -> Any:
    rng, times = np.random.default_rng(0), [0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24]
    who, t = np.repeat(range(count), len(times)), np.tile(times, count)
    own = [1.5, 0.04, 0.46] * np.exp(rng.normal(0, [0.6, 0.25, 0.15], (count, 3)))
    ka, cl, v = own[who].T
    mean = 4.5 * ka / (v * ka - cl) * (np.exp(-cl / v * t) - np.exp(-ka * t))
    return pd.DataFrame({"Subject": who, "Time": t, "Dose": 4.5, "conc": rng.normal(mean, 0.7)})


def beside_nlme(sizes: list[int]) -> None:
    case = shared_module("nonlinear").CASES["theoph"]
    print_header(["Subjects", "Seconds", "nlme", "Ratio", "Peak MB", "Warnings"])
    for size in sizes:
        data = case.data if size == 12 else subjects(size)
        result, _, seconds = timed(case.formula, data, **case.options)
        theirs = float(in_r(f"cat(sum(system.time(summary({ORAL}))[1:2]))", data))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        figures = f"{seconds:.3g}", f"{theirs:.2g}", f"{seconds / theirs:.0f}", f"{peak:.0f}"
        print_row(str(size), *figures, "; ".join(text[:90] for text in result.warnings))


def calibrate(fits: int, sizes: list[int]) -> None:
    """Twelve groups decay, each at its own rate. The truth is drawn from the stated priors."""
    print_header(["Rows a group", "Fits", "Warned", "Coverage of the rest, %"])
    prior, priors = stats.lognorm(0.5, scale=0.4), {"log(k): sd(1 | g)": 0.5, "sigma": 1.0}
    for rows in sizes:
        covered, g = [], np.repeat(range(12), rows)
        for seed in range(fits):
            rng = np.random.default_rng([rows, seed])
            k, (sd, sigma) = prior.rvs(random_state=rng), np.abs(rng.normal(0, [*priors.values()]))
            rates, t = k * np.exp(rng.normal(0, sd, 12)), rng.uniform(0.2, 6, len(g))
            result, table, _ = timed(
                "y ~ 10 * exp(-k * t)",
                {"g": g, "t": t, "y": rng.normal(10 * np.exp(-rates[g] * t), sigma)},
                nonlinear=True,
                alpha={"k": prior},
                varies={"log(k)": "(1 | g)"},
                priors={name: HalfNormal(scale) for name, scale in priors.items()},
            )
            if not result.warnings:
                covered.append((table["2.5%"] < [k, sd, sigma]) & (table["97.5%"] > [k, sd, sigma]))
        print_row(str(rows), str(fits), str(fits - len(covered)), f"{100 * np.mean(covered):.1f}")


if __name__ == "__main__":
    parser, parts = argparse.ArgumentParser(description=__doc__), ["mcmc", "real", "nlme", "cover"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--names", nargs="+", default=[])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--fits", type=int, default=100)
    parser.add_argument("--rows", type=int, nargs="+", default=[2, 4, 12])
    parser.add_argument("--subjects", type=int, nargs="+", default=[12, 100, 1000])
    given = parser.parse_args()
    if "mcmc" in given.parts:
        against_mcmc(given.seeds, given.names)
    if "real" in given.parts:
        on_real_data(given.names)
    if "nlme" in given.parts:
        beside_nlme(given.subjects)
    if "cover" in given.parts:
        calibrate(given.fits, given.rows)
