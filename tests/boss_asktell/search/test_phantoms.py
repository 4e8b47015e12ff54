import pickle

import numpy as np

from boss_asktell import BossSampler, run
from boss_asktell._surrogate.ensemble import Ensemble


def test_mass_that_only_the_reported_sample_finds_blocks_the_stop(monkeypatch):
    sampler = run(BossSampler([(-5, 5)] * 3, seed=0, thoroughness=0), lambda a: -a @ a)
    assert sampler.converged
    plain = Ensemble.log_density  # the survey does not go through it
    monkeypatch.setattr(
        Ensemble, "log_density", lambda self, x: np.where((x > 0.9).all(axis=1), 20, plain(self, x))
    )
    sampler = pickle.loads(pickle.dumps(sampler))
    assert "a lead to another mode" in sampler.diagnostics.reasons[0]
    assert (sampler.ask(4) > 4).all(axis=1).any()
