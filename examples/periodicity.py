"""An unknown period in noisy counts, under a misleading prior (the paper's simulation 2)."""

from pathlib import Path

import numpy as np
from scipy import stats

from boss_backends import Regression
from study import Array, accuracy, options, panels, read_columns, save, summarise


def load(path: Path | None) -> tuple[Array, Array]:
    if path is not None:
        return tuple(read_columns(path, ["x", "y"]).to_numpy().T)
    print("No --data: simulating 100 counts with period 1.5.")
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 10, 100)
    waves = [f(2 * np.pi * j * x / 1.5) for j in (1, 2) for f in (np.cos, np.sin)]
    return x, rng.poisson(np.exp(1 + np.dot([0.5, -1.3, 1.1, 0.3], waves) + rng.normal(0, 2, 100)))


def regression(x: Array, y: Array) -> Regression:
    return Regression(
        "y ~ harmonics(x, period, 2) + (1 | row)",
        {"x": x, "y": y, "row": range(len(y))},
        family="poisson",
        alpha={"period": (0.5, 4.5)},
        priors={"period": stats.norm(3, 0.5), "coefficients": stats.norm(0, 1000**0.5)},
    )


if __name__ == "__main__":
    args = options(__doc__, "columns x and y (counts)", budget=120).parse_args()
    x, y = load(args.data)
    model = regression(x, y)
    result = model.fit(seed=args.seed, budget=args.budget)
    summary = summarise(result.sampler)

    figure, (density, errors, curve) = panels(1, 3)
    grid = np.linspace(0.5, 4.5, 801)
    logpost = np.array([model(period) for period in grid])
    summary["accuracy"] = accuracy(result.sampler, grid, logpost, errors)
    truth = np.exp(logpost - logpost.max())
    result.posterior.plot(ax=density).set(
        title="Surrogate, and the fine grid (dashed)", xlim=(0.5, 4.5)
    )
    density.plot(grid, truth / np.trapezoid(truth, grid), "k--", linewidth=1)

    new = np.linspace(x.min(), x.max(), 400)
    waves = result.predict({"x": new}, kind="link", groups=False)
    waves.plot(new, data=(x, np.log(y + 0.5)), ax=curve).set(
        xlabel="x", ylabel="log(y + 0.5)", title="Log rate, with 95% band"
    )
    save(args.out, summary, periodicity=figure)
