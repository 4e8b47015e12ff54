"""Draws, derived quantities, contrasts, residuals and comparisons, against closed forms."""

import pickle
import warnings

import arviz
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

from boss_asktell import BossWarning
from boss_backends import Regression, compare
from boss_backends._regression._results.loo import left_out
from helpers import quietly

RNG = np.random.default_rng(0)
D = pd.DataFrame({"x": RNG.uniform(0, 2, 80), "z": RNG.normal(size=80), "g": np.arange(80) % 8})
D["y"] = np.exp(RNG.normal(1 + 0.8 * D.x, 0.5))
D["k"] = RNG.poisson(np.exp(0.5 + 0.6 * D.x))
KNOWN = {"coefficients": stats.norm(0, 3), "sigma": 0.5}
X = np.column_stack([np.ones(80), D.x])
COVARIANCE = np.linalg.inv(X.T @ X / 0.25 + np.eye(2) / 9)
MEAN = COVARIANCE @ X.T @ np.log(D.y) / 0.25


@pytest.fixture(scope="module")
def line():
    return Regression("log(y) ~ x", D, priors=KNOWN).fit()


def test_derived_quantities_are_joint(line):
    found = line.derive(
        {"at 1": lambda v: v["Intercept"] + v["x"]}, steep=lambda v: v.x > 0.8, level=0.9
    )
    mean, sd = MEAN.sum(), COVARIANCE.sum() ** 0.5
    exact = [mean, sd, *stats.norm.interval(0.9, mean, sd)]
    assert list(found.columns) == list(line.table(0.9).columns)
    np.testing.assert_allclose(found.loc["at 1"], exact, atol=0.05 * sd)
    chance = stats.norm.sf(0.8, MEAN[1], COVARIANCE[1, 1] ** 0.5)
    assert found.loc["steep", "mean"] == pytest.approx(chance, abs=0.01)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda v: v["X"], "not a row of the table"),
        (lambda v: v["x"].mean(), "one value for each"),
        (lambda v: np.log(v["x"] - MEAN[1]), "not finite in"),
    ],
)
def test_a_bad_function_is_named(line, function, message):
    with pytest.raises(ValueError, match=f"mine .*{message}"):
        line.derive(mine=function)


def test_a_ratio_with_no_mean_warns():
    result = Regression("z ~ x", D, priors=KNOWN).fit()
    with pytest.warns(BossWarning, match="mean and SD of root"):
        result.derive(root=lambda v: -v["Intercept"] / v["x"])
    with pytest.warns(BossWarning, match="may be 0"):
        result.contrast({"x": [2]}, {"x": [1]}, ratio=True)


@pytest.mark.slow
def test_draws_carry_alpha_in_its_units_and_are_those_of_arviz():
    frame = D.assign(day=pd.date_range("2020-01-01", periods=80))
    frame["v"] = np.maximum(np.arange(80) - 40, 0) / 10 + D.z / 2
    bounds = pd.Timestamp("2020-01-10"), pd.Timestamp("2020-03-10")
    result = Regression("v ~ hinge(day, tau)", frame, alpha={"tau": bounds}).fit(seed=0)
    draws, table = result.draws(3000, seed=1), result.table()
    assert list(draws.columns) == list(table.index)
    for name, row in table.iterrows():
        assert abs(draws[name].mean() - row["mean"]) / row["sd"] < 0.1
        assert draws[name].std() / row["sd"] == pytest.approx(1, abs=0.07)
    exported = result.to_arviz(3000, seed=1).posterior["sigma"]
    np.testing.assert_array_equal(np.ravel(exported), draws["sigma"])
    later = result.derive(later=lambda v: v["tau"] + pd.Timedelta(days=7))
    assert (
        abs(later.loc["later", "mean"] - table.loc["tau", "mean"] - pd.Timedelta(days=7)).days < 1
    )


def test_a_difference_of_means_is_exact(line):
    rows = line.contrast({"x": [1, 3]}, {"x": [0, 0]})
    np.testing.assert_allclose(rows.mean, MEAN[1] * np.array([1, 3]))
    np.testing.assert_allclose(rows.sd, COVARIANCE[1, 1] ** 0.5 * np.array([1, 3]))
    average = line.contrast({"x": [1, 3]}, {"x": [0, 0]}, average=True)
    np.testing.assert_allclose(average.sd, [2 * COVARIANCE[1, 1] ** 0.5])
    with pytest.raises(ValueError, match="first has 2 rows and second 1"):
        line.contrast({"x": [1, 3]}, {"x": [0]})


def test_a_rate_ratio_cancels_a_new_level():
    result = Regression("k ~ x + (1 | g)", D, family="poisson", priors={"sd(1 | g)": 1}).fit()
    first, second = ({"x": [x, x], "g": [0, "new"]} for x in (1, 0))
    ratio = pickle.loads(pickle.dumps(result.contrast(first, second, ratio=True)))
    ends = np.exp(result.table().loc["x"].iloc[2:].to_numpy(float))
    np.testing.assert_allclose(ratio.interval(), np.tile(ends[:, None], 2), rtol=0.01)
    means = [result.predict(frame).mean.mean() for frame in (first, second)]
    average = result.contrast(first, second, average=True)
    assert average.mean == pytest.approx([means[0] - means[1]], rel=0.03)
    assert average.exceedance(0) > 0.99


def test_gaussian_residuals_are_standardised(line):
    np.testing.assert_allclose(
        line.residuals(kind="conditional"), (np.log(D.y) - X @ MEAN) / 0.5, atol=1e-8
    )
    with pytest.raises(ValueError, match="kind, for this family"):
        line.residuals(kind="martingale")


