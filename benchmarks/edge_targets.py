"""Posteriors on simulated data whose support has an edge that moves with the parameters."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special, stats

from hard_targets import by_rows, solved


def _extremes(sample: Any) -> Any:
    return by_rows(lambda m, s, shape: stats.genextreme.logpdf(sample, -shape, m, s))


def edge_targets() -> dict[str, Any]:
    """These helped to choose the defaults."""
    rng = np.random.default_rng(12)
    floods = stats.genextreme.rvs(-0.2, 100, 30, size=60, random_state=rng)
    heat = stats.genextreme.rvs(0.3, 33, 1.5, size=50, random_state=rng)
    lives = 20 + 50 * rng.weibull(2.2, 50)
    rain = stats.pearson3.rvs(1.0, 800, 150, size=60, random_state=rng)
    hill = stats.multivariate_normal([0.5, 0.6, 0.4], 0.03 * (np.eye(3) + 0.3))

    def by_median(median: Any, scale: Any, k: Any) -> Any:
        return stats.weibull_min.logpdf(lives, k, median - scale * np.log(2) ** (1 / k), scale)

    return solved(
        {
            "gev_heavy": ([(50, 150), (5, 80), (-0.5, 1)], _extremes(floods)),
            "gev_bounded": ([(28, 38), (0.3, 5), (-0.9, 0.6)], _extremes(heat)),
            "weibull_3": (
                [(0, 50), (10, 120), (1, 6)],
                by_rows(lambda start, s, k: stats.weibull_min.logpdf(lives, k, start, s)),
            ),
            "weibull_median": ([(40, 90), (10, 120), (1, 6)], by_rows(by_median)),
            "pearson_3": (
                [(600, 1000), (50, 400), (0.05, 1.9)],
                by_rows(lambda m, s, skew: stats.pearson3.logpdf(rain, skew, m, s)),
            ),
            "cut_by_a_ball": (
                [(-1, 1.5)] * 3,
                lambda a: np.where((a**2).sum(axis=1) < 1, hill.logpdf(a), -np.inf),
            ),
        }
    )


def held_out_edge_targets() -> dict[str, Any]:
    rng = np.random.default_rng(13)
    tides = stats.genextreme.rvs(0.05, 3.9, 0.2, size=65, random_state=rng)
    claims = stats.genextreme.rvs(-0.5, 10, 4, size=40, random_state=rng)
    winds = stats.genpareto.rvs(-0.25, 0, 6, size=80, random_state=rng)
    delays = 5 + rng.lognormal(1, 0.5, 60)
    year = np.linspace(-1, 1, 70)
    warming = year + stats.genextreme.rvs(0.2, 30, 1.2, size=70, random_state=rng)
    fibres = 1 + 2 * rng.weibull(3, 70)

    def by_mean(mean: Any, scale: Any, k: Any) -> Any:
        return stats.weibull_min.logpdf(fibres, k, mean - scale * special.gamma(1 + 1 / k), scale)

    return solved(
        {
            "gev_tides": ([(3, 5), (0.02, 1), (-1, 1)], _extremes(tides)),
            "gev_claims": ([(0, 25), (0.5, 15), (-0.5, 1.5)], _extremes(claims)),
            "pareto": (
                [(0, 4), (-0.9, 0.8)],
                by_rows(
                    lambda log_s, shape: stats.genpareto.logpdf(winds, shape, 0, np.exp(log_s))
                ),
            ),
            "lognormal_3": (
                [(6, 10), (-0.5, 2.5), (0.1, 1.5)],
                by_rows(
                    lambda median, m, s: stats.lognorm.logpdf(
                        delays, s, median - np.exp(m), np.exp(m)
                    )
                ),
            ),
            "weibull_mean": ([(2, 4), (0.5, 5), (1, 8)], by_rows(by_mean)),
            "gev_trend": (
                [(26, 34), (-2, 4), (0.3, 4), (-0.8, 0.6)],
                by_rows(lambda m, b, s, k: stats.genextreme.logpdf(warming, -k, m + b * year, s)),
            ),
        }
    )


def smooth_twins() -> dict[str, Any]:
    """Of like data and boxes in three dimensions, but with no edge."""
    rng, year = np.random.default_rng(14), np.linspace(-1, 1, 60)
    floods = 10 * year + rng.gumbel(100, 30, 60)
    lives = 50 * np.exp(0.3 * year) * rng.weibull(2.2, 60)
    rain = stats.skewnorm.rvs(3, 650, 220, size=60, random_state=rng)
    return solved(
        {
            "gumbel_trend": (
                [(50, 150), (-40, 60), (5, 80)],
                by_rows(lambda m, b, s: stats.gumbel_r.logpdf(floods, m + b * year, s)),
            ),
            "weibull_trend": (
                [(-1, 1), (10, 120), (1, 6)],
                by_rows(
                    lambda b, s, k: stats.weibull_min.logpdf(lives, k, 0, s * np.exp(b * year))
                ),
            ),
            "skew_normal": (
                [(500, 900), (50, 400), (0, 10)],
                by_rows(lambda m, s, a: stats.skewnorm.logpdf(rain, a, m, s)),
            ),
        }
    )
