"""Wherever two pandas objects meet they are paired by position, with a warning if they disagree."""

import numpy as np
import pandas as pd
import pytest

from boss_asktell import BossSampler, BossWarning, QuadratureRule
from boss_backends import average_draws, average_summaries
from boss_backends.lgm import (
    AR1,
    IID,
    IWP,
    LGM,
    Binomial,
    Cox,
    Custom,
    Fixed,
    Intercept,
    NegativeBinomial,
    Poisson,
    Seasonal,
)

A = pd.Series([1.0, 2, 3, 4], index=list("abcd"))
RULE = QuadratureRule([0.0, 1.0], [0.5, 0.5])


def fit():
    return LGM(Poisson(A), {"x": Fixed(A), "z": Fixed(A**2)}).fit()


MEETINGS = {
    "exposure": lambda b: Poisson(A, b),
    "negative binomial": lambda b: NegativeBinomial(A, b),
    "trials": lambda b: Binomial(A, b + 4),
    "event": lambda b: Cox(A, b > 1),
    "offset": lambda b: LGM(Poisson(A), {"b": Intercept()}, offset=b),
    "fixed": lambda b: LGM(Poisson(A), {"x": Fixed(b.to_frame())}),
    "iid": lambda b: LGM(Poisson(A), {"x": IID(b)}),
    "iwp": lambda b: LGM(Poisson(A), {"x": IWP(b)}),
    "seasonal": lambda b: LGM(Poisson(A), {"x": Seasonal(b, period=2)}),
    "custom": lambda b: LGM(Poisson(A), {"x": Custom(b, [[1.0]])}),
    "two terms": lambda b: LGM(Poisson([1, 2, 3, 4]), {"x": Fixed(A), "t": AR1(b)}),
    "variance": lambda b: Fixed(A.to_frame().T, b),
    "at": lambda b: fit().predictor({"x": A, "z": b}),
    "new offset": lambda b: fit().predictor(A, offset=b),
    "own exposure": lambda b: fit().response(exposure=b),
    "tell": lambda b: BossSampler({"x": (0, 5)}).tell(A.to_frame("x"), b),
    "noise": lambda b: BossSampler([(0, 5)]).tell(A.to_numpy(), A, noise_sd=b / 100),
    "columns": lambda b: BossSampler({"x": (0, 5), "y": (0, 5)}).tell({"x": A, "y": b}, [0] * 4),
    "rule": lambda b: QuadratureRule(A, b / 10),
    "summaries": lambda b: average_summaries(RULE, lambda alpha: (b if alpha[0] else A, A)),
    "draws": lambda b: average_draws(RULE, lambda alpha: (b if alpha[0] else A).to_frame().T),
}


@pytest.mark.filterwarnings("error::boss_asktell.BossWarning")
@pytest.mark.parametrize("meet", MEETINGS.values(), ids=MEETINGS)
def test_indexes_that_disagree(meet):
    meet(A.copy())
    with pytest.warns(BossWarning, match="indexes of .* disagree.*by position"):
        meet(A[::-1])


def test_position_still_decides():
    with pytest.warns(BossWarning):
        assert Poisson(A, A[::-1]).exposure.tolist() == [4, 3, 2, 1]


def test_times_that_differ_by_rounding_are_tied():
    rng = np.random.default_rng(0)
    time, age, x = rng.integers(1, 6, 80) / 10, rng.uniform(20, 80, 80), rng.normal(size=80)
    assert len(set((age + time) - age)) > 5
    exact, *others = (
        LGM(Cox(t), {"x": Fixed(x)}).fit().log_marginal_likelihood
        for t in (time, (age + time) - age, 1e-12 * time, 1.7e9 + 10 * time)
    )
    assert others == pytest.approx([exact] * 3, abs=1e-9)
