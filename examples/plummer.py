"""A star cluster's density profile, with two non-linear parameters (the paper's simulation 4)."""

from pathlib import Path

import numpy as np
from scipy import stats
from scipy.special import logsumexp, softmax

from boss_backends import Regression
from boss_backends.lgm import InverseGamma
from study import Array, accuracy, options, panels, read_columns, save, summarise

BOUNDS = {"R": (0.1, 5), "beta": (0.1, 4)}


def shape(r: Array, alpha: Array) -> Array:
    return np.log1p((r / alpha[0]) ** alpha[1])


def load(path: Path | None) -> tuple[Array, Array]:
    if path is not None:
        return tuple(read_columns(path, ["r", "log_density"]).to_numpy().T)
    print("No --data: simulating 201 points with R = 2 and beta = 2.")
    r = np.linspace(0, 20, 201)
    return r, np.random.default_rng(1).normal(np.log(10) - 2.5 * shape(r, np.array([2, 2])), 0.5)


def regression(r: Array, y: Array) -> Regression:
    priors = {"coefficients": stats.norm(0, 1000**0.5), "sigma": InverseGamma(1, 1e-5)}
    data = {"r": r, "log_density": y}
    return Regression("log_density ~ log1p((r / R)^beta)", data, alpha=BOUNDS, priors=priors)


def exact_logpost(r: Array, y: Array, alpha: Array) -> float:
    """Up to a constant: closed form given the noise variance, and a fine sum over that."""
    axes, singular, _ = np.linalg.svd(
        np.column_stack([np.ones_like(r), shape(r, alpha)]), full_matrices=False
    )
    along = (axes.T @ y) ** 2
    left = y @ y - along.sum()
    noise = left / len(y) * np.exp(np.linspace(-1.5, 1.5, 61))
    total = noise[:, None] + 1000 * singular**2
    deviance = (
        (np.log(total) + along / total).sum(axis=1) + (len(y) - 2) * np.log(noise) + left / noise
    )
    return logsumexp(-deviance / 2 - np.log(noise) - 1e-5 / noise)


if __name__ == "__main__":
    args = options(__doc__, "columns r and log_density", budget=100).parse_args()
    r, y = load(args.data)
    result = regression(r, y).fit(seed=args.seed, budget=args.budget)
    summary = summarise(result.sampler)
    print(result.table())

    axes = [low + (high - low) * (np.arange(100) + 0.5) / 100 for low, high in BOUNDS.values()]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    exact = np.array([exact_logpost(r, y, alpha) for alpha in grid])
    figure, (errors, curve) = panels(1, 2)
    summary |= {
        "accuracy": accuracy(result.sampler, grid, exact, errors),
        "exact_mean": list(softmax(exact) @ grid),
    }
    result.plot_fit(ax=curve).set(title="Fit, with 95% band")

    corner, masses = result.posterior.plot(), softmax(exact).reshape(100, 100)
    corner.suptitle("Surrogate, and the exact marginals (dashed)")
    for ax, x, marginal in zip(
        corner.axes[::2], axes, (masses.sum(axis=1), masses.sum(axis=0)), strict=True
    ):
        ax.plot(x, marginal / (x[1] - x[0]), "k--", linewidth=1)
    save(args.out, summary, posterior=corner, plummer=figure)
