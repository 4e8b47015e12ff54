"""Accuracy against long MCMC, and time and memory beside R. Each fit has its own process."""

from __future__ import annotations

import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

from common import ignore_doubts, peak_megabytes, print_header, print_row

# isort: split
import numpy as np

from regressions import LARGE, R_CALLS, SMALL, errors, load, model, reference
from shared_files import SHARED

# It prints the seconds, then the leading coefficients and their standard errors.
R_SCRIPT = """
suppressMessages({{library(lme4); library(survival); library(mgcv)}})
d <- read.csv("{path}")
seconds <- system.time({{fit <- {call}; s <- summary(fit)}})
b <- if (inherits(fit, "merMod")) fixef(fit) else coef(fit)
se <- sqrt(diag(as.matrix(vcov(fit))))
cat(seconds[[1]] + seconds[[2]], b[1:{k}], se[1:{k}])
"""


def ours(name: str, share: int = 1) -> dict[str, Any]:
    """On every `share`-th row."""
    ignore_doubts()
    frame, began = load(name)[::share], time.process_time()
    fit = model(name, frame).fit()
    fitted = time.process_time()
    fit.summary()
    found = {"fit": fitted - began, "summary": time.process_time() - fitted}
    found["megabytes"] = peak_megabytes()
    if name in SMALL:
        return found | errors(fit, reference(name))
    if name == "flights":  # R's smooths sum to zero, so its intercept is the mean predictor
        days, hours = (frame[term].value_counts(normalize=True) for term in ("doy", "hour"))
        level = (
            days @ fit.effect("doy", at=days.index).mean
            + hours @ fit.effect("hour", at=hours.index).mean
        )
        return found | {"b": fit.coefficients("b").mean + level}
    return found | {"b": fit.coefficients("b").mean}


def theirs(name: str, k: int) -> tuple[float, Any, Any]:
    script = R_SCRIPT.format(path=SHARED / f"data/regressions/{name}.csv", call=R_CALLS[name], k=k)
    done = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, check=True)
    seconds, *numbers = map(float, done.stdout.splitlines()[-1].split())
    return seconds, np.array(numbers[:k]), np.array(numbers[k:])


def apart(*arguments: Any) -> dict[str, Any]:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(ours, *arguments).result()


def main() -> None:
    chosen = sys.argv[1:] or SMALL + LARGE
    timing = ["model", "fit, s", "summary, s", "R, s", "ratio"]
    print_header([*timing, "worst mean", "SD", "interval's end", "evidence"])
    for name in (*SMALL, None, *LARGE):
        if name is None:
            print_header([*timing, "MB", "a tenth of the rows: s", "MB", "gap from R, SEs"])
        if name not in chosen:
            continue
        found = apart(name)
        seconds, b, se = theirs(name, len(found.get("b", [0])))
        total = found["fit"] + found["summary"]
        cells = [f"{x:.2f}" for x in (found["fit"], found["summary"], seconds, total / seconds)]
        if name in SMALL:
            cells += [f"{found[key]:.2f}" for key in ("mean", "sd", "ends", "evidence")]
        else:
            tenth = apart(name, 10)
            cells += [f"{found['megabytes']:.0f}", f"{tenth['fit'] + tenth['summary']:.2f}"]
            cells += [f"{tenth['megabytes']:.0f}", f"{np.abs((found['b'] - b) / se).max():.2f}"]
        print_row(name, *cells)


if __name__ == "__main__":
    main()
