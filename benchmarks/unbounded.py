"""What it costs to make infinite every bound that is not a real limit of the model."""

from __future__ import annotations

from common import ignore_doubts, print_header, print_row

# isort: split
import numpy as np

from boss_asktell import BossSampler, run
from shared_files import real_posteriors

LINE, HALF = (-np.inf, np.inf), (0, np.inf)
SUPPORTS = {"gp_regr": [HALF] * 3, "arma11": [LINE] * 3 + [HALF], "eight_schools": [LINE, HALF]}


def settle(target, bounds, seed: int) -> tuple[float, float]:
    """The evaluations to the stop, and the distance then."""

    def logpost(alpha):
        with np.errstate(all="ignore"):
            try:
                return np.nan_to_num(target.batch(alpha[None])[0], nan=-np.inf, neginf=-np.inf)
            except np.linalg.LinAlgError:  # a covariance with no nugget
                return -np.inf

    hint = None if bounds is target.bounds else target.bounds
    sampler = run(BossSampler(bounds, plausible=hint, seed=seed), logpost, 400)
    return sampler.n_evaluations, target.distance(sampler.surrogate().logpdf)


if __name__ == "__main__":
    ignore_doubts()
    print_header(["posterior", "stop, in the box", "unbounded", "ratio", "worst distance"])
    for name, support in SUPPORTS.items():
        target = real_posteriors().REAL[name]
        boxed, free = (
            np.array([settle(target, bounds, seed) for seed in range(3)])
            for bounds in (target.bounds, support)
        )
        a, b = np.median(boxed[:, 0]), np.median(free[:, 0])
        print_row(name, f"{a:g}", f"{b:g}", f"{b / a:.2f}", f"{free[:, 1].max():.3f}")
