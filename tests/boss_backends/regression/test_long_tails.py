"""Intervals that rest on a long tail of the hyperparameters, against exact answers."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

from boss_asktell import BossWarning
from boss_backends import Regression, lgm


def test_the_mean_of_a_persistent_series():
    rng, n = np.random.default_rng(3), 60
    lags = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    y = rng.multivariate_normal(np.zeros(n), 0.9**lags + 0.04 * np.eye(n))
    terms = {"mean": lgm.Intercept(variance=100), "series": lgm.AR1(np.arange(n))}
    found = lgm.LGM(lgm.Gaussian(y, sd=0.2), terms).fit().coefficients("mean")
    sds, parts = np.geomspace(0.2, 15, 120), []
    for rho in np.tanh(np.linspace(0, 5, 100)):
        spectrum, axes = np.linalg.eigh(rho**lags)
        variances, ones, z = sds[:, None] ** 2 * spectrum + 0.04, axes.sum(axis=0), y @ axes
        precision, pull = (ones**2 / variances).sum(1) + 0.01, (ones * z / variances).sum(1)
        fit = (
            pull**2 / precision - np.log(precision) - (z**2 / variances + np.log(variances)).sum(1)
        )
        prior = np.log(sds) - np.log(2) * sds + np.log1p(-(rho**2))
        parts.append([fit / 2 + prior, pull / precision, 1 / precision])
    logs, means, variances = np.hstack(parts)
    weights = special.softmax(logs)
    exact = np.sqrt(weights @ (variances + (means - weights @ means) ** 2))
    assert found.sd == pytest.approx([exact], rel=0.02)


def test_the_slope_of_lake_huron(shared):
    lake = pd.read_csv(shared / "data/regressions/lake.csv")
    assert Regression("y ~ t + ar1(t)", lake).fit().coefficients.sd[1] == pytest.approx(
        0.0176, rel=0.02
    )


@pytest.mark.slow
def test_a_range_beyond_the_data(shared):
    heights = pd.read_csv(shared / "data/regressions/elevations.csv")
    result = Regression("z ~ matern(x, y)", heights).fit()
    found = result.draws(20_000, 0)["range(matern(x, y))"].quantile([0.025, 0.5, 0.975]).to_numpy()
    assert found == pytest.approx([3.6, 7.0, 20.7], rel=0.06)
    assert result.warnings == ()
    with pytest.warns(BossWarning, match="Pass margin="):
        Regression("z ~ matern(x, y, margin=2)", heights).fit()


@pytest.mark.slow
def test_three_raters_against_a_large_sample():
    """With so few groups the thresholds' variance lies in the tail of their SD."""
    rng, g = np.random.default_rng(2), np.arange(60) % 3
    grade = np.searchsorted([-1, 0, 1], np.array([-1, 0.2, 1])[g] + rng.logistic(size=60))
    result = Regression("grade ~ (1 | g)", {"grade": grade, "g": g}, family="ordinal").fit()
    np.testing.assert_allclose(result.table().sd, result.draws(20_000, 0).std(), rtol=0.04)


def test_degrees_of_freedom_that_the_data_barely_measure_raise_no_alarm():
    g = np.arange(96) // 8
    for seed in range(8):
        rng = np.random.default_rng(seed)
        y = rng.normal(0, 0.5, 12)[g] + rng.standard_t(20, 96)
        model = lgm.LGM(lgm.StudentT(y), {"b": lgm.Intercept(1), "g": lgm.IID(g)})
        assert not model.fit(3).warnings


@pytest.mark.parametrize("counts", [(15, 18, 15), (10, 20, 18), (12, 24, 12)])
def test_an_sd_that_the_data_leave_near_zero(counts):
    """Binary pairs with 0, 1 and 2 successes, against a grid."""
    y = np.repeat([[0, 0], [0, 1], [1, 1]], counts, axis=0).ravel()
    terms = {"b": lgm.Intercept(1), "g": lgm.IID(np.arange(96) // 2, lgm.PCPrior(0.5, 0.5))}
    ours = lgm.LGM(lgm.Binomial(y), terms).fit().hyperparameter("g.sd")
    (z, weights), b = special.roots_hermitenorm(60), np.linspace(-3, 3, 61)
    p = special.expit(b[:, None, None] + (sds := np.arange(0.0025, 7, 0.005))[:, None] * z)
    logs = np.tensordot(counts, np.log([(1 - p) ** 2, p * (1 - p), p**2] @ weights), 1)
    masses = special.softmax(logs - b[:, None] ** 2 / 2 - 2 * np.log(2) * sds).sum(axis=0)
    ends = np.interp([0.025, 0.975], masses.cumsum(), sds + 0.0025)
    np.testing.assert_allclose(ours.cdf(ends), [0.025, 0.975], atol=0.006)
