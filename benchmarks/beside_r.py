"""From the data to the table, on real data with group effects: beside R, and beside long MCMC."""

from __future__ import annotations

import argparse
import io
import subprocess
import time
from typing import Any, NamedTuple

from common import ignore_doubts, print_header, print_row

# isort: split
import numpy as np
import pandas as pd

from boss_backends import Regression
from shared_files import SHARED

REPEATS = 3  # of which the quickest counts, on both sides
PRELUDE = "suppressMessages({library(lme4); library(mgcv); library(ordinal); library(glmmTMB)}); "


class Case(NamedTuple):
    data: str  # in R
    formula: str
    peer: str
    family: str | None = None
    link: str | None = None


def csv(name: str) -> str:
    return f"read.csv('{SHARED}/data/regressions/{name}.csv', stringsAsFactors = TRUE)"


def clmm(data: str, left: str, right: str, link: str = "logit", freq: str = "") -> Case:
    peer = (
        f"clmm(ordered({left}) ~ {right}, d, link = '{link}'{f', weights = {freq}' * bool(freq)})"
    )
    return Case(data, f"{left}{f' | freq({freq})' * bool(freq)} ~ {right}", peer, "ordinal", link)


WINE = "rating", "temp + contact + (1 | judge)"
SOUP = "SURENESS", "PROD + factor(DAY) + (1 | RESP)"
TALLIED = "aggregate(n ~ SURENESS + PROD + DAY + RESP, transform(soup, n = 1), sum)"
PANEL = "transform(expand.grid(t = 1:5, id = 1:1000), y = {set.seed(1); rnorm(5000, sd = 0.5) + \
c(replicate(1000, arima.sim(list(ar = 0.7), 5, sd = 0.7)))})"
OVARY = "transform(nlme::Ovary, Mare = factor(paste0('m', Mare)), \
odd = factor(as.integer(Mare) %% 2, labels = c('even', 'odd')))"
MODELS = {
    "wine, ordinal": clmm(csv("wine"), *WINE),
    "wine, probit": clmm(csv("wine"), *WINE, "probit"),
    "wine, cloglog": clmm(csv("wine"), *WINE, "cloglog"),
    "soup, ordinal": clmm("soup", *SOUP),
    "soup, freq": clmm(TALLIED, *SOUP, freq="n"),
    "gasoline, beta": Case(
        "nlme::Gasoline",
        "I(`yield` / 100) ~ endpoint + (1 | Sample)",
        "glmmTMB(yield / 100 ~ endpoint + (1 | Sample), d, beta_family())",
        "beta",
    ),
    "bacteria, probit": Case(
        csv("bacteria"),
        "y == 'y' ~ trt + I(week > 2) + (1 | ID)",
        "glmmTMB(y == 'y' ~ trt + I(week > 2) + (1 | ID), d, binomial('probit'))",
        link="probit",
    ),
    "ohio, cloglog": Case(
        csv("ohio"),
        "resp ~ age + smoke + (1 | id)",
        "glmmTMB(resp ~ age + smoke + (1 | id), d, binomial('cloglog'))",
        "binomial",
        "cloglog",
    ),
    "cbpp, a proportion": Case(
        "cbpp",
        "incidence / size | trials(size) ~ factor(period) + (1 | herd)",
        "glmmTMB(incidence / size ~ period + (1 | herd), d, binomial, weights = size)",
    ),
    "owls, s by level": Case(
        "transform(Owls, y = SiblingNegotiation, food = FoodTreatment, t = ArrivalTime)",
        "y ~ food + s(t, by=food, knots=10) + (1 | Nest)",
        "gam(y ~ food + s(t, by = food, id = 1) + s(Nest, bs = 're'), nb(), d, method = 'REML')",
        "negative_binomial",
    ),
    "epil, a varying slope": Case(
        f"transform({csv('epil')}, B = log(base / 4), subject = factor(subject))",
        "y ~ s(age, by=B, knots=10) + (1 | subject)",
        "gam(y ~ s(age, by = B) + s(subject, bs = 're'), poisson, d, method = 'REML')",
        "poisson",
    ),
    "ovary, cyclic by level": Case(
        OVARY,
        "follicles ~ cyclic(Time, 1, by=Mare, knots=8) + (1 | Mare)",
        "gam(follicles ~ s(Time, by = Mare, bs = 'cc', k = 8, id = 1) + s(Mare, bs = 're'), "
        "poisson, transform(d, Time = Time %% 1), method = 'REML')",
        "poisson",
    ),
    "ovary, seasonal by level": Case(
        OVARY,
        "follicles ~ seasonal(Time, 1, by=odd, splines=5) + (1 | Mare)",
        "gam(follicles ~ s(Time, by = odd, k = 15, id = 1) + s(Mare, bs = 're'), poisson, d, "
        "method = 'REML')",
        "poisson",
    ),
    "ovary, ar1 by level": Case(
        f"transform({OVARY}, t = ave(Time, Mare, FUN = rank))",
        "follicles ~ sin(2 * pi * Time) + ar1(t, by=Mare)",
        "glmmTMB(follicles ~ sin(2 * pi * Time) + ar1(0 + factor(t) | Mare), d, poisson)",
        "poisson",
    ),
    "1,000 series": Case(PANEL, "y ~ ar1(t, by=id)", "glmmTMB(y ~ ar1(0 + factor(t) | id), d)"),
}
CURVES = "weight ~ Time + Square + (Time + Square | Chick)"
TABLES = {
    name: Case(csv(name), formula, f"{call}({formula}, d{', binomial' * bool(family)})", family)
    for name, formula, call, family in (
        ("chicks", "weight ~ Time * Diet + (Time | Chick)", "lmer", None),
        ("sleepstudy", "Reaction ~ Days + (Days | Subject)", "lmer", None),
        ("ohio", "resp ~ age + smoke + (age | id)", "glmer", "binomial"),
    )
} | {
    "chicks, three slopes": Case(
        f"transform({csv('chicks')}, Square = Time^2)", CURVES, f"lmer({CURVES}, d)"
    ),
    "elevations": Case(
        csv("elevations"), "z ~ matern(x, y)", "gam(z ~ s(x, y, bs = 'gp'), data = d)"
    ),
}


