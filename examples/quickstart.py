"""The bare ask/tell loop: the posterior of a Cauchy location from five observations."""

import numpy as np

from boss_asktell import BossSampler

data = np.array([1.2, 2.9, 3.4, 4.1, 9.0])

sampler = BossSampler({"location": (-10, 15)}, seed=0)
while not sampler.converged:
    alpha = sampler.ask()
    sampler.tell(alpha, -np.log1p((data - alpha[0]) ** 2).sum())

print(sampler.surrogate().summary())
