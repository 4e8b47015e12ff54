"""A curved ridge is one hill, and a valley parts two."""

import numpy as np
import pytest

from boss_asktell import BossSampler, run
from boss_asktell._base.peaks import are_joined


@pytest.mark.parametrize("dimension", [2, 4])
@pytest.mark.parametrize(("notch", "is_joined"), [(0.5, True), (3.0, False)])
def test_a_way_follows_a_thin_arc_unless_it_is_notched(dimension, notch, is_joined):
    def height(x):
        off = (x[:, 1] - 0.2 - 2 * (x[:, 0] - 0.5) ** 2) ** 2 + ((x[:, 2:] - 0.5) ** 2).sum(axis=1)
        return -off / 0.02**2 / 2 - notch * np.exp(-(((x[:, 0] - 0.35) / 0.05) ** 2))

    a, b = (np.array([x, 0.52, 0.5, 0.5][:dimension]) for x in (0.1, 0.9))
    assert height((a + b)[None] / 2) < -100
    assert are_joined(height, a, b, np.array(-1.5), bends=4)[0] == is_joined


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rat42", "kilpisjarvi"])
def test_a_ridge_does_not_cost_the_search_of_several_hills(real, name):
    target = real[name]
    posterior = run(BossSampler(target.bounds, seed=0), target.logpost, 100).surrogate()
    assert posterior.diagnostics.converged
    assert target.distance(posterior.logpdf) < 0.05
