"""Curves, and parameters with formulas of their own."""

import pickle
import runpy

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from boss_backends import Regression, compare, lgm
from helpers import quietly, slow

pytestmark = pytest.mark.filterwarnings("error::boss_asktell.BossWarning")
DECAY = {"nonlinear": True, "alpha": {"k": (0.05, 2)}}


def decays(seed=0, groups=10, rows=8):
    rng = np.random.default_rng(seed)
    g, t = np.repeat(range(groups), rows), np.tile(np.linspace(0.3, 6, rows), groups)
    rates = 0.4 * np.exp(rng.normal(0, 0.3, groups))
    return pd.DataFrame({"g": g, "t": t, "y": rng.normal(10 * np.exp(-rates[g] * t), 0.4)})


@pytest.fixture(scope="module")
def fitted():
    priors = {"sigma": 0.4, "log(k): sd(1 | g)": lgm.HalfNormal(0.5)}
    varies = {"log(k)": "(1 | g)"}
    model = Regression("y ~ 10 * exp(-k * t)", decays(), **DECAY, varies=varies, priors=priors)
    return pickle.loads(pickle.dumps(model.fit(seed=0)))


@pytest.fixture(scope="module")
def exact():
    """On a grid of k and the SD, with each group's log rate summed over a grid of its own."""
    data, logs = decays(), np.linspace(-2.5, 0.7, 400)
    k, sd = np.meshgrid(np.linspace(0.15, 0.9, 150), np.linspace(0.02, 1.2, 100))
    each = stats.norm.logpdf(data.y, 10 * np.exp(-np.exp(logs)[:, None] * data.t.to_numpy()), 0.4)
    by_group = np.exp(each.reshape(400, 10, 8).sum(axis=2))
    prior = stats.norm.pdf(logs, np.log(k)[..., None], sd[..., None]) * 3.2 / 399
    joint = np.log(prior @ by_group + 1e-300).sum(axis=2) + stats.halfnorm.logpdf(sd, 0, 0.5)
    weights = special.softmax(joint)
    own = np.einsum("ij,ijl,ijg->lg", weights, prior, 1 / (prior @ by_group + 1e-300)) * by_group
    return {
        "evidence": special.logsumexp(joint) + np.log(0.75 / 149 * 1.18 / 99 / 1.95),
        "k": (k.ravel(), weights.ravel()),
        "log(k): sd(1 | g)": (sd.ravel(), weights.ravel()),
        "rates": np.exp(logs),
        "groups": own,
        "new": np.einsum("ij,ijl->l", weights, prior),
    }


def agrees(mean, sd, values, weights, within=0.08):
    centre = np.average(values, weights=weights)
    spread = np.sqrt(np.average((values - centre) ** 2, weights=weights))
    return (mean, sd) == pytest.approx((centre, spread), abs=within * spread)


def test_the_table_and_the_evidence_are_exact(fitted, exact):
    assert fitted.log_evidence == pytest.approx(exact["evidence"], abs=0.1)
    for name, row in fitted.table().iterrows():
        assert agrees(row["mean"], row["sd"], *exact[name])


def test_each_group_has_its_own_parameter_and_curve(fitted, exact):
    table, curve = fitted.group_table().loc["k"], 10 * np.exp(-2 * exact["rates"])
    found = pickle.loads(pickle.dumps(fitted.predict({"g": [*range(10), 99], "t": [2] * 11})))
    for g, weights in enumerate(exact["groups"].T):
        assert agrees(*table.loc[g, ["mean", "sd"]], exact["rates"], weights, 0.15)
        assert agrees(found.mean[g], found.sd[g], curve, weights, 0.15)
    assert agrees(found.mean[10], found.sd[10], curve, exact["new"])
    typical, (k, weights) = fitted.predict({"t": [2]}, groups=False), exact["k"]
    assert agrees(typical.mean[0], typical.sd[0], 10 * np.exp(-2 * k), weights)


