"""Periods and breaks: the scan against the exact model, and whole fits against brute force."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import special, stats

import simulated_cycles
from boss_asktell import BossWarning
from boss_backends import Regression
from boss_backends._regression._scan.spectrum import Spectrum
from frames import fit
from helpers import quietly, slow
from shared_files import shared_module

RNG, N = np.random.default_rng(0), 150
D = pd.DataFrame(
    {
        "t": np.sort(RNG.uniform(0, 300, N)),
        "g": RNG.integers(10, size=N),
        "f": RNG.choice(list("ab"), N),
    }
)
WAVE, BY_GROUP = np.sin(2 * np.pi * D.t / 3.7 + 1), RNG.normal(size=10)[D.g]
D["y"], D["k"] = RNG.normal(WAVE, 0.5), RNG.poisson(np.exp(1 + WAVE + BY_GROUP / 3))
D["up"], D["time"] = (
    RNG.normal(2 * (D.t > 90) - 3 * (D.t > 200), 1),
    RNG.exponential(np.exp(-2 * (D.t > 120))),
)
PERIOD, BREAKS = {"p": (1.5, 50)}, dict.fromkeys("ab", (10, 290))
ENV = {"own": lambda t, p: np.c_[np.sin(2 * np.pi * t / float(p)), np.cos(2 * np.pi * t / p)]}


@given(st.integers(0, 99), st.floats(0.1, 3000))
def test_a_spectrum_is_the_plain_sum(seed, highest):
    rng = np.random.default_rng(seed)
    x, channels, w = (
        rng.uniform(-0.5, 0.5, 40),
        rng.normal(size=(40, 2)),
        rng.uniform(-highest, highest, 30),
    )
    np.testing.assert_allclose(
        Spectrum(x, channels, highest)(w), np.exp(1j * np.outer(w, x)) @ channels, atol=1e-8
    )


@pytest.mark.parametrize(
    ("formula", "alpha", "options", "has_shortcut"),
    [
        ("y ~ sin(2 * pi * t / p) + I(np.cos(2 * pi * t / p))", PERIOD, {}, True),
        ("y ~ f * harmonics(t, 1 / w, 2)", {"w": (0.02, 0.4)}, {}, True),
        (
            "y ~ harmonics(t, p):f",
            {"p": stats.lognorm(1, scale=5)},
            {"priors": {"coefficients": stats.norm(0.3, 1)}},
            True,
        ),
        ("y ~ own(t, p)", PERIOD, {"env": ENV}, False),
        ("I(y + sin(t / 40)) ~ harmonics(t, p) + s(t)", PERIOD, {}, True),
        ("k ~ harmonics(t, p) + (1 | g)", PERIOD, {"family": "poisson"}, True),
        ("y ~ offset(size * sin(2 * pi * t / p + 1))", PERIOD | {"size": (0, 3)}, {}, False),
        ("up ~ f * I(t > a) + step(t, b)", BREAKS, {"ordered": ["a", "b"]}, True),
        ("up ~ step(t, a) + pmax(t - b, 0)", BREAKS, {"ordered": ["a", "b"]}, True),
        slow("up ~ I(t < a) + scale(hinge(t, a))", {"a": (150, 290)}, {}, False),
        ("Surv(time) ~ step(t, a)", {"a": (20, 280)}, {}, False),
        slow("y ~ cyclic(t, p)", {"p": (2, 20)}, {}, True),
        slow("y ~ harmonics(t, p)", PERIOD, {"family": "student_t"}, True),
    ],
)
def test_the_posterior_is_the_models_own_however_it_is_spelled(
    formula, alpha, options, has_shortcut
):
    result = quietly(quietly(Regression, formula, D, alpha=alpha, **options).fit, seed=0)
    posterior, model = result.posterior, result.model
    assert (posterior.diagnostics.is_guided, posterior.diagnostics.converged) == (True, True)
    assert len(result.history) < 40
    draws = posterior.sample(10, 0)
    gaps = [quietly(model, x) for x in draws] - posterior.logpdf(draws) - result.log_evidence
    assert np.abs(gaps).mean() < 0.08
    if {"p", "w"} & set(alpha):
        assert posterior.mode[0] ** (-1 if "w" in alpha else 1) == pytest.approx(3.7, abs=0.01)
    if not model._plan.effects and "family" not in options and "Surv" not in formula:
        assert (model._guide._scans[0]._shortcut is not None) == has_shortcut


@pytest.mark.parametrize("seed", [*map(slow, range(5)), *range(5, 9), slow(9)])
def test_simulations_against_brute_force(seed):
    gap, error, _ = quietly(simulated_cycles.score, seed)
    assert (gap < 0.03, abs(error) < 0.1) == (True, True)


@pytest.mark.slow
def test_the_shared_rugged_cases(shared):
    for name, case in shared_module("rugged").CASES.items():
        result = quietly(Regression(case.formula, case.data, **case.options).fit, seed=0)
        assert case.error(result) < 0.05, name
        assert result.log_evidence == pytest.approx(case.log_evidence, abs=0.1), name
        assert (
            bool(result.warnings)
            == ("by the likelihood alone" in result.summary())
            == (name == "plant_growth")
        )


@pytest.mark.parametrize("term", ["step", "hinge"])
def test_an_order_changes_only_the_prior_which_is_normalised(term):
    laws = {"a": stats.norm(100, 40), "b": stats.norm(130, 30)}
    free, ordered = (
        Regression(f"up ~ {term}(t, a) + {term}(t, b)", D, alpha=laws, ordered=names)
        for names in ([], ["a", "b"])
    )
    assert ordered([90, 200]) - free([90, 200]) == pytest.approx(
        -stats.norm.logcdf(30 / 50), abs=1e-3
    )
    assert ordered([200, 90]) == -np.inf


def test_ordered_steps_with_no_signal_keep_the_ordered_prior():
    tiny = {"coefficients": stats.norm(0, 1e-6), "sigma": 1}
    options = {
        "alpha": {"a": (0, 3), "b": (0, 4), "c": (0, 4)},
        "ordered": ["a", "b", "c"],
        "priors": tiny,
    }
    data = {"t": np.arange(5), "y": np.array([1, -1, 0, 1, -1.0])}
    result = quietly(
        Regression("y ~ step(t, a) + step(t, b) + step(t, c)", data, **options).fit, seed=0
    )
    draws = np.random.default_rng(0).uniform(0, [3, 4, 4], (400_000, 3))
    assert result.log_evidence == pytest.approx(stats.norm.logpdf(data["y"]).sum(), abs=0.01)
    assert result.posterior.sample(20_000, 0).mean(0) == pytest.approx(
        draws[(np.diff(draws) >= 0).all(1)].mean(0), abs=0.03
    )


def test_breaks_that_trade_places_are_told_to_be_ordered():
    with pytest.warns(BossWarning, match=r"a, b can trade places.*ordered=\['a', 'b'\]"):
        Regression("up ~ step(t, a) + step(t, b)", D[::3], alpha=BREAKS).fit(seed=0)
    assert (
        fit("up ~ step(t, a) + step(t, b)", D, alpha={"a": (10, 150), "b": (140, 290)}).warnings
        == ()
    )


def test_lobes_that_cannot_be_scanned_are_never_passed_in_silence():
    model = Regression("y ~ (0 + sin(2 * pi * t / p) | f)", D, alpha=PERIOD)
    with pytest.warns(BossWarning) as caught:
        model.fit(seed=0, budget=8)
    assert any("has about 19" in str(w.message) and "lobes" in str(w.message) for w in caught)


@pytest.mark.parametrize("dated", [False, True])
def test_amplitude_and_peak_against_draws_of_the_coefficients(dated):
    days = np.arange(0, 730, 9)
    y = np.random.default_rng(1).normal(2 * np.cos(2 * np.pi * (days - 400) / 365.25), 1)
    start = pd.Timestamp("1970-01-01")
    result = fit(
        "y ~ harmonics(t, 365.25)",
        {"t": start + pd.to_timedelta(days, "D") if dated else days, "y": y},
    )
    _, cos, sin = result.coefficients.sample(40_000, 0).T
    table, peaks = result.table(), 365.25 * (1 + np.arctan2(sin, cos) / (2 * np.pi))
    for row, draws in (("amplitude1", np.hypot(cos, sin)), ("peak1", peaks)):
        mean, _, low, high = table.loc[f"harmonics(t, 365.25)[{row}]"]
        found = [
            (v - start) / pd.Timedelta("1D") if dated and row == "peak1" else v
            for v in (mean, low, high)
        ]
        assert found == pytest.approx(
            [draws.mean(), *np.quantile(draws, [0.025, 0.975])], abs=0.06 * draws.std()
        )
    assert float(
        result.to_arviz(500, 0).posterior["harmonics(t, 365.25)[peak1]"].mean()
    ) == pytest.approx(peaks.mean(), abs=1)


def test_aliases_are_listed_and_drawn_with_their_masses():
    case = simulated_cycles.simulate(11)
    data = {name: values[:18] for name, values in case.data.items()}
    result = quietly(Regression(case.formula, data, **case.options).fit, seed=0)
    place, mass = result.posterior.modes[0]
    assert f"A mode with {mass:.1%} of the mass is at p = {place[0]:.2f}"[:-1] in result.summary()
    stems = result.plot_terms(figure=Figure()).axes[-1].collections[0].get_segments()
    assert max(stems, key=lambda stem: stem[1, 1])[1] == pytest.approx([place[0], mass], rel=0.02)
    assert special.logsumexp(np.log([stem[1, 1] for stem in stems])) == pytest.approx(0, abs=0.05)
