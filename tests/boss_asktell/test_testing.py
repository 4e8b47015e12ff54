import itertools
import os
import threading

import numpy as np
import pytest
from hypothesis import given
from scipy import integrate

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
