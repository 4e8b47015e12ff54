"""The walk along a ridge, on surfaces whose marginal is known."""

from types import SimpleNamespace

import attrs
import numpy as np
import pytest
from scipy import stats

from boss_backends import lgm
from boss_backends.lgm._inference.protocol import Slopes
from boss_backends.lgm._results.hyper_marginals import Tracer
from boss_backends.lgm._results.ridge import Ridge


@attrs.frozen
class Point:
    theta: np.ndarray
    log_joint: float
    mode = np.zeros(1)
    variances = None
    converged = True


def surface(centre, searches):
    """theta[0] is standard normal; given it, the others are Gaussian and widen with it."""

    def condition(theta, *_, **__):
        others = stats.norm.logpdf(theta[1:], centre(theta[0]), np.exp(theta[0] / 4))
        return Point(theta, stats.norm.logpdf(theta[0]) + others.sum())

    def slopes(at):
        searches.append(at.theta[0])
        precision, identity = np.exp(-at.theta[0] / 2), np.eye(len(at.theta))
        return Slopes((centre(at.theta[0]) - at.theta) * precision, identity * precision, True)

    return SimpleNamespace(layout=None, condition=condition, slopes=slopes)


@pytest.mark.parametrize("s", [2, 3, 4, 5])
@pytest.mark.parametrize("jump", [0, 12])
def test_a_ridge_that_bends_widens_and_jumps(s, jump):
    searches, places = [], np.arange(0.25, 4, 0.5)
    engine = surface(lambda t: t**2 / 2 + jump * (t > 2), searches)
    ridge = Ridge(engine, 0, np.zeros(s), np.eye(s), np.zeros(1))
    errors = [ridge.advance(t) for t in places] - stats.norm.logpdf(places)
    assert np.ptp(errors) < 0.01
    if s <= 3:  # the dear search is made only where the ridge is lost
        assert set(searches) == ({2.25, 2.75} if jump else set())


def test_a_new_fit_carries_its_rule_and_an_older_one_searches_as_it_did(monkeypatch):
    rng, g = np.random.default_rng(0), np.arange(60) % 10
    y = rng.normal(size=10)[g] + rng.normal(size=60)
    fit = lgm.LGM(lgm.Gaussian(y), {"g": lgm.IID(g)}).fit()
    searches, search = [], Ridge._searched
    monkeypatch.setattr(Tracer, "_along_line", lambda *_: None)
    monkeypatch.setattr(Ridge, "_searched", lambda *a: searches.append(1) or search(*a))
    carried = fit.hyperparameter("g.sd").interval()
    assert not searches
    older = attrs.evolve(fit, nodes=attrs.evolve(fit._nodes, keeps_numbers=True))
    np.testing.assert_allclose(older.hyperparameter("g.sd").interval(), carried, rtol=0.005)
    assert searches
