"""A loop of your own: a warm start from an old grid, batches, failures and extra outputs."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from boss_asktell import BossSampler


def logpost(alpha: NDArray[np.float64]) -> float:
    if alpha[0] > 3.5:
        raise RuntimeError("the solver diverged")
    return -(alpha[0] ** 2) / 2 - 2 * (alpha[1] - alpha[0] ** 2 / 4) ** 2


sampler = BossSampler({"a": (-4, 4), "b": (-3, 6)}, seed=0)
old_grid = np.array([(a, b) for a in (-3, 0, 3) for b in (-2, 1, 4)])
sampler.tell(old_grid, [logpost(alpha) for alpha in old_grid])

for batch in range(20):
    for alpha in sampler.ask(4):
        try:
            sampler.tell(alpha, logpost(alpha), extras={"batch": batch})
        except RuntimeError as error:
            sampler.fail(alpha, str(error))
    if sampler.converged:
        break

print(pd.DataFrame(sampler.history).tail())
print(sampler.surrogate().summary())
