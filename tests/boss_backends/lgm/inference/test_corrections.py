"""The default approximation against long MCMC and brute force, and what it warns of."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import regressions
from boss_asktell import BossWarning
from boss_backends.lgm import (
    AR1,
    IID,
    LGM,
    Binomial,
    Cox,
    Fixed,
    Intercept,
    Likelihood,
    NegativeBinomial,
    Poisson,
)
from helpers import quietly

pytestmark = pytest.mark.filterwarnings("error::boss_asktell.BossWarning")


@pytest.mark.parametrize("name", regressions.SMALL)
def test_textbook_models_agree_with_long_mcmc(shared, name):
    fit = regressions.model(name, regressions.load(name)).fit()
    errors = regressions.errors(fit, regressions.reference(name))
    assert errors["mean"] < 0.2
    assert errors["sd"] < 0.1
    assert errors["ends"] < 0.3
    assert not abs(errors["evidence"]) > 0.5  # verbagg has none to compare


def test_the_fitted_total_is_the_observed_and_laplace_warns(shared):
    model = regressions.model("ohio", regressions.load("ohio"))
    response = model.fit().response()
    assert response.mean.sum() == pytest.approx(326, rel=0.02)
    assert response.sample(300, seed=0).sum(axis=1).mean() == pytest.approx(326, rel=0.02)
    with pytest.warns(BossWarning, match="importance sampling"):
        model.fit(approximation="laplace")


@pytest.mark.parametrize(
    ("family", "sd", "size"),
    [("binomial", 4.0, 2), ("binomial", 1.0, 3), ("poisson", 2.0, 1), ("negative", 1.5, 2)],
)
def test_small_groups_against_brute_force(family, sd, size):
    """One slope within groups, on a grid; each effect on another."""
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(120), size)
    x = rng.normal(size=len(groups))
    eta = 0.7 * x + rng.normal(0, sd, 120)[groups]
    y = (
        rng.binomial(1, special.expit(eta))
        if family == "binomial"
        else rng.poisson(np.exp(eta / 2))
    )
    likelihood, log_pmf = {
        "binomial": (Binomial(y.clip(0, 1)), lambda e: special.log_expit((2 * y - 1) * e)),
        "poisson": (Poisson(y), lambda e: stats.poisson.logpmf(y, np.exp(e))),
        "negative": (
            NegativeBinomial(y, sd=0.5),
            lambda e: stats.nbinom.logpmf(y, 4, 4 / (4 + np.exp(e))),
        ),
    }[family]
    fit = LGM(likelihood, {"x": Fixed(x, 4.0), "g": IID(groups, sd)}).fit()

    slope, effect = np.linspace(-1, 3, 41), sd * np.linspace(-6, 6, 201)
    rows = log_pmf(slope[:, None, None] * x + effect[:, None])
    joint = rows.reshape(41, 201, 120, size).sum(axis=3) + stats.norm.logpdf(effect, 0, sd)[:, None]
    each = special.logsumexp(joint, axis=1) + np.log(0.06 * sd)
    posterior = each.sum(axis=1) + stats.norm.logpdf(slope, 0, 2)
    weights, evidence = special.softmax(posterior), special.logsumexp(posterior) + np.log(0.1)
    mean = weights @ slope
    spread = np.sqrt(weights @ (slope - mean) ** 2)
    assert fit.log_marginal_likelihood == pytest.approx(evidence, abs=0.05)
    assert fit.coefficients("x").mean[0] == pytest.approx(mean, abs=0.08 * spread)
    assert fit.coefficients("x").sd[0] == pytest.approx(spread, rel=0.04)

    masses, effects = (
        np.tensordot(weights, special.softmax(joint, axis=1), 1),
        fit.coefficients("g"),
    )
    means = effect @ masses
    sds = np.sqrt(effect**2 @ masses - means**2)
    np.testing.assert_allclose((effects.mean - means) / sds, 0, atol=0.05)
    np.testing.assert_allclose(effects.sd, sds, rtol=0.04)
    cdfs = masses.cumsum(axis=0) - masses / 2
    ends = np.array([np.interp([0.025, 0.975], cdf, effect) for cdf in cdfs.T]).T
    np.testing.assert_allclose((effects.interval() - ends) / sds, 0, atol=0.2)
    drawn = np.quantile(effects.sample(4000, seed=0), [0.025, 0.975], axis=0)
    assert np.abs((drawn - ends) / sds).mean() < 0.08


def test_the_evidence_is_smooth_as_the_corrections_grow():
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(40), 3)
    x, y = rng.normal(size=120), rng.binomial(1, special.expit(rng.normal(0, 1.5, 40)[groups]))

    def evidence(alpha):
        terms = {"b": Intercept(), "g": IID(groups), "t": AR1(groups // 4, alpha, correlation=0.5)}
        return LGM(Binomial(y), terms, offset=alpha * x).fit().log_marginal_likelihood

    assert np.abs(np.diff([evidence(a) for a in np.linspace(0.02, 1.2, 60)], 4)).max() < 0.01


LEVEL = np.repeat([0.0, 1.0], 20)


@pytest.mark.parametrize(
    ("likelihood", "sign", "response"),
    [
        (Poisson(np.append([3, 5] * 10, np.zeros(20))), -1, 0.0014),
        (Binomial(np.append([0, 1] * 10, np.ones(20))), 1, 0.9986),
        (Cox(np.arange(40.0) * 7 % 40, 1 - LEVEL), -1, None),
    ],
)
def test_a_level_with_no_events(likelihood, sign, response):
    terms = {"level": Fixed(LEVEL)} | ({} if response is None else {"b": Intercept()})
    with pytest.warns(BossWarning, match="Only the prior bounds level:"):
        fit = LGM(likelihood, terms).fit()
    assert (sign * np.array(fit.coefficients("level").interval()) > 0).all()
    if response is not None:
        assert fit.response().mean[-1] == pytest.approx(response, abs=0.001)


def test_separation_by_a_covariate_names_its_column():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2)), columns=["age", "dose"])
    with pytest.warns(BossWarning, match=r"Only the prior bounds x\[dose\]"):
        LGM(Binomial(frame.dose > 0), {"x": Fixed(frame, 1000.0)}).fit()


class Coins(Likelihood):
    def __init__(self, y):
        self.y = y

    @property
    def n_rows(self):
        return len(self.y)

    def log_density(self, eta):
        return special.log_expit((2 * self.y - 1) * eta).sum()

    def derivatives(self, eta):
        return self.y - special.expit(eta), special.expit(eta) * special.expit(-eta)


def test_the_warning_follows_the_data_and_not_the_models_shape():
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(150), 2)
    y = rng.binomial(1, special.expit(rng.normal(0, 3, 150)[groups]))
    assert not LGM(Coins(y), {"g": IID(groups, 0.2)}).fit().warnings
    with pytest.warns(BossWarning, match="importance sampling"):
        LGM(Coins(y), {"g": IID(groups, 3.0)}).fit()
    survival = Cox(rng.exponential(np.exp(rng.normal(0, 3, 300))), rng.random(300) < 0.7)
    assert not LGM(survival, {"t": AR1(np.arange(300), 0.2, correlation=0.1)}).fit().warnings
    with pytest.warns(BossWarning, match="importance sampling"):
        LGM(survival, {"t": AR1(np.arange(300), 3.0, correlation=0.1)}).fit()


def test_a_subclass_with_its_own_density_is_not_corrected_as_its_parent():
    class Tempered(Poisson):
        def log_density(self, eta):
            return super().log_density(eta) / 2

        def derivatives(self, eta):
            return tuple(part / 2 for part in super().derivatives(eta))

    fit = quietly(LGM(Tempered([50] * 4), {"b": Intercept()}).fit)
    assert fit.coefficients("b").sd[0] == pytest.approx(0.1, rel=0.01)
