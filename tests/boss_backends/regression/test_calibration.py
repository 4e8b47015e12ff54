"""The calibration benchmark's cases, on a few draws from their priors."""

import numpy as np
import pytest

import calibration

pytestmark = pytest.mark.filterwarnings("ignore::boss_asktell.BossWarning")


def test_a_ridge_too_curved_for_the_polynomial_still_has_a_table():
    bins, kinds = calibration.one("ar1", 11)
    assert set(bins) == {"Intercept", "x", "sd(ar1(t))", "cor(ar1(t))", "sigma", "predictor"}, kinds


@pytest.mark.slow
def test_intervals_cover_the_truth_in_every_family_and_term():
    runs = [calibration.one(name, seed)[0] for name in calibration.CASES for seed in (1000, 1001)]
    assert all(runs)
    bins = np.concatenate([list(run.values()) for run in runs])
    assert 0.91 < np.mean((bins > 0) & (bins < 6)) < 0.985
    assert 0.42 < np.mean(bins == 3) < 0.58
