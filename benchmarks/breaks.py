"""How many breaks and cycles: beside R and the release, and on series that lose a plain scan."""

from __future__ import annotations

import argparse
import subprocess
import tempfile
import time
from typing import Any

from common import ignore_doubts, print_header, print_row

# isort: split
import numpy as np
import pandas as pd
from scipy import special

from released import RELEASE, worker
from shared_files import SHARED

MOST, N = 5, 120
REALINT = SHARED / "data/regressions/realint.csv"
R_COUNTS = """suppressMessages({{library(segmented); library(strucchange)}}); set.seed(1)
for (d in split(read.csv("{path}"), ~series)) cat(if (d$hinge[1]) {{
  invisible(capture.output(o <- try(suppressWarnings(selgmented(lm(y ~ t, d), ~t, Kmax = 5,
    type = "bic", msg = FALSE)), silent = TRUE)))
  if (inherits(o, "try-error")) -1 else NROW(o$psi)
}} else sum(!is.na(breakpoints(y ~ 1, data = d, h = {h}, breaks = 5)$breakpoints)), "")"""
R_TIME = f"""suppressMessages(library(strucchange)); d <- read.csv("{REALINT}")
cat(median(replicate(7, sum(system.time(breakpoints(y ~ 1, data = d, breaks = 5))[1:2]))))"""


def in_r(script: str) -> list[float]:
    done = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, check=True)
    return list(map(float, done.stdout.strip().splitlines()[-1].split()))


def simulated(seed: int) -> tuple[pd.DataFrame, int]:
    """0 to 4 breaks, with 10 rows or more in each segment. A third of the series have hinges."""
    rng, count, is_hinge, t = (
        np.random.default_rng(seed),
        seed % 5,
        seed % 3 == 2,
        np.arange(1.0 * N),
    )
    places = np.sort(rng.uniform(0, N - 10 * (count + 1), count)) + 10 * np.arange(1, count + 1)
    sizes = rng.uniform(0.75, 3, count) * rng.choice([-1, 1], count)  # in SDs of the noise
    after = t[:, None] - places
    mean = after.clip(0) @ sizes / 5 if is_hinge else (after >= 0) @ sizes
    return pd.DataFrame(
        {"series": seed, "hinge": 1 * is_hinge, "t": t, "y": rng.normal(mean)}
    ), count


def counted(seed: int) -> tuple[Any, list[str]]:
    from boss_backends import find_breaks

    frame = simulated(seed)[0]
    formula = "y ~ t + hinge(t, tau)" if frame.hinge[0] else "y ~ step(t, tau)"
    found = find_breaks(formula, frame, alpha={"tau": (0, N - 1)}, most=MOST, seed=seed)
    return found.table()[["narrower", "probability", "wider"]].to_numpy().T, list(found.warnings)


def numbers(n_series: int) -> None:
    frames, truth = zip(*map(simulated, range(n_series)), strict=True)
    tables, doubts = zip(*map(counted, range(n_series)), strict=True)
    tables, truth, is_hinge = np.array(tables), np.array(truth), np.arange(n_series) % 3 == 2
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        pd.concat(frames).to_csv(file.name, index=False)
        theirs = [np.array(in_r(R_COUNTS.format(path=file.name, h=h))) for h in (0.15, 5)]
    print_header(
        ["breaks", "series", "right", "narrower", "wider", "R", "R, with h = 5", "mean top"]
    )
    for kind, own in (("steps", ~is_hinge), ("hinges", is_hinge)):
        ours = (tables[own].argmax(axis=2) == truth[own, None]).sum(axis=0)[[1, 0, 2]]
        others = [np.sum(found[own] == truth[own]) for found in theirs]
        print_row(
            kind, own.sum(), *ours, *others, tables[own].max(axis=2).mean(0)[[1, 0, 2]].round(2)
        )
    print_header(["probability", "numbers", "their mean", "share that are true"])
    chances, is_true = tables[:, 1], np.arange(MOST + 1) == truth[:, None]
    for low, high in ((0, 0.05), (0.05, 0.2), (0.2, 0.5), (0.5, 0.8), (0.8, 1.01)):
        own = (chances >= low) & (chances < high)
        print_row(
            f"from {low}", own.sum(), f"{chances[own].mean():.2f}", f"{is_true[own].mean():.2f}"
        )
    for word in (
        "largest number",
        "depends on the priors",
        "autocorrelated",
        "cycle",
        "may be off",
    ):
        print(word, sum(any(word in text for text in own) for own in doubts))


def by_hand() -> float:
    """One fit for each number, which is all that the release offers."""
    from boss_backends import Regression

    ignore_doubts()
    frame, began = pd.read_csv(REALINT), time.process_time()
    for count in range(MOST + 1):
        names = [f"tau{j}" for j in range(count)]
        formula = "y ~ " + " + ".join(["1", *(f"step(t, {name})" for name in names)])
        options: Any = {"alpha": dict.fromkeys(names, (1962, 1985)), "ordered": names * (count > 1)}
        Regression(formula, frame, **options).fit(seed=0)
    return time.process_time() - began


