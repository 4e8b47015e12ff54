"""How busy two workers are kept by evaluations that take from 0.2 to 2 seconds."""

from __future__ import annotations

import tempfile
import time
from pathlib import Path

from common import ignore_doubts

# isort: split
import numpy as np

from boss_asktell import BossSampler, run


def uneven(alpha: np.ndarray) -> tuple[float, dict[str, float]]:
    began = time.time()
    time.sleep(np.random.default_rng(alpha.view(np.uint64)).uniform(0.2, 2))
    return float((2 * alpha - 4 * np.exp(alpha / 2)).sum()), {"began": began, "ended": time.time()}


if __name__ == "__main__":
    ignore_doubts()
    with tempfile.TemporaryDirectory() as folder:
        sampler, start = BossSampler([(-5, 5)] * 2, seed=0, tolerance=1e-6), time.time()
        history = run(sampler, uneven, 80, n_jobs=2, checkpoint=Path(folder, "run.json")).history
        whole = time.time() - start
    began, ended = np.array(history["began"]), np.array(history["ended"])
    busy = (ended - began).sum() / 2
    print(f"Busy, from the first evaluation to the last: {busy / (ended.max() - began.min()):.1%}")
    print(f"Busy, with starting and stopping the workers: {busy / whole:.1%}")
