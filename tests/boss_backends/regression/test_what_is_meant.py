"""Contrasts, averages and residuals are of the quantity that people mean."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from boss_asktell import BossWarning
from boss_backends import Regression
from frames import D, fit, frame
from helpers import quietly, slow

pytestmark = pytest.mark.filterwarnings("error::boss_asktell.BossWarning")
A, B = {"g": ["a"]}, {"g": ["b"]}


@pytest.fixture(scope="module")
def logged():
    g = np.repeat(["a", "b"], 40)
    return pd.DataFrame(
        {"g": g, "y": np.random.default_rng(0).lognormal(3 + 0.7 * (g == "b"), 0.5)}
    )


def test_a_logged_response_has_its_mean_and_median_on_its_own_scale(logged):
    result = fit("log(y) ~ g", logged)
    draws = result.draws(40_000, seed=0)
    exact = {
        "median": np.exp(draws.Intercept),
        "mean": np.exp(draws.Intercept + draws.sigma**2 / 2),
    }
    for kind, values in exact.items():
        found = pickle.loads(pickle.dumps(result.predict(A, kind=kind, scale="original")))
        assert (found.mean[0], found.sd[0]) == pytest.approx(
            (values.mean(), values.std()), abs=0.06
        )
    new = result.predict(A, kind="observation", scale="original")
    assert new.quantile(0.9) == pytest.approx(
        np.exp(result.predict(A, kind="observation").quantile(0.9)), 0.02
    )
    ratio = result.contrast(B, A, ratio=True, scale="original")
    assert ratio.mean == pytest.approx(np.exp(draws["g[b]"]).mean(), 0.005)
    with pytest.warns(BossWarning, match=r"ratio of means of log\(y\).*scale='original'"):
        result.contrast(B, A, ratio=True)
    fit("I(y / 1000) ~ g", logged).contrast(B, A, ratio=True)


@pytest.mark.parametrize(
    ("transform", "inverse"),
    [
        ("sqrt(y)", np.square),
        ("I(-1 / y)", lambda z: -1 / z),
        ("I(-log10(y + 1))", lambda z: 10**-z - 1),
        ("logit(y / 200)", lambda z: 200 * special.expit(z)),
    ],
)
def test_any_monotone_transform_is_undone(logged, transform, inverse):
    result = fit(f"{transform} ~ g", logged)
    found = result.predict(B, kind="median", scale="original").quantile([0.1, 0.5, 0.9])
    assert found.ravel() == pytest.approx(
        np.sort(inverse(result.predict(B).quantile([0.1, 0.5, 0.9]).ravel())), 0.005
    )


def test_a_transform_that_alpha_sets_is_undone_at_each_alpha(logged):
    result = quietly(
        lambda: Regression("I((y^p - 1) / p) ~ g", logged, alpha={"p": (-1.01, 1)}).fit(seed=0)
    )
    found = result.predict(A, kind="median", scale="original")
    assert found.mean == pytest.approx(np.exp(np.log(logged.y[:40]).mean()), abs=0.5 * found.sd[0])


def test_what_cannot_be_undone_is_refused(logged):
    with pytest.raises(ValueError, match="rises, or falls"):
        fit("I((y - 30)^2) ~ g", logged).predict(A, scale="original")


def test_an_average_over_totals_can_be_that_over_people():
    d = pd.DataFrame({"z": [0, 0, 1, 1], "a": [0, 1, 0, 1], "n": [2000, 2000, 50, 50]})
    d["k"] = np.random.default_rng(6).binomial(d.n, special.expit(-4 + 3.5 * d.z + d.a))
    result, frames = fit("k | trials(n) ~ z + a", d), (d.assign(a=1), d.assign(a=0))
    exact = np.average(result.contrast(*frames).mean, weights=d.n)
    for weights in ("trials", "n", d.n):
        assert result.contrast(*frames, average=True, weights=weights).mean == pytest.approx(exact)
    with pytest.warns(BossWarning, match="weights='trials'"):
        result.contrast(*frames, average=True)
    with pytest.raises(ValueError, match="weights must be"):
        result.contrast(*frames, average=True, weights=[1, 2])


def test_frequencies_in_one_frame_are_an_error():
    d = D.assign(n=D.id)
    with pytest.raises(ValueError, match="Only first has the formula's freq"):
        fit("y | freq(n) ~ x", d).contrast(d, d[["x"]], average=True)


@pytest.mark.parametrize("right", ["s(x)", "scale(x) + f", "(x | id)"])
def test_rows_of_frequency_zero_count_for_nothing(right):
    d = D.assign(n=1 * (D.x < 0.5))
    with_zeros, without = (
        quietly(Regression(f"y | freq(n) ~ {right}", own).fit) for own in (d, d[d.n > 0])
    )
    assert with_zeros.log_evidence == pytest.approx(without.log_evidence, abs=1e-6)
    assert len(quietly(with_zeros.predict).mean) == (d.n.sum() if right == "s(x)" else len(d))


def test_an_ordinal_keeps_its_levels_and_has_a_contrast_for_each():
    rng, levels = np.random.default_rng(2), ["never", "rarely", "sometimes", "often", "always"]
    x = rng.normal(size=200)
    codes = np.array([0, 1, 3, 4])[np.digitize(x + rng.logistic(size=200), [-1, 0, 1])]
    result = fit(
        "y ~ x", pd.DataFrame({"x": x, "y": pd.Categorical.from_codes(codes, levels, True)})
    )
    chances = result.predict(kind="probability").mean
    assert chances.mean(axis=0) == pytest.approx(np.bincount(codes) / 200, abs=0.015)
    high, low = ({"x": [v, v + 1]} for v in (1, -1))
    exact = np.subtract(*(result.predict(rows, kind="probability").mean for rows in (high, low)))
    assert result.contrast(high, low, kind="probability").mean == pytest.approx(exact, abs=0.005)
    averaged = result.contrast(high, low, kind="probability", average=True)
    assert averaged.mean == pytest.approx(exact.mean(axis=0)[None], abs=0.005)
    assert "sometimes" in averaged.summary()


@pytest.mark.parametrize("right", ["g * harmonics(t, 24)", "g + g:harmonics(t, 24)"])
def test_each_group_has_its_amplitude_and_peak(right):
    t, g = np.tile(np.arange(0, 48, 2.0), 2), np.repeat(["a", "b"], 24)
    mean = np.where(g == "a", np.cos(np.pi * (t - 28) / 12), 2 * np.cos(np.pi * (t - 18) / 12))
    result = fit(f"y ~ {right}", {"t": t, "g": g, "y": np.random.default_rng(3).normal(mean, 0.1)})
    rows = [f"harmonics(t, 24)[{what}1]:g[{v}]" for what in ("amplitude", "peak") for v in "ab"]
    for means in (result.table()["mean"], result.draws(seed=0).mean()):
        assert list(means[rows]) == pytest.approx([1, 2, 28, 18], abs=0.25)


def life_table(times):
    i = np.arange(40)
    return pd.DataFrame({"x": i % 2, "t": i // 4 + 1, "e": i // 2 % 2, "n": times * (1 + i % 3)})


def test_pooled_ties_give_efrons_likelihood():
    d = life_table(40)
    cox = Regression("Surv(t, e) | freq(n) ~ x", d).lgm().likelihood
    hazard, exact = d.n * np.exp(0.3 * d.x), np.sum(d.e * d.n * 0.3 * d.x)
    for t in range(1, 11):
        count = d.n[dead := (d.t == t) & (d.e == 1)].sum()
        exact -= np.log(
            hazard[d.t >= t].sum() - np.arange(count) / count * hazard[dead].sum()
        ).sum()
    assert cox.log_density(0.3 * d.x.to_numpy()) == pytest.approx(exact, abs=1e-6)


def test_a_life_tables_memory_follows_its_rows():
    tracemalloc.start()
    curves = fit("Surv(t, e) | freq(n) ~ x", d := life_table(10**6)).survival({"x": [0]}, [1])
    found, peak = curves.mean, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 300e6
    assert found[0, 0] == pytest.approx(
        1 - d.n[(d.t == 1) & (d.e == 1)].sum() / d.n.sum(), abs=0.005
    )


def test_survival_ties_times_as_the_likelihood_does():
    d = frame(200).assign(rough=lambda d: d.id * 0.1, clean=lambda d: d.id / 10)
    rough, clean = (
        fit(f"Surv({t}) ~ x", d).survival({"x": [0]}, [0.3, 0.7]).mean for t in ("rough", "clean")
    )
    assert rough == pytest.approx(clean, abs=0.002)


N = 240
FAMILIES = {
    "gaussian": lambda eta, rng: rng.normal(eta, 0.3),
    "student_t": lambda eta, rng: eta + 0.3 * rng.standard_t(4, N),
    "poisson": lambda eta, rng: rng.poisson(np.exp(eta + 2)),
    "negative_binomial": lambda eta, rng: rng.poisson(np.exp(eta + 2) * rng.gamma(8, 1 / 8, N)),
    "zero_inflated_poisson": lambda eta, rng: rng.poisson(np.exp(eta + 2)) * (rng.random(N) > 0.2),
    "gamma": lambda eta, rng: rng.gamma(8, np.exp(eta) / 8),
    "beta": lambda eta, rng: rng.beta(30 * special.expit(eta), 30 * special.expit(-eta)),
    "binomial": lambda eta, rng: rng.binomial(20, special.expit(eta)),
    "ordinal": lambda eta, rng: np.digitize(3 * eta + rng.logistic(size=N), [-3, -1, 1, 3]),
}


def series(rng, length=N):
    shocks = rng.normal(0, 0.5, (N // length, length))
    return (shocks @ np.triu(0.7 ** np.abs(np.subtract.outer(*[np.arange(length)] * 2)))).ravel()


TERMS = {
    "1": lambda d, rng: 0,
    "(1 | t)": lambda d, rng: rng.normal(0, 0.7, N),
    "(1 | pair)": lambda d, rng: rng.normal(0, 0.7, N)[d.pair],
    "(x | id)": lambda d, rng: rng.normal(0, 0.5, 12)[d.id] + rng.normal(0, 0.3, 12)[d.id] * d.x,
    "ar1(t)": lambda d, rng: series(rng),
    "ar1(visit, by=id)": lambda d, rng: series(rng, 20),
    "s(z)": lambda d, rng: np.sin(2 * d.z),
    "cyclic(t, 50)": lambda d, rng: np.sin(np.pi * d.t / 25) ** 3,
    "seasonal(t, 50)": lambda d, rng: np.sin(np.pi * d.t / 25) * d.t / N,
    "matern(z, w)": lambda d, rng: np.sin(d.z) * np.cos(d.w),
    "besag(id, W)": lambda d, rng: np.sin(d.id),
    "bym2(id, W)": lambda d, rng: np.sin(d.id),
}


def residuals(family, truth, fitted, seed=1, outliers=False, **options):
    rng = np.random.default_rng(seed)
    d = frame(N).assign(
        pair=lambda d: d.t // 2, id=lambda d: d.t // 20, visit=lambda d: d.t % 20, n=20
    )
    eta = np.asarray(0.3 * d.x + TERMS[truth](d, rng))
    d["y"] = FAMILIES[family](eta + outliers * 5 * (d.t.to_numpy() % 40 == 7), rng)
    left, env = (
        "y | trials(n)" if family == "binomial" else "y",
        {"W": np.eye(12, k=1) + np.eye(12, k=-1)},
    )
    result = quietly(Regression(f"{left} ~ x + {fitted}", d, family=family, env=env).fit)
    return result.residuals(seed=0, **options)


def passes(z, is_serial):
    is_normal = (
        0.87 < z.std() < 1.13 and stats.kstest(z, "norm").pvalue > 1e-3 and z.abs().max() < 4.3
    )
    return is_normal and not (is_serial and abs(z.autocorr()) > 0.2)


@pytest.mark.parametrize(
    ("family", "term"),
    [
        ("gaussian", "ar1(t)"),
        ("poisson", "(1 | t)"),
        *(
            slow(family, term)
            for family in FAMILIES
            for term in ("(1 | pair)", "ar1(visit, by=id)")
        ),
        *(slow("gaussian", term) for term in TERMS if "ar1" not in term and "pair" not in term),
    ],
)
def test_a_true_model_has_standard_normal_residuals(family, term):
    assert passes(residuals(family, term, term), "ar1" in term)


@pytest.mark.parametrize("family", ["gaussian", *map(slow, list(FAMILIES)[1:])])
def test_a_series_that_is_left_out_shows_in_the_residuals(family):
    assert not passes(residuals(family, "ar1(t)", "1"), True)


@pytest.mark.parametrize("term", ["ar1(t)", *(slow(t) for t in TERMS if t != "ar1(t)")])
def test_no_term_hides_outliers(term):
    assert not passes(residuals("gaussian", term, term, outliers=True), False)


def test_residuals_given_the_effects_are_a_kind_of_their_own():
    assert residuals("poisson", "(1 | t)", "(1 | t)", kind="conditional").std() < 0.7


def test_residuals_without_effects_are_the_studentised_ones():
    design = np.c_[np.ones(len(D)), D.x]
    hat = design @ np.linalg.pinv(design)
    raw = (D.y - hat @ D.y) / np.sqrt(1 - hat.diagonal())
    assert list(fit("y ~ x").residuals()) == pytest.approx(
        list(raw / np.sqrt(np.mean(raw**2))), abs=0.08
    )
