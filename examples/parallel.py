"""Two worker processes, each given a new point as soon as it is free."""

import time

import numpy as np
from numpy.typing import NDArray

from boss_asktell import BossSampler, run


def slow_logpost(alpha: NDArray[np.float64]) -> tuple[float, dict[str, float]]:
    seconds = np.random.default_rng().uniform(0.05, 0.3)
    time.sleep(seconds)
    return -(alpha[0] ** 2 + alpha[0] * alpha[1] + alpha[1] ** 2), {"seconds": seconds}


sampler = BossSampler({"a": (-5, 5), "b": (-5, 5)}, seed=0)
run(sampler, slow_logpost, budget=100, n_jobs=2, timeout=60, retries=1)
print(f"Stopped: {sampler.stop_reason}, after {sum(sampler.history['seconds']):.1f} s of work")
print(sampler.surrogate().summary())
