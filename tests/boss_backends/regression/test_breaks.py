"""The number of breaks, and the gap between them."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, special, stats

from boss_asktell import BossWarning
from boss_backends import Regression, find_breaks
from helpers import quietly, slow

STEP = "y ~ step(t, tau)"
T = np.arange(60.0)
WHOLE = {"tau": (0, 59)}


def series(seed=0, size=3.0):
    return pd.DataFrame({"t": T, "y": np.random.default_rng(seed).normal(size * (T >= 25))})


@pytest.fixture(scope="module")
def found():
    return pickle.loads(pickle.dumps(find_breaks(STEP, series(), alpha=WHOLE, most=3, seed=0)))


def by_brute_force(t, y, column, sd, gap, most, grid):
    """Gaussian evidences in closed form, averaged over every allowed set of places on a grid."""
    logs = []
    for count in range(most + 1):
        places = np.array(list(itertools.combinations(grid, count)), ndmin=2)
        gaps = np.diff(places)
        weights = np.where(np.isclose(gaps, gap), 0.5, gaps > gap).prod(axis=1)
        x = column(t[:, None] - places[weights > 0, None])
        covariances = 0.25 * np.eye(len(t)) + 4 + sd**2 * x @ x.swapaxes(1, 2)
        each = -(np.linalg.slogdet(covariances)[1] + np.linalg.inv(covariances) @ y @ y) / 2
        logs.append(special.logsumexp(each, b=weights[weights > 0] / weights.sum()))
    return special.softmax(logs)


@pytest.mark.parametrize(
    ("term", "sd", "seed"), [("step", 1.5, 0), ("hinge", 0.3, 1), slow("step", 1.5, 2)]
)
def test_the_probabilities_are_exact_under_each_width_of_prior(term, sd, seed):
    rng, t = np.random.default_rng(seed), np.arange(14.0)
    column = {"step": lambda x: 1.0 * (x >= 0), "hinge": lambda x: x.clip(0)}[term]
    y = rng.normal(0.6 * sd * column(t - 4.5) - 0.7 * sd * column(t - 9.5), 0.5)
    priors = {"sigma": 0.5, "Intercept": stats.norm(0, 2), f"{term}(t, tau)": stats.norm(0, sd)}
    options = {"alpha": {"tau": (0, 13)}, "most": 3, "gap": 1.5, "priors": priors, "seed": seed}
    table = quietly(find_breaks, f"y ~ {term}(t, tau)", {"t": t, "y": y}, **options).table()
    for name, factor in {"probability": 1, "narrower": 1 / 3, "wider": 3}.items():
        exact = by_brute_force(t, y, column, sd * factor, 1.5, 3, np.arange(0.125, 13, 0.25))
        assert table[name].to_numpy() == pytest.approx(exact, abs=0.015 if factor == 1 else 0.04)


def counts(rng, after):
    return STEP, rng.poisson(4 - 3 * after), {"family": "poisson"}


def chances(rng, after):
    return STEP, rng.binomial(1, 0.85 - 0.7 * after), {"family": "binomial"}


def skewed(rng, after):
    return STEP, rng.gamma(3, 1 + after), {"family": "gamma"}


def noise(rng, after):
    return "y ~ 1", rng.normal(0, 3 - 2 * after), {"varies": {"log(sigma)": "step(t, tau)"}}


@pytest.mark.parametrize("case", [counts, slow(noise), slow(chances), slow(skewed)])
def test_other_families_and_the_noise_agree_with_a_fit_in_every_stretch(case):
    t = np.arange(24.0)
    formula, y, options = case(np.random.default_rng(1), t > 11)
    options |= {"alpha": {"tau": (2, 21)}, "gap": 3, "most": 2, "seed": 0}
    found = quietly(find_breaks, formula, {"t": t, "y": y}, **options)
    models, middles = [quietly(found.__getitem__, k).model for k in range(3)], np.arange(2.5, 21)
    pairs = [(a, b) for a in middles for b in middles if b >= a + 3]
    halved = [0.5 if b == a + 3 else 1 for a, b in pairs]
    logs = [
        models[0](),
        special.logsumexp(list(map(models[1], middles))),
        special.logsumexp([quietly(models[2], pair) for pair in pairs], b=halved),
    ]
    assert found.probabilities.to_numpy() == pytest.approx(special.softmax(logs), abs=0.02)


def test_each_number_has_its_fit(found):
    assert found.likeliest == 1
    assert not found.warnings
    assert list(found.probabilities.index) == [0, 1, 2, 3]
    assert found[1].table().loc["tau1", "mean"] == pytest.approx(24.5, abs=1)
    assert found[2].model.formula == "y ~ step(t, tau1) + step(t, tau2)"
    assert found[2].draws(2000, 0).eval("tau2 - tau1").min() >= 3
    assert "tau1 is at about 24" in found.summary()
    with pytest.raises(IndexError, match="from 0 to 3"):
        found[4]


@pytest.mark.slow
def test_predictions_are_averaged_over_the_number(found):
    new, used = {"t": [3, 24.5, 50]}, found.probabilities[lambda p: p > 0.002]
    each, weights = [found[k].predict(new) for k in used.index], used / used.sum()
    mean = weights @ np.array([own.mean for own in each])
    squares = weights @ np.array([own.sd**2 + own.mean**2 for own in each])
    assert found.predict(new).mean == pytest.approx(mean, abs=1e-3)
    assert found.predict(new).sd == pytest.approx(np.sqrt(squares - mean**2), rel=1e-2)
    assert found.predict(new, kind="observation").sd[0] == pytest.approx(0.95, abs=0.2)


@pytest.mark.slow
def test_the_figure_shows_where_a_break_is(found):
    below = found.plot().axes[1]
    x, y = below.collections[0].get_paths()[0].vertices.T
    assert x[np.argmax(y)] == pytest.approx(24.5, abs=1)
    assert 0.5 < y.max() <= 1


def test_units_dates_and_missing_rows_change_nothing(found):
    frame = series().assign(y=lambda d: 1e6 + 300 * d.y)
    frame["my day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * frame.pop("t"), unit="D")
    frame.loc[60] = 5e6, pd.NaT  # which the model with no break must drop as well
    options = {"alpha": {"tau": ("2020-01-01", "2021-02-17")}, "most": 3, "seed": 0}
    with pytest.warns(BossWarning, match="1 of 61 rows"):
        other = find_breaks("y ~ step(`my day`, tau)", frame, **options)
    assert other.probabilities.to_numpy() == pytest.approx(found.probabilities.to_numpy(), abs=0.01)


@pytest.mark.slow
def test_a_prior_on_the_number_multiplies_its_probability(found):
    prior = stats.poisson(0.5)
    other = find_breaks(STEP, series(), alpha=WHOLE, most=2, prior=prior, seed=1).probabilities
    expected = (found.probabilities * prior.pmf(range(4)))[:3]
    assert other.to_numpy() == pytest.approx(expected / expected.sum(), abs=0.01)


def test_only_the_terms_that_hold_the_break_are_repeated():
    frame = series().assign(x=np.cos(T**2), tau_a=T % 2, g=T % 5)
    formula = "y ~ x * step(t, tau) + tau_a + (1 | g)"
    found = quietly(find_breaks, formula, frame, alpha=WHOLE, most=1, seed=0)
    assert set(quietly(found.__getitem__, 0).table().index) == {
        "Intercept",
        "x",
        "tau_a",
        "sd(1 | g)",
        "sigma",
    }
    assert {"step(t, tau1)", "x:step(t, tau1)"} < set(quietly(found.__getitem__, 1).table().index)


@pytest.mark.parametrize(
    ("mean", "words"),
    [
        (lambda e: signal.lfilter([1], [1, -0.75], e), r"Add ar1\(t\)"),
        (lambda e: e + 1.5 * np.sin(np.arange(120) * np.pi / 6), r"Add harmonics\(t, 12"),
        (lambda e: e + 4 * (np.arange(120) // 35 % 2) + np.arange(120) // 35, "Raise most="),
    ],
)
def test_what_looks_like_many_breaks_warns(mean, words):
    data = {"t": np.arange(120), "y": mean(np.random.default_rng(3).normal(size=120))}
    with pytest.warns(BossWarning) as heard:
        find_breaks(STEP, data, alpha={"tau": (0, 119)}, most=2, seed=0)
    assert pd.Series([str(w.message) for w in heard]).str.contains(words).any()


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        (
            "y ~ step(t, a) + step(t, b)",
            {"alpha": {"a": (1, 9), "b": (9, 50)}},
            "exactly one break",
        ),
        (
            "y ~ hinge(t, tau)",
            {"alpha": {"tau": (0, np.inf)}, "plausible": {"tau": (1, 9)}},
            "is flat",
        ),
        (STEP, {"most": 11}, "most must be 10 or fewer"),
        (STEP, {"gap": -1}, "gap must be"),
        (STEP, {"gap": "2020-01-01"}, "a number or a duration"),
        (STEP, {"prior": [1, 1]}, "a weight to each number"),
        (STEP, {"famly": "poisson"}, "family"),
        (STEP + " + tau1", {}, "'tau1', which is taken"),
    ],
)
def test_bad_input_names_the_cure(formula, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        find_breaks(formula, series().assign(tau1=np.sin(T)), **{"alpha": WHOLE} | options)


def three_steps(t, gap):
    y, names = np.random.default_rng(0).normal(size=len(t)), ["a", "b", "c"]
    alpha = dict.fromkeys(names, (0, 10))
    formula = "y ~ step(t, a) + step(t, b) + step(t, c)"
    priors = {"coefficients": stats.norm(0, 1e-4), "sigma": 1.0}  # so that the data tell nothing
    return Regression(
        formula, {"t": t, "y": y}, alpha=alpha, ordered=names, gap=gap, priors=priors
    ), y


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(0, 100), st.floats(0, 3.5))
def test_the_prior_with_a_gap_sums_to_one_over_any_stretches(seed, gap):
    model, y = three_steps(np.random.default_rng(seed).uniform(0, 10, 12), gap)
    result = quietly(model.fit, seed=0)
    assert result.log_evidence == pytest.approx(stats.norm.logpdf(y).sum(), abs=0.01)
    draws = result.posterior.sample(4000, 0)
    assert np.diff(draws).min() >= gap - 1e-9
    expected = (10 - 2 * gap) * np.arange(1, 4) / 4 + gap * np.arange(3)  # of order statistics
    assert draws.mean(axis=0) == pytest.approx(expected, abs=0.12)


@pytest.mark.slow
def test_five_steps_keep_their_scan(shared):
    data, names = pd.read_csv(shared / "data/regressions/realint.csv"), list("abcde")
    formula = "y ~ " + " + ".join(f"step(t, {name})" for name in names)
    model = Regression(
        formula, data, alpha=dict.fromkeys(names, (1962, 1985)), ordered=names, gap=1
    )
    results = [quietly(model.fit, seed=seed) for seed in range(2)]
    assert all(r.posterior.diagnostics.is_guided and len(r.history) < 40 for r in results)
    assert results[0].log_evidence == pytest.approx(results[1].log_evidence, abs=0.08)


@pytest.mark.parametrize("formula", [STEP, slow("y ~ t + hinge(t, tau)")])
def test_a_gap_that_barely_leaves_room(formula):
    found = quietly(find_breaks, formula, series(), alpha=WHOLE, gap=14.5, most=6, seed=0)
    assert len(found) == 6
    assert any("At most 5 breaks fit" in text for text in found.warnings)
    places = quietly(found.__getitem__, 5).posterior
    assert places.diagnostics.converged
    assert places.mean == pytest.approx(0.5 + 14.5 * np.arange(5), abs=0.6)


def test_a_binary_response_gets_longer_segments():
    data = series().assign(y=lambda d: d.y > 1.5)
    found = quietly(find_breaks, STEP, data, alpha=WHOLE, most=1, seed=0)
    assert quietly(found.__getitem__, 1).model.priors["tau1"] == "uniform on [9, 50]"


@pytest.mark.parametrize(
    ("bounds", "words"), [((-30, 90), "beyond the data"), ((28, 59), "lower bound")]
)
def test_bounds_that_are_too_wide_or_too_narrow_warn(bounds, words):
    found = quietly(find_breaks, STEP, series(), alpha={"tau": bounds}, most=1, gap=2, seed=0)
    assert any(words in text for text in found.warnings)
