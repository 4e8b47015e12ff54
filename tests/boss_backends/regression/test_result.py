"""Predictions, draws, plots and saving, against closed forms."""

import multiprocessing
import pickle

import arviz
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

from boss_asktell import BossWarning, CheckpointError
from boss_backends import Regression
from helpers import quietly

RNG = np.random.default_rng(0)
D = pd.DataFrame({"x": RNG.uniform(5, 9, 60), "g": np.arange(60) % 10, "t": np.arange(60)})
D["y"] = RNG.normal(np.abs(D.x - 7) + RNG.normal(size=10)[D.g], 0.5)
D["k"] = RNG.poisson(np.exp(D.x / 4)) * (RNG.random(60) < 0.7)
KNOWN = {"coefficients": stats.norm(0, 3), "sigma": 0.5}
NEW = pd.DataFrame({"x": [6.0, 7, 8], "g": [3, "new", "new"], "t": [59, 60, 63]})


@pytest.mark.parametrize(
    ("term", "priors", "kernel"),
    [
        ("(1 | g)", {"sd(1 | g)": 2}, lambda a, b: 4 * (a.g == b.g)),
        ("(1 | t)", {"sd(1 | t)": 2}, lambda a, b: 4 * (a.t == b.t)),
        (
            "(x | g)",
            {"sd(1 | g)": 2, "sd(x | g)": 1, "cor(1, x | g)": -0.5},
            lambda a, b: (4 - a.x - b.x + a.x * b.x) * (a.g == b.g),
        ),
        ("ar1(t)", {"sd(ar1(t))": 2, "cor(ar1(t))": 0.8}, lambda a, b: 4 * 0.8 ** abs(a.t - b.t)),
    ],
)
def test_predictions_for_old_and_new_levels_are_exact(term, priors, kernel):
    result = Regression(f"y ~ x + {term}", D, priors=KNOWN | priors).fit()
    rows = [*D.itertuples(), *NEW.itertuples()]
    shared, own = (
        np.array([[k(a, b) for b in rows] for a in rows])
        for k in (lambda a, b: 9 + 9 * a.x * b.x, kernel)
    )
    inverse = np.linalg.inv((both := shared + own)[:60, :60] + np.eye(60) / 4)
    covariance = both[60:, 60:] - both[60:, :60] @ inverse @ both[:60, 60:]
    mean, fresh = result.predict(NEW), result.predict(NEW, kind="observation")
    np.testing.assert_allclose(mean.mean, both[60:, :60] @ inverse @ D.y)
    np.testing.assert_allclose(mean.sd**2, covariance.diagonal())
    np.testing.assert_allclose(
        np.cov(fresh.sample(20_000, 0).T), covariance + np.eye(3) / 4, rtol=0.05, atol=0.06
    )
    exact = stats.norm(mean.mean, np.sqrt(mean.sd**2 + 0.25))
    assert (np.abs(np.subtract(fresh.interval(), exact.interval(0.95))) < 0.02 * fresh.sd).all()
    if "|" in term:
        alone = result.predict(NEW[["x"]], groups=False)
        np.testing.assert_allclose(alone.mean, shared[60:, :60] @ inverse @ D.y)


@pytest.mark.parametrize(
    ("left", "family"),
    [
        ("k", "zero_inflated_poisson"),
        ("k", "negative_binomial"),
        ("k | trials(t + 20)", None),
        ("x", "gamma"),
    ],
)
def test_new_observations_agree_with_their_own_draws(left, family):
    fresh = Regression(f"{left} ~ (1 | g)", D, family=family).fit().predict(NEW, kind="observation")
    draws = pickle.loads(pickle.dumps(fresh)).sample(20_000, 0)
    for ours, powers in ((fresh.mean, draws), (fresh.sd**2, (draws - fresh.mean) ** 2)):
        assert (np.abs(ours - powers.mean(0)) < 4 * stats.sem(powers)).all()
    np.testing.assert_allclose(fresh.exceedance(6), (draws > 6).mean(0), atol=0.015)
    upper = fresh.quantile(0.9)
    assert ((draws < upper).mean(0) < 0.91).all()
    assert ((draws <= upper).mean(0) > 0.89).all()


