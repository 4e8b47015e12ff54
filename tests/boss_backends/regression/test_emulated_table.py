"""The table's hyperparameters, from few fits, against a grid of the closed form."""

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from boss_backends import Regression
from boss_backends.lgm._results import emulator


@pytest.mark.parametrize("slope_sd", [0.05, 1.0])
def test_slopes_by_group(slope_sd, monkeypatch):
    rng, x = np.random.default_rng(0), np.arange(6.0)
    y = rng.normal(0, 1, (15, 1)) + rng.normal(0, slope_sd, (15, 1)) * x + rng.normal(size=(15, 6))
    d = pd.DataFrame({"y": y.ravel(), "x": np.tile(x, 15), "g": np.arange(15).repeat(6)})
    result = Regression("y ~ 0 + (x | g)", d, priors={"sigma": 1.0}).fit()
    medians = [prior.upper for prior in result.model.lgm().terms[result.terms[0]].sd]

    unit = stats.qmc.Sobol(3, seed=0).random_base2(16).T
    level, slope = stats.expon.ppf(unit[:2]) * np.c_[medians] / np.log(2)
    shared, z = (2 * unit[2] - 1) * level * slope, np.c_[np.ones(6), x - 2.5]
    totals = z @ np.moveaxis([[level**2, shared], [shared, slope**2]], -1, 0) @ z.T + np.eye(6)
    squares = np.einsum("mij,ij->m", np.linalg.inv(totals), y.T @ y)
    weights = special.softmax(-(squares + 15 * np.linalg.slogdet(totals)[1]) / 2)
    at_zero = np.sqrt(level**2 - 5 * shared + 6.25 * slope**2)
    exact = np.array([at_zero, slope, (shared - 2.5 * slope**2) / at_zero / slope])
    means = exact @ weights
    sds = np.sqrt(exact**2 @ weights - means**2)

    calls, attempt = [], emulator.attempt
    monkeypatch.setattr(emulator, "attempt", lambda *a, **k: calls.append(1) or attempt(*a, **k))
    table = result.table()
    np.testing.assert_array_less(np.abs(table["mean"] - means) / sds, 0.05)
    np.testing.assert_allclose(table["sd"], sds, rtol=0.05)
    assert 0 < len(calls) < 100


@pytest.mark.filterwarnings("ignore::boss_asktell.BossWarning")
def test_a_range_that_the_data_leave_to_its_heavy_tailed_prior():
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.uniform(size=(60, 3)), columns=[*"uvy"])
    result = Regression("y ~ matern(u, v, spacing=0.25)", d).fit()
    ends = result.table().loc["range(matern(u, v, spacing=0.25))"][2:]
    np.testing.assert_allclose(ends, [0.0283, 8.44], rtol=0.1)  # by a grid over all three


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("depth", [8, 30])
def test_a_sample_that_lies_far_below_the_mode_is_not_used(depth):
    rng, g = np.random.default_rng(0), np.arange(60) % 10
    d = {"y": rng.normal(size=10)[g] + rng.normal(size=60), "g": g}
    fit = Regression("y ~ (1 | g)", d).fit()._fits[0]
    assert emulator.emulated(fit, 1, 0)[1].sum() == pytest.approx(1)
    nodes = fit._nodes
    spiked = attrs.evolve(nodes, top=nodes.top + depth, heights=nodes.heights - depth)
    assert emulator.emulated(attrs.evolve(fit, nodes=spiked), 1, 0) is None
