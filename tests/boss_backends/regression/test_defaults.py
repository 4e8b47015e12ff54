"""A default must not set the answer; and a check must not lose a fit."""

import warnings

import numpy as np
import pytest
from scipy import stats

import default_priors
from boss_asktell import BossWarning
from boss_backends import Regression
from boss_backends._regression._fitting.alpha import samples
from frames import D, fit
from helpers import quietly, slow

X = np.linspace(1, 100, 30)
POWER = {"x": X, "y": np.random.default_rng(0).normal(0.2 * X**1.2, 1)}


@pytest.mark.parametrize(("intercept", "high"), [(1, 4), (0, 5), slow(1, 25)])
def test_a_power_law_is_as_under_a_flat_prior(intercept, high):
    grid = np.linspace(0.5, 2, 3001)
    masses = default_priors.flat_prior(X ** grid[:, None], POWER["y"], intercept)
    sd = np.sqrt(masses @ (grid - masses @ grid) ** 2)
    row = fit(f"y ~ {intercept} + I(x^k)", POWER, alpha={"k": (0, high)}).table().loc["k"]
    assert (row["mean"], row["sd"]) == pytest.approx((masses @ grid, sd), abs=0.08 * sd)


@pytest.mark.slow
def test_curves_in_raw_units_and_roomy_bounds_are_never_silently_off():
    fits = [default_priors.one(seed) for seed in range(15)]
    assert all(warned or error < default_priors.OFF for _, error, warned in fits)
    assert sum(warned for *_, warned in fits) <= 3


def test_empty_bounds_cost_the_evidence_only_their_share_of_the_prior():
    narrow, wide = (fit("y ~ I(x^k)", POWER, alpha={"k": (0, high)}) for high in (2, 8))
    assert narrow.log_evidence - wide.log_evidence == pytest.approx(np.log(4), abs=0.25)


def test_a_default_prior_that_moves_alpha_is_named():
    """A saved model keeps the size that it was given, however poor."""
    model = Regression("y ~ I(x^k)", POWER, alpha={"k": (0, 4)})
    model._choices["scales of the columns"] *= 0.04
    del vars(model)["_plan"]
    assert any(
        "sets part of the answer for k" in text for text in quietly(model.fit, seed=0).warnings
    )


def test_an_unlimited_side_is_told_from_a_narrow_bound():
    dose = np.repeat([0, 5, 25, 50, 100.0], 20)
    noise, formula = np.random.default_rng(3).normal(size=100), "y ~ I(dose / (half + dose))"

    def said(sd, high):
        data = {"dose": dose, "y": 1 + 3 * dose / (30 + dose) + sd * noise}
        return " ".join(
            quietly(Regression(formula, data, alpha={"half": (0.01, high)}).fit).warnings
        )

    assert "do not limit half from above" in (text := said(1.8, 3000))
    assert "Widen" not in text
    assert "Widen" in (text := said(0.3, 25))
    assert "do not limit" not in text


def skewed(seed):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(0, 1.5, 400)
    return {"x": x, "y": rng.normal(2 * x / (x + 0.3), 0.2)}, np.quantile(
        x, np.linspace(0.05, 0.95, 30)
    )


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_knots_follow_a_skewed_covariate(seed):
    data, at = skewed(seed)
    found = quietly(Regression("y ~ s(x)", data).fit).predict({"x": at})
    errors = found.mean - 2 * at / (at + 0.3)
    assert np.sqrt(np.mean(errors**2)) < 0.07
    assert np.mean(np.abs(errors) < 2 * found.sd) > 0.6


def test_listed_knots_are_taken_and_too_few_are_named():
    even = np.linspace(D.x.min(), D.x.max(), 30)
    listed = fit("y ~ s(x, knots=at)", env={"at": even})
    assert listed.log_evidence == pytest.approx(fit("y ~ s(x)").log_evidence, abs=1e-3)
    with pytest.warns(BossWarning) as caught:
        Regression("y ~ s(x, knots=c(5, 10, 20))", skewed(1)[0]).fit()
    assert any("too coarse" in str(w.message) for w in caught)


@pytest.mark.parametrize("unit", [1e-44, 1e38])
@pytest.mark.parametrize("formula", ["y ~ x + (1 | id)", slow("y ~ s(x) + ar1(t)")])
def test_extreme_units_change_only_the_units(formula, unit):
    plain, scaled = (
        quietly(Regression(formula, D.assign(y=D.y * u)).fit).table() for u in (1, unit)
    )
    rows = [name for name in plain.index if not name.startswith("cor")]
    gaps = (scaled.loc[rows, "mean"] / unit - plain.loc[rows, "mean"]) / plain.loc[rows, "sd"]
    assert np.abs(gaps).max() < 0.1


