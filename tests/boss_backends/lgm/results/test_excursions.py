"""Joint statements about a field."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

from boss_backends.lgm import IID, LGM, Gaussian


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


def test_a_faint_probability_map_uses_most_of_its_scale():
    places = np.random.default_rng(0).uniform(size=(30, 2))
    field = LGM(Gaussian(np.zeros(30), 1.0), {"u": IID(range(30), 1.0)}).fit().effect("u")
    threshold = field.quantile(0.85)[0]
    ax = field.plot_exceedance(places, threshold, ax=Figure().subplots())
    assert ax.collections[0].levels[-1] == pytest.approx(0.2)
