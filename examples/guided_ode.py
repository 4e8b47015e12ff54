"""An epidemic's rates from a slow solver, guided by a crude one that takes many points at once."""

import numpy as np
from scipy import integrate, stats

from boss_asktell import BossSampler, run

# Boys in bed each day, of 763: influenza in a boarding school (British Medical Journal, 1978).
IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])
BOYS, DAYS = 763, np.arange(1, 15)


def change(state, contact, recovery):
    susceptible, ill = state
    caught = contact * susceptible * ill / BOYS
    return np.array([-caught, caught - recovery * ill])


def log_likelihood(ill):
    return stats.nbinom.logpmf(IN_BED, 10, 10 / (10 + np.maximum(ill, 1e-9))).sum(axis=-1)


def logpost(alpha):
    """One point, solved to nine digits."""
    path = integrate.solve_ivp(
        lambda _, state: change(state, *alpha),
        (0, 14),
        [BOYS - 1, 1],
        "Radau",
        DAYS,
        rtol=1e-9,
        atol=1e-9,
    )
    return log_likelihood(path.y[1])


def guide(alphas):
    """(m, 2) points, by the midpoint rule with two steps a day."""
    state, ill = np.outer([BOYS - 1, 1], np.ones(len(alphas))), []
    for _ in DAYS:
        for _ in range(2):
            state = state + change(state + change(state, *alphas.T) / 4, *alphas.T) / 2
            state = state.clip(0, BOYS)
        ill.append(state[1])
    return log_likelihood(np.transpose(ill))


if __name__ == "__main__":
    sampler = BossSampler({"contact": (0.5, 4), "recovery": (0.1, 1.5)}, seed=0, guide=guide)
    print(run(sampler, logpost).surrogate().summary())
