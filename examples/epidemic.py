"""An epidemic from its first week: the run, a forecast, a second prior, and an exact check."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import integrate, stats

from boss_asktell import BossSampler, run
from guided_ode import BOYS, DAYS, IN_BED, change

SEEN = 8  # days. The rest are held back, to set beside the forecast.
BOUNDS = {"contact": (0.8, 3.5), "recovery": (0.1, 1.5), "dispersion": (0.05, 1.5)}
VAGUE = stats.lognorm(1.0, scale=0.5)  # of the recovery rate, a day
INFORMED = stats.lognorm(0.15, scale=0.45)  # as if a boy were known to be in bed for about 2.2 days


def counts(ill, dispersion):
    """Negative binomial, with that coefficient of variation beside the Poisson's."""
    size = dispersion**-2.0
    return stats.nbinom(size, size / (size + np.maximum(ill, 1e-9)))


def evaluate(alpha):
    """The log posterior; and the whole curve, which the solver has made anyway."""
    contact, recovery, dispersion = alpha
    ill = integrate.solve_ivp(
        lambda _, state: change(state, contact, recovery),
        (0, DAYS[-1]),
        [BOYS - 1, 1],
        t_eval=DAYS,
        rtol=1e-8,  # the default would put noise in the log posterior
        atol=1e-8,
    ).y[1]
    likelihood = counts(ill[:SEEN], dispersion).logpmf(IN_BED[:SEEN]).sum()
    return likelihood + VAGUE.logpdf(recovery) + stats.expon.logpdf(dispersion), {"ill": ill}


def log_ratio(alphas):
    return INFORMED.logpdf(alphas[:, 1]) - VAGUE.logpdf(alphas[:, 1])


def informed(alpha):
    value, extras = evaluate(alpha)
    return value + log_ratio(alpha[None])[0], extras


def plot(draws):
    figure, ax = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
    seen = counts(draws["ill"], draws["dispersion"][:, None]).rvs(random_state=0)
    for values, alpha, label in ((seen, 0.15, "counts"), (draws["ill"], 0.4, "their mean")):
        band = np.quantile(values, [0.025, 0.975], axis=0)
        ax.fill_between(DAYS, *band, color="C0", alpha=alpha, lw=0, label=f"95% of {label}")
    ax.plot(DAYS[:SEEN], IN_BED[:SEEN], "ko", label="fitted")
    ax.plot(DAYS[SEEN:], IN_BED[SEEN:], "ko", mfc="white", label="held back")
    ax.set(xlabel="day", ylabel="boys in bed")
    ax.legend(frameon=False)
    return figure


if __name__ == "__main__":
    sampler = BossSampler(BOUNDS, log_scale=list(BOUNDS), hard_bounds=["dispersion"], seed=0)
    posterior = run(sampler, evaluate, budget=300, n_jobs=2).surrogate()
    print(posterior.summary())

    quantities = {
        "R0": lambda v: v["contact"] / v["recovery"],
        "peak": lambda v: v["ill"].max(axis=1),
        "day 12": lambda v: v["ill"][:, 11],
    }
    print(posterior.derive(quantities))
    plot(posterior.draws(4000, seed=0)).savefig("epidemic.png", dpi=130)

    other = run(sampler.reweighted(log_ratio), informed, budget=350, n_jobs=2)
    print(f"\nWith the informed prior, after {other.n_evaluations - sampler.n_evaluations} more:")
    print(other.surrogate().derive(quantities))

    points = posterior.sample(30, seed=1)
    print(posterior.verify(points, [evaluate(alpha)[0] for alpha in points]))
