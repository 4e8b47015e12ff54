"""Non-linear fits under default priors, in raw units and roomy bounds, against flat-prior grids."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

from common import ignore_doubts, print_header, print_row

# isort: split
import numpy as np
from joblib import Parallel, delayed
from scipy import special

from boss_backends import Regression

OFF = 0.3  # in SDs, for the mean and the ends of the 95% interval


class Curve(NamedTuple):
    term: str
    column: Callable[[Any, Any], Any]
    truth: tuple[float, float]  # the range of k, in the units that `power` gives it
    power: int  # of the unit of x


CURVES = {
    "power": Curve("I(x^k)", lambda x, k: x**k, (0.4, 2.5), 0),
    "growth": Curve("exp(k * x)", lambda x, k: np.exp(k * x), (1, 5), -1),
    "decay": Curve("exp(-k * x)", lambda x, k: np.exp(-k * x), (2, 8), -1),
    "saturation": Curve("I(x / (k + x))", lambda x, k: x / (k + x), (0.05, 0.4), 1),
    "bump": Curve("exp(-(x / k)^2)", lambda x, k: np.exp(-((x / k) ** 2)), (0.2, 0.6), 1),
}


def flat_prior(columns: Any, y: Any, has_intercept: bool) -> Any:
    """The masses of alpha at a grid's (m, n) columns."""
    if has_intercept:
        columns, y = columns - columns.mean(axis=1, keepdims=True), y - y.mean()
    sizes = np.abs(columns).max(axis=1) + 1e-300
    unit = columns / sizes[:, None]
    squares = (unit**2).sum(axis=1) + 1e-300
    left = y @ y - (unit @ y) ** 2 / squares
    freedom = len(y) - 2 - has_intercept
    return special.softmax(-np.log(sizes * np.sqrt(squares)) - freedom / 2 * np.log(left))


def one(seed: int) -> tuple[str, float, bool]:
    """The curve, the error in SDs, and whether it warned."""
    ignore_doubts()
    rng, name = np.random.default_rng(seed), list(CURVES)[seed % len(CURVES)]
    curve, unit, has_intercept = CURVES[name], 10 ** rng.uniform(-2, 3), rng.random() < 0.7
    x = unit * np.sort(rng.uniform(0.02, 1, rng.integers(15, 80)))
    k = rng.uniform(*curve.truth) * unit**curve.power
    shape = curve.column(x, k) / curve.column(x, k).std()
    y = 10 ** rng.uniform(-3, 4) * rng.normal(
        shape + 3 * has_intercept, 10 ** rng.uniform(-1.5, -0.4)
    )
    # A far narrower bump would vanish at every row, where a flat prior has infinite mass.
    bounds = k / (4 if name == "bump" else 50), k * 2 * 10 ** rng.random()
    formula = f"y ~ {int(has_intercept)} + {curve.term}"
    result = Regression(formula, {"x": x, "y": y}, alpha={"k": bounds}).fit(seed=0)
    grid = np.linspace(*bounds, 20_001)
    masses = flat_prior(curve.column(x, grid[:, None]), y, has_intercept)
    mean = masses @ grid
    exact = np.array([mean, *np.interp([0.025, 0.975], np.cumsum(masses), grid)])
    found = result.table().loc["k", ["mean", "2.5%", "97.5%"]].to_numpy(dtype=float)
    error = np.abs(found - exact).max() / np.sqrt(masses @ (grid - mean) ** 2)
    return name, float(error), bool(result.warnings)


def report(n_fits: int, n_jobs: int) -> None:
    fits = Parallel(n_jobs)(delayed(one)(seed) for seed in range(n_fits))
    print_header(["curve", "fits", "warned", f"off by {OFF} SDs", "silently", "worst, if silent"])
    for name in CURVES:
        errors, warned = np.transpose([fit[1:] for fit in fits if fit[0] == name])
        silent = errors[warned == 0]
        counts = len(errors), int(warned.sum()), np.sum(errors > OFF), np.sum(silent > OFF)
        print_row(name, *counts, f"{silent.max(initial=0):.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=200)
    report(parser.parse_args().fits, -1)
