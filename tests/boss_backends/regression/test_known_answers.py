"""Whole analyses, against long MCMC, certified values and sums by brute force."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import formulas
from boss_backends import Regression
from helpers import quietly, slow
from regressions import reference


@pytest.mark.parametrize(
    ("name", "order"),
    [
        ("sleepstudy", ["b", "sd0", "sd1", "rho", "likelihood.sd"]),
        ("sids", ["b", "area.sd", "phi"]),
        ("coal", ["tau", "b"]),
        ("ohio", ["b", "id.sd"]),
    ],
)
def test_stated_priors_give_the_exact_posterior(shared, name, order):
    result, exact = formulas.model(name).fit(seed=0), reference(name)
    true = np.hstack([[exact[row][key] for key in ("mean", "sd", "lo", "hi")] for row in order])
    errors = np.abs(result.table().to_numpy().T - true) / true[1]
    assert (errors.max(axis=1) < [0.2, 0.1, 0.3, 0.3]).all()
    assert result.log_evidence == pytest.approx(exact["log_evidence"], abs=0.15)
    assert not result.warnings
    if name == "coal":
        years, masses = np.array(list(exact["step_mass"].items()), dtype=float).T
        assert np.abs(np.exp(result.posterior.logpdf(years - 0.3)) - masses).sum() < 0.04
        assert result.history["tau"].floordiv(1).is_unique


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("nile", {"tau": (1898.5, 1), "step(year, tau)": (-248, 30)}),
        slow("rat42", {"b2": (2.618, 0.044), "b3": (0.0674, 0.0017)}),
        ("misra1a", {"b2": (5.502e-4, 3.6e-6)}),
        slow("enso", {"period": (44.3, 0.5)}),
        ("slope", {"year": (0.3, 0.06)}),
        ("hinge", {"tau": (2010, 1.3), "hinge(year, tau)": (-0.6, 0.1)}),
    ],
)
def test_default_priors_suit_raw_units(shared, name, expected):
    result = formulas.model(name).fit(seed=0, thoroughness=0.5)
    for row, (value, error) in expected.items():
        assert result.table().loc[row, "mean"] == pytest.approx(value, abs=error)
    assert not result.warnings


def test_a_coefficient_that_alpha_nearly_fixes_has_the_right_tails_and_no_tilt():
    x, rates = np.linspace(1, 8, 12), np.linspace(0.01, 0.5, 4000)
    y = 200 * (1 - np.exp(-0.1 * x)) + np.random.default_rng(0).normal(0, 1, 12)
    model = Regression(
        "y ~ 0 + I(1 - exp(-rate * x))",
        {"x": x, "y": y},
        alpha={"rate": (0.01, 0.5)},
        priors={"sigma": 1},
    )
    result, columns = model.fit(seed=0), 1 - np.exp(-np.outer(rates, x))
    size = np.linalg.norm(columns, axis=1)
    best = columns @ y / size**2
    masses = special.softmax((best * size) ** 2 / 2 - np.log(size))  # with a flat prior
    mean, sd, low, high = result.table().iloc[1]
    assert result.posterior.mean[0] == pytest.approx(
        masses @ rates, abs=0.02 * result.posterior.sd[0]
    )
    assert mean == pytest.approx(masses @ best, abs=0.03 * sd)
    assert [masses @ stats.norm.cdf(end, best, 1 / size) for end in (low, high)] == pytest.approx(
        [0.025, 0.975], abs=0.005
    )
    draws = result.to_arviz(500, 0).posterior
    assert np.corrcoef(draws["rate"][0], draws["I(1 - exp(-rate * x))"][0])[0, 1] < -0.95


def test_a_step_between_uneven_dates_is_weighted_by_its_prior():
    days = np.array([0, 1, 2, 10, 11, 40, 41, 45, 60, 61.0])
    y = np.array([0.1, -0.4, 0.3, 0.2, 1.1, 1.6, 2.2, 1.9, 2.1, 1.8])
    start = pd.Timestamp("2020-03-01")
    frame = pd.DataFrame({"day": start + pd.to_timedelta(days, "D"), "y": y})
    origin, priors = (
        (start - pd.Timestamp(0)).days,
        {"sigma": 0.5, "coefficients": stats.norm(1, 2)},
    )
    priors["tau"] = stats.norm(origin + 10, 20)
    bounds = {"tau": ("2020-02-20", pd.Timestamp("2020-04-20").date())}
    model = Regression("y ~ step(day, tau)", frame, alpha=bounds, priors=priors)
    result, tau = quietly(model.fit, seed=0), np.arange(-10, 50, 0.05) + 0.025
    log_joint = stats.truncnorm.logpdf(tau, -1, 2, 10, 20) + [
        stats.multivariate_normal(1 + s, 4 + 4 * np.outer(s, s) + np.eye(10) / 4).logpdf(y)
        for s in 1.0 * (days >= tau[:, None])
    ]
    masses = special.softmax(log_joint)
    assert result.log_evidence == pytest.approx(
        special.logsumexp(log_joint) + np.log(0.05), abs=0.01
    )
    assert model(["2020-03-21"]) == pytest.approx(np.interp(20, tau, log_joint), abs=1e-4)
    assert (result.table().loc["tau", "mean"] - start) / pd.Timedelta("1D") == pytest.approx(
        masses @ tau, abs=0.05
    )
    assert result.posterior.sample(4000, 0).std() == pytest.approx(result.posterior.sd[0], rel=0.05)
    assert "2020-03-" in result.summary()
    assert len(result.history) <= 9
    assert (
        np.diff(result.predict({"day": ["2020-03-15", "2020-03-25", "2020-04-05"]}).mean) > 0.1
    ).all()


def test_a_transformed_response_keeps_its_jacobian():
    y = np.random.default_rng(1).normal(10, 2, 200) ** 2
    model = quietly(
        Regression, "I((y**power - 1) / power) ~ 1", {"y": y}, alpha={"power": (0.1, 2)}
    )
    gaps = [model(power) - stats.boxcox_llf(power, y) for power in (0.2, 0.5, 1.5)]
    assert np.ptp(gaps) < 0.01


def test_alpha_of_every_kind_with_priors_from_scipy():
    alpha = {"lag": stats.poisson(3), "rate": stats.lognorm(1), "phase": (0, 24)}
    x, y = np.random.default_rng(2).normal(size=(2, 20))
    model = Regression(
        "y ~ 0 + offset(lag + rate * cos(x - phase))",
        {"x": x, "y": y},
        alpha=alpha,
        periodic="phase",
        priors={"sigma": 2},
    )
    exact = stats.norm.logpdf(y, 1 + 0.5 * np.cos(x - 7), 2).sum() - np.log(24)
    exact += alpha["lag"].logpmf(1) + alpha["rate"].logpdf(0.5)
    assert model([1, 0.5, 7]) == model({"phase": 7, "lag": 1, "rate": 0.5}) == pytest.approx(exact)
    assert model([1.5, 0.5, 7]) == model([1, -1, 7]) == -np.inf
    with pytest.warns(UserWarning, match="not converged.*larger budget="):
        result = model.fit(seed=0, budget=10)
    assert not (result.history["lag"] % 1).any()
