"""Three known log posteriors of growing difficulty (the paper's simulation 1)."""

import numpy as np
from scipy.interpolate import CubicSpline

from boss_asktell import BossSampler, run
from study import accuracy, options, panels, read_columns, save, summarise

CURVES = {
    "simple": lambda a: a * np.sin(a),
    "medium": lambda a: np.log1p(a) * np.sin(2 * a) - a * np.cos(2 * a),
    "hard": lambda a: np.log1p(a) * (np.sin(4 * a) + np.cos(2 * a)),
}

if __name__ == "__main__":
    args = options(
        __doc__, "a curve of your own: columns alpha and logpost", budget=120
    ).parse_args()
    curves, bounds = CURVES, (0.0, 10.0)
    if args.data is None:
        print("No --data: using the paper's three simulated curves.")
    else:
        table = read_columns(args.data, ["alpha", "logpost"]).groupby("alpha").logpost.mean()
        curves, bounds = {args.data.stem: CubicSpline(table.index, table)}, table.index[[0, -1]]

    grid, results = np.linspace(*bounds, 4000), {}
    figure, axes = panels(len(curves), 3)
    for (name, curve), (log, density, errors) in zip(
        curves.items(), axes.reshape(-1, 3), strict=True
    ):
        print(f"\n{name}")
        sampler = run(BossSampler([bounds], seed=args.seed), curve, args.budget)
        results[name] = summarise(sampler) | {
            "accuracy": accuracy(sampler, grid, curve(grid), errors)
        }
        posterior, truth = sampler.surrogate(), np.exp(curve(grid) - curve(grid).max())
        log.plot(grid, posterior.predict(grid)[0], label="surrogate")
        log.plot(grid, curve(grid), "k--", linewidth=1, label="truth")
        log.plot(sampler.history["alpha"], sampler.history["logpost"], "C3.", label="evaluations")
        log.set(title=name, xlabel="alpha", ylabel="log posterior")
        log.legend()
        posterior.plot(ax=density).plot(grid, truth / np.trapezoid(truth, grid), "k--", linewidth=1)

    summary = {key: [result[key][0] for result in results.values()] for key in ("mode", "mean")}
    total = sum(result["evaluations"] for result in results.values())
    save(args.out, {**summary, "evaluations": total, "curves": results}, three_curves=figure)
