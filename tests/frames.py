"""One small frame with a column of each kind, and ways to compare two spellings of a model."""

import warnings

import numpy as np
import pandas as pd

from boss_asktell import BossWarning
from boss_backends import Regression

ORDER = ["low", "moderate", "high"]


def frame(n=60):
    rng = np.random.default_rng(0)
    d = pd.DataFrame({name: rng.normal(size=n) for name in "xzw"})
    d["a"], d["b"], d["t"] = rng.random(n) < 0.5, rng.random(n) < 0.5, np.arange(n)
    d["f"], d["g"], d["id"] = rng.choice(ORDER, n), rng.choice(["p", "q"], n), rng.integers(2, 8, n)
    d["o"], d["kind"] = pd.Categorical(d.f, ORDER, ordered=True), d.id.astype("category")
    d["when"] = pd.date_range("2021-03-13", periods=n, freq="h", tz="America/New_York")
    d["wait"], d["month"] = (
        pd.to_timedelta(d.t, unit="h"),
        pd.period_range("2000", periods=n, freq="M"),
    )
    d["long"] = 10**17 + d.id
    return d.assign(y=d.x + d.a + d.id / 2 + (d.f != "low") + rng.normal(size=n))


D = frame()


def fit(formula, data=D, **options):
    """It must have no doubt, but for dropped rows."""
    with warnings.catch_warnings(action="error", category=BossWarning):
        warnings.filterwarnings("ignore", ".*rows were dropped")
        return Regression(formula, data, **options).fit(seed=0)


def assert_same(typed, plain):
    for part in ("mean", "sd"):
        np.testing.assert_allclose(getattr(typed, part), getattr(plain, part), atol=1e-6)