@pytest.mark.parametrize(
    ("family", "simulate"),
    [
        ("poisson", lambda rng, mean: rng.poisson(mean)),
        ("binomial", lambda rng, mean: rng.binomial(1, mean / (1 + mean))),
        ("negative_binomial", lambda rng, mean: rng.poisson(mean * rng.gamma(2, 0.5, len(mean)))),
        (
            "zero_inflated_poisson",
            lambda rng, mean: rng.poisson(mean) * (rng.random(len(mean)) < 0.7),
        ),
        ("gamma", lambda rng, mean: mean * rng.gamma(2, 0.5, len(mean))),
        ("student_t", lambda rng, mean: np.log(mean) + rng.standard_t(4, len(mean))),
    ],
)
def test_residuals_are_normal_under_the_true_family(family, simulate):
    rng = np.random.default_rng(1)
    x = rng.normal(size=500)
    result = quietly(
        Regression("y ~ x", {"x": x, "y": simulate(rng, np.exp(0.5 + x))}, family=family).fit
    )
    assert stats.kstest(result.residuals(seed=0), "norm").pvalue > 0.01


def test_the_plot_shows_the_residuals_and_the_data(line):
    scatter, quantiles, check = line.plot_residuals(figure=Figure()).axes
    precision, y = np.linalg.inv(9 * X @ X.T + 0.25 * np.eye(80)), np.log(D.y.to_numpy())
    left_out = y - precision @ y / precision.diagonal()
    np.testing.assert_allclose(scatter.lines[0].get_xdata(), left_out)
    np.testing.assert_allclose(line.residuals(), precision @ y / precision.diagonal() ** 0.5)
    np.testing.assert_allclose(quantiles.lines[0].get_ydata(), np.sort(line.residuals()))
    np.testing.assert_allclose(check.lines[-1].get_xdata(), np.sort(np.log(D.y)))


def test_compare_puts_a_log_on_the_scale_of_its_column(line):
    with warnings.catch_warnings(action="ignore", category=BossWarning):
        table = compare({"raw": Regression("y ~ x", D).fit(), "log": line})
    marginal, y = 9 * X @ X.T + 0.25 * np.eye(80), np.log(D.y.to_numpy())
    exact = stats.multivariate_normal(cov=marginal).logpdf(y) - y.sum()
    precision = np.linalg.inv(marginal)
    sds = precision.diagonal() ** -0.5
    loo = stats.norm.logpdf(precision @ y * sds**2, 0, sds).sum() - y.sum()
    assert list(table.index) == ["log", "raw"]
    assert table.loc["log", "log_evidence"] == pytest.approx(exact, abs=1e-5)
    assert table.loc["log", "loo"] == pytest.approx(loo, abs=0.2)


def test_new_units_do_not_change_the_evidence():
    fits = {f: Regression(f, D).fit() for f in ("y ~ x", "I(y / 1000) ~ x", "I(-y) ~ x")}
    assert np.ptp(compare(fits, loo=False)["log_evidence"]) < 1e-3


@pytest.mark.parametrize(
    ("formula", "data", "family", "message"),
    [
        ("y ~ x", D[1:], None, "different rows"),
        ("y ~ x", D.assign(y=D.y + 1), None, "different observations"),
        ("z ~ x", D, None, "not transformations of one column"),
        ("k ~ x", D, "poisson", "probability of counts"),
        ("abs(y - 5) ~ x", D, None, "must rise, or fall"),
    ],
)
def test_compare_refuses_unlike_fits(line, formula, data, family, message):
    with pytest.raises(ValueError, match=message):
        compare({"one": line, "other": Regression(formula, data, family=family).fit()})


def test_compare_says_when_default_priors_decide():
    frame = D.assign(v=D.z + 0.6 * D.x)
    fits = {f: Regression(f, frame).fit() for f in ("v ~ 1", "v ~ x")}
    with pytest.warns(BossWarning, match="Default priors decide"):
        compare(fits, loo=False)
    fits["v ~ x"] = Regression("v ~ x", frame, priors={"x": stats.norm(0, 1)}).fit()
    with warnings.catch_warnings(action="error"):
        compare(fits, loo=False)


def test_loo_is_left_out_where_one_row_rules_a_coefficient():
    frame = D.assign(lone=np.arange(80) == 0, z=np.where(np.arange(80) == 0, 30, D.z))
    with pytest.warns(BossWarning, match="LOO cannot be trusted"):
        table = compare({"a": Regression("z ~ lone", frame, priors=KNOWN).fit()})
    assert table["loo"].isna().all()


def test_the_smoothing_agrees_with_arviz():
    rng = np.random.default_rng(0)
    densities = stats.norm.logpdf(np.linspace(0, 4, 6), rng.normal(0, 0.6, (2000, 1)))
    groups = {"posterior": {"a": densities[None, :, 0]}, "log_likelihood": {"y": densities[None]}}
    data = arviz.from_dict(groups) if int(arviz.__version__[0]) else arviz.from_dict(**groups)
    with warnings.catch_warnings(action="ignore"):
        theirs = arviz.loo(data, pointwise=True, reff=1.0)
    values, shapes = left_out(densities)
    np.testing.assert_allclose(
        values,
        getattr(theirs, "elpd_i", None) if hasattr(theirs, "elpd_i") else theirs.loo_i,
        atol=0.01,
    )
    np.testing.assert_allclose(shapes, theirs.pareto_k, atol=0.03)
