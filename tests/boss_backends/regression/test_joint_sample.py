"""The table and the draws, against closed forms on a grid, and against each other."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from boss_asktell import BossWarning
from boss_backends import Regression, lgm
from helpers import quietly, slow


def ends_of(values, weights):
    order = np.argsort(values)
    return np.interp([0.025, 0.975], np.cumsum(weights[order]), values[order])


def assert_near(result, exact, weights):
    """The table and the draws are within 0.2 SDs of the weighted points, and 0.1 of each other."""
    table, draws = result.table(), result.draws(40_000, 0)
    for name, values in exact.items():
        (_, sd, *ends), drawn = table.loc[name], draws[name].quantile([0.025, 0.975])
        for found in (ends, drawn):
            np.testing.assert_allclose(found, ends_of(values, weights), atol=0.2 * sd, err_msg=name)
        np.testing.assert_allclose(ends, drawn, atol=0.1 * sd, err_msg=name)


@pytest.mark.parametrize("slope_sd", [0.05, 1.0])
@pytest.mark.parametrize("seed", [0, slow(1)])
def test_slopes_by_group(slope_sd, seed):
    rng, x = np.random.default_rng(seed), np.arange(6.0)
    y = rng.normal(0, 1, (15, 1)) + rng.normal(0, slope_sd, (15, 1)) * x + rng.normal(size=(15, 6))
    d = pd.DataFrame({"y": y.ravel(), "x": np.tile(x, 15), "g": np.arange(15).repeat(6)})
    result = Regression("y ~ 0 + (x | g)", d, priors={"sigma": 1.0}).fit()
    medians = [prior.upper for prior in result.model.lgm().terms[result.terms[0]].sd]

    unit = stats.qmc.Sobol(3, seed=0).random_base2(16 + 3 * seed).T
    level, slope = stats.expon.ppf(unit[:2]) * np.c_[medians] / np.log(2)
    shared, z = (2 * unit[2] - 1) * level * slope, np.c_[np.ones(6), x - 2.5]
    totals = z @ np.moveaxis([[level**2, shared], [shared, slope**2]], -1, 0) @ z.T + np.eye(6)
    squares = np.einsum("mij,ij->m", np.linalg.inv(totals), y.T @ y)
    weights = special.softmax(-(squares + 15 * np.linalg.slogdet(totals)[1]) / 2)
    at_zero = np.sqrt(level**2 - 5 * shared + 6.25 * slope**2)
    exact = np.array([at_zero, slope, (shared - 2.5 * slope**2) / at_zero / slope])
    means = exact @ weights
    sds = np.sqrt(exact**2 @ weights - means**2)

    table = result.table()
    np.testing.assert_array_less(np.abs(table["mean"] - means) / sds, 0.05)
    np.testing.assert_allclose(table["sd"], sds, rtol=0.05)
    assert_near(result, dict(zip(table.index, exact, strict=True)), weights)


@pytest.mark.filterwarnings("ignore::boss_asktell.BossWarning")
def test_a_range_that_the_data_leave_to_its_heavy_tailed_prior():
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.uniform(size=(60, 3)), columns=[*"uvy"])
    result = Regression("y ~ matern(u, v, spacing=0.25)", d).fit()
    ranges = result.draws(40_000, 0)["range(matern(u, v, spacing=0.25))"]
    below = [np.mean(ranges < end) for end in (0.0283, 8.44)]  # by a grid over all three
    np.testing.assert_allclose(below, [0.025, 0.975], atol=0.007)


@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
@pytest.mark.parametrize("correlation", [0.1, 0.6, 0.9])
def test_a_series_and_a_noise_whose_variances_compete(seed, correlation):
    """Each SD has a plateau near 0, which a curved ridge joins to the mode."""
    rng, lags = np.random.default_rng(seed), np.abs(np.subtract.outer(*[np.arange(80)] * 2))
    y = rng.multivariate_normal(np.zeros(80), correlation**lags + 0.6 * np.eye(80))
    priors = dict.fromkeys(["sigma", "sd(ar1(t))"], lgm.PCPrior(1, 0.5))
    result = quietly(Regression("y ~ 0 + ar1(t)", {"y": y, "t": range(80)}, priors=priors).fit)
    unit = stats.qmc.Sobol(2, seed=0).random_base2(17).T.reshape(2, 256, -1)
    (own, noise), rhos, logs = 3 * unit, np.linspace(-1, 1, 513)[1::2], []
    for rho, a, b in zip(rhos, own, noise, strict=True):
        spectrum, axes = np.linalg.eigh(rho**lags)
        total = np.outer(a**2, spectrum) + b[:, None] ** 2
        logs.append(-(np.log(total) + (y @ axes) ** 2 / total).sum(1) / 2 - np.log(2) * (a + b))
    exact = {"sd(ar1(t))": own.ravel(), "sigma": noise.ravel(), "cor(ar1(t))": rhos.repeat(512)}
    if result.monte_carlo_error > 0.12:
        assert any("Monte Carlo" in text for text in result.warnings)
        result = quietly(result.refined, 16)
    assert_near(result, exact, special.softmax(np.ravel(logs)))


def test_the_nile(shared):
    result = Regression("flow ~ ar1(year)", pd.read_csv(shared / "data/regressions/nile.csv")).fit()
    exact = [[92.6, 337.3], [0.540, 0.992], [42.7, 139.9]]  # by a dense grid
    table, draws = result.table()[1:], result.draws(40_000, 0).iloc[:, 1:]
    for ends in (table.iloc[:, 2:], draws.quantile([0.025, 0.975]).T):
        assert (np.abs(ends.to_numpy() - exact) < 0.2 * table[["sd"]].to_numpy()).all()


@pytest.mark.parametrize("seed", range(3))
def test_two_modes_of_a_variance(seed):
    rng, g = np.random.default_rng(seed), np.arange(48) % 8
    y = rng.normal(0, 0.6, 8)[g] + rng.normal(size=48)
    priors = {"sd(1 | g)": lgm.InverseGamma(1, 1e-3), "sigma": 1.0}
    result = quietly(Regression("y ~ 0 + (1 | g)", {"y": y, "g": g}, priors=priors).fit)
    variances, means = np.geomspace(1e-5, 50, 20_000), y.reshape(6, 8).mean(axis=0)
    logs = stats.norm.logpdf(means[:, None], 0, np.sqrt(variances + 1 / 6)).sum(axis=0)
    weights = special.softmax(
        logs + stats.invgamma.logpdf(variances, 1, 0, 1e-3) + np.log(variances)
    )
    assert_near(result, {"sd(1 | g)": np.sqrt(variances)}, weights)


@pytest.mark.parametrize("seed", range(3))
def test_alpha_the_noise_and_a_coefficient_together(seed):
    rng, x = np.random.default_rng(seed), np.linspace(0, 10, 14)
    y = rng.normal(3 * np.exp(-0.4 * x), 0.4)
    priors = {"exp(-k * x)": stats.norm(0, 10), "sigma": lgm.PCPrior(1, 0.5)}
    model = Regression("y ~ 0 + exp(-k * x)", {"x": x, "y": y}, alpha={"k": (0, 3)}, priors=priors)
    k, noise, size = stats.qmc.Sobol(3, seed=0).random_base2(19).T * np.c_[[3, 2, 6]]
    squares = ((y - size[:, None] * np.exp(-np.outer(k, x))) ** 2).sum(axis=1)
    logs = -squares / 2 / noise**2 - 14 * np.log(noise) - np.log(2) * noise - size**2 / 200
    exact = {"k": k, "sigma": noise, "exp(-k * x)": size}
    assert_near(quietly(model.fit, seed=seed), exact, special.softmax(logs))


@pytest.mark.slow
def test_a_large_monte_carlo_error_is_named_with_the_way_to_lessen_it():
    """Eleven hyperparameters that six groups barely measure."""
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.normal(size=(30, 4)), columns=[*"uvwy"]).assign(g=np.arange(30) % 6)
    model = Regression("y ~ (u + v + w | g)", d)
    with pytest.warns(BossWarning) as caught:
        result = model.fit(seed=0)
    assert any("refined(effort=" in str(warning.message) for warning in caught)
    assert "Monte Carlo error is large" in result.summary()
    closer = quietly(result.refined, 8)
    assert closer.monte_carlo_error < result.monte_carlo_error
    assert pickle.loads(pickle.dumps(closer)).table().equals(closer.table())
    with pytest.raises(ValueError, match="effort must be a positive"):
        result.refined(0)


def test_a_function_that_jumps_where_a_periodic_alpha_wraps_warns():
    t = np.arange(0, 72, 1.5)
    y = np.random.default_rng(0).normal(3 * np.exp(np.cos(np.pi * t / 12)), 1)
    options = {"alpha": {"peak": (0, 24)}, "periodic": ["peak"]}
    model = Regression("y ~ exp(cos(np.pi * (t - peak) / 12))", {"t": t, "y": y}, **options)
    result = model.fit(seed=0)
    assert result.derive(wave=lambda v: np.cos(np.pi * v["peak"] / 12))["mean"].item() > 0.98
    with pytest.warns(BossWarning, match="peak is periodic"):
        result.derive(minutes=lambda v: 60 * v["peak"])


@pytest.mark.parametrize("seed", [0, 1, *map(slow, range(2, 8))])
@pytest.mark.parametrize("family", ["gamma", "binomial"])
def test_a_weak_step_against_every_stretch(family, seed):
    rng = np.random.default_rng(seed)
    high = (x := np.sort(rng.uniform(0, 10, 40))) > 4
    y = rng.gamma(0.7, 1 + high) if family == "gamma" else rng.random(40) < 0.25 + 0.35 * high
    model = quietly(
        Regression, "y ~ step(x, a)", {"x": x, "y": y}, family=family, alpha={"a": (1, 9)}
    )
    edges = np.r_[1, x[(x > 1) & (x < 9)], 9]
    values = [quietly(model, [a]) for a in (edges[1:] + edges[:-1]) / 2]
    found = np.diff(quietly(model.fit, seed=seed).posterior.marginal().cdf(edges))
    assert np.abs(found - special.softmax(values + np.log(np.diff(edges)))).sum() / 2 < 0.05
