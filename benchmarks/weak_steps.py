"""Weak steps in 50 rows that are not Gaussian, against the exact value of every stretch."""

from __future__ import annotations

import argparse
from typing import Any

from common import ignore_doubts, print_header, print_row

# isort: split
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

from boss_backends import Regression

FAMILIES = "poisson", "binomial", "gamma", "negative_binomial"


def weak_step(seed: int) -> tuple[Regression, Any]:
    """The model, and the ends of its stretches."""
    rng, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    x = np.sort(rng.uniform(0, 10, 50))
    after = x > rng.uniform(2, 8)
    y = {
        "poisson": rng.poisson(np.where(after, 1.2, 0.25)),
        "binomial": rng.random(50) < np.where(after, 0.6, 0.25),
        "gamma": rng.gamma(0.7, np.where(after, 2, 1)),
        "negative_binomial": rng.negative_binomial(2, np.where(after, 0.4, 0.7)),
    }[family]
    model = Regression("y ~ step(x, a)", {"x": x, "y": y}, family=family, alpha={"a": (0.2, 9.8)})
    return model, np.r_[0.2, x[(x > 0.2) & (x < 9.8)], 9.8]


def one(seed: int) -> dict[str, Any]:
    ignore_doubts()
    model, edges = weak_step(seed)
    values = [model([a]) for a in (edges[1:] + edges[:-1]) / 2]
    exact, result = special.softmax(values + np.log(np.diff(edges))), model.fit(seed=0)
    masses = np.diff(result.posterior.marginal().cdf(edges))
    return {
        "family": FAMILIES[seed % len(FAMILIES)],
        "distance": np.abs(masses - exact).sum() / 2,
        "converged": result.posterior.diagnostics.converged,
        "evaluations": len(result.history),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    runs = pd.DataFrame(Parallel(args.jobs)(map(delayed(one), range(args.fits))))
    print_header(["family", "wrong stops", "unstopped", "worst distance", "mean evaluations"])
    for family, own in runs.groupby("family"):
        wrong, worst = (own.converged & (own.distance > 0.05)).sum(), own.distance.max()
        print_row(
            family, wrong, (~own.converged).sum(), f"{worst:.3f}", f"{own.evaluations.mean():.0f}"
        )


if __name__ == "__main__":
    main()
