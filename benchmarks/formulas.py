"""Analyses from a formula: the time that each takes, and what the formula adds to an evaluation."""

from __future__ import annotations

import time

from common import print_header, print_row

# isort: split
import numpy as np
import pandas as pd
from scipy import stats

from boss_backends import Regression
from boss_backends.lgm import PCPrior
from regressions import load
from released import RELEASE, worker
from shared_files import SHARED

NAMES = ("sleepstudy", "sids", "coal", "ohio", "nile", "slope", "hinge", "rat42", "misra1a", "enso")
VAGUE = {"coefficients": stats.norm(0, 1000**0.5)}


def nist(name: str) -> pd.DataFrame:
    return pd.read_csv(SHARED / f"data/nist/{name}.csv")


def model(name: str) -> Regression:
    rng, year = np.random.default_rng(0), np.arange(1990, 2024)
    match name:
        case "sleepstudy":
            medians = {"sigma": 50, "sd(1 | Subject)": 50, "sd(Days | Subject)": 10}
            priors = {row: PCPrior(median, 0.5) for row, median in medians.items()}
            priors["coefficients"] = stats.norm(0, 1000)
            return Regression("Reaction ~ Days + (Days | Subject)", load(name), priors=priors)
        case "sids":
            d = load(name).eval("E = BIR74 * SID74.sum() / BIR74.sum()").reset_index(names="area")
            formula = "SID74 ~ I(NWBIR74 / BIR74) + offset(log(E)) + bym2(area, W)"
            priors = VAGUE | {"sd(bym2(area, W))": PCPrior(1, 0.01)}
            return Regression(
                formula, d, family="poisson", priors=priors, env={"W": load("sids_edges")}
            )
        case "coal":
            formula, alpha = (
                "disasters ~ 0 + I(year < tau) + step(year, tau)",
                {"tau": (1856, 1956)},
            )
            return Regression(formula, load(name), family="poisson", alpha=alpha, priors=VAGUE)
        case "ohio":
            return Regression(
                "resp ~ age + smoke + (1 | id)", load(name), family="binomial", priors=VAGUE
            )
        case "nile":
            return Regression("flow ~ step(year, tau)", load(name), alpha={"tau": (1871, 1970)})
        case "slope":
            return Regression(
                "y ~ year", {"year": year[10:], "y": rng.normal(0.3 * (year[10:] - 2012))}
            )
        case "hinge":
            y = rng.normal(0.4 * (year - 1990) - 0.6 * np.maximum(year - 2010, 0), 0.7)
            return Regression(
                "y ~ year + hinge(year, tau)", {"year": year, "y": y}, alpha={"tau": (1991, 2022)}
            )
        case "rat42":
            alpha = {"b2": (1, 5), "b3": (0.02, 0.2)}
            return Regression("y ~ 0 + I(1 / (1 + exp(b2 - b3 * x)))", nist(name), alpha=alpha)
        case "misra1a":
            return Regression("y ~ 0 + I(1 - exp(-b2 * x))", nist(name), alpha={"b2": (1e-5, 1e-2)})
    formula = "y ~ harmonics(x, 12) + harmonics(x, period)"
    return Regression(formula, nist("enso"), alpha={"period": (14, 100)})


def overhead() -> tuple[float, float]:
    """Seconds an evaluation, on 1,000 rows: building the model with alpha's prior, and the fit."""
    rng = np.random.default_rng(0)
    data = {name: rng.normal(size=1000) for name in "yxz"}
    data |= {"f": rng.choice(list("abcd"), 1000), "g": rng.integers(30, size=1000)}
    mixed = Regression("y ~ f * hinge(x, tau) + x + s(z) + (1 | g)", data, alpha={"tau": (-1, 1)})
    (parameter,), began = mixed._plan.parameters, time.process_time()
    built = [(mixed.lgm(tau), parameter.log_prior(tau))[0] for tau in np.linspace(-1, 1, 50)]
    middle = time.process_time()
    for one in built:
        one.fit()
    return (middle - began) / 50, (time.process_time() - middle) / 50


def timed(name: str) -> tuple[int, float]:
    began = time.process_time()
    result = model(name).fit(seed=0)
    result.table()
    return len(result.history) or 1, time.process_time() - began


if __name__ == "__main__":
    print_header(["analysis", "evaluations", "seconds, to the table", RELEASE, "ratio"])
    with worker() as new, worker(RELEASE) as old:
        for pool in (new, old):
            pool.submit(timed, "slope").result()  # the imports
        for name in NAMES:
            (count, ours), (_, theirs) = (pool.submit(timed, name).result() for pool in (new, old))
            print_row(name, count, f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.2f}")
    print("\nThe formula adds {:.2f} ms to a fit of {:.1f} ms.".format(*1e3 * np.array(overhead())))
