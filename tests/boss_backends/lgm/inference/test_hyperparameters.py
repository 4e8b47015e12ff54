"""The hyperparameters against brute-force grids."""

import numpy as np
import pytest
from scipy import special

from boss_backends.lgm import (
    AR1,
    IID,
    LGM,
    Gaussian,
    PCPrior,
)


def test_hyperparameters_against_a_brute_force_grid():
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(8), 4)
    y = rng.normal(0, 1, 8)[groups] + rng.normal(0, 0.6, 32)
    fit = LGM(Gaussian(y, sd=PCPrior(1, 0.5)), {"g": IID(groups, sd=PCPrior(1, 0.5))}).fit(9)
    between, noise = np.meshgrid(*[np.arange(0.005, 5, 0.01)] * 2, indexing="ij")
    means, spread = y.reshape(8, 4).mean(axis=1), 4 * between**2 + noise**2
    deviance = (
        8 * np.log(spread)
        + 4 * (means @ means) / spread
        + 48 * np.log(noise)
        + np.sum((y - means[groups]) ** 2) / noise**2
    )
    joint = (
        np.exp(-deviance / 2 - 16 * np.log(2 * np.pi) - np.log(2) * (between + noise))
        * np.log(2) ** 2
        * 1e-4
    )
    assert fit.log_marginal_likelihood == pytest.approx(np.log(joint.sum()), abs=0.005)
    joint /= joint.sum()
    for name, values in (("g.sd", between), ("likelihood.sd", noise)):
        marginal, mean = fit.hyperparameter(name), np.sum(joint * values)
        assert marginal.mean == pytest.approx(mean, rel=0.01)
        assert marginal.sd == pytest.approx(np.sqrt(np.sum(joint * (values - mean) ** 2)), rel=0.03)
        assert joint[values < marginal.quantile(0.9)].sum() == pytest.approx(0.9, abs=0.015)
    assert fit.coefficients("g").mean[0] == pytest.approx(
        np.sum(joint * 4 * between**2 / spread) * means[0], rel=0.005
    )


def test_hyperparameter_marginals_follow_a_curved_ridge():
    """Two variances of which the data fix little but the sum."""
    rng, time = np.random.default_rng(7), np.arange(150)
    spectrum, axes = np.linalg.eigh(0.2 ** np.abs(time[:, None] - time))
    white = rng.normal(size=150) * np.sqrt(0.6 * spectrum + 0.4)
    fit = LGM(Gaussian(axes @ white), {"t": AR1(time, correlation=0.2)})._fit(4, "auto", "auto")
    own, noise = np.meshgrid(*[np.arange(0.0025, 1.5, 0.005)] * 2)
    total = own[..., None] ** 2 * spectrum + noise[..., None] ** 2
    joint = special.softmax(
        -(np.log(total) + white**2 / total).sum(axis=2) / 2 - np.log(2) * (own + noise)
    )
    for name, values in (("t.sd", own), ("likelihood.sd", noise)):
        for q in (0.05, 0.5, 0.95):
            assert joint[values < fit.hyperparameter(name).quantile(q)].sum() == pytest.approx(
                q, abs=0.05
            )
