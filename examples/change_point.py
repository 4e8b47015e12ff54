"""Two smooth curves that meet at an unknown point (the paper's simulation 3)."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.special import softmax

from boss_asktell import BossSampler, QuadratureRule, run
from boss_backends import LaplaceBackend
from boss_backends.lgm import IWP, LGM, AveragedFit, Estimate, Gaussian, Intercept, PCPrior
from study import Array, accuracy, options, panels, read_columns, save, summarise


def load(path: Path | None) -> tuple[Array, Array]:
    if path is not None:
        return tuple(read_columns(path, ["x", "y"]).to_numpy().T)
    print("No --data: simulating 1,000 points with a change at 6.5.")
    x = np.linspace(0, 10, 1000)
    mean = np.where(x <= 6.5, x * np.log(x**2 + 1), 3.3 * x + 3.035)
    return x, np.random.default_rng(1).normal(mean, 0.3)


def sides(x: Array, alpha: Array) -> dict[str, Array]:
    return {"before": np.minimum(x, alpha[0]), "after": np.maximum(x - alpha[0], 0)}


def make_model(x: Array, y: Array) -> Callable[[Array], LGM]:
    def model(alpha: Array) -> LGM:
        curves = {
            name: IWP(v, PCPrior(1, 0.5, horizon=1), knots=30)
            for name, v in sides(x, alpha).items()
        }
        return LGM(Gaussian(y, sd=PCPrior(1, 0.5)), {"intercept": Intercept(), **curves})

    return model


def curves(fit: AveragedFit, x: Array) -> dict[str, Estimate]:
    """g1 stays level after the change; g2 is the rise since the change."""
    return {
        "g1": fit.effect("intercept", "before", at=lambda alpha: sides(x, alpha)),
        "g2": fit.effect("after", at=lambda alpha: sides(x, alpha)),
    }


if __name__ == "__main__":
    args = options(__doc__, "columns x and y", budget=120).parse_args()
    x, y = load(args.data)
    bounds = x.min() + np.ptp(x) * np.array([0.01, 0.99])
    backend = LaplaceBackend(make_model(x, y), log_prior=lambda alpha: -np.log(np.ptp(bounds)), k=3)
    sampler = run(BossSampler({"location": bounds}, seed=args.seed), backend, args.budget)
    summary = summarise(sampler)

    figure, ((density, errors), lower) = panels(2, 2)
    grid = np.linspace(*bounds, 400)
    logpost = np.array([backend(location) for location in grid])
    summary["accuracy"] = accuracy(sampler, grid, logpost, errors)
    sampler.surrogate().plot(ax=density).set(title="Surrogate, and the fine grid (dashed)")
    density.plot(grid, softmax(logpost) / (grid[1] - grid[0]), "k--", linewidth=1)

    new, heavy = np.linspace(x.min(), x.max(), 101), logpost > logpost.max() - 14
    ours = curves(backend.average(sampler.quadrature_points(10)), new)
    oracle = curves(backend.average(QuadratureRule(grid[heavy], softmax(logpost[heavy]))), new)
    for ax, name in zip(lower, ours, strict=True):
        ours[name].plot(new, label="10 nodes a mode", ax=ax).set(xlabel="x", ylabel=name)
        ax.plot(
            new,
            oracle[name].quantile([0.025, 0.5, 0.975]).T,
            "k--",
            linewidth=0.7,
            label=["fine grid", None, None],
        )
        ax.legend()
        gap = np.abs(ours[name].mean - oracle[name].mean).max() / oracle[name].sd.max()
        summary[f"{name}_gap_in_sds"] = gap
        print(f"{name} differs from the grid average by at most {gap:.3f} of its largest SD")
    save(args.out, summary, change_point=figure)
