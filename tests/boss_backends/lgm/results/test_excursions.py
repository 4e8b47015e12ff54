"""Joint statements about a field."""

import numpy as np
import pandas as pd
from scipy import stats

from boss_backends.lgm import (
    IID,
    LGM,
    Gaussian,
)


def test_the_excursion_function_of_independent_values_is_a_product():
    y = np.array([3.0, 0.5, 4.0, 2.0])
    estimate = (
        LGM(Gaussian(y, sd=1.0), {"g": IID(pd.Categorical(list("abcd")), sd=1.0)}).fit().effect("g")
    )
    alone = stats.norm.sf(0.5, y / 2, np.sqrt(0.5))
    np.testing.assert_allclose(estimate.exceedance(0.5), alone)
    np.testing.assert_allclose(
        estimate.excursion(0.5)[[2, 0, 3, 1]], np.cumprod(alone[[2, 0, 3, 1]]), atol=0.015
    )
