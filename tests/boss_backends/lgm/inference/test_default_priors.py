"""A default prior that sets the answer is reported; one that is stated, or harmless, is not."""

import pickle

import numpy as np
import pytest

import regressions
from boss_asktell import BossSampler, BossWarning, QuadratureRule, run
from boss_backends import LaplaceBackend
from boss_backends.lgm import IID, IWP, LGM, Fixed, Gaussian, Intercept, PCPrior

pytestmark = pytest.mark.filterwarnings("error::boss_asktell.BossWarning")
YEAR = np.arange(2000.0, 2024)
Y = 0.3 * (YEAR - 2012) + np.random.default_rng(0).normal(size=24)


def test_a_slope_on_calendar_years():
    model = pickle.loads(pickle.dumps(LGM(Gaussian(Y), {"b": Intercept(), "year": Fixed(YEAR)})))
    with pytest.warns(BossWarning, match="prior of b. That prior is the default.*Centre"):
        model.fit()
    assert not LGM(Gaussian(Y), {"b": Intercept(1000.0), "year": Fixed(YEAR)}).fit().warnings
    centred = LGM(Gaussian(Y), {"b": Intercept(), "year": Fixed(YEAR - 2012)}).fit()
    assert centred.coefficients("year").mean[0] == pytest.approx(np.polyfit(YEAR, Y, 1)[0])


def test_it_reaches_the_user_through_run_and_average():
    def model(alpha):
        columns = np.column_stack([YEAR, np.maximum(YEAR - alpha[0], 0)])
        return LGM(Gaussian(Y, sd=1.0), {"b": Intercept(), "x": Fixed(columns)})

    with pytest.warns(BossWarning, match="is the default"):
        run(
            BossSampler([(2002, 2021)], seed=0), LaplaceBackend(model), 6, stop_when_converged=False
        )
    with pytest.warns(BossWarning, match="is the default"):
        LaplaceBackend(model).average(QuadratureRule([2019.0, 2020.0], [0.5, 0.5]))


def test_raw_units(shared):
    nile, sleep = regressions.load("nile"), regressions.load("sleepstudy")
    noise = PCPrior(100, 0.5)
    for model, names in [
        (LGM(Gaussian(nile.flow, noise), {"b": Intercept(), "x": Fixed(nile.year > 1898)}), ["b"]),
        (LGM(Gaussian(nile.flow), {"b": Intercept(), "f": IWP(nile.year, order=1)}), ["b"]),
        (
            LGM(Gaussian(sleep.Reaction), {"b": Intercept(), "g": IID(sleep.Subject)}),
            ["b", "g.sd", "likelihood.sd"],
        ),
    ]:
        with pytest.warns(BossWarning) as caught:
            model.fit()
        for name in names:
            assert any(f"prior of {name}. That prior is the d" in str(w.message) for w in caught)


@pytest.mark.parametrize("seed", range(10))
def test_well_scaled_models_are_silent(seed):
    rng = np.random.default_rng(seed)
    x, groups = rng.normal(size=40), rng.integers(5, size=40)
    barely_seen, levels = np.maximum(x - x.max() + 1e-2, 0), np.eye(5)[groups]
    terms = {"b": Intercept(), "x": Fixed(np.column_stack([x, barely_seen, levels]))}
    assert not LGM(Gaussian(20 + 3 * x + rng.normal(0, 2, 40)), terms).fit().warnings
