"""The check values and reference curves of ../shared/models.md."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import change_point
import co2
import galaxy
import mortality
import periodicity
import plummer
from boss_backends import LaplaceBackend
from helpers import slow


def backend(study, shared, file, k, log_prior=None):
    columns = study.load(shared / "data" / file)
    return LaplaceBackend(
        study.regression(*columns).lgm
        if hasattr(study, "regression")
        else study.make_model(*columns),
        log_prior,
        k=k,
        approximation="laplace",
    )


def assert_follows(ours, curve, tolerance):
    """A reference curve holds up to one additive constant."""
    gaps = np.array([ours(row[:-1]) - row[-1] for row in curve.to_numpy()])
    assert np.abs(gaps - np.median(gaps)).max() < tolerance


def reference(shared, name, depth=np.inf):
    curve = pd.read_csv(shared / "reference" / f"{name}.csv")
    return curve[curve.iloc[:, -1] > curve.iloc[:, -1].max() - depth]


def test_periodicity(shared):
    ours = backend(periodicity, shared, "periodicity.csv", 4, stats.norm(3, 0.5).logpdf)
    assert ours.fit(1.485).log_marginal_likelihood == pytest.approx(-348.998, abs=0.05)
    assert_follows(ours, reference(shared, "periodicity")[::8], 0.05)


def test_change_point(shared):
    ours = backend(change_point, shared, "change_point.csv", 3)
    assert ours(6.496) == pytest.approx(-258.900, abs=0.15)
    assert_follows(ours, reference(shared, "change_point")[::10], 0.15)


def test_plummer(shared):
    ours = backend(plummer, shared, "plummer.csv", 4)
    r, y = plummer.load(shared / "data/plummer.csv")
    assert ours([2, 2]) == pytest.approx(-171.453, abs=0.02)
    exact = pd.DataFrame([(*a, plummer.exact_logpost(r, y, a)) for a in [(2, 2), (1, 3), (4, 0.5)]])
    assert_follows(ours, exact, 0.02)


def test_co2(shared):
    ours = backend(co2, shared, "daily_flask_co2_mlo.csv", 3)
    assert ours.model([3]).likelihood.n_rows == 2267
    for alpha, value in reference(shared, "co2")[::5].to_numpy():
        assert ours(alpha) == pytest.approx(value, abs=0.05)


@pytest.mark.parametrize(
    ("country", "code", "alpha", "value"),
    [("Netherlands", "nl", 5.16787, -2831.16), slow("Bulgaria", "bg", 5.78488, -2789.28)],
)
def test_mortality(shared, country, code, alpha, value):
    dates, deaths = mortality.load(shared / "data/world_mortality.csv", country)
    ours = LaplaceBackend(
        mortality.make_model(np.asarray((dates - dates[0]) / mortality.YEAR), deaths),
        approximation="laplace",
    )
    top = ours(alpha)
    assert top == pytest.approx(value, abs=0.25)
    curve = reference(shared, f"mortality_{code}", 20)
    for other, logpost in curve.iloc[[0, -1]].to_numpy():
        assert ours(other) - top == pytest.approx(logpost - curve.logpost.max(), abs=0.25)


def test_the_mode_where_trend_and_season_swap_jobs_is_found(shared):
    dates, deaths = mortality.load(shared / "data/world_mortality.csv", "Portugal")
    model = mortality.make_model(np.asarray((dates - dates[0]) / mortality.YEAR), deaths)([5.55])
    nearer_the_priors = model._engine().condition(np.array([7.4, 1.4, -0.8, -7.7])).log_joint
    assert model.fit(1).log_marginal_likelihood > nearer_the_priors + 20


@pytest.mark.slow
def test_galaxy(shared):
    model = galaxy.make_model(galaxy.load(shared / "data/star_clusters_v10acs.csv"))
    curve = reference(shared, "galaxy", 6).sort_values("logpost")
    assert_follows(
        LaplaceBackend(model, galaxy.LOG_PRIOR, k=3, approximation="laplace"),
        curve[:: len(curve) // 4],
        0.75,
    )


def test_the_default_approximation_keeps_the_period(shared):
    model = periodicity.regression(*periodicity.load(shared / "data/periodicity.csv")).lgm
    ours, curve = (
        LaplaceBackend(model, stats.norm(3, 0.5).logpdf),
        reference(shared, "periodicity", 4),
    )
    periods = curve.iloc[:, 0].to_numpy()
    assert periods[np.argmax([ours(period) for period in periods])] == pytest.approx(
        1.485, abs=0.01
    )
