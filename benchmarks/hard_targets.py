"""Posteriors on simulated data, most with several modes and no symmetry between the axes.

`hard_targets` helped to choose the defaults. `held_out_targets` had no part in that. Their answers
are solved on first use, and kept in out/truth.
"""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy import cos, exp, log, pi, sin
from scipy import special, stats

from shared_files import shared_module

ANSWERS = Path(__file__).resolve().parents[1] / "out/truth"


def solved(problems: dict[str, tuple[Any, Callable[..., Any]]]) -> dict[str, Any]:
    ANSWERS.mkdir(parents=True, exist_ok=True)
    target = shared_module("truth").Solved
    return {name: target(*problem, ANSWERS / f"{name}.csv") for name, problem in problems.items()}


def by_rows(log_density: Callable[..., Any]) -> Callable[..., Any]:
    """From the log density of each row, given each parameter as a column."""
    return lambda a: log_density(*a.T[:, :, None]).sum(axis=1)


def _bump(x: Any, centre: Any, width: Any) -> Any:
    return exp(-(((x - centre) / width) ** 2))


def _waves(x: Any, *frequencies: Any) -> list[Any]:
    return [x**0, *(f(2 * pi * k * x) for k in frequencies for f in (cos, sin))]


def hard_targets() -> dict[str, Any]:
    rng, truth = np.random.default_rng(10), shared_module("truth")
    regression, normal, x = truth.regression, truth.normal, np.sort(rng.uniform(0, 10, 60))

    def noisy(signal: Any, sd: float) -> Any:
        return signal + sd * rng.standard_normal(len(x))

    decays = noisy(2 * exp(-0.3 * x) + 3 * exp(-1.6 * x), 0.01)
    chord = noisy(sin(2 * pi * 0.31 * x) + 0.8 * cos(2 * pi * 0.74 * x), 0.5)
    nights = np.sort(rng.choice(40, 30, replace=False) + rng.normal(0, 0.06, 30))
    light = sin(2 * pi * 0.37 * nights) + rng.normal(0, 0.6, 30)
    lines = noisy(_bump(x, 3, 0.9) + _bump(x, 6, 0.9), 0.05)
    ringing = noisy(2 * exp(-0.2 * x) * cos(2.4 * x + 1), 0.25)
    sample = np.append(rng.normal(-1, 1, 60), rng.normal(2.5, 1, 40))
    square = noisy(1 + 0.5 * x + 2 * exp(-x / 2), 0.3)
    hills = [
        stats.multivariate_t(centre, np.diag(sds) ** 2, df=12)
        for centre, sds in [((2, 7), (0.1, 0.2)), ((8, 6), (0.15, 0.05)), ((5, 1.5), (0.3, 0.3))]
    ]
    return solved(
        {
            "decay_ratio": (
                [(-3, 2), (-3, 3)],
                regression(decays, lambda k, r: [exp(-exp(k) * x), exp(-exp(k + r + 1e-7) * x)]),
            ),
            "chord": ([(0.1, 1), (1, 5)], regression(chord, lambda f, p: _waves(x, f, 1 / p))),
            "aliases": ([(0.05, 0.95)], regression(light, lambda f: _waves(nights, f))),
            "known_noise": (
                [(1, 9), (0.3, 3)],
                by_rows(lambda c, r: normal(lines, _bump(x, c, 0.9) + _bump(x, c * r, 0.9), 0.05)),
            ),
            "three_hills": (
                [(0, 10), (0, 10)],
                lambda a: special.logsumexp([np.atleast_1d(h.logpdf(a)) for h in hills], axis=0),
            ),
            "ringing": (
                [(0, 1), (0.5, 5), (0, pi)],
                regression(ringing, lambda k, w, phase: [exp(-k * x) * cos(w * x + phase)]),
            ),
            "labels": (
                [(-4, 5), (-6, 6), (0.05, 0.95)],
                by_rows(
                    lambda m, gap, w: np.logaddexp(
                        log(w) + normal(sample, m, 1), log(1 - w) + normal(sample, m + gap, 1)
                    )
                ),
            ),
            "signs": (
                [(-2, 4), (-1.2, 2), (-3, 5), (0.05, 2)],
                by_rows(lambda a, b, c, sd: normal(square, a + b * b * x + c * exp(-x / 2), sd)),
            ),
        }
    )


def held_out_targets() -> dict[str, Any]:
    rng, truth = np.random.default_rng(11), shared_module("truth")
    regression, x = truth.regression, np.sort(rng.uniform(0, 10, 70))

    def noisy(signal: Any, sd: float) -> Any:
        return signal + sd * rng.standard_normal(len(x))

    growth = noisy(5 * exp(-4 * exp(-0.6 * x)), 0.1)
    drug = noisy(6 * (exp(-0.25 * x) - exp(-1.5 * x)), 0.15)
    steps = noisy(special.expit(3 * (x - 2.5)) + 0.7 * special.expit(3 * (x - 7)), 0.08)
    dips = noisy(-_bump((x + 1) % 2.9, 1.45, 0.3), 0.2)
    peaks = noisy(_bump(x, 3.5, 0.8) + 0.8 * _bump(x, 6.2, 0.8), 0.06)
    waits, doses = 3 * rng.weibull(1.7, 70) * exp(0.1 * x), rng.normal(size=(3, 70))
    cured = rng.random(70) < special.expit(0.5 + np.array([1, -0.7, 0.3]) @ doses)
    return solved(
        {
            "gompertz": (
                [(0.5, 20), (0.05, 3)],
                regression(growth, lambda b, c: [exp(-b * exp(-c * x))]),
            ),
            "flip_flop": (
                [(0.05, 3), (0.3, 8)],
                regression(drug, lambda k, life: [exp(-k * x) - exp(-x / life)]),
            ),
            "two_ramps": (
                [(0, 10), (-8, 8)],
                regression(
                    steps, lambda c, gap: [special.expit(3 * (x - t)) for t in (c, c + gap + 1e-7)]
                ),
            ),
            "transits": ([(1, 6)], regression(dips, lambda p: _waves(x, 1 / p, 2 / p))),
            "two_peaks": (
                [(1, 9), (0, 10), (0.2, 2.5)],
                regression(peaks, lambda a, b, w: [_bump(x, a, w), _bump(x, b + 1e-7, w)]),
            ),
            "weibull": (
                [(0.2, 6), (0.3, 15), (-0.5, 0.5)],
                by_rows(lambda k, s, b: stats.weibull_min.logpdf(waits, k, scale=s * exp(b * x))),
            ),
            "logistic": (
                [(-6, 6)] * 4,
                by_rows(
                    lambda a, *b: special.log_expit(
                        (2 * cured - 1) * (a + sum(map(np.multiply, b, doses)))
                    )
                ),
            ),
            "robust_line": (
                [(-10, 10), (-2, 3), (-0.3, 0.3), (0.02, 3)],
                by_rows(lambda a, b, c, s: stats.t.logpdf(growth, 4, a + b * x + c * x * x, s)),
            ),
        }
    )
