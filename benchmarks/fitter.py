"""Seconds a fit, model building included, against a plain dense fitter and pylgm."""

from __future__ import annotations

import cProfile
import functools
import importlib.util
import pstats
import time
from collections.abc import Callable

from common import print_header, print_row

# isort: split
import numpy as np
import pandas as pd

import change_point
import co2
import mortality
import periodicity
import reference_fitter
from boss_backends import LaplaceBackend
from reference_fitter import Array
from shared_files import SHARED

FACTORISING = ("robust_cholesky", "band_cholesky", "log_joints")


def with_pylgm(x: Array, y: Array, alpha: float) -> float:
    from pylgm import IID, LGM, Fixed, Hyperparameter, Poisson
    from pylgm.priors import PCPrecision

    waves = [f(2 * np.pi * j * x / alpha) for j in (1, 2) for f in (np.cos, np.sin)]
    frame = pd.DataFrame(dict(zip("abcd", waves, strict=True))).assign(y=y, row=range(len(y)))
    precision = Hyperparameter("tau", initial=1.0, prior=PCPrecision(upper_sd=1.0, alpha=0.5))
    predictor = Fixed("1 + a + b + c + d", prior_precision=1e-3) + IID(
        "noise", index="row", precision=precision
    )
    model = LGM(response="y", likelihood=Poisson(), predictor=predictor)
    return float(
        model.fit(frame, engine="laplace", hyperparameters="integrate").log_marginal_likelihood
    )


def race(fitters: list[Callable[[float], float]], alpha: float, rounds: int) -> tuple[Array, Array]:
    """Median seconds and last value of each. They take turns, and alpha moves as in a real run."""
    seconds, values = np.zeros((rounds + 1, len(fitters))), np.zeros(len(fitters))
    for turn in range(rounds + 1):
        for i, fit in enumerate(fitters):
            began = time.perf_counter()
            values[i] = fit(alpha + 1e-7 * turn)
            seconds[turn, i] = time.perf_counter() - began
    return np.median(seconds[1:], axis=0), values


def factorising_share(fit: Callable[[float], float], alpha: float, seconds: float) -> float:
    profile = cProfile.Profile()
    for _ in range(3):
        profile.runcall(fit, alpha)
    raw = pstats.Stats(profile).stats
    return sum(row[3] for key, row in raw.items() if key[2] in FACTORISING) / 3 / seconds


def main() -> None:
    data = SHARED / "data"
    dates, deaths = mortality.load(data / "world_mortality.csv", "Netherlands")
    studies = [
        (periodicity, periodicity.load(data / "periodicity.csv"), 1.485, 4, 21),
        (change_point, change_point.load(data / "change_point.csv"), 6.496, 3, 21),
        (co2, co2.load(data / "daily_flask_co2_mlo.csv"), 3.0, 3, 9),
        (mortality, (np.asarray((dates - dates[0]) / mortality.YEAR), deaths), 5.16787, 4, 3),
    ]
    print_header(
        [
            "model",
            "default, s",
            "Laplace, s",
            "dense, s",
            "ratio",
            "pylgm, s",
            "ratio",
            "factorising",
            "difference",
        ]
    )
    for study, columns, alpha, k, rounds in studies:
        model = (
            study.regression(*columns).lgm if study is periodicity else study.make_model(*columns)
        )
        ours = LaplaceBackend(model, k=k)
        laplace = LaplaceBackend(ours.model, k=k, approximation="laplace")
        fitters = [laplace, functools.partial(getattr(reference_fitter, study.__name__), *columns)]
        if study is periodicity and importlib.util.find_spec("pylgm"):
            fitters.append(functools.partial(with_pylgm, *columns))
        seconds, values = race([*fitters, ours], alpha, rounds)
        default, seconds, values = seconds[-1], seconds[:-1], values[:-1]
        others = [cell for s in seconds[1:] for cell in (f"{s:.2g}", f"{s / seconds[0]:.1f}")]
        share, difference = (
            factorising_share(laplace, alpha, seconds[0]),
            np.abs(values - values[0]).max(),
        )
        print_row(
            f"{study.__name__}, K = {k}",
            f"{default:.2g}",
            f"{seconds[0]:.2g}",
            *[*others, "", ""][:4],
            f"{share:.0%}",
            f"{difference:.3f}",
        )


if __name__ == "__main__":
    main()
