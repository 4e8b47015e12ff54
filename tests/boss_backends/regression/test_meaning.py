"""Models that cannot mean what was typed, names that clash, and every doubt in one place."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray

from boss_asktell import BossWarning
from boss_backends import Regression, lgm
from frames import D, fit
from helpers import quietly
from shared_files import shared_module

TIMED = D.assign(time=np.exp(D.z - D.x / 2), start=0.01 * np.exp(D.z - D.x / 2) * (1 + D.t % 3))


@pytest.mark.parametrize(
    ("formula", "alpha", "message"),
    [
        ("y ~ x + y", None, "response, y, on the right"),
        ("y ~ expit(x - p) + (p | id)", {"p": (-1, 1)}, "pass varies="),
        ("y ~ (0 + exp(p):x | id)", {"p": (-1, 1)}, "not a column"),
        ("y ~ p + q * x", {"p": (0, 1), "q": (0, 1)}, "pass nonlinear=True"),
    ],
)
def test_what_has_no_meaning_is_refused(formula, alpha, message):
    with pytest.raises(ValueError, match=message):
        Regression(formula, D, alpha=alpha)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("log(time) ~ sqrt(time)", "response's time is on the right"),
        ("y ~ x:y", "response's y"),
        ("Surv(time, a) ~ x + log(time)", "response's time"),
        ("y ~ b:x", r"no effect where b is False.*C\(b\)"),
        ("y ~ 0 + I(x > 0)", r"C\(I\(x > 0\)\)"),
        ("y ~ (0 + b | id)", r"C\(b\)"),
        ("Surv(time, a) ~ x + g + strata(g)", r"prior informs g\[q\].*strata"),
        ("Surv(time, a) ~ x + id + strata(kind)", "prior informs id"),
        ("y ~ kind + (1 | id)", r"prior informs sd\(1 \| id\)"),
        ("y ~ x + s(x)", r"prior informs the share of s\(x\)"),
        ("I(a & b) | trials(1 * b) ~ x + b", "prior informs.* b"),
    ],
)
def test_what_is_doubtful_is_said_and_kept(formula, message):
    with pytest.warns(BossWarning, match=message) as caught:
        result = Regression(formula, TIMED).fit()
    assert result.warnings == tuple(str(w.message) for w in caught)


@pytest.mark.parametrize(
    "formula",
    [
        *(
            "y ~ lag(y)",
            "I(y - z) ~ z",
            "cbind(id, t) ~ log(t + 1)",
            "Surv(start, time, a) ~ x + log(start)",
        ),
        *("y ~ x * b", "y ~ C(b):x", "y ~ as.numeric(b):x", "y ~ 0 + b + I(!b)", "y ~ (b || id)"),
        *("Surv(time, a) ~ x + strata(g)", "y ~ I(x - y.mean())", "y ~ id + (1 | id)"),
    ],
)
def test_its_innocent_likeness_is_not(formula):
    assert len(fit(formula, TIMED).warnings) == ("lag" in formula)  # which drops a row


def test_a_prediction_in_an_empty_cell_warns_and_others_do_not():
    result = quietly(quietly(Regression, "y ~ f * g + x", D.query("f != 'low' or g != 'q'")).fit)
    with warnings.catch_warnings(action="error"):
        result.predict(pd.DataFrame({"f": ["low", "high"], "g": ["p", "q"], "x": [-90, 90]}))
    with pytest.warns(BossWarning, match="first being row 1.*empty cell") as caught:
        result.predict(pd.DataFrame({"f": ["low", "low"], "g": ["p", "q"], "x": 0}))
    assert str(caught[0].message) in pickle.loads(pickle.dumps(result)).warnings


def test_a_tail_that_is_cut_short_is_named_in_the_formulas_terms():
    vague = {"sd(tiny | id)": lgm.InverseGamma(0.001, 0.001), "sigma": 1.0}
    model = Regression("y ~ x + (0 + tiny | id)", D.assign(tiny=1e-12 * D.z), priors=vague)
    with pytest.warns(BossWarning) as caught:
        result = model.fit()
    assert any("marginal of sd(tiny | id) is cut short" in text for text in result.warnings)
    summary = result.summary()
    assert result.warnings == tuple(str(w.message) for w in caught)
    assert all(text in summary for text in result.warnings)


@pytest.mark.parametrize(
    "name", ["sigma", "df", "row", "draw", "chain", "Intercept", "linear predictor"]
)
def test_a_column_may_have_one_of_our_names(name):
    plain = fit("y ~ x", family="student_t").table()
    result = fit(f"y ~ `{name}`", D.rename(columns={"x": name}), family="student_t")
    assert result.table().index.is_unique
    np.testing.assert_allclose(result.table(), plain)
    drawn = list(result.to_arviz(400, 0).posterior.data_vars.values())
    assert len(drawn) == 5
    assert float(drawn[1].mean()) == pytest.approx(plain["mean"]["x"], abs=0.1)


def test_alpha_may_have_one_of_our_names():
    for name in ("logpost", "message", "sigma", "draw"):
        model = Regression(f"y ~ offset({name} * x)", D, alpha={name: (-3, 5)})
        result = quietly(model.fit, seed=0, budget=8)
        assert result.table().index.is_unique
        assert result.table().loc[name, "mean"] == pytest.approx(
            np.polyfit(D.x, D.y, 1)[0], abs=0.1
        )


@pytest.mark.parametrize(
    "index",
    [
        D.when,
        D.month,
        D.wait,
        D.o,
        D.x.astype(object).where(D.a, D.t.astype(str)),
        ["f", "t"],
        D.long * 10 + D.t,
    ],
)
def test_draws_can_be_written_to_netcdf(index, tmp_path):
    d = D.assign(draw=D.y, m=D.id.astype(object).where(D.id > 3, "few")).set_index(
        index, drop=False
    )
    result = quietly(quietly(Regression, "draw ~ I(x / 2) + (1 | m) + (1 | a) + (1 | long)", d).fit)
    data = quietly(result.to_arviz, 20, 0)
    data.to_netcdf(path := str(tmp_path / "draws.nc"), engine="h5netcdf")
    with xarray.open_dataset(path, group="posterior", engine="h5netcdf") as again:
        for name, values in data.posterior.data_vars.items():
            np.testing.assert_array_equal(again[name], values)


@pytest.mark.slow
def test_the_shared_idioms_hold(shared):
    cases = shared_module("idioms").CASES
    assert [name for name, case in cases.items() if not quietly(case)[0]] == []
