"""Posteriors of real model types on simulated data, to keep the defaults from fitting one test set.

Each is exact: the linear coefficients and the noise variance are integrated out in closed form.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from shared_files import posteriors

Array = NDArray[np.float64]


def log_marginal(y: Array, *columns: Array) -> Array:
    """Of a regression with an intercept and N(0, 100 sigma^2) coefficients; columns are (m, n)."""
    design = np.stack(np.broadcast_arrays(np.ones((1, y.shape[-1])), *columns), axis=-1)
    gram = design.transpose(0, 2, 1) @ design + np.eye(design.shape[-1]) / 100
    moment = (design * y[..., None]).sum(axis=1)
    explained = (moment * np.linalg.solve(gram, moment[..., None])[..., 0]).sum(axis=1)
    residual = (y * y).sum(axis=-1) - explained
    return -0.5 * np.linalg.slogdet(gram)[1] - y.shape[-1] / 2 * np.log(residual)


def own_targets() -> dict[str, Any]:
    rng = np.random.default_rng(2026)
    x = np.sort(rng.uniform(0, 10, 80))

    def noisy(signal: Array, sd: float) -> Array:
        return signal + sd * rng.standard_normal(len(x))

    def target(bounds: list[tuple[float, float]], f: Callable[..., Array], bulk: Any = None) -> Any:
        def batch(a: Array) -> Array:
            pieces = np.array_split(a, len(a) // 5000 + 1)
            return np.concatenate([np.ravel(f(*piece.T[:, :, None])) for piece in pieces])

        return posteriors().Target(bounds, batch, bulk)

    skewed = noisy(2 + 0.4 * x, 0.3) ** 2.5
    skewed /= stats.gmean(skewed)
    kinked = noisy(0.8 * np.maximum(x - 3.2, 0), 0.5)
    wave = noisy(np.sin(2 * np.pi * x / 2.3), 0.9)
    bump = noisy(1.2 * np.exp(-(((x - 7.1) / 0.5) ** 2)), 0.35)
    decay = noisy(4 * np.exp(-0.7 * x), 0.1)
    dose = noisy(3 / (1 + (3 / x) ** 2.2), 0.3)
    bent = noisy(np.maximum(x - 3, 0) - 2 * np.maximum(x - 6.5, 0), 0.5)
    damped = noisy(3 * np.exp(-0.25 * x) * np.cos(1.7 * x), 0.5)
    jump = noisy(1.0 * (x > 6.2), 0.6)
    seasons = noisy(np.sin(2 * np.pi * x / 1.1) + 0.6 * np.cos(4 * np.pi * x / 1.1), 0.7)
    outliers = np.array([-3.1, -2.6, -2.2, 1.9, 2.8, 3.3])
    heavy = stats.multivariate_t([0.5, -1, 1], [[1, 0.8, 0], [0.8, 1, 0.2], [0, 0.2, 0.5]], df=8)
    return {
        "box_cox": target([(-2, 2.1)], lambda a: log_marginal((skewed**a - 1) / a, x)),
        "hinge": target([(0.5, 9.5)], lambda a: log_marginal(kinked, np.maximum(x - a, 0))),
        "frequency": target(
            [(0.1, 1.2)],
            lambda a: log_marginal(wave, np.cos(2 * np.pi * a * x), np.sin(2 * np.pi * a * x)),
        ),
        "period": target(
            [(0.6, 3)],
            lambda a: log_marginal(
                seasons, *(f(2 * np.pi * j * x / a) for j in (1, 2) for f in (np.cos, np.sin))
            ),
        ),
        "step": target([(1, 9)], lambda a: log_marginal(jump, 1.0 * (x > a))),
        "bump": target([(0, 10)], lambda a: log_marginal(bump, np.exp(-(((x - a) / 0.5) ** 2)))),
        "decay_rate": target([(0.01, 20)], lambda a: log_marginal(decay, np.exp(-a * x))),
        "cauchy": target([(-15, 15)], lambda a: -np.log1p((outliers - a) ** 2).sum(axis=1)),
        "hill": target(
            [(0.5, 10), (0.3, 6)], lambda a, b: log_marginal(dose, 1 / (1 + (a / x) ** b))
        ),
        "two_hinges": target(
            [(0.5, 5), (5, 9.5)],
            lambda a, b: log_marginal(bent, np.maximum(x - a, 0), np.maximum(x - b, 0)),
        ),
        "oscillator": target(
            [(0, 1.5), (0.5, 4)], lambda a, b: log_marginal(damped, np.exp(-a * x) * np.cos(b * x))
        ),
        "peak_width": target(
            [(2, 10), (0.2, 3)], lambda a, b: log_marginal(bump, np.exp(-(((x - a) / b) ** 2)))
        ),
        "student_3": posteriors().Target(
            [(-8, 8)] * 3, lambda a: np.atleast_1d(heavy.logpdf(a)), (heavy.loc, heavy.shape)
        ),
    }


def mixtures() -> dict[str, Any]:
    """Two Gaussians of equal mass, one up to ten times as narrow. Nothing foretells that one."""
    rng, found = np.random.default_rng(15), {}
    for d in (1, 2):
        for ratio in np.geomspace(0.1, 0.5, 10):
            centres = rng.uniform(0.1, 0.9, (2, d))
            while np.linalg.norm(centres[0] - centres[1]) < 0.25:
                centres = rng.uniform(0.1, 0.9, (2, d))
            parts = [
                stats.multivariate_normal(centre, sd**2 * np.eye(d))
                for centre, sd in zip(centres, (0.04, 0.04 * ratio), strict=True)
            ]
            found[f"mixture_{d}_{ratio:.2f}"] = posteriors().Target(
                [(0, 1)] * d,
                lambda a, parts=parts: np.logaddexp(*(np.atleast_1d(p.logpdf(a)) for p in parts)),
            )
    return found
