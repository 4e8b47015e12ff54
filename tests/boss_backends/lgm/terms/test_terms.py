"""The terms against the covariances of their processes."""

import numpy as np
import pytest
from scipy import integrate, sparse, special, stats

from boss_backends.lgm import (
    IWP,
    LGM,
    Custom,
    Gaussian,
    Matern,
    Mesh,
    Seasonal,
)


def prior_covariance(term, at=None):
    """Of a term's values: the posterior after data that say nothing."""
    n = term._shape[0]
    effect = LGM(Gaussian(np.zeros(n), sd=1e7), {"f": term}).fit().effect("f", at=at)
    ((_, rows, conditional),) = effect._readouts[0].conditionals(np.ones(1))
    rows = rows.toarray() if sparse.issparse(rows) else rows
    return rows @ conditional.factor.solve(rows.T)


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("alpha", [1e-3, 0.5, 40.0])
def test_the_determinant_of_a_custom_precision_counts(convert, alpha):
    y, eye = np.random.default_rng(4).normal(size=300), np.eye(300)
    fit = LGM(Gaussian(y, sd=0.5), {"u": Custom(convert(eye), convert(alpha * eye))}).fit()
    assert fit.log_marginal_likelihood == pytest.approx(
        stats.norm.logpdf(y, 0, np.sqrt(0.25 + 1 / alpha)).sum()
    )


def test_spatial_autoregression():
    y, eye = np.random.default_rng(5).normal(size=40), np.eye(40)
    lag = eye - 0.7 * (np.roll(eye, 1, 0) + np.roll(eye, -3, 0)) / 2
    fit = LGM(Gaussian(y, sd=0.5), {"u": Custom(eye, sparse.csr_array(lag.T @ lag), sd=2.0)}).fit()
    exact = stats.multivariate_normal(cov=4 * np.linalg.inv(lag.T @ lag) + eye / 4).logpdf(y)
    assert fit.log_marginal_likelihood == pytest.approx(exact)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_an_iwp_has_the_variance_of_its_process(order):
    x = np.array([-2.0, 1.0, 3.0])
    term = IWP(x, 0.5, order=order, knots=201, origin=0, boundary_variance=0)
    exact = (
        0.25 * np.abs(x) ** (2 * order - 1) / (2 * order - 1) / special.factorial(order - 1) ** 2
    )
    np.testing.assert_allclose(prior_covariance(term).diagonal(), exact, rtol=1e-3)
    assert prior_covariance(term)[0, 1] == 0
    assert term._predictive_sd(3) ** 2 == pytest.approx(4 * exact[2])


@pytest.mark.parametrize("period", [2.0, 7.0, 300.0])
def test_a_seasonal_gp_has_the_covariance_of_its_process(period):
    x, a = np.array([4.3, 10.0]), 2 * np.pi / period
    term = Seasonal(x, 1.0, period=period, splines=60, domain=(0, 10), boundary_variance=0)
    exact = [
        [
            integrate.quad(
                lambda u, s=s, t=t: np.sin(a * (s - u)) * np.sin(a * (t - u)), 0, min(s, t)
            )[0]
            for s in x
        ]
        for t in x
    ]
    np.testing.assert_allclose(prior_covariance(term), np.array(exact) / a**2, rtol=3e-3)


def test_a_matern_field_has_the_matern_covariance():
    places = np.array([[0, 0], [2, 0], [0, 4.0]])
    mesh = Mesh.lattice([[-2, -2], [2, 4]], spacing=0.25, margin=5)
    scaled = np.sqrt(8) / 4 * np.array([2, 4])
    covariance = prior_covariance(Matern(places, mesh, 1.5, range=4.0))
    np.testing.assert_allclose(
        covariance[0], 2.25 * np.append(1, scaled * special.k1(scaled)), rtol=0.04
    )