@pytest.mark.slow
def test_everything_else_that_a_result_does(fitted):
    first, second = {"g": [0], "t": [1]}, {"g": [0], "t": [3]}
    means = [fitted.predict(rows) for rows in (first, second)]
    assert fitted.contrast(first, second).mean == pytest.approx(means[0].mean - means[1].mean, 0.01)
    new = fitted.predict(first, kind="observation")
    assert new.sd == pytest.approx(np.hypot(means[0].sd, 0.4), 0.03)
    assert fitted.residuals(seed=0).std() == pytest.approx(1, abs=0.15)
    assert 0.7 < fitted.residuals(seed=0, kind="conditional").std() < 1.1
    drawn = fitted.to_arviz(200, seed=0).posterior
    assert drawn["log(k): (1 | g)"].shape[-1] == 10
    assert np.abs(drawn["linear predictor"].mean(("chain", "draw")) - decays().y).max() < 1.5
    pooled = Regression("y ~ 10 * exp(-k * t)", decays(), **DECAY).fit(seed=0)
    assert quietly(compare, {"pooled": pooled, "own": fitted}).index[0] == "own"
    assert len(fitted.plot_fit("t", by="g", panels=True).axes) == 10
    assert len(fitted.plot_fit(by="g").lines) == 20
    assert fitted.plot_fit().get_xlabel() == "t"
    assert len(fitted.plot_terms().axes) == 2
    assert len(fitted.plot_residuals().axes) == 3


def lines(seed=0, groups=40):
    rng = np.random.default_rng(seed)
    g, x = np.repeat(range(groups), 8), rng.uniform(0, 4, 8 * groups)
    own = rng.multivariate_normal([5, 2], [[1, 0.3], [0.3, 0.25]], groups)[g]
    return pd.DataFrame({"g": g, "x": x, "y": rng.normal(own[:, 0] + own[:, 1] * x, 0.7)})


@pytest.mark.parametrize("groups", [12, 300])  # dense, and sparse
@pytest.mark.parametrize("formula", ["y ~ 1 + (1 | p | g) + offset(b * x)", "y ~ a + b * x"])
def test_a_straight_curve_has_the_evidence_of_correlated_slopes(formula, groups):
    data, is_curve = lines(groups=groups), "a +" in formula
    sds = {"sd(1 | g)": 1.0, "sd(x | g)": 0.5, "cor(1, x | g)": 0.6}
    names = ["a: " * is_curve + "sd(1 | g)", "b: sd(1 | g)", f"cor({'1a'[is_curve]}, b | g)"]
    level = {} if is_curve else {"Intercept": stats.norm(5, 1e-6)}
    alpha = dict.fromkeys("ab" if is_curve else "b", (1.5, 5.5))
    curved = Regression(
        formula,
        data,
        nonlinear=is_curve,
        alpha=alpha,
        varies=dict.fromkeys(alpha, "(1 | p | g)"),
        priors=dict(zip(names, sds.values(), strict=True)) | level | {"sigma": 0.7},
    )
    x = data.x.to_numpy().reshape(groups, 8)
    designs = np.stack([np.ones_like(x), x], axis=2)
    covariances = designs @ [[1, 0.3], [0.3, 0.25]] @ designs.swapaxes(1, 2) + 0.49 * np.eye(8)
    residuals = data.y.to_numpy().reshape(groups, 8) - 5 - 2 * x
    total = sum(
        stats.multivariate_normal.logpdf(r, cov=c)
        for r, c in zip(residuals, covariances, strict=True)
    )
    assert curved({"a": 5, "b": 2}) == pytest.approx(total - len(alpha) * np.log(4), abs=1e-3)


def test_your_own_function_gives_the_same_curve():
    def decay(t, rate, *, start):
        assert t.ndim == 1
        return start * np.exp(-rate * t)

    values = [
        Regression(formula, decays(), **DECAY, varies={"k": "(1 | g)"}, env={"decay": decay})(0.4)
        for formula in ("y ~ decay(t, k, start=10)", "y ~ 10 * exp(-k * t)")
    ]
    assert values[0] == pytest.approx(values[1], abs=1e-3)


@pytest.mark.parametrize("terms", ["(1 | g)", "g", "s(g)"])
def test_default_priors_are_free_of_units(terms):
    values = []
    for unit in (1, 1e5):
        data = decays().assign(t=decays().t * unit, y=decays().y * unit, g=decays().g * unit)
        alpha, formula = {"k": (0.05 / unit, 2 / unit)}, f"y ~ {10 * unit} * exp(-k * t)"
        model = Regression(formula, data, nonlinear=True, alpha=alpha, varies={"k": terms})
        values.append(quietly(model, 0.4 / unit) + 79 * np.log(unit))
    assert any(name.startswith("k: ") for name in model.priors)
    assert values[0] == pytest.approx(values[1], abs=0.02)