def realint() -> None:
    from boss_backends import find_breaks

    frame, times = pd.read_csv(REALINT), []
    for seed in range(3):
        began = time.process_time()
        find_breaks("y ~ step(t, tau)", frame, alpha={"tau": (1962, 1985)}, seed=seed)
        times.append(time.process_time() - began)
    with worker(RELEASE) as old:
        loop = old.submit(by_hand).result()
    print_header(["find_breaks, s", f"a loop at {RELEASE}", "ratio", "breakpoints"])
    print_row(
        f"{np.median(times):.1f}", f"{loop:.0f}", f"{np.median(times) / loop:.3f}", in_r(R_TIME)[0]
    )


def periods(n_seeds: int) -> None:
    """Right is every period within four SDs, and a top no lower than the truth."""
    from boss_backends import Regression

    print_header(["periods in 120 rows", "right", "median s"])
    for count in (2, 3, 4):
        runs, names = [], [f"p{j}" for j in range(count)]
        for seed in range(n_seeds):
            rng = np.random.default_rng(seed)
            t, truth = rng.uniform(0, 300, N), np.sort(np.exp(rng.uniform(1, 4, count)))
            waves = np.sin(2 * np.pi * t[:, None] / truth + rng.uniform(0, 7, count))
            data = {"t": t, "y": rng.normal(waves @ rng.uniform(0.6, 1.2, count), 0.4)}
            formula, began = (
                "y ~ " + "+".join(f"harmonics(t, {p})" for p in names),
                time.process_time(),
            )
            model = Regression(formula, data, alpha=dict.fromkeys(names, (2, 100)), ordered=names)
            found: Any = model.fit(seed=seed).posterior
            seconds, z = time.process_time() - began, (found.mean - truth) / found.sd
            runs.append((np.abs(z).max() < 4 and model(found.mode) > model(truth) - 1, seconds))
        print_row(count, f"{sum(r for r, _ in runs)} of {n_seeds}", f"{np.median(runs, 0)[1]:.1f}")


def groups() -> None:
    """The exact fits are timed within the same run: every one that the fitter is asked for."""
    import cProfile
    import pstats

    from boss_backends import Regression

    rng, g = np.random.default_rng(0), np.arange(8000) % 2000
    t = rng.uniform(0, 1000, len(g))
    eta = 0.3 * np.sin(2 * np.pi * t / 7.3) + rng.normal(0, 0.7, 2000)[g]
    print_header(["a period beside 2,000 groups", "seconds", "of them exact fits", "ratio"])
    for family, y in (("gaussian", rng.normal(eta)), ("poisson", rng.poisson(np.exp(eta)))):
        data = {"t": t, "g": g, "y": y}
        model = Regression(
            "y ~ harmonics(t, p) + (1 | g)", data, alpha={"p": (2, 30)}, family=family
        )
        (profile := cProfile.Profile(time.process_time)).runcall(model.fit, seed=0)
        spent = pstats.Stats(profile).get_stats_profile()
        exact = sum(spent.func_profiles[name].cumtime for name in ("_fit_at", "evaluated"))
        print_row(family, f"{spent.total_tt:.1f}", f"{exact:.1f}", f"{spent.total_tt / exact:.1f}")


def misfits(n_seeds: int) -> None:
    """Against exact fits on a grid of 4,000 frequencies."""
    from boss_backends import Regression

    print_header(["counts", "kept the scan", "worst CDF", "worst evidence"])
    for kind in ("gross outliers", "a strong cycle left out"):
        runs = []
        for seed in range(n_seeds):
            rng = np.random.default_rng(seed)
            t = rng.uniform(0, 60, 150)
            eta = 0.5 * np.sin(2 * np.pi * t / 7.3) + (kind[0] == "a") * 1.5 * np.sin(t / 5)
            y = rng.poisson(np.exp(1 + eta))
            y[:3] += (kind[0] == "g") * rng.integers(30, 200, 3)
            model = Regression(
                "y ~ harmonics(t, p)", {"t": t, "y": y}, alpha={"p": (3, 12)}, family="poisson"
            )
            found: Any = model.fit(seed=seed).posterior
            edges = 1 / np.linspace(1 / 3, 1 / 12, 4001)
            logs = np.log(np.diff(edges)) + list(map(model, (edges[1:] + edges[:-1]) / 2))
            gap = np.abs(found.marginal().cdf(edges[1:]) - np.cumsum(special.softmax(logs))).max()
            runs.append(
                (
                    found.diagnostics.is_guided,
                    gap,
                    abs(found.log_evidence - special.logsumexp(logs)),
                )
            )
        print_row(
            kind, f"{sum(r[0] for r in runs)} of {n_seeds}", *np.max(runs, axis=0)[1:].round(3)
        )


if __name__ == "__main__":
    parts = {
        "realint": realint,
        "groups": groups,
        "periods": periods,
        "misfits": misfits,
        "numbers": numbers,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--series", type=int, default=200)
    parser.add_argument("--seeds", type=int, default=10)
    args = parser.parse_args()
    ignore_doubts()
    sizes = {"numbers": [args.series], "periods": [args.seeds], "misfits": [args.seeds]}
    for part in args.parts:
        parts[part](*sizes.get(part, ()))
