"""Stop this at any moment and run it again: it goes on from resume.json in the current folder."""

import logging
import time

import numpy as np
from numpy.typing import NDArray

from boss_asktell import BossSampler, run


def slow_logpost(alpha: NDArray[np.float64]) -> float:
    time.sleep(0.2)
    return alpha[0] * np.sin(alpha[0])


logging.basicConfig(level=logging.INFO, format="%(message)s")
sampler = run(BossSampler([(0, 10)], seed=0), slow_logpost, budget=40, checkpoint="resume.json")
print(sampler.surrogate().summary())
