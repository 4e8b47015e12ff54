"""Calls mean what they do in R and NumPy, or are refused. Other rows are seen, and guarded."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

from boss_backends import Regression
from frames import D, assert_same, fit


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        ("scale(poly(x, 2))", "x + I(x^2)"),
        ("poly(scale(log(t + 1)), 2, raw=TRUE)", "log(t + 1) + I(log(t + 1)^2)"),
        ("center(harmonics(t, 12))", "harmonics(t, 12)"),
        ("I(harmonics(t, 12) * x)", "harmonics(t, 12):x"),
        ("harmonics(t, 4, 2)", "C(t %% 4)"),
        ("harmonics(t + 10^6, 2)", "C(t %% 2)"),
        ("harmonics(wait, '12h')", "harmonics(t, 12)"),
        ("as.factor(id)", "kind"),
        ("relevel(factor(id), ref='5')", "kind"),
        ("C(step(x, 0))", "I(x >= 0)"),
        ("pmax(x, z, w)", "maximum(maximum(x, z), w)"),
        ("pmin(x - 1, 0)", "hinge(-x, -1)"),
        ("ifelse(a, x, 0)", "I(a * x)"),
        ("ifelse(x > 0, 'up', 'down')", "I(x > 0)"),
        ("I(f %in% c('low', 'high'))", "I(f != 'moderate')"),
        ("I(x * id %in% 2:3 + t %/% 30)", "I(x * (id < 4) + (t >= 30))"),
        ("I(!f %in% c('low'))", "I(f != 'low')"),
        ("offset(log(t + 1, base=2))", "offset(log2(t + 1))"),
        ("I(x > median(x))", "I(x > np.sort(x)[29])"),
        ("I(f + g)", "f * g"),
    ],
)
@pytest.mark.filterwarnings("ignore:The earlier columns determine")
def test_two_spellings_agree(typed, plain):
    ours, theirs = (Regression(f"y ~ {right}", D).fit() for right in (typed, plain))
    assert len(ours.coefficients.mean) == len(theirs.coefficients.mean)
    assert_same(ours.predict(D[20:23]), theirs.predict(D[20:23]))


def test_a_reference_level_sets_the_rows():
    for call in (
        "relevel(f, ref='low')",
        "relevel(factor(f), 2)",
        "factor(f, c('low', 'high', 'moderate'))",
    ):
        assert list(fit(f"y ~ {call}").table().index[1:3]) == [f"{call}[high]", f"{call}[moderate]"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ max(x - 5, 0)", r"write maximum\("),
        ("y ~ I(z + np.min(x, 0))", r"write minimum\("),
        ("y ~ maximum(x, z, w)", "takes 2 arguments.*pmax"),
        ("y ~ exp(x, w)", "takes 1 argument"),
        ("y ~ np.sqrt(x^2, out=w)", "no options"),
        ("y ~ pmax(x, 0, na.rm=TRUE)", "unexpected keyword argument 'na_rm'"),
        ("y ~ scale(x, seen=z)", "unexpected keyword argument 'seen'"),
        ("y ~ hinge(x)", r"arguments are \(x, knot\)"),
        ("y ~ offset(x, z)", "too many"),
        ("y ~ x - offset(z)", r"offset\(-"),
        ("y | weights(t + 1, scale=TRUE) ~ x", "unexpected keyword"),
        ("y | weights(t + 1) + weights(id) ~ x", "weights twice"),
        ("Surv(t + 1, a, type='left') ~ x", "unexpected keyword"),
        ("Surv(t + 1, a) ~ x + strata(g, sep=1)", "unexpected keyword"),
        ("cbind(id, t, t) ~ x", "too many"),
        ("y ~ cyclic(t, 7, 12)", "too many"),
        ("y ~ scale(s(x))", "term of its own"),
        ("y ~ log(f)", "needs numbers.*factor"),
        ("y ~ I(x == 'high')", "compares numbers with the text"),
        ("y ~ I(o > 'middling')", "not among the ordered levels"),
        ("y ~ as.numeric(f)", r"as.numeric\(factor"),
        ("y ~ relevel(factor(id), 3)", "R takes ref=3 for the level 4"),
        ("y ~ x.shift(1)", r"lag\(x, k\)"),
        ("y ~ lag(x, 0.5)", "whole number"),
        ("y ~ 1 / x", r"arithmetic in I\("),
    ],
)
def test_a_call_refuses_what_it_does_not_take(formula, message):
    with pytest.raises(ValueError, match=message):
        Regression(formula, D)


def test_no_call_can_write_to_the_data():
    def spoil(values):
        values *= 2
        return values

    d, extra = D.copy(), D.w.to_numpy().copy()
    result = fit(
        "y ~ I(spoil(x)^2) + x + np.clip(z, 0, 1, extra)", d, env={"spoil": spoil, "extra": extra}
    )
    pd.testing.assert_frame_equal(d, D)
    assert extra.tolist() == D.w.tolist()
    assert_same(result.predict(), fit("y ~ I(x^2) + x + pmin(pmax(z, 0), 1)").predict())


GAPPY = D.assign(y=D.y.where(D.t % 5 > 0), x=D.x.where(D.t % 7 != 3), f=D.f.where(D.t != 8))
SEEN = GAPPY.dropna(subset=["x", "y"])
ENV = {
    "before": lambda v: pd.Series(v).shift(),
    "rolling": lambda v: pd.Series(v).rolling(3).mean(),
    "rank": lambda v: pd.Series(v).rank(),
    "bins": lambda v: pd.cut(v, 3, labels=False),
    "zscore": stats.zscore,
    "share": lambda v: v / np.abs(v).max(),
    "first": lambda v: ~pd.Series(v).duplicated(),
    "double": lambda v: np.array([2 * int(100 * item) for item in v]),
}


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        ("lag(x)", GAPPY.x.shift()),
        ("lag(y, 2)", GAPPY.y.shift(2)),
        ("lag(x, -1, by=g)", GAPPY.groupby("g").x.shift(-1)),
        ("lag(z, by=c(g, a))", GAPPY.groupby(["g", "a"]).z.shift()),
        ("lag(f)", GAPPY.f.shift()),
        ("scale(x - lag(x))", GAPPY.x.diff()),
        ("lag(x > 0)", (1.0 * (GAPPY.x > 0)).where(GAPPY.x.notna()).shift()),
        ("before(x)", GAPPY.x.shift()),
        ("rolling(x)", GAPPY.x.rolling(3).mean()),
        ("rank(x)", GAPPY.x.rank()),
        ("np.cumsum(z)", GAPPY.z.cumsum()),
        ("np.append(0, np.diff(z))", GAPPY.z.diff().fillna(0)),
        ("zscore(x)", GAPPY.x),
        ("double(x)", np.trunc(100 * GAPPY.x)),
        ("np.nan_to_num(x)", GAPPY.x),
        ("hinge(x, x.mean())", np.maximum(GAPPY.x - SEEN.x.mean(), 0)),
        ("hinge(x, x[a].mean())", np.maximum(GAPPY.x - SEEN.x[SEEN.a].mean(), 0)),
    ],
)
def test_other_rows_are_seen_before_incomplete_ones_are_dropped(typed, plain):
    result = fit(f"y ~ {typed}", GAPPY, env=ENV)
    assert_same(result.predict(), fit("y ~ v", GAPPY.assign(v=plain)).predict())


@pytest.mark.parametrize(
    "right",
    [
        *("lag(x)", "before(x)", "rolling(x)", "rank(x)", "C(bins(x))", "zscore(x)", "share(x)"),
        *("first(id)", "np.append(0, x[:-1])", "I(x[::-1])", "s(rank(x))", "(1 | bins(x))"),
        *("offset(share(x))", "(0 + zscore(x) | id)", "np.maximum.accumulate(x)"),
    ],
)
def test_the_guard_on_new_rows(right):
    result = fit(f"y ~ z + {right}", env=ENV)
    for rows in (D[:1], D[10:30], D):
        with pytest.raises(ValueError, match="depends on other rows"):
            result.predict(rows)


def test_a_lag_may_be_alpha_and_is_drawn_against_its_values():
    d = D.assign(y=3 * D.x.shift(4, fill_value=0) + D.z)
    result = fit("y ~ lag(x, k)", d, alpha={"k": (0, 9)}, integer="k")
    assert (result.model.n_dropped, result.posterior.mode.tolist()) == (9, [4])
    line = fit("y ~ lag(x, 4)", d).plot_terms(figure=Figure()).axes[0].lines[0]
    np.testing.assert_allclose(line.get_xdata(), np.sort(D.x[:-4]))
    assert result.plot_fit(ax=Figure().subplots()).get_xlabel() == "fitted mean"
