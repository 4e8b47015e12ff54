"""Seeded simulations of periods and breaks, against brute force that shares only the priors."""

from __future__ import annotations

import argparse
import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

from common import ignore_doubts, print_header, print_row

# isort: split
import numpy as np
from joblib import Parallel, delayed
from scipy import special

from boss_backends import Regression

KINDS = (
    "period",
    "nightly",
    "two_harmonics",
    "poisson_period",
    "binary_period",
    "hinge",
    "step",
    "poisson_step",
    "two_steps",
    "two_hinges",
)


@dataclass
class Simulation:
    formula: str
    data: dict[str, Any]
    options: dict[str, Any]
    grid: np.ndarray  # (m, d)
    log_weights: np.ndarray  # (m,): each point's prior mass
    columns: Any  # (m, d) -> (m, n, k), those that hold alpha
    cell: float = 0.0  # where the CDF is compared: so far above each point


def _respond(eta: np.ndarray, family: str, noise: float, rng: np.random.Generator) -> np.ndarray:
    if family == "gaussian":
        return 40 + 7 * rng.normal(eta, noise)
    return (
        rng.poisson(np.exp(1 + eta / 2))
        if family == "poisson"
        else rng.binomial(1, special.expit(2 * eta))
    )


def _cycle(kind: str, family: str, rng: np.random.Generator) -> Simulation:
    n, span, k = (
        int(rng.integers(25, 80)) * (1 + (family == "binomial")),
        rng.uniform(60, 250),
        1 + (kind == "two_harmonics"),
    )
    t, (low, high) = rng.uniform(0, span, n), (0.8 if kind == "nightly" else 1.5, 40)
    t = np.floor(t) + rng.normal(0.9, 0.05, n) if kind == "nightly" else t
    angles = 2 * np.pi * t / np.exp(rng.uniform(np.log(2), np.log(30))) + rng.uniform(0, 7)
    y = _respond(
        np.sin(angles) + 0.6 * (k - 1) * np.cos(2 * angles) + t / span,
        family,
        rng.uniform(0.3, 1.1),
        rng,
    )
    edges = np.linspace(1 / high, 1 / low, int(80 * k * span / low))

    def columns(p: np.ndarray) -> np.ndarray:
        return np.stack(
            [f(2 * np.pi * j * t / p) for j in range(1, k + 1) for f in (np.cos, np.sin)], -1
        )

    grid, masses = 2 / (edges[1:] + edges[:-1]), -np.diff(1 / edges) / (high - low)
    options = {"family": family, "alpha": {"p": (low, high)}}
    return Simulation(
        f"y ~ t + harmonics(t, p, {k})",
        {"t": t, "y": y},
        options,
        grid[:, None],
        np.log(masses),
        columns,
    )


def _breaks(kind: str, family: str, rng: np.random.Generator) -> Simulation:
    n, d, is_step = int(rng.integers(40, 100)), 1 + kind.startswith("two"), "step" in kind
    t = np.arange(n, dtype=float) if is_step else np.sort(rng.uniform(0, n, n))
    low, high, names = 3, n - 3, ["a", "b"][:d]

    def columns(knots: np.ndarray) -> np.ndarray:
        gaps = t[:, None] - knots[:, None]
        return 1.0 * (gaps >= 0) if is_step else np.maximum(gaps, 0)

    sizes = rng.choice([-1, 1], d) * rng.uniform(0.7, 2, d) * (1 if is_step else 6 / n)
    y = _respond(
        columns(np.sort(rng.uniform(0.2, 0.8, d))[None] * n)[0] @ sizes,
        family,
        rng.uniform(0.3, 1),
        rng,
    )
    edges = np.linspace(low, high, high - low + 1 if is_step else (3001, 281)[d - 1])
    axis, width = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    grid = np.stack(np.meshgrid(*[axis] * d, indexing="ij"), -1).reshape(-1, d)
    grid = grid[grid[:, 0] <= grid[:, -1]]
    masses = np.where(grid[:, 0] == grid[:, -1], 1.0, 2.0)
    if d == 2 and not is_step:  # the centroid of a cell that the order halves
        grid = grid + np.outer(masses == 1, [-width / 6, width / 6])
    terms = " + ".join(f"{'step' if is_step else 'hinge'}(t, {name})" for name in names)
    options = {
        "family": family,
        "alpha": dict.fromkeys(names, (low, high)),
        "ordered": names * (d > 1),
    }
    return Simulation(
        f"y ~ t + {terms}",
        {"t": t, "y": y},
        options,
        grid,
        np.log(masses / masses.sum()),
        columns,
        width / 2,
    )


def simulate(seed: int) -> Simulation:
    kind, rng = KINDS[seed % len(KINDS)], np.random.default_rng(seed)
    family = "poisson" if "poisson" in kind else "binomial" if "binary" in kind else "gaussian"
    return (_breaks if re.search("hinge|step", kind) else _cycle)(kind, family, rng)


