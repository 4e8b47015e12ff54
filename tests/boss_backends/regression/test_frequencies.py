"""A row with freq(n) is that row n times, in every family and in all that a fit gives."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from boss_backends import Regression, compare, lgm
from frames import fit

RNG = np.random.default_rng(3)
N = 48
D = pd.DataFrame({"x": RNG.normal(size=N), "g": np.arange(N) % 8, "n": RNG.integers(0, 4, N)})
ETA = 0.6 * D.x + RNG.normal(0, 0.6, 8)[D.g]
D = D.assign(
    y=ETA + RNG.normal(0, 0.5, N),
    e=RNG.uniform(0.1, 0.4, N),
    k=RNG.poisson(np.exp(1 + ETA)) * (RNG.random(N) < 0.8),
    wins=RNG.binomial(5, special.expit(ETA)),
    time=np.ceil(6 * RNG.exponential(np.exp(-ETA))),
    died=RNG.random(N) < 0.8,
    entry=-RNG.integers(0, 2, N) + 0.5,
)
LONG = D.loc[D.index.repeat(D.n)]


def both(left, right="x + (1 | g)", **options):
    joint = " + " if "|" in left else " | "
    return (
        Regression(f"{left}{joint}freq(n) ~ {right}", D, **options).fit(seed=0),
        Regression(f"{left} ~ {right}", LONG, **options).fit(seed=0),
    )


def assert_alike(short, long, within=0.01):
    gaps = (short.table() - long.table()).div(long.table().sd, axis=0)
    gaps = gaps.abs()
    assert gaps[["mean", "sd"]].max().max() < within
    assert gaps.max().max() < 2.5 * within  # rounding can change the sample, and so its ends
    assert short.log_evidence == pytest.approx(long.log_evidence, abs=within)


@pytest.mark.filterwarnings("ignore::boss_asktell.BossWarning")
@pytest.mark.parametrize(
    ("left", "family"),
    [
        ("y", "gaussian"),
        ("y | se(e, sigma=True)", "gaussian"),
        ("y | se(e)", "gaussian"),
        ("k", "poisson"),
        ("k", "negative_binomial"),
        ("k", "zero_inflated_poisson"),
        ("wins | trials(5)", "binomial"),
        ("exp(y)", "gamma"),
        ("expit(y)", "beta"),
        ("wins", "ordinal"),
        ("Surv(entry, time, died)", "cox"),
        ("Surv(time, died, ties='breslow')", "cox"),
    ],
)
def test_it_is_the_long_frame(left, family):
    assert_alike(*both(left, family=family), within=0.04)


def test_with_heavy_tails():
    assert_alike(*both("y", "x", family="student_t"))


@pytest.mark.filterwarnings("ignore::boss_asktell.BossWarning")
def test_with_alpha_and_its_scan():
    short, long = both("y", "x + hinge(x, tau)", alpha={"tau": (-1, 1)})
    assert short.posterior.diagnostics.is_guided
    assert_alike(short, long, within=0.03)


def test_with_a_response_that_alpha_transforms():
    formula, alpha = "I((exp(y)^p - 1) / p){} ~ x", {"p": (0.01, 1)}
    with pytest.warns(match="mix its scales"):
        short, long = [
            Regression(formula.format(v), d, alpha=alpha)
            for v, d in ((" | freq(n)", D), ("", LONG))
        ]
    assert short(0.3) == pytest.approx(long(0.3))


def test_what_follows_from_the_fit():
    short, long = both("k", "x", family="poisson")
    assert f"48 rows for {D.n.sum()} observations" in short.summary()
    assert len(short.predict().mean) == N
    assert short.predict(D[["x"]], kind="observation").mean.shape == (N,)
    pd.testing.assert_series_equal(short.residuals(0), long.residuals(0), atol=1e-4)
    assert len(short.plot_residuals().axes) == 3
    effects = [
        r.contrast(d.assign(x=d.x + 1), d, average=True).mean for r, d in ((short, D), (long, LONG))
    ]
    assert effects[0] == pytest.approx(effects[1], rel=0.005)
    assert_alike(pickle.loads(pickle.dumps(short)), long)


@pytest.mark.filterwarnings("ignore::boss_asktell.BossWarning")
@pytest.mark.slow
def test_comparisons_count_every_observation():
    pairs = zip(both("exp(y)", "x"), both("y", "x"), strict=True)
    short, long = (compare({"exp": one, "plain": other}) for one, other in pairs)
    pd.testing.assert_frame_equal(short, long, atol=0.3)
    with pytest.raises(ValueError, match="different observations"):
        compare({"counted": both("y", "x")[0], "not": fit("y ~ x", D[D.n > 0])})


def test_survival_and_its_residuals():
    short, long = both("Surv(time, died)", "x")
    curves = [r.survival({"x": [0.0, 1.0]}, [1, 3, 6]).mean for r in (short, long)]
    np.testing.assert_allclose(*curves, atol=0.003)
    for kind in ("martingale", "schoenfeld"):
        ours, theirs = (r.residuals(kind=kind).sort_index() for r in (short, long))
        np.testing.assert_allclose(ours, theirs, atol=1e-3)


def test_a_census_costs_only_its_rows():
    table = {"ill": [1, 0, 1, 0], "old": [0, 0, 1, 1], "freq": [2e8, 8e8, 3e8, 2e8]}
    slope = fit("ill | freq(freq) ~ old", table, family="binomial").table().loc["old"]
    assert slope["mean"] == pytest.approx(np.log(6))
    assert slope["sd"] == pytest.approx(np.sqrt(np.sum(1 / np.array(table["freq"]))), rel=1e-3)


@given(st.lists(st.integers(0, 5), min_size=4, max_size=4).filter(any), st.floats(-3, 3))
def test_a_likelihood_repeats_its_rows(counts, level):
    y, eta = np.array([0, 1, 2, 7]), level + np.arange(4) / 3
    short = lgm.NegativeBinomial(y).repeated(counts).log_density(eta, sd=0.5)
    long = lgm.NegativeBinomial(y.repeat(counts)).log_density(eta.repeat(counts), sd=0.5)
    assert short == pytest.approx(long)


@pytest.mark.parametrize(
    ("formula", "family", "words"),
    [
        ("y | freq(e) ~ x", None, "Sampling weights are not"),
        ("y | freq(n - 1) ~ x", None, "freq has -1"),
        ("y | freq(0 * n) ~ x", None, "0 in every row"),
        ("k | weights(n) ~ x", "poisson", r"write freq\(n\)"),
        ("Surv(time, died) | freq(n * (1 - died)) ~ x", None, "needs at least one event"),
    ],
)
def test_bad_frequencies(formula, family, words):
    with pytest.raises(ValueError, match=words):
        Regression(formula, D, family=family).fit()
