"""Lags and carry-overs on new series, and an AR(1) with no noise beside it."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

from boss_backends import Regression

pytestmark = pytest.mark.filterwarnings("ignore:.*rows were dropped")
RNG = np.random.default_rng(0)
D = pd.DataFrame({"x": RNG.exponential(3, 70), "g": np.arange(70) % 2, "t": np.arange(70)})


def carried(x, decay):
    return signal.lfilter([1], [1, -decay], x)


D["y"] = RNG.normal(5 + 2 * D.groupby("g").x.transform(carried, 0.6))


@pytest.mark.parametrize("decay", [0, 0.6, 1])
def test_a_carryover_is_the_recursive_filter_within_each_group(decay):
    own = D.assign(z=D.groupby("g").x.transform(carried, decay))
    tables = [
        Regression(f"y ~ {term}", own).fit().table()
        for term in ("z", f"carryover(x, {decay}, by=g)")
    ]
    assert tables[0].to_numpy() == pytest.approx(tables[1].to_numpy(), rel=1e-3)


def test_the_return_on_one_outlay_follows_the_draws():
    result = Regression("y ~ carryover(x, r, by=g)", D, alpha={"r": (0, 1)}).fit(seed=0)
    assert result.predict(D, series=True).mean == pytest.approx(result.predict().mean)
    once = pd.DataFrame({"x": [1.0, 0, 0, 0], "g": 0})
    r, slope = result.draws(20_000, seed=0).iloc[:, [0, 2]].to_numpy().T
    exact = slope * r ** np.arange(4)[:, None]
    for first, second, sign in ((once, once.assign(x=0), 1), (once.assign(x=0), once, -1)):
        found = result.contrast(first, second, series=True)
        assert sign * found.mean == pytest.approx(exact.mean(axis=1), 0.003)
        assert found.sd == pytest.approx(exact.std(axis=1), 0.05)
    with pytest.raises(ValueError, match="pass series=True"):
        result.predict(D)
    assert result.plot_fit().lines
    assert result.plot_terms().axes


def test_lags_lose_the_first_rows_as_the_fit_did():
    result = Regression("y ~ lag(x, k)", D, alpha={"k": stats.randint(0, 4)}).fit(seed=0)
    assert result.predict(D, series=True).mean == pytest.approx(result.predict().mean)
    found = result.contrast(D.assign(x=D.x + 1), D, series=True, average=True)
    assert found.mean == pytest.approx(result.table()["mean"]["lag(x, k)"])


def test_a_lagged_response_must_be_in_the_frame():
    result = Regression("y ~ lag(y, 2) + x", D).fit()
    ahead = D.assign(y=D.y.where(D.t < 68))
    assert result.predict(ahead, series=True).mean == pytest.approx(result.predict().mean)
    with pytest.raises(ValueError, match="Row 69 needs an earlier value of the response"):
        result.predict(D.assign(y=D.y.where(D.t < 67)), series=True)
    with pytest.raises(ValueError, match="which data lacks"):
        result.predict(D[["x"]], series=True)
    with pytest.raises(ValueError, match="both frames hold the same"):
        result.contrast(D, D.assign(x=0), series=True)


@pytest.mark.parametrize("unit", [1, 1e6])
def test_an_ar1_without_noise_is_generalised_least_squares(unit):
    y = unit * (3 + carried(np.random.default_rng(1).normal(size=70), 0.7))
    priors = {"sigma": 0, "Intercept": stats.norm(0, 10 * unit)}
    known = {"sd(ar1(t))": 1.4 * unit, "cor(ar1(t))": 0.7}
    result = Regression("y ~ ar1(t)", D.assign(y=y), priors=priors | known).fit()
    covariance = unit**2 * (100 + 1.96 * 0.7 ** np.abs(np.subtract.outer(range(70), range(70))))
    assert result.log_evidence == pytest.approx(
        stats.multivariate_normal.logpdf(y, cov=covariance), abs=1e-3
    )
    free = Regression("y ~ ar1(t)", D.assign(y=y), priors=priors).fit()
    assert abs(free.table()["mean"]["cor(ar1(t))"] - 0.7) < 0.2
    assert free.residuals(seed=0).std() == pytest.approx(1, abs=0.2)
    assert not free.warnings


@pytest.mark.parametrize(
    ("formula", "priors", "words"),
    [
        ("y ~ carryover(x, 1.2)", {}, "decay must be one number from 0 to 1"),
        ("y ~ x", {"sigma": 0}, "may be 0 only in a Gaussian model with an ar1"),
        ("y ~ ar1(t %/% 2)", {"sigma": 0}, "one row at each time"),
    ],
)
def test_bad_input(formula, priors, words):
    with pytest.raises(ValueError, match=words):
        Regression(formula, D, priors=priors)
