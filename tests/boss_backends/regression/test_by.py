"""by=: a curve or a series for each level, and coefficients that vary; against dense algebra."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

from boss_asktell import BossWarning
from boss_backends import Regression, lgm
from frames import fit

RNG = np.random.default_rng(0)
D = pd.DataFrame({"t": RNG.uniform(0, 10, 90), "g": [*"abc"] * 30, "z": RNG.normal(2, 1, 90)})
D["y"] = np.sin(D.t + D.g.map({"a": 0, "b": 2, "c": 4})) + RNG.normal(0, 0.3, 90)
SAME = D.g.to_numpy()[:, None] == D.g.to_numpy()


def covariance(term):
    design = sparse.csr_array(term._design()).toarray()
    layout = lgm.LGM(lgm.Gaussian(D.y, 1.0), {"f": term})._engine().layout
    precision = layout.precision(np.empty(0))
    matrix = np.column_stack([layout.times(precision, e) for e in np.eye(layout.size)])
    return design @ np.linalg.solve(matrix, design.T)


def assert_exact(term, prior, y=D.y):
    ours, total = lgm.LGM(lgm.Gaussian(y, 0.3), {"f": term}).fit(), prior + 0.09 * np.eye(len(y))
    evidence = stats.multivariate_normal(cov=total).logpdf(y)
    assert ours.log_marginal_likelihood == pytest.approx(evidence, abs=1e-5)
    np.testing.assert_allclose(ours.predictor().mean, prior @ np.linalg.solve(total, y), atol=1e-5)


@pytest.mark.parametrize(
    "term",
    [
        lgm.IWP(D.t, 0.5, boundary_variance=1.0),
        lgm.Cyclic(D.t, 0.5, period=6),
        lgm.Seasonal(D.t, 0.2, period=6, splines=8, boundary_variance=1.0),
        lgm.AR1(D.t.round(), 0.8, correlation=0.6),
    ],
)
def test_copies_and_multiples_of_a_term(term):
    prior, centre = covariance(term), np.eye(90) - 1 / 90
    assert_exact(lgm.ByLevel(term, D.g), prior * SAME)
    assert_exact(lgm.ByLevel(term, D.g, centred=True), centre @ prior @ centre * SAME)
    assert_exact(lgm.Varying(term, D.z, level_variance=2), (prior + 2) * np.outer(D.z, D.z))


@pytest.mark.parametrize("correlation", [-0.7, 0.0, 0.9])
def test_a_panel_with_gaps_and_repeats(correlation):
    time = (3 * D.t).round().to_numpy()
    prior = 0.64 * correlation ** np.abs(time[:, None] - time) * SAME
    assert_exact(lgm.PanelAR1(D.g, time, 0.8, correlation=correlation), prior)


def panel(n_series, length=5):
    rng = np.random.default_rng(1)
    lags = np.abs(np.subtract.outer(*[np.arange(length)] * 2))
    values = rng.multivariate_normal(np.zeros(length), 0.7**lags, n_series).ravel()
    starts = np.repeat(rng.integers(0, 500, n_series), length)
    d = pd.DataFrame({"id": np.arange(n_series).repeat(length)})
    return d.assign(t=starts + d.index % length, y=values + rng.normal(0, 0.5, len(d)))


def test_a_thousand_staggered_series_stay_sparse():
    result = fit("y ~ ar1(t, by=id)", panel(1000))
    term = result.model.lgm().terms["ar1(t, by=id)"]
    assert term._shape == (5000, 5000)
    assert len(term._prior().rows) == 13_000
    table = result.table()
    np.testing.assert_array_less(np.abs(table["mean"] - [0, 1, 0.7, 0.5]), 3 * table["sd"])


def test_a_panel_forecasts_its_own_series_and_new_ones():
    name, d = "ar1(t, by=id)", panel(6)
    priors = {f"sd({name})": 1.0, f"cor({name})": 0.7, "sigma": 0.5}
    result, last = fit(f"y ~ 0 + {name}", d, priors=priors), d.t[4]
    ahead = result.predict({"id": [0, 0, 99], "t": [last, last + 2, last]})
    np.testing.assert_allclose(ahead.mean[1:], [0.49 * ahead.mean[0], 0], atol=1e-8)
    assert result.predict({"t": [last]}, groups=False).mean == 0
    np.testing.assert_allclose(ahead.sd[1:] ** 2, [1 - 0.49**2 * (1 - ahead.sd[0] ** 2), 1])


@pytest.mark.parametrize("right", ["g + s(t, by=g)", "g + cyclic(t, 2 * pi, by=g)"])
def test_each_level_has_its_curve(right):
    result = pickle.loads(pickle.dumps(fit(f"y ~ {right}", D)))
    new = pd.DataFrame({"t": [3.0, 3.0, 7.0], "g": [*"acb"]})
    means = result.predict(new)
    np.testing.assert_array_less(np.abs(means.mean - np.sin([3, 7, 9])), 3 * means.sd)
    assert means.sd.max() < 0.25
    assert list(result.draws(50, 0)) == list(result.table().index)
    assert [line.get_label() for line in result.plot_terms().axes[1].lines] == [*"abc"]
    with pytest.raises(ValueError, match="level 'd'"):
        result.predict(new.assign(g="d"))


def test_a_coefficient_that_varies_does_not_depend_on_units():
    d = D.assign(y=D.z * (2 + np.sin(D.t / 2)) + RNG.normal(0, 0.3, 90))
    one, other = fit("y ~ s(t, by=z)", d), fit("y ~ s(t, by=z)", d.assign(z=1e4 * d.z))
    assert one.log_evidence == pytest.approx(other.log_evidence, abs=1e-4)
    slopes = one.effect("s(t, by=z)", data={"t": [2.0, 8.0], "z": [1, 1]})
    np.testing.assert_array_less(np.abs(slopes.mean - 2 - np.sin([1, 4])), 3 * slopes.sd)


@pytest.mark.slow
def test_the_scan_finds_a_period_whose_phases_cancel():
    d = D.assign(t=20 * D.t)
    d["y"] = np.sin(d.t + d.g.map({"a": 0, "b": 2.1, "c": 4.2})) + RNG.normal(0, 0.3, 90)
    result = fit("y ~ g + cyclic(t, period, by=g, knots=8)", d, alpha={"period": (4, 10)})
    assert result.posterior.diagnostics.is_guided
    assert result.posterior.mean[0] == pytest.approx(2 * np.pi, abs=0.02)


@pytest.mark.parametrize(
    ("formula", "words"),
    [("y ~ s(t, by=g)", "term of its own"), ("y ~ z + s(t, by=z)", "constant part")],
)
def test_a_missing_or_a_doubled_level_warns(formula, words):
    with pytest.warns(BossWarning, match=words):
        Regression(formula, D)


def test_a_quoted_name_is_refused():
    with pytest.raises(ValueError, match="without quotes"):
        Regression("y ~ s(t, by='g')", D)