def test_a_fit_without_noise_says_that_alone():
    (text,) = quietly(Regression("y ~ x", D.assign(y=3 + 2 * D.x)).fit).warnings
    assert "The fit is exact" in text


def test_a_check_that_cannot_be_made_is_a_note():
    calls = []

    def curve(x, k):
        if calls:
            raise RuntimeError("the licence has expired")
        return x / (x + k)

    dose = np.repeat([0, 5, 25, 50, 100.0], 4)
    data = {"x": dose, "y": np.random.default_rng(3).normal(dose / 50, 1)}
    result = quietly(
        Regression("y ~ f(x, k)", data, alpha={"k": (1, 3000)}, env={"f": curve}).fit, seed=0
    )
    calls.append(None)
    del vars(result)["_checked"]
    assert "Note: The check of alpha's bounds could not be made" in quietly(result.summary)


def test_swapped_parameters_are_tried_only_within_their_bounds():
    x = np.linspace(0, 10, 40)
    y = np.random.default_rng(0).normal(2 * np.exp(-0.3 * x) * np.cos(0.954 * x + 0.1), 0.3)
    formula, alpha = (
        "y ~ I(exp(-z * x) * cos(sqrt(1 - z^2) * x + p))",
        {"z": (0, 0.99), "p": (0, 6.3)},
    )
    result = quietly(Regression(formula, {"x": x, "y": y}, alpha=alpha, periodic=["p"]).fit, seed=0)
    assert "could not be made" not in result.summary()


DISCRETE = {
    "bernoulli": (0.3,),
    "betabinom": (5, 2.3, 0.63),
    "betanbinom": (5, 9.3, 1),
    "binom": (5, 0.4),
    "boltzmann": (1.4, 19),
    "dlaplace": (0.8,),
    "geom": (0.5,),
    "hypergeom": (30, 12, 6),
    "logser": (0.6,),
    "nbinom": (5, 0.5),
    "nchypergeom_fisher": (14, 8, 6, 0.5),
    "planck": (0.51,),
    "nchypergeom_wallenius": (14, 8, 6, 0.5),
    "nhypergeom": (20, 7, 1),
    "poisson": (0.6,),
    "poisson_binom": ([0.1, 0.6, 0.7],),
    "randint": (7, 31),
    "skellam": (15, 8),
    "yulesimon": (3,),
    "zipf": (2,),
    "zipfian": (1.25, 10),
}


@pytest.mark.parametrize("name", DISCRETE)
def test_every_discrete_distribution_is_a_prior(name):
    old = getattr(stats, name)
    laws = [exact := old(*DISCRETE[name])]
    with warnings.catch_warnings(action="ignore"):
        try:
            shapes = dict(zip(old.shapes.replace(" ", "").split(","), DISCRETE[name], strict=True))
            laws.append(stats.make_distribution(old)(**shapes))
        except (NotImplementedError, ValueError):  # SciPy has none of the new style
            pass
    for law in laws:
        (own,) = Regression("y ~ sin(x * k + 1)", D, alpha={"k": law})._plan.parameters
        drawn = np.array([point["k"] for point in samples([own])])
        assert own.log_prior(drawn) == pytest.approx(exact.logpmf(drawn))
        assert own.quantile(np.array([0.11, 0.52, 0.93])) == pytest.approx(
            exact.ppf([0.11, 0.52, 0.93])
        )
        assert 0.1 < own.surprise(drawn[0]) <= 1


def test_a_prior_with_an_endless_tail_gives_its_fit():
    x = np.linspace(0, 10, 60)
    data = {"x": x, "y": np.random.default_rng(0).normal(np.sin(2 * x), 0.3)}
    result = quietly(Regression("y ~ sin(x * k)", data, alpha={"k": stats.zipf(2)}).fit, seed=0)
    assert result.posterior.mean == pytest.approx([2], abs=0.01)


def test_a_request_that_is_too_large_is_refused_with_its_size():
    result = fit("y ~ x + (1 | id)")
    for request in (result.draws, result.to_arviz, result.predict().sample):
        with pytest.raises(MemoryError, match=r"100,000,000,000 .* needs about [\d,.]+ GB"):
            request(10**11)
