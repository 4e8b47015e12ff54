"""The grammar and the data, against least squares and models built by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from boss_asktell import BossWarning
from boss_backends import Regression, lgm
from helpers import quietly, slow

RNG, N = np.random.default_rng(0), 90
D = pd.DataFrame(
    {
        "x": RNG.normal(size=N),
        "z": RNG.uniform(1, 5, N),
        "t": np.arange(N) // 2,
        "f": RNG.choice(list("abc"), N),
        "h": RNG.choice(["u", "v"], N),
        "g": RNG.integers(12, size=N),
        "k": RNG.poisson(3, N),
    }
).assign(y=lambda d: RNG.normal(d.x + np.sin(d.z) + d.g / 6), e=lambda d: d.k > 1)
FLAT = {"coefficients": stats.norm(0, 1e5), "sigma": 1}


@pytest.mark.parametrize(
    "right",
    [
        *("x * f", "0 + f * h", "x:f", "f:h", "f / x", "(x + z + f)**2 - x:z", "f + f:h - 1"),
        *("np.log(z) + I(-x**2) + C(g)", "I(2**-z * 1e-1) + I(x > 0):f", "center(z):x + x"),
    ],
)
def test_the_columns_span_what_statsmodels_builds(right):
    theirs = smf.ols(f"y ~ {right}".replace("I(x > 0)", "I(1.0 * (x > 0))"), D).fit()
    result = quietly(quietly(Regression, f"y ~ {right}", D, priors={"sigma": 1e-4}).fit)
    assert len(result.table()) == theirs.model.rank
    np.testing.assert_allclose(result.predict(D[:7]).mean, theirs.fittedvalues[:7], atol=1e-5)


def test_rows_are_named_as_written_and_names_stay_text():
    names = {"x": "âge (ans)", "z": "Sepal.Length", "y": "yield", "f": "1/0", "t": "log", "k": "µ"}
    frame = D.rename(columns=names).astype({"h": pd.CategoricalDtype(["w", "v", "u"])})
    formula = "yield ~ `a\u0302ge (ans)` + log(Sepal.Length) + C(`1/0`, 'b') + log^2 + h"
    with pytest.raises(ValueError, match=r"arithmetic in I\("):
        Regression(formula, frame)
    table = Regression(formula.replace("log^2", "I(log^2 + µ)"), frame, priors=FLAT).fit().table()
    theirs = smf.ols(
        "y ~ x + np.log(z) + I(f == 'a') + I(f == 'c') + I(t**2 + k) + I(h == 'u')", D
    ).fit()
    assert list(table.index) == [
        *("Intercept", "âge (ans)", "log(Sepal.Length)", "C(`1/0`, 'b')[a]", "C(`1/0`, 'b')[c]"),
        *("I(log^2 + µ)", "h[u]"),
    ]
    np.testing.assert_allclose(sorted(table["mean"]), sorted(theirs.params), atol=1e-6)


def test_new_rows_use_the_datas_own_means():
    result = Regression("y ~ scale(x) + poly(z, 2) + I((t - t.mean())**2)", D).fit()
    np.testing.assert_allclose(result.predict(D[:2]).mean, result.predict().mean[:2])
    with pytest.raises(ValueError, match="depends on other rows"):
        Regression("y ~ np.cumsum(x)", D).fit().predict(D[:2])


SLOPE = np.c_[np.ones(N), D.x]
BY_HAND = {
    "y ~ (1 | f/h)": (
        {"sd(1 | f)": 2, "sd(1|f:h)": 3},
        lambda: [lgm.IID(D.f, 2), lgm.IID(D.f + D.h, 3)],
    ),
    "y ~ (x || g) + (1 | f)": (
        {"sd(1 | g)": 2, "sd(x | g)": 3, "sd(1 | f)": 1},
        lambda: [lgm.RandomSlopes(D.g, SLOPE, [2, 3], correlation=0), lgm.IID(D.f, 1)],
    ),
    "y ~ (x | g)": (
        {"sd(1 | g)": lgm.HalfNormal(2), "sd(x | g)": 3, "cor(1, x | g)": 0.5},
        lambda: [lgm.RandomSlopes(D.g, SLOPE, [lgm.HalfNormal(2), 3], correlation=0.5)],
    ),
    "y ~ ar1(I(t / 12))": ({"sd(ar1(I(t / 12)))": 2}, lambda: [lgm.AR1(D.t, 2)]),
    "y ~ cyclic(t, 7, knots=9)": (
        {"sd(cyclic(t, 7, knots=9))": 2},
        lambda: [lgm.Cyclic(D.t, 2, period=7, knots=9)],
    ),
    "y ~ s(z, order=1, knots=8)": (
        {"sd(s(z, order=1, knots=8))": lgm.PCPrior(1, 0.1, horizon=3)},
        lambda: [lgm.IWP(D.z, lgm.PCPrior(1, 0.1, horizon=3), order=1, knots=8)],
    ),
    "y ~ besag(f, {'a': 'b', 'b': 'ac', 'c': 'b'})": (
        {"sd(besag(f, {'a': 'b', 'b': 'ac', 'c': 'b'}))": 2},
        lambda: [lgm.Besag(D.f, [("a", "b"), ("b", "c")], 2)],
    ),
}


@pytest.mark.parametrize("formula", BY_HAND)
def test_terms_are_those_built_by_hand(formula):
    priors, terms = BY_HAND[formula]
    parts = dict(zip("abc", [lgm.Intercept(1e10), *terms()], strict=False))
    exact = lgm.LGM(lgm.Gaussian(D.y, 1.0), parts).fit().log_marginal_likelihood
    assert Regression(formula, D, priors=priors | FLAT)() == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize(
    ("left", "family", "likelihood"),
    [
        ("e", None, lgm.Binomial(D.e)),
        ("np.where(e, 'Yes', 'no')", None, lgm.Binomial(D.e)),
        ("h", None, lgm.Binomial(D.h == "v")),
        ("f == 'a'", "bernoulli", lgm.Binomial(D.f == "a")),
        ("cbind(k, g)", None, lgm.Binomial(D.k, D.k + D.g)),
        ("k | trials(20)", None, lgm.Binomial(D.k, 20)),
        ("y | se(z)", None, lgm.Gaussian(D.y, D.z)),
        ("k", "negative_binomial", lgm.NegativeBinomial(D.k)),
        ("k", "zero_inflated_poisson", lgm.ZeroInflatedPoisson(D.k)),
        ("z", "gamma", lgm.Gamma(D.z)),
        ("Surv(z, e + 1)", None, lgm.Cox(D.z, D.e)),
        ("Surv(z / 2, z, e)", "cox", lgm.Cox(D.z, D.e, start=D.z / 2, strata=D.f + D.h)),
    ],
)
def test_responses_are_those_built_by_hand(left, family, likelihood):
    formula = f"{left} ~ 0 + x + offset(z / 9)" + " + strata(f, h)" * (family == "cox")
    model = Regression(formula, D, family=family, priors={"x": stats.norm(1, 2)})
    by_hand = lgm.LGM(likelihood, {"x": lgm.Fixed(D.x, 4, mean=1)}, offset=D.z / 9)
    assert quietly(model) == pytest.approx(quietly(by_hand.fit).log_marginal_likelihood, abs=0.03)


UNITS = st.tuples(st.sampled_from([1e-6, 1 / 365.25, 1, 1e6]), st.sampled_from([0, -40, 2000]))


@pytest.mark.parametrize(
    ("right", "family"),
    [
        ("x * f + I(x**2) + hinge(x, tau)", "gaussian"),
        ("x * step(x, tau) + (x | g)", "gaussian"),
        ("s(x) + harmonics(x, period, 2)", "gaussian"),
        slow("seasonal(x, period, splines=8) + ar1(t)", "gaussian"),
        slow("matern(x, t) + hinge(x, tau)", "gaussian"),
        ("x + cyclic(x, period)", "student_t"),
        ("x + hinge(x, tau):f + (1 | g)", "poisson"),
    ],
)
@settings(max_examples=3)
@given(x=UNITS.filter(lambda units: units != (1, 0)), y=UNITS)
def test_units_and_origins_change_nothing_but_the_units(right, family, x, y):
    def answers(x, y):
        frame = D.assign(x=x[0] * (D.x + x[1]), t=x[0] * (D.t / 10 + x[1]))
        frame["y"] = D.k if family == "poisson" else y[0] * (D.y + y[1])
        name, low, high = ("tau", x[1] - 1, x[1] + 1) if "tau" in right else ("period", 2, 4)
        alpha = {name: (x[0] * low, x[0] * high)}
        model = Regression(f"y ~ {right}", frame, family=family, alpha=alpha)
        point = x[0] * (low + 0.7)
        fit = quietly(model.lgm(point).fit, 2)
        unit, origin = (1, 0) if family == "poisson" else y
        eta = fit.predictor()
        return fit.log_marginal_likelihood + N * np.log(unit), eta.mean / unit - origin, eta.sd

    (evidence, means, _), (expected, centres, sds) = answers(x, y), answers((1, 0), (1, 0))
    assert evidence == pytest.approx(expected, abs=0.005)
    assert (np.abs(means - centres) <= 0.05 * sds).all()  # rounding can change the sample


def test_missing_rows_are_counted_whatever_their_type():
    frame = D.convert_dtypes().assign(unused=np.nan)
    frame.loc[0, "x"], frame.loc[1, "f"], frame.loc[2, "k"] = pd.NA, pd.NA, pd.NA
    with pytest.warns(BossWarning, match="3 of 90 rows were dropped"):
        model = Regression("k ~ x + f", frame, family="poisson")
    assert model() == Regression("k ~ x + f", D[3:], family="poisson")()
    assert "87 rows (3 dropped)" in model.fit().summary()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ X", {}, "'X', which is not a column.*nearest is 'x'"),
        ("y ~ hinj(x, 1)", {}, "nearest is 'hinge'"),
        ("y ~ x z", {}, "cannot be read"),
        ("y ~ x + 1 | g", {}, "groups in brackets"),
        ("y ~ log(x", {}, "not closed"),
        ("y ~ 2 * x", {}, "arithmetic in I"),
        ("y x", {}, "one ~"),
        ("y ~ s(x):f", {}, "cannot be part of an interaction"),
        ("y ~ s(x, k=3)", {}, r"s\(x, k=3\).*'k'"),
        ("y ~ (1 | g) + (x | g)", {}, "twice"),
        ("y ~ ar1(z)", {}, "Times must go in steps"),
        ("y ~ log(x)", {}, r"log\(x\): it has NaN"),
        ("f ~ x", {}, "text with 3 values"),
        ("y ~ x", {"family": "poisson"}, "formula's y.*Counts"),
        ("y ~ x", {"family": "cox"}, "goes with Surv"),
        ("y ~ x", {"priors": {"sigm": 1}}, "nearest is 'sigma'"),
        ("y ~ x", {"priors": {"x": 1}}, "must be scipy.stats.norm"),
        ("y ~ x", {"priors": {"x": 0}}, "must be scipy.stats.norm"),
        ("y ~ x", {"alpha": {"tau": (0, 1)}}, "does not use"),
        ("y ~ x", {"alpha": {"z": (0, 1)}}, "both in alpha and a column"),
        ("y ~ hinge(x, a)", {"alpha": {"a": (0, np.inf)}}, "prior, or plausible"),
        ("y ~ step(x, a)", {"alpha": {"a": (10, 20)}}, "no data lie within"),
    ],
)
def test_mistakes_are_named(formula, options, message):
    with pytest.raises(ValueError, match=message):
        Regression(formula, D, **options)


def test_doubtful_columns_are_reported():
    with pytest.warns(BossWarning, match=r"determine I\(2 \* x\)"):
        Regression("y ~ x + I(2 * x)", D)
    with pytest.warns(BossWarning, match="text that looks like numbers"):
        Regression("y ~ k", D.astype({"k": str}))
    with pytest.warns(BossWarning, match=r"prior of sd\(1 \| g\).*State one in priors="):
        Regression("k ~ (1 | g)", D.assign(k=D.z * 1e30 ** (D.g % 2)), family="gamma").fit()


def test_months_are_equal_steps():
    months = pd.date_range("1990-01-31", periods=200, freq="ME")[D.t + 100 * (D.t > 20)]
    dated, counted = (D.assign(t=t) for t in (months, D.t + 100 * (D.t > 20)))
    assert Regression("y ~ ar1(t)", dated)() == Regression("y ~ ar1(t)", counted)()


def test_an_absurd_alpha_is_deep_and_no_failure():
    model = Regression("k ~ 0 + offset(a * z)", D, family="poisson", alpha={"a": (0, 20)})
    assert model(15) == pytest.approx(-np.exp(15 * D.z).sum())
