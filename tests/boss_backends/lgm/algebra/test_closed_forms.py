"""Every structure against the closed form of a Gaussian model."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from boss_backends.lgm import (
    AR1,
    IID,
    LGM,
    Fixed,
    Gaussian,
)


@given(st.integers(3, 400), st.integers(1, 150), st.integers(0, 99), st.booleans())
def test_a_gaussian_model_has_its_closed_form_whatever_the_structure(n, levels, seed, row_effect):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(n, 2)), rng.normal(size=n)
    groups, time, offset = (
        rng.integers(levels, size=n),
        rng.integers(2 * levels, size=n),
        rng.normal(size=n),
    )
    y[0] = np.nan
    terms = {"rows": IID(rng.permutation(n), sd=0.3)} if row_effect else {}
    terms |= {"x": Fixed(x, [2, 3]), "g": IID(groups, sd=0.7)} | (
        {"t": AR1(time, 1.2, correlation=0.6)} if seed % 2 else {}
    )
    fit = LGM(Gaussian(y, sd=0.5, allow_missing=True), terms, offset=offset).fit()

    parts = {
        "rows": 0.09 * np.eye(n),
        "x": x * [2, 3] @ x.T,
        "g": 0.49 * (groups[:, None] == groups),
    }
    parts["t"] = 1.44 * 0.6 ** np.abs(time[:, None] - time)
    signal = sum(parts[name] for name in terms)
    total, residual = signal[1:, 1:] + 0.25 * np.eye(n - 1), (y - offset)[1:]
    assert fit.log_marginal_likelihood == pytest.approx(
        stats.multivariate_normal(cov=total).logpdf(residual)
    )
    for estimate, prior, shift in (
        (fit.predictor(), signal, offset),
        (fit.effect("g"), parts["g"], 0),
    ):
        gain = np.linalg.solve(total, prior[1:]).T
        mean, covariance = shift + gain @ residual, prior - gain @ prior[1:]
        np.testing.assert_allclose(estimate.mean, mean, atol=1e-7)
        np.testing.assert_allclose(estimate.sd, np.sqrt(covariance.diagonal()), rtol=1e-6)
        sums = estimate.sample(1000, seed=0).sum(axis=1)
        assert (
            stats.kstest(sums, stats.norm(mean.sum(), np.sqrt(covariance.sum())).cdf).pvalue > 1e-4
        )
