import itertools
import os
import threading

import numpy as np
import pytest
from hypothesis import given, settings
from scipy import integrate, stats

from boss_asktell.testing import check_backend, posteriors


@given(posteriors(1))
def test_a_known_posterior_has_the_answers_that_it_states(known):
    x = np.linspace(*known.bounds[0], 401)
    density = np.exp(known._distributions[0].logpdf(x))
    assert known(x[200:201]) - known.log_evidence == pytest.approx(
        known._distributions[0].logpdf(x[200])
    )
    assert integrate.simpson(density, x=x) == pytest.approx(1, abs=1e-3)
    assert integrate.simpson(density * (x - known.mean), x=x) == pytest.approx(
        0, abs=1e-3 * known.sd[0]
    )


def faulty_backends():
    counter, lock, parent, seen = itertools.count(), threading.Lock(), os.getpid(), []

    def warm_started(alpha):
        seen.extend([] if seen and seen[-1] == alpha[0] else [alpha[0]])
        return sum(seen[-2:])

    return [
        (lambda alpha: alpha, "must return a scalar"),
        (lambda alpha: np.nan, "returned nan"),
        (lambda alpha: next(counter), "not repeatable"),
        (warm_started, "order of calls"),
        (lambda alpha: float(lock.locked()), "cannot be pickled"),
        (lambda alpha: float(os.getpid() == parent), "differs in a fresh worker"),
    ]


@pytest.mark.parametrize(("backend", "message"), faulty_backends())
def test_each_fault_of_a_backend_is_named(backend, message):
    with pytest.raises(AssertionError, match=message):
        check_backend(backend, [(0, 1)])


@given(posteriors(2, shapes=["skewed", "ridge", "multimodal"]))
@settings(max_examples=6)
@pytest.mark.slow
def test_the_harder_posteriors_have_their_stated_answers(known):
    """By importance sampling from wide Student t densities round each part."""
    rng, d = np.random.default_rng(0), len(known.bounds)
    wide, n = stats.multivariate_t(np.zeros(d), 1.5 * np.eye(d), df=3, seed=rng), 3000
    parts = list(zip(known.centres, known.roots, strict=True))
    points = np.vstack([centre + wide.rvs(n).reshape(n, d) @ root.T for centre, root in parts])
    rates = sum(
        n * wide.pdf(np.linalg.solve(root, (points - centre).T).T) / abs(np.linalg.det(root))
        for centre, root in parts
    )
    low, high = np.transpose(known.bounds)
    weights = np.exp(np.array([known(x) for x in points]) - known.log_evidence) / rates
    weights *= ((points > low) & (points < high)).all(axis=1)
    z = (points - known.mean) / known.sd
    assert weights.sum() == pytest.approx(1, abs=0.05)
    assert weights @ z == pytest.approx(0, abs=0.06)
    assert weights @ z**2 == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("value", [0.0, -np.inf])
def test_a_constant_backend_fails(value):
    with pytest.raises(AssertionError, match="must depend on alpha"):
        check_backend(lambda alpha: value, [(0, 1)])


def test_gradients_and_every_kind_of_parameter_are_checked():
    def backend(alpha, sign=1):
        assert alpha[0] <= alpha[1]
        return -(alpha @ alpha) / 2, -sign * alpha, {"x": 1}

    box = {"a": (-3, 3), "b": (-3, 3), "c": (0.1, 10)}
    kinds = {"ordered": ["a", "b"], "log_scale": ["c"], "hard_bounds": ["c"]}
    check_backend(backend, box, **kinds)
    with pytest.raises(AssertionError, match="sign were wrong"):
        check_backend(lambda alpha: backend(alpha, -1), box, gradient=True, **kinds)