@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_a_model_for_the_noise_is_exact(family):
    x, row = np.linspace(-1, 1, 80), "sigma" if family == "gaussian" else "cv"

    def law(level, slope):
        sd = 0.3 * np.exp(slope * x)
        return (
            stats.norm(level, sd)
            if row == "sigma"
            else stats.gamma(sd**-2, scale=np.exp(level) * sd**2)
        )

    data = {"x": x, "y": law(1, 0.8).rvs(random_state=0)}
    priors = {"Intercept": stats.norm(0, 5), f"log({row}): x": stats.norm(0, 2), row: 0.3}
    result = Regression(
        "y ~ 1", data, family=family, varies={f"log({row})": "x"}, priors=priors
    ).fit()
    level, slope = (
        v.reshape(-1, 1) for v in np.meshgrid(np.linspace(0.8, 1.2, 80), np.linspace(0, 1.6, 80))
    )
    logs = law(level, slope).logpdf(data["y"]).sum(axis=1) - (level**2 / 50 + slope**2 / 8).ravel()
    for (_, found), values in zip(result.table().iterrows(), (level, slope), strict=True):
        assert agrees(found["mean"], found["sd"], values.ravel(), special.softmax(logs))
    low, high = result.predict({"x": [-1, 1]}, kind="observation").sd
    assert high / low == pytest.approx(np.exp(2 * result.table()["mean"].iloc[1]), 0.1)
    assert len(result.predict({"other": [0]}).mean) == 1
    assert stats.kstest(result.residuals(seed=0), "norm").pvalue > 0.01


@pytest.mark.slow
def test_the_noise_may_follow_the_mean_or_change_at_a_point():
    rng, x = np.random.default_rng(0), np.linspace(1, 10, 200)
    data = {"x": x, "y": rng.normal(2 + 3 * x, 0.1 * (2 + 3 * x) ** 0.8)}
    power = Regression("y ~ x", data, varies={"log(sigma)": "log(fitted)"}).fit()
    row = pickle.loads(pickle.dumps(power)).table().loc["log(sigma): log(fitted)"]
    assert abs(row["mean"] - 0.8) < 2.5 * row["sd"] < 0.3
    data["y"] = rng.normal(0, np.where(x > 4, 4, 1))
    varies = {"log(sigma)": "step(x, tau)"}
    row = (
        Regression("y ~ 1", data, alpha={"tau": (2, 9)}, varies=varies)
        .fit(seed=0)
        .table()
        .loc["tau"]
    )
    assert abs(row["mean"] - 4) < 3 * row["sd"] < 0.6


def test_counts_take_the_curve_through_their_link():
    t = np.linspace(0, 5, 40)
    data, k = (
        {"t": t, "y": stats.poisson.rvs(np.exp(3 * np.exp(-0.5 * t)), random_state=0)},
        np.linspace(0.05, 2, 500),
    )
    row = (
        Regression("y ~ 3 * exp(-k * t)", data, family="poisson", **DECAY)
        .fit(seed=0)
        .table()
        .loc["k"]
    )
    logs = stats.poisson.logpmf(data["y"], np.exp(3 * np.exp(-np.outer(k, t)))).sum(axis=1)
    assert agrees(row["mean"], row["sd"], k, special.softmax(logs))