def in_r(case: Case, code: str) -> str:
    script = f"{PRELUDE} d <- as.data.frame({case.data}); {code}"
    return subprocess.run(
        ["Rscript", "-e", script], capture_output=True, text=True, check=True
    ).stdout


def theirs(case: Case) -> float:
    timed = f"sum(system.time(summary({case.peer}))[1:2])"
    return float(in_r(case, f"cat('', min(replicate({REPEATS}, {timed})))").split()[-1])


def ours(case: Case) -> tuple[Any, Any]:
    """The result; and the seconds to it, and from it to the table."""
    frame, seconds = pd.read_csv(io.StringIO(in_r(case, "write.csv(d, row.names = FALSE)"))), []
    for _ in range(REPEATS):
        began = time.process_time()
        result = Regression(case.formula, frame, family=case.family, link=case.link).fit()
        fitted = time.process_time()
        result.table()
        seconds.append([fitted - began, time.process_time() - fitted])
    return result, np.min(seconds, axis=0)


def against_mcmc(result: Any, n_draws: int) -> list[str]:
    import long_mcmc

    exact, found = long_mcmc.table(result, n_draws), result.table()
    means, sds = ((found[key] - exact[key]).abs() / exact.sd for key in ("mean", "sd"))
    return [f"{means.max():.2f}", f"{sds.max():.1%}", f"{exact.useful.min():,.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*MODELS, *TABLES])
    parser.add_argument("--draws", type=int, default=8000, help="0 leaves MCMC out")
    args = parser.parse_args()
    ignore_doubts()
    timing = ["model", "fit, s", "table, s", "R, s", "ratio", "warnings"]
    print_header([*timing, "worst mean, SDs", "worst SD", "least useful draws"])
    for name in args.names:
        case = (MODELS | TABLES)[name]
        (result, seconds), peer = ours(case), theirs(case)
        cells = [f"{x:.2f}" for x in (*seconds, peer, seconds.sum() / peer)]
        errors = against_mcmc(result, args.draws) if args.draws and name in MODELS else []
        print_row(name, *cells, len(result.warnings), *errors)


if __name__ == "__main__":
    main()