def test_loo_matches_leaving_each_row_out():
    def fit(frame, formula="y ~ I(x / 2) + (1 | g)"):
        return Regression(formula, frame, priors=KNOWN | {"sd(1 | g)": 1}).fit()

    data = fit(D).to_arviz(8000, 0)
    covariance = 9 + 9 * np.outer(D.x, D.x) / 4 + np.equal.outer(*[D.g.to_numpy()] * 2)
    precision = np.linalg.inv(covariance + np.eye(60) / 4)
    exact = stats.norm.logpdf(
        precision @ D.y / precision.diagonal(), 0, precision.diagonal() ** -0.5
    )
    assert arviz.loo(data).elpd_loo == pytest.approx(exact.sum(), abs=0.5)
    assert data.posterior["(1 | g)"].shape == (1, 8000, 10)
    better = fit(D, "y ~ abs(x - 7) + (1 | g)").to_arviz(1000, 0)
    assert arviz.compare({"line": data, "vee": better}).index[0] == "vee"


def test_centred_slopes_are_reported_as_written():
    result = Regression("y ~ x + (x | g)", D).fit()
    shifted = (
        Regression("y ~ x + (x | g)", D.assign(x=D.x - D.x.mean())).fit().to_arviz(seed=0).posterior
    )
    a, b, r = (shifted[name].values[0] for name in ("sd(1 | g)", "sd(x | g)", "cor(1, x | g)"))
    at_zero = np.sqrt(a**2 - 2 * r * a * b * D.x.mean() + (b * D.x.mean()) ** 2)
    mean, sd = result.table().loc["sd(1 | g)"][:2]
    assert (mean, sd) == pytest.approx((at_zero.mean(), at_zero.std()), abs=0.15 * sd)


def test_the_intercept_and_the_effects_add_up():
    result = Regression("y ~ s(x) + (1 | g)", D).fit()
    smooth, groups = result.effect("s(x)").mean, result.effect("(1|g)").mean
    assert smooth.mean() == pytest.approx(0, abs=1e-9)
    level = result.table().loc["Intercept", "mean"]
    np.testing.assert_allclose(level + smooth + groups, result.predict(kind="link").mean)
    with pytest.raises(ValueError, match="beyond the data: fit with a wider domain"):
        result.predict(NEW.assign(x=20.0))
    with pytest.raises(ValueError, match="no column 'g'"):
        result.predict(NEW[["x"]])


@pytest.mark.parametrize("term", ["hinge(x, tau)", "step(t / 10, tau)"])
def test_it_pickles_resumes_and_plots(term, tmp_path):
    def model(frame):
        return Regression(f"y ~ x + {term} + C(g)", frame, alpha={"tau": (4, 8.5)})

    options = {"checkpoint": tmp_path / "run.json", "thoroughness": 0}
    first = quietly(model(D).fit, seed=0, budget=3, **options)
    assert "Warning: The posterior has not converged" in first.summary()
    result = quietly(pickle.loads(pickle.dumps(model(D))).fit, **options)
    pd.testing.assert_frame_equal(result.history[:3], first.history)
    with pytest.raises(CheckpointError, match="another model"):
        model(D.assign(y=-2 * D.y)).fit(**options)
    saved = pickle.dumps((result, result.posterior))
    assert b"_regression" not in saved
    again, posterior = pickle.loads(saved)
    pd.testing.assert_frame_equal(again.table(), result.table())
    assert posterior.mean == pytest.approx(result.posterior.mean)
    assert again.plot_terms(figure=Figure()).axes[-1].get_xlabel() == "tau"
    assert again.plot_fit(ax=Figure().subplots()).get_ylabel() == "y"
    assert posterior.plot(figure=Figure()).axes


def test_a_warning_of_run_gets_through_and_none_comes_twice(monkeypatch):
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    model = Regression("y ~ x + hinge(x, tau)", D, alpha={"tau": (5.5, 8.5)})
    with pytest.warns(BossWarning) as caught:
        result = model.fit(seed=0, budget=6, n_jobs=2)
    issued = tuple(str(w.message) for w in caught if w.category is BossWarning)
    assert "daemon process" in issued[0]
    assert issued == result.warnings


def test_an_array_in_env_may_stand_for_a_column():
    y, x = np.random.default_rng(1).normal(size=(2, 150))
    options = {"alpha": {"tau": (-1, 1)}}
    passed = Regression("y ~ hinge(x, tau)", {"y": y}, env={"x": x}, **options)
    plain = Regression("y ~ hinge(x, tau)", {"y": y, "x": x}, **options)
    pd.testing.assert_frame_equal(
        *(quietly(m.fit, seed=0, budget=8).table() for m in (passed, plain))
    )