def test_a_fit_can_be_folded_on_its_period():
    t = np.random.default_rng(0).uniform(0, 60, 80)
    data = {"t": t, "y": np.random.default_rng(1).normal(np.sin(2 * np.pi * t / 7), 0.2)}
    result = Regression("y ~ harmonics(t, p)", data, alpha={"p": (3, 12)}).fit(seed=0)
    phase, curve = result.plot_fit(fold="p").lines[0].get_data()
    assert curve == pytest.approx(np.sin(2 * np.pi * phase), abs=0.2)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ top * exp(-k * t)", {}, "'top', which is not a column of data, nor in alpha"),
        ("y ~ k * t", {"varies": {"kk": "g"}}, "'kk', which is not in alpha"),
        (
            "y ~ k * t",
            {"varies": {"k": "g"}, "alpha": {"k": (1, 5)}, "integer": "k"},
            "whole number",
        ),
        ("y ~ k * t", {"varies": {"log(k)": "g"}, "alpha": {"k": (-1, 5)}}, "may be negative"),
        ("y ~ k * t", {"varies": {"sigma": "g"}}, r"Write 'log\(sigma\)'"),
        ("y ~ k * t", {"varies": {"k": "g", "log(k)": "t"}}, "twice"),
        ("y ~ k * t", {"varies": {"k": "0 + g"}}, "itself the intercept"),
        ("y ~ k * t", {"varies": {"log(sigma)": "fitted:t"}}, "term of its own"),
        ("y ~ log(t - k)", {}, "not finite in row 0 at k = "),
        ("y ~ step(t, k)", {"varies": {"k": "(1 | g)"}, "nonlinear": False}, "position of a step"),
        ("y ~ ifelse(t < k, 1, 2)", {"varies": {"k": "(1 | g)"}}, "position of a step"),
        ("y ~ s(t^k)", {"varies": {"k": "g"}, "nonlinear": False}, "k cannot vary, as it is in"),
        ("y ~ hinge(t, k + (1 | g))", {"nonlinear": False}, "pass varies="),
    ],
)
def test_bad_input_names_the_cure(formula, options, words):
    with pytest.raises(ValueError, match=words):
        Regression(formula, decays(), **DECAY | options)


@pytest.mark.parametrize("name", ["cars", "tobin", "motors", slow("own_breaks"), slow("puromycin")])
def test_against_long_mcmc(shared, name):
    cases = runpy.run_path(str(shared / "nonlinear.py"))
    score = cases["score"](cases["CASES"][name])
    assert (score["right"], score["warned"]) == (True, False), score


def test_many_sparse_groups_add_up_to_no_error():
    """Each group's log rate is summed over a fine grid."""
    data, logs = (
        decays(groups=300, rows=2).assign(t=np.tile([0.5, 5], 300)),
        np.linspace(-6, 4, 2000),
    )
    data["y"] = np.random.default_rng(0).normal(
        10 * np.exp(-stats.lognorm(0.6, scale=0.4).rvs(300, 1)[data.g] * data.t)
    )
    priors = {"sigma": 1.0, "log(k): sd(1 | g)": 0.6}
    model = Regression(
        "y ~ 10 * exp(-k * t)", data, **DECAY, varies={"log(k)": "(1 | g)"}, priors=priors
    )
    each = stats.norm.logpdf(data.y, 10 * np.exp(-np.exp(logs)[:, None] * data.t.to_numpy()))
    by_group = np.exp(each.reshape(2000, 300, 2).sum(axis=2))
    for k in (0.37, 0.43):
        exact = np.log(
            stats.norm.pdf(logs, np.log(k), 0.6) @ by_group * np.diff(logs)[0] / 1.95 ** (1 / 300)
        ).sum()
        assert model(k) == pytest.approx(exact, abs=0.4)


@pytest.mark.parametrize("seed", [slow(0), slow(1)])
def test_two_rates_that_can_trade_places_share_the_mass(seed):
    rng, g, t = (
        np.random.default_rng(seed),
        np.arange(96) // 12,
        np.tile(np.geomspace(0.1, 12, 12), 8),
    )
    y = rng.normal(rng.normal(5, 0.6, 8)[g] * (np.exp(-2 * t) + np.exp(-0.2 * t)), 0.2)
    alpha = {"size": (1, 20), "a": (0.02, 6), "b": (0.02, 6)}
    options = {"nonlinear": True, "alpha": alpha, "varies": {"size": "(1 | g)"}}
    model = Regression(
        "y ~ size * (exp(-a * t) + exp(-b * t))", {"g": g, "t": t, "y": y}, **options
    )
    draws = quietly(model.fit, seed=seed).draws(2000, 0)
    assert np.mean(draws.a > draws.b) == pytest.approx(0.5, abs=0.06)
    assert draws[["a", "b"]].max(axis=1).mean() == pytest.approx(2, abs=0.25)
