"""Censored responses and lifetimes, against sums over a grid."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from boss_backends import Regression, lgm

pytestmark = pytest.mark.filterwarnings("error::boss_asktell.BossWarning")
LAWS = {  # each with the row of its SD
    "gaussian": (stats.norm, "sigma"),
    "poisson": (lambda eta, sd: stats.poisson(np.exp(eta)), None),
    "gamma": (lambda eta, sd: stats.gamma(sd**-2, scale=np.exp(eta) * sd**2), "cv"),
    "weibull": (lambda eta, sd: stats.weibull_min(1 / sd, scale=np.exp(eta)), "sigma"),
    "lognormal": (lambda eta, sd: stats.lognorm(sd, scale=np.exp(eta)), "sigma"),
}


def coarsened(family, seed, n=60):
    """Every kind of row. The upper end is missing where there is none."""
    y = LAWS[family][0](np.full(n, 2.0), 0.5).rvs(random_state=seed).astype(float)
    low, first, second, high = np.quantile(y, [0.15, 0.4, 0.6, 0.8], method="nearest")
    tests = [y <= low, y > high, (y > first) & (y <= second)]
    return pd.DataFrame(
        {
            "y": np.select(tests, [low, high, first], y),
            "c": np.select(tests, ["left", "right", "interval"], "none"),
            "upper": np.where(tests[2], second, np.nan),
        }
    )


def grid_posterior(family, data):
    eta, sd = np.meshgrid(np.linspace(1.2, 2.8, 120), np.linspace(0.2, 1.2, 80))
    law, y = LAWS[family][0](eta[..., None], sd[..., None]), data.y.to_numpy()
    exact = law.pmf(y) if family == "poisson" else law.pdf(y)
    kinds = [data.c == kind for kind in ("left", "right", "interval")]
    each = np.select(kinds, [law.cdf(y), law.sf(y), law.sf(y) - law.sf(data.upper)], exact)
    logs = np.log(each + 1e-300).sum(axis=2) + stats.norm.logpdf(eta, 2, 3)
    logs += stats.halfnorm.logpdf(sd) + np.log(1 / 79) if LAWS[family][1] else -np.log(80)
    return eta, sd, special.softmax(logs), special.logsumexp(logs) + np.log(1.6 / 119)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("family", LAWS)
def test_every_kind_of_censoring_gives_the_exact_posterior(family, seed):
    data, row = coarsened(family, seed), LAWS[family][1]
    priors = {"Intercept": stats.norm(2, 3)} | ({row: lgm.HalfNormal(1)} if row else {})
    result = Regression("y | cens(c, upper) ~ 1", data, family=family, priors=priors).fit(seed=0)
    eta, sd, weights, evidence = grid_posterior(family, data)
    assert result.log_evidence == pytest.approx(evidence, abs=0.05)
    for name, values in {"Intercept": eta, **({row: sd} if row else {})}.items():
        mean = np.sum(weights * values)
        spread = np.sqrt(np.sum(weights * (values - mean) ** 2))
        found = result.table().loc[name, ["mean", "sd"]].tolist()
        assert found == pytest.approx([mean, spread], abs=0.07 * spread)
    assert stats.kstest(result.residuals(seed=0), "norm").pvalue > 0.005


@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_units_change_nothing_else(unit):
    data = coarsened("gaussian", 0)
    tables = [
        Regression("y | cens(c, upper) ~ 1", own).fit(seed=0).table()
        for own in (data, data.assign(y=data.y * unit, upper=data.upper * unit))
    ]
    assert (tables[1] / unit).to_numpy() == pytest.approx(tables[0].to_numpy(), abs=0.005)


@pytest.mark.parametrize("family", ["weibull", "lognormal"])
def test_lifetimes_have_survival_curves_beyond_the_follow_up(family):
    x = np.linspace(0, 1, 80)
    time = LAWS[family][0](2 + x, 0.6).rvs(random_state=0)
    data = pd.DataFrame({"x": x, "t": np.minimum(time, 12), "dead": time < 12})
    result = pickle.loads(pickle.dumps(Regression("Surv(t, dead) ~ x", data, family=family).fit()))
    other = Regression("t | cens(!dead) ~ x", data, family=family).fit()
    assert result.log_evidence == pytest.approx(other.log_evidence)
    draws = result.draws(20_000, seed=0)
    law = LAWS[family][0](draws.Intercept + draws.x, draws.sigma)
    curves = result.survival({"x": [1.0]}, [6, 30])
    assert curves.mean[0] == pytest.approx([law.sf(t).mean() for t in (6, 30)], abs=0.005)
    assert result.predict({"x": [1.0]}).mean == pytest.approx(law.mean().mean(), 0.02)
    new = result.predict({"x": [1.0]}, kind="observation")
    assert new.exceedance(30) == pytest.approx(law.sf(30).mean(), abs=0.01)
    assert len(curves.plot().lines) == 1


@pytest.mark.parametrize(
    ("formula", "family", "words"),
    [
        ("y | cens(word) ~ 1", None, "code 'above'. Use 'left'"),
        ("y | cens(c) ~ 1", None, "needs its upper end"),
        ("y | cens(c, y) ~ 1", None, "must be above the response"),
        ("round(y) | cens(c, upper) ~ 1", "ordinal", "distribution function"),
        ("Surv(y - 1, y, y > 2) ~ 1", "weibull", "no time of entry"),
        ("Surv(y - 5, y > 2) ~ 1", "weibull", "must be positive"),
    ],
)
def test_bad_censoring_is_refused(formula, family, words):
    with pytest.raises(ValueError, match=words):
        Regression(formula, coarsened("gaussian", 0).assign(word="above"), family=family)
