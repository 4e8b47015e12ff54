"""The fitter against closed forms, brute-force integrals and other libraries."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, sparse, special, stats

from boss_backends.lgm import (
    AR1,
    IID,
    IWP,
    LGM,
    Binomial,
    CorrelationPrior,
    Cox,
    Custom,
    Fixed,
    Gaussian,
    Intercept,
    InverseGamma,
    Likelihood,
    Matern,
    Mesh,
    NegativeBinomial,
    PCPrior,
    PointProcess,
    Poisson,
    RangePrior,
    Seasonal,
)  # fmt: skip


def prior_covariance(term, at=None):
    """Of a term's values: the posterior after data that say nothing."""
    n = term._shape[0]
    effect = LGM(Gaussian(np.zeros(n), sd=1e7), {"f": term}).fit().effect("f", at=at)
    ((_, rows, conditional),) = effect._readouts[0].conditionals(np.ones(1))
    rows = rows.toarray() if sparse.issparse(rows) else rows
    return rows @ conditional.factor.solve(rows.T)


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


@pytest.mark.parametrize(
    ("prior", "natural"),
    [
        (PCPrior(2, 0.1), stats.expon(scale=2 / np.log(10)).cdf),
        (InverseGamma(2, 3), lambda sd: stats.invgamma(2, scale=3).cdf(sd**2)),
        (RangePrior(7, 0.2), lambda r: 0.2 ** (7 / r)),
        (CorrelationPrior(2, 3), lambda rho: stats.beta(2, 3).cdf((1 + rho) / 2)),
    ],
)
def test_each_prior_is_the_stated_density(prior, natural):
    behind, here, ahead = map(prior._log_density, (0.299, 0.3, 0.301))
    assert prior._slopes(0.3) == pytest.approx(
        ((ahead - behind) / 2e-3, (ahead + behind - 2 * here) / 1e-6), rel=1e-4
    )
    assert prior._slopes(prior._mode())[0] == pytest.approx(0, abs=1e-12)
    mass = integrate.quad(lambda theta: np.exp(prior._log_density(theta)), -3, 0.5)[0]
    assert mass == pytest.approx(abs(natural(prior._natural(-3)) - natural(prior._natural(0.5))))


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


@pytest.mark.parametrize(
    ("likelihood", "log_pmf", "response"),
    [
        (
            Poisson([50, 80], [1, 2]),
            lambda b: stats.poisson.logpmf([50, 80], np.exp(b) * [1, 2]),
            np.exp,
        ),
        (
            Binomial([30, 70], [90, 200]),
            lambda b: stats.binom.logpmf([30, 70], [90, 200], special.expit(b)),
            special.expit,
        ),
        (
            NegativeBinomial([50, 80], sd=0.1),
            lambda b: stats.nbinom.logpmf([50, 80], 100, 100 / (100 + np.exp(b))),
            np.exp,
        ),
        (
            NegativeBinomial([50, 80], sd=1e-7),
            lambda b: stats.poisson.logpmf([50, 80], np.exp(b)),
            np.exp,
        ),
    ],
)
def test_count_likelihoods_keep_their_constants(likelihood, log_pmf, response):
    b = np.linspace(-3, 6, 9001)
    joint = np.exp(log_pmf(b[:, None]).sum(axis=1)) * stats.norm.pdf(b, 0, 3) * 1e-3
    fit = LGM(likelihood, {"b": Intercept(9)}).fit()
    assert fit.log_marginal_likelihood == pytest.approx(np.log(joint.sum()), abs=0.005)
    rate = fit.response()
    assert rate.mean[0] == pytest.approx(joint @ response(b) / joint.sum(), rel=0.01)
    assert rate.exceedance(rate.quantile(0.8))[0] == pytest.approx(0.2)