def _gaussian(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """With N(0, 1) coefficients, and the noise's SD on a grid."""
    values, axes = np.linalg.eigh(x.transpose(0, 2, 1) @ x)
    along = np.einsum("mp,mpq->mq", y @ x, axes)
    sds, rate = y.std() * np.geomspace(0.02, 2.5, 90), np.log(2) / y.std()
    totals = values[:, :, None] + sds**2
    squares = (y @ y - (along[:, :, None] ** 2 / totals).sum(axis=1)) / sds**2
    log_det = np.log(totals / sds**2).sum(axis=1) + len(y) * np.log(2 * np.pi * sds**2)
    return special.logsumexp(
        -(squares + log_det) / 2 + np.log(rate * sds * np.log(sds[1] / sds[0])) - rate * sds, 1
    )


def _laplace(x: np.ndarray, y: np.ndarray, level: float, family: str) -> np.ndarray:
    beta = np.zeros((len(x), x.shape[2], 1))
    for _ in range(9):
        eta = level + (x @ beta)[..., 0]
        mean = np.exp(eta) if family == "poisson" else special.expit(eta)
        weights = mean if family == "poisson" else mean * (1 - mean)
        hessian = x.transpose(0, 2, 1) * weights[:, None] @ x + np.eye(x.shape[2])
        beta += np.linalg.solve(hessian, x.transpose(0, 2, 1) @ (y - mean)[..., None] - beta)
    rest = mean + special.gammaln(y + 1) if family == "poisson" else np.logaddexp(0, eta)
    return (
        (y * eta - rest).sum(axis=1)
        - (beta**2).sum(axis=(1, 2)) / 2
        - np.linalg.slogdet(hessian)[1] / 2
    )


def brute_force(case: Simulation, model: Regression) -> np.ndarray:
    """The log of the joint mass at each point of the grid, under the documented default priors."""
    t, y, family = case.data["t"], case.data["y"], case.options["family"]
    spread = y.std() if family == "gaussian" else 1
    basis = np.column_stack([np.ones(len(t)), (t - t.mean()) / t.std()])
    sds = [
        float(text.split(", ")[1][:-1]) for text in model.priors.values() if text.startswith("norm")
    ][2:]
    level = (
        0
        if family == "gaussian"
        else np.log(y.sum() + 0.5)
        - np.log(len(y) if family == "poisson" else len(y) - y.sum() + 0.5)
    )
    values = []
    for part in np.array_split(case.grid, len(case.grid) // 1000 + 1):
        moving = case.columns(part)
        moving = (moving - basis @ (basis.T @ moving) / len(t)) * sds
        x = np.concatenate(
            [np.broadcast_to(5 * spread * basis, (len(part), *basis.shape)), moving], -1
        )
        values.append(
            _gaussian(x, y - y.mean()) if family == "gaussian" else _laplace(x, y, level, family)
        )
    return np.concatenate(values) + case.log_weights


def score(seed: int) -> tuple[float, float, tuple[str, ...]]:
    """The largest gap in a marginal's CDF, that in the log evidence, and the warnings."""
    ignore_doubts()
    case = simulate(seed)
    model = Regression(case.formula, case.data, **case.options)
    result, joint, gaps = model.fit(seed=seed), brute_force(case, model), []
    for name, values in zip(model.names, case.grid.T, strict=True):
        order, marginal = np.argsort(values), result.posterior.marginal(name)
        reached = np.cumsum(masses := special.softmax(joint)[order])
        last = np.append(np.diff(values[order]) > case.cell, True)
        exact = reached if case.cell else reached - masses / 2
        gaps.append(np.abs(marginal.cdf(values[order][last] + case.cell) - exact[last]).max())
    return max(gaps), result.log_evidence - special.logsumexp(joint), result.warnings


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    scores = Parallel(args.jobs)(delayed(score)(seed) for seed in range(args.count))
    print_header(["kind", "right", "silently wrong", "warned", "worst CDF", "worst evidence"])
    for i, kind in enumerate(KINDS):
        gaps, errors, said = zip(*scores[i :: len(KINDS)], strict=True)
        right, warned = (
            (np.array(gaps) <= 0.05) & (np.abs(errors) <= 0.15),
            np.array(list(map(bool, said))),
        )
        print_row(
            kind,
            f"{right.sum()} of {len(right)}",
            (~right & ~warned).sum(),
            warned.sum(),
            f"{max(gaps):.3f}",
            f"{np.abs(errors).max():.2f}",
        )
    print(
        "\nWarnings:", Counter(re.sub(r"[\d.]+", "N", w)[:70] for *_, said in scores for w in said)
    )
