"""A stop is judged on the sample that is reported."""

import numpy as np
import pytest

from boss_asktell import BossSampler, run
from helpers import bell


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("seed", [0, 1])
def test_what_stops_holds_no_mass_far_above_every_evaluation(dimension, seed):
    sampler = BossSampler([(-5, 5)] * dimension, seed=seed, thoroughness=0)
    posterior = run(sampler, lambda a: -3 * np.log1p(-bell(a * [1, 3, 9][:dimension]))).surrogate()
    assert posterior.diagnostics.converged
    heights = posterior.logpdf(posterior.sample(4000, 0)) + posterior.log_evidence
    assert np.mean(heights > 1) == 0