def test_negative_binomial_regression_with_an_offset_agrees_with_statsmodels():
    rng = np.random.default_rng(1)
    x, offset = sm.add_constant(rng.normal(size=1500)), rng.normal(0, 0.3, 1500)
    y = rng.negative_binomial(4, 4 / (4 + np.exp(x @ [1.5, 0.4] + offset)))
    theirs = sm.NegativeBinomial(y, x, offset=offset).fit(disp=0)
    fit = LGM(NegativeBinomial(y), {"x": Fixed(x)}, offset=offset).fit()
    np.testing.assert_allclose(fit.coefficients("x").mean, theirs.params[:2], atol=1e-3)
    np.testing.assert_allclose(fit.coefficients("x").sd, theirs.bse[:2], rtol=0.02)
    assert fit.hyperparameter("likelihood.sd").mean ** 2 == pytest.approx(
        theirs.params[2], rel=0.02
    )


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_agrees_with_statsmodels(ties):
    rng = np.random.default_rng(2)
    x = rng.normal(size=(200, 2))
    time, event = np.ceil(8 * rng.exponential(np.exp(-x @ [0.7, -0.4]))), rng.random(200) < 0.7
    theirs = sm.PHReg(time, x, event, ties=ties).fit()
    fit = LGM(Cox(time, event, ties=ties), {"x": Fixed(x, 1e8)}).fit()
    np.testing.assert_allclose(fit.coefficients("x").mean, theirs.params, atol=1e-6)
    np.testing.assert_allclose(fit.coefficients("x").sd, theirs.bse, rtol=1e-5)
    laplace = theirs.llf + np.linalg.slogdet(theirs.cov_params() / 1e8)[1] / 2
    assert fit.log_marginal_likelihood == pytest.approx(laplace, abs=1e-5)
    frailty = LGM(Cox(time, event, ties=ties), {"x": Fixed(x), "g": IID(np.arange(200) % 10)}).fit(
        3
    )
    np.testing.assert_allclose(frailty.coefficients("x").mean, theirs.params, atol=0.05)


class Differences(Likelihood):
    """Each observation is the difference of two neighbouring predictors, plus noise."""

    def __init__(self, y, as_sparse):
        self.y, self.as_sparse = y, as_sparse
        self.contrast = sparse.csr_array(np.diff(np.eye(len(y) + 1), axis=0))

    @property
    def n_rows(self):
        return len(self.y) + 1

    @property
    def hyperparameters(self):
        return {"sd": PCPrior(1, 0.5)}

    def log_density(self, eta, sd):
        return stats.norm.logpdf(self.y, self.contrast @ eta, sd).sum()

    def derivatives(self, eta, sd):
        curvature = self.contrast.T @ self.contrast / sd**2
        return self.contrast.T @ (
            self.y - self.contrast @ eta
        ) / sd**2, curvature if self.as_sparse else curvature.toarray()


@pytest.mark.parametrize(("n", "as_sparse"), [(30, False), (300, True)])
def test_a_likelihood_of_the_users_on_several_predictors(n, as_sparse):
    y = np.random.default_rng(3).normal(size=n)
    own = Differences(y, as_sparse)
    ours = LGM(own, {"u": IID(np.arange(n + 1), sd=0.3)}).fit()
    same = LGM(Gaussian(y), {"u": Custom(own.contrast, sparse.eye_array(n + 1), sd=0.3)}).fit()
    assert ours.log_marginal_likelihood == pytest.approx(same.log_marginal_likelihood, abs=1e-4)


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


def test_a_point_process_integrates_over_a_concave_window():
    window = [(0, 0), (3.1, 0), (3.1, 1.2), (1, 1.2), (1, 2.7), (0, 2.7)]
    points = np.random.default_rng(6).uniform(0, 1, (60, 2))
    process, area = PointProcess(points, window, spacing=0.37), 3.1 * 1.2 + 1.5
    assert process.areas.sum() == pytest.approx(area)
    assert process.areas @ process.locations[:, 0] == pytest.approx(3.1**2 * 0.6 + 0.75)
    exact = integrate.quad(
        lambda b: np.exp(60 * b - area * np.exp(b)) * stats.norm.pdf(b, 0, 3), 1, 4
    )[0]
    assert LGM(process, {"b": Intercept(9)}).fit().log_marginal_likelihood == pytest.approx(
        np.log(exact), abs=0.005
    )


def test_the_excursion_function_of_independent_values_is_a_product():
    y = np.array([3.0, 0.5, 4.0, 2.0])
    estimate = (
        LGM(Gaussian(y, sd=1.0), {"g": IID(pd.Categorical(list("abcd")), sd=1.0)}).fit().effect("g")
    )
    alone = stats.norm.sf(0.5, y / 2, np.sqrt(0.5))
    np.testing.assert_allclose(estimate.exceedance(0.5), alone)
    np.testing.assert_allclose(
        estimate.excursion(0.5)[[2, 0, 3, 1]], np.cumprod(alone[[2, 0, 3, 1]]), atol=0.015
    )


def test_hyperparameter_marginals_follow_a_curved_ridge():
    """Two variances of which the data fix little but the sum."""
    rng, time = np.random.default_rng(7), np.arange(150)
    spectrum, axes = np.linalg.eigh(0.2 ** np.abs(time[:, None] - time))
    white = rng.normal(size=150) * np.sqrt(0.6 * spectrum + 0.4)
    fit = LGM(Gaussian(axes @ white), {"t": AR1(time, correlation=0.2)})._fit(4, "auto")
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
