"""The terms against the covariances of their processes."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, sparse, special, stats

from boss_backends.lgm import (
    BYM2,
    IWP,
    LGM,
    Besag,
    Custom,
    Cyclic,
    Fixed,
    Gaussian,
    Intercept,
    Matern,
    Mesh,
    RandomSlopes,
    Seasonal,
)
from helpers import quietly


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


def exact_evidence(y, covariance, mean=0.0):
    return stats.multivariate_normal(mean + 0 * y, covariance + np.eye(len(y))).logpdf(y)


def test_prior_means():
    x, y = np.random.default_rng(6).normal(size=(2, 9))
    terms = {"a": Intercept(2, mean=30), "b": Fixed(x, 0.5, mean=-4)}
    design, mean, prior = np.c_[np.ones(9), x], np.array([30, -4]), np.diag([2, 0.5])
    best = mean + np.linalg.solve(
        design.T @ design + np.linalg.inv(prior), design.T @ (y - design @ mean)
    )
    fit = quietly(LGM(Gaussian(y, 1.0), terms).fit)
    exact = exact_evidence(y, design @ prior @ design.T, design @ mean)
    assert fit.log_marginal_likelihood == pytest.approx(exact)
    assert [fit.coefficients(name).mean[0] for name in terms] == pytest.approx(best)
    assert fit.predictor({"b": [2.0]}).mean == pytest.approx(best @ [1, 2])
    assert fit.effect("b", at=[1.0]).sample(4000, 0).mean() == pytest.approx(best[1], abs=0.03)


@pytest.mark.parametrize(("q", "correlation"), [(1, 0), (2, -0.6), (3, 0.4), (4, 0)])
def test_random_slopes_have_their_covariance(q, correlation):
    rng, sds = np.random.default_rng(7), np.arange(1.0, q + 1)
    x, y, groups = rng.normal(size=(500, q)), rng.normal(size=500), rng.integers(150, size=500)
    within = np.outer(sds, sds) * (correlation + (1 - correlation) * np.eye(q))
    term = RandomSlopes(groups, x, list(sds), correlation=correlation)
    fit = LGM(Gaussian(y, 1.0), {"g": term}).fit()
    exact = exact_evidence(y, x @ within @ x.T * np.equal.outer(groups, groups))
    assert fit.log_marginal_likelihood == pytest.approx(exact)
    np.testing.assert_allclose(
        fit.effect("g", at=(groups[:3], x[:3])).mean, fit.effect("g").mean[:3]
    )


def test_every_correlation_of_three_slopes_has_the_same_prior():
    term, rng = RandomSlopes([0], np.ones((1, 3)), 1.0), np.random.default_rng(8)
    priors = list(term._hyperparameters.values())[3:]
    roots = [
        term._root(1, 1, 1, *(2 * rng.beta(p.a, p.b) - 1 for p in priors)) for _ in range(3000)
    ]
    correlations = np.array([(root @ root.T)[np.triu_indices(3, 1)] for root in roots])
    np.testing.assert_allclose(correlations.var(axis=0), 1 / 4, atol=0.015)  # LKJ(1)


def scaled_pseudo_inverse(structure):
    inverse = np.linalg.pinv(structure, 1e-11, hermitian=True)
    return inverse / stats.gmean(inverse.diagonal())


MAP = {0: [2, 3], 1: [], 2: [0, 3, 6], 3: [0, 2], 4: [5], 5: [4], 6: [2]}
WEIGHTS = np.array([[j in MAP[i] for j in MAP] for i in MAP], dtype=float)


@pytest.mark.parametrize(
    "neighbours",
    [
        *(MAP, list(MAP.values()), WEIGHTS, WEIGHTS.tolist(), sparse.coo_array(WEIGHTS)),
        *(pd.DataFrame(WEIGHTS).iloc[::-1], np.argwhere(np.triu(WEIGHTS))),
        *(pd.DataFrame(np.argwhere(WEIGHTS)), list(map(tuple, np.argwhere(WEIGHTS)))),
    ],
)
def test_areal_terms_on_a_map_with_an_island_and_two_parts(neighbours):
    areas, besag = np.arange(14) % 7, np.eye(7)
    for part in (np.ix_([0, 2, 3, 6], [0, 2, 3, 6]), np.ix_([4, 5], [4, 5])):
        besag[part] = scaled_pseudo_inverse(np.diag(WEIGHTS[part].sum(0)) - WEIGHTS[part])
    y = np.random.default_rng(9).normal(size=14)
    for term, covariance in [
        (Besag(areas, neighbours, 2.0), 4 * besag),
        (BYM2(areas, neighbours, 2.0, mixing=0.7), 4 * (0.7 * besag + 0.3 * np.eye(7))),
    ]:
        fit = LGM(Gaussian(y, 1.0), {"u": term}).fit()
        exact = exact_evidence(y, covariance[np.ix_(areas, areas)])
        assert fit.log_marginal_likelihood == pytest.approx(exact)


def test_a_large_map_stays_sparse_and_exact():
    side, y = 70, np.random.default_rng(10).normal(size=70**2)
    line = sparse.diags_array([1.0, 1.0], offsets=[1, -1], shape=(side, side))
    term = Besag(np.arange(side**2), sparse.kronsum(line, line), 1.5)
    fit = LGM(Gaussian(y, 1.0), {"u": term}).fit()
    values, axes = np.linalg.eigh(np.diag(line.sum(axis=0)) - line.toarray())
    spectrum = 1 / np.where((sums := np.add.outer(values, values)) > 1e-9, sums, np.inf)
    spectrum *= 1.5**2 / stats.gmean((axes**2 @ spectrum @ axes.T**2).ravel())
    rotated = axes.T @ y.reshape(side, side) @ axes
    exact = stats.norm.logpdf(rotated, 0, np.sqrt(1 + spectrum)).sum()
    assert fit.log_marginal_likelihood == pytest.approx(exact, abs=1e-3)
    variances = axes**2 @ (spectrum / (1 + spectrum)) @ axes.T**2
    np.testing.assert_allclose(fit.effect("u").sd ** 2, variances.ravel(), rtol=1e-4)
    assert len(term._prior().rows) < 25 * side**2


@pytest.mark.parametrize(
    ("neighbours", "message"),
    [
        ({0: [1], 1: [], 2: []}, "not symmetric between 0 and 1"),
        ([[2], [1, 3], [2]], "counts from 0"),
        ({"0": ["1"], "1": ["0"]}, "areas has the unknown level 0"),
        (np.ones((3, 4)), "must be a symmetric matrix"),
    ],
)
def test_a_bad_map_is_refused(neighbours, message):
    with pytest.raises(ValueError, match=message):
        Besag([0, 1, 2], neighbours)


@pytest.mark.parametrize("knots", [30, 200])
def test_a_cyclic_smooth_has_the_covariance_of_its_process(knots):
    x, k = np.array([-1.0, 0.3, 5.0, 23.0, 24.0, 61.0]), np.arange(1.0, 500)
    exact = np.cos(2 * np.pi * np.subtract.outer(x, x)[..., None] * k / 24) @ k**-4 / np.sum(k**-4)
    term = Cyclic(x, 2.0, period=24, knots=knots)
    np.testing.assert_allclose(prior_covariance(term), 4 * exact, atol=0.12 * (30 / knots) ** 2)
    fit = LGM(Gaussian(np.sin(x / 4), 1.0), {"f": term}).fit()
    assert fit.log_marginal_likelihood == pytest.approx(
        exact_evidence(np.sin(x / 4), 4 * exact), abs=2 / knots
    )
