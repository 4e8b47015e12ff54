"""An unknown period in noisy counts, under a misleading prior (the paper's simulation 2)."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import stats

from boss_asktell import BossSampler, run
from boss_backends import LaplaceBackend
from boss_backends.lgm import IID, LGM, Fixed, Intercept, PCPrior, Poisson
from study import Array, accuracy, options, panels, save, summarise
from tables import read_table


def harmonics(x: Array, period: float) -> Array:
    return np.column_stack(
        [f(2 * np.pi * j * x / period) for j in (1, 2) for f in (np.cos, np.sin)]
    )


def load(path: Path | None) -> tuple[Array, Array]:
    if path is not None:
        return tuple(read_table(path, ["x", "y"]).to_numpy().T)
    print("No --data: simulating 100 counts with period 1.5.")
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 10, 100)
    return x, rng.poisson(
        np.exp(1 + harmonics(x, 1.5) @ [0.5, -1.3, 1.1, 0.3] + rng.normal(0, 2, 100))
    )


def make_model(x: Array, y: Array) -> Callable[[Array], LGM]:
    def model(alpha: Array) -> LGM:
        terms = {
            "intercept": Intercept(),
            "waves": Fixed(harmonics(x, alpha[0])),
            "noise": IID(np.arange(len(y)), sd=PCPrior(1, 0.5)),
        }
        return LGM(Poisson(y), terms)

    return model


if __name__ == "__main__":
    args = options(__doc__, "columns x and y (counts)", budget=120).parse_args()
    x, y = load(args.data)
    backend = LaplaceBackend(make_model(x, y), log_prior=stats.norm(3, 0.5).logpdf)
    sampler = run(BossSampler({"period": (0.5, 4.5)}, seed=args.seed), backend, args.budget)
    summary = summarise(sampler)

    figure, (density, errors, curve) = panels(1, 3)
    grid = np.linspace(0.5, 4.5, 801)
    logpost = np.array([backend(period) for period in grid])
    summary["accuracy"] = accuracy(sampler, grid, logpost, errors)
    truth = np.exp(logpost - logpost.max())
    sampler.surrogate().plot(ax=density).set(
        title="Surrogate, and the fine grid (dashed)", xlim=(0.5, 4.5)
    )
    density.plot(grid, truth / np.trapezoid(truth, grid), "k--", linewidth=1)

    fit, new = backend.average(sampler.quadrature_points(4)), np.linspace(x.min(), x.max(), 400)
    waves = fit.effect("intercept", "waves", at=lambda alpha: harmonics(new, alpha[0]))
    waves.plot(new, data=(x, np.log(y + 0.5)), ax=curve).set(
        xlabel="x", ylabel="log(y + 0.5)", title="Log rate, with 95% band"
    )
    save(args.out, summary, periodicity=figure)
