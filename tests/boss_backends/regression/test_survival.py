"""Survival curves and Cox's residuals, against R's survival package and closed forms."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from boss_asktell import BossWarning
from boss_backends import Regression
from r_language import needs_r, rscript

RNG = np.random.default_rng(0)
D = pd.DataFrame({"x": RNG.normal(50, 10, 300), "s": RNG.choice(["a", "b"], 300)})
D["start"], D["g"] = RNG.integers(0, 3, 300), np.arange(300) % 10
D["stop"] = D.start + np.ceil(RNG.exponential(np.exp(4 - D.x / 25 + (D.s == "b"))))
D["dead"] = 1 * (RNG.random(300) < 0.75)
NEW, TIMES = pd.DataFrame({"x": [40, 60], "s": ["b", "a"]}), [2, 5, 12]
IN_R = """library(survival); d <- read.csv(file("stdin"))
f <- coxph(Surv(start, stop, dead) ~ x + strata(s), d)
k <- summary(survfit(f, data.frame(x = c(40, 60), s = c("b", "a"))), times = c(2, 5, 12))
for (v in list(k$surv, k$std.err, resid(f), resid(f, "deviance"), resid(f, "schoenfeld")))
  cat(v, "\\n")
"""


@pytest.fixture(scope="module")
def result():
    return Regression("Surv(start, stop, dead) ~ x + strata(s)", D).fit()


def test_curves_and_residuals_are_those_of_r(result):
    needs_r("survival")
    printed = rscript("-e", IN_R, stdin=D.to_csv())
    survival, se, martingale, deviance, schoenfeld = (
        np.loadtxt(io.StringIO(line)) for line in printed.splitlines()
    )
    curves = result.survival(NEW, TIMES)
    np.testing.assert_allclose((curves.mean.ravel() - survival) / se, 0, atol=0.15)
    np.testing.assert_allclose(curves.sd.ravel(), se, rtol=0.07)
    np.testing.assert_allclose(result.residuals(), martingale, atol=0.02)
    np.testing.assert_allclose(result.residuals(kind="deviance"), deviance, atol=0.02)
    np.testing.assert_allclose(result.residuals(kind="schoenfeld")["x"], schoenfeld, atol=0.05)


def test_with_no_effect_the_curve_is_a_product_of_betas():
    """exp(-E / r) is Beta(r, 1), so after k of n events the mean is (n + 1 - k) / (n + 1)."""
    frame = pd.DataFrame({"t": np.arange(1, 20), "g": np.arange(19) % 3})
    fitted = Regression("Surv(t) ~ (1 | g)", frame, priors={"sd(1 | g)": 1e-4}).fit()
    curves = fitted.survival({"g": [0, "new"]}, [0, 5, 15.5])
    np.testing.assert_allclose(curves.mean, [[1, 0.75, 0.25]] * 2, atol=0.004)


@pytest.mark.slow
def test_a_new_group_is_less_certain_than_a_typical_one():
    fitted = Regression("Surv(stop, dead) ~ s(x) + (1 | g)", D, priors={"sd(1 | g)": 0.5}).fit()
    new, typical = (fitted.survival({"x": [50], "g": ["new"]}, 5, groups=g) for g in (True, False))
    assert new.sd > 2 * typical.sd
    assert new.quantile(0.5) == pytest.approx(typical.quantile(0.5), abs=0.02)
    assert typical.mean == pytest.approx(np.mean(D.stop > 5), abs=0.1)


def test_the_plot_and_a_pickle_hold_the_curves(result):
    curves = pickle.loads(pickle.dumps(result.survival(NEW, TIMES)))
    ax = curves.plot(ax=Figure().subplots())
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], curves.quantile(0.5))
    assert ax.lines[0].get_label() == "x = 40, s = b"
    assert "x = 60, s = a; time 12" in repr(curves)
    assert (np.diff(curves.sample(50, 0), axis=2) <= 0).all()


def test_bad_input_is_named(result):
    with pytest.warns(BossWarning, match="follow-up ends at"):
        result.survival(NEW, [1, 1e4])
    with pytest.raises(ValueError, match="stratum 'c'"):
        result.survival(NEW.assign(s="c"), TIMES)
    with pytest.raises(ValueError, match="times must be"):
        result.survival(NEW, [np.nan])
    with pytest.raises(ValueError, match="needs a Cox model"):
        Regression("stop ~ x", D).fit().survival(NEW, TIMES)
