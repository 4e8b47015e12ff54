"""The likelihoods against brute-force integrals and other libraries."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import integrate, sparse, special, stats

from boss_backends.lgm import (
    IID,
    LGM,
    Binomial,
    Cox,
    Custom,
    DegreesPrior,
    Fixed,
    Gamma,
    Gaussian,
    HalfNormal,
    Intercept,
    Likelihood,
    NegativeBinomial,
    PCPrior,
    PointProcess,
    Poisson,
    ProportionPrior,
    StudentT,
    ZeroInflatedPoisson,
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
    fit = LGM(Cox(time, event, ties=ties), {"x": Fixed(x, 1e8)}).fit(approximation="laplace")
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


def zero_inflated(y, rate, zeros):
    return np.log(zeros * (y == 0) + (1 - zeros) * stats.poisson.pmf(y, rate) + 1e-300)


RNG = np.random.default_rng(7)
NOISY, WEIGHTS = 2 + RNG.standard_t(3, 40), RNG.uniform(0.2, 9, 40)
POSITIVE, COUNTS = RNG.gamma(2, 4, 40), RNG.poisson(2 * WEIGHTS) * (RNG.random(40) < 0.7)
HALF = HalfNormal(2), stats.halfnorm(0, 2)
# A likelihood from its prior; that prior twice; a row's log density and its mean.
FAMILIES = {
    "weights": (
        lambda sd: Gaussian(NOISY, sd, weights=WEIGHTS),
        *HALF,
        lambda b, sd: stats.norm.logpdf(NOISY, b, sd / WEIGHTS**0.5),
        lambda b, sd: b,
    ),
    "t's scale": (
        lambda sd: StudentT(NOISY, sd, df=3),
        *HALF,
        lambda b, sd: stats.t.logpdf(NOISY, 3, b, sd),
        lambda b, sd: b,
    ),
    "t's df": (
        lambda df: StudentT(NOISY, 1.0, df=df),
        *(DegreesPrior(), stats.gamma(2, scale=10)),
        lambda b, df: stats.t.logpdf(NOISY, df, b),
        lambda b, df: b,
    ),
    "gamma": (
        lambda sd: Gamma(POSITIVE, sd),
        *HALF,
        lambda b, sd: stats.gamma.logpdf(POSITIVE, sd**-2, scale=np.exp(b) * sd**2),
        lambda b, sd: np.exp(b),
    ),
    "zeros": (
        lambda zeros: ZeroInflatedPoisson(COUNTS, WEIGHTS, zeros=zeros),
        *(ProportionPrior(1, 2), stats.beta(1, 2)),
        lambda b, zeros: zero_inflated(COUNTS, WEIGHTS * np.exp(b), zeros),
        lambda b, zeros: WEIGHTS[0] * np.exp(b) * (1 - zeros),
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_and_its_prior_against_a_grid(name):
    family, prior, same_prior, log_density, mean = FAMILIES[name]
    b, value = np.linspace(0, 4, 201)[:, None], same_prior.ppf((np.arange(500) + 0.5) / 500)
    joint = np.exp(log_density(b[..., None], value[:, None]).sum(axis=-1))
    joint *= stats.norm.pdf(b, 0, 3) * 0.02 / 500
    masses, fit = joint / joint.sum(), LGM(family(prior), {"b": Intercept(9)}).fit()
    assert fit.log_marginal_likelihood == pytest.approx(np.log(joint.sum()), abs=0.02)
    hyperparameter, response = fit.hyperparameter(*fit.hyperparameter_names), fit.response()
    assert hyperparameter.mean == pytest.approx(np.sum(masses * value), rel=0.02)
    first, second = (np.sum(masses * mean(b, value) ** power) for power in (1, 2))
    assert response.mean[0] == pytest.approx(first, abs=0.05 * response.sd[0])
    assert response.sd[0] == pytest.approx(np.sqrt(second - first**2), rel=0.04)
    own = dict.fromkeys(known := family(0.4).hyperparameters, 0.4) | known
    np.testing.assert_allclose(family(0.4)._log_densities(np.ones(40), **own), log_density(1, 0.4))


@pytest.mark.parametrize("name", ["t's scale", "gamma", "zeros"])
def test_a_family_in_small_groups_against_quadrature(name):
    family, _, _, log_density, _ = FAMILIES[name]
    effects = np.linspace(-6, 6, 1201)
    by_group = np.exp(log_density(1.5 + effects[:, None], 0.4).reshape(-1, 20, 2).sum(axis=2))
    exact = np.log(0.01 * stats.norm.pdf(effects) @ by_group).sum()
    model = LGM(family(0.4), {"g": IID(np.arange(40) // 2, 1.0)}, offset=1.5)
    assert model.fit().log_marginal_likelihood == pytest.approx(exact, abs=0.1)


def test_known_sds_give_a_meta_analysis():
    sds = WEIGHTS**-0.5
    fit = LGM(Gaussian(NOISY, sds), {"b": Intercept(9), "study": IID(range(40), 0.7)}).fit()
    exact = stats.multivariate_normal(cov=9 + np.diag(sds**2 + 0.49)).logpdf(NOISY)
    assert fit.log_marginal_likelihood == pytest.approx(exact)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_with_strata_and_late_entry_agrees_with_statsmodels(ties):
    rng = np.random.default_rng(8)
    x, strata, start = (
        rng.normal(size=(300, 2)),
        rng.choice(list("abc"), 300),
        rng.integers(5, size=300),
    )
    time, event = (
        start + np.ceil(8 * rng.exponential(np.exp(-x @ [0.7, -0.4]))),
        rng.random(300) < 0.7,
    )
    # statsmodels counts a row as at risk at its entry itself.
    theirs = sm.PHReg(time, x, event, entry=start + 0.5, strata=strata, ties=ties).fit()
    cox = Cox(time, event, ties=ties, strata=strata, start=start)
    ours = LGM(cox, {"x": Fixed(x, 1e8)}).fit(approximation="laplace").coefficients("x")
    np.testing.assert_allclose([ours.mean, ours.sd], [theirs.params, theirs.bse], atol=1e-6)
    frail = LGM(cox, {"x": Fixed(x), "g": IID(np.arange(300) % 100)}).fit()
    np.testing.assert_allclose(frail.coefficients("x").mean, theirs.params, atol=0.05)
