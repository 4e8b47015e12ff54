"""A plain dense Laplace-AGHQ fitter, and the paper's models in their textbook bases.

It shares no code with the library. It takes the usual shortcuts (a Gaussian model's Gram matrix
is formed once, Newton starts from the last mode) and uses finite differences over theta.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, optimize, special
from scipy.interpolate import BSpline

Array = NDArray[np.float64]


@dataclass
class Block:
    """Coefficients of precision `precision` / sigma^2. sigma is 1, or exponential with a median."""

    design: Array
    precision: Array
    median: float | None = None


def fixed(*columns: Array) -> Block:
    return Block(np.column_stack(columns), np.eye(len(columns)) / 1000)


def iwp2(x: Array, knots: Array, median: float, horizon: float) -> Block:
    """`knots` includes the origin, 0."""
    designs, gaps = [], []
    for sign in (1, -1):
        side = np.sort(sign * knots[sign * knots >= 0])
        designs.append(-np.diff(np.maximum(sign * x[:, None] - side, 0) ** 2 / 2, axis=1))
        gaps.append(np.diff(side))
    return Block(
        np.hstack(designs), np.diag(np.concatenate(gaps)), median / np.sqrt(horizon**3 / 3)
    )


def seasonal(
    x: Array, length: float, frequencies: list[float], k: int, median: float, horizon: float
) -> Block:
    splines = BSpline(
        np.r_[[0] * 3, np.linspace(0, length, k - 2), [length] * 3], np.eye(k)[:, 2:], 3
    )
    nodes, weights = special.roots_legendre(40)
    half = length / (k - 3) / 2
    s = (np.linspace(half, length - half, k - 3)[:, None] + half * nodes).ravel()
    b, b1, b2, at_x = splines(s), splines(s, 1), splines(s, 2), splines(x)
    designs, precisions, unit = [], [], 0.0
    for a in frequencies:
        cos, sin = np.cos(a * s)[:, None], np.sin(a * s)[:, None]
        operated = np.hstack(
            [b2 * cos - 2 * a * b1 * sin, b2 * sin + 2 * a * b1 * cos, b2 + a**2 * b]
        )
        precisions.append((operated.T * np.tile(half * weights, k - 3)) @ operated)
        designs += [at_x * np.cos(a * x)[:, None], at_x * np.sin(a * x)[:, None], at_x]
        unit += np.sqrt(horizon / 2 - np.sin(2 * a * horizon) / (4 * a)) / a
    return Block(np.hstack(designs), linalg.block_diag(*precisions), median / unit)


def log_marginal_likelihood(y: Array, blocks: list[Block], k: int, *, gaussian: bool) -> float:
    """Poisson, or Gaussian with a noise SD of prior median 1."""
    design = np.hstack([block.design for block in blocks])
    base = linalg.block_diag(*[block.precision for block in blocks])
    sizes, base_log_det = [len(block.precision) for block in blocks], np.linalg.slogdet(base)[1]
    free = [i for i, block in enumerate(blocks) if block.median]
    rates = np.log(2) / np.array([blocks[i].median for i in free] + [1.0] * gaussian)
    gram, u = design.T @ design, np.zeros(len(base))
    moment, constant = design.T @ y, 0 if gaussian else special.gammaln(y + 1).sum()
    if not gaussian:
        u = linalg.solve(gram + base, design.T @ np.log(y + 0.5), assume_a="pos")

    def log_joint(theta: Array) -> float:
        nonlocal u
        per_block = np.zeros(len(blocks))
        per_block[free] = theta[: len(free)]
        log_scales = np.repeat(per_block, sizes)
        prior = base * np.exp(log_scales)
        if gaussian:
            tau = np.exp(theta[-1])
            factor = linalg.cho_factor(prior + tau * gram, lower=True, check_finite=False)
            u = linalg.cho_solve(factor, tau * moment, check_finite=False)
            fit = (len(y) * np.log(tau / 2 / np.pi) - tau * np.sum((y - design @ u) ** 2)) / 2
        else:
            for _ in range(100):
                mean = np.exp(design @ u)
                weighted = design * np.sqrt(mean)[:, None]
                factor = linalg.cho_factor(
                    prior + weighted.T @ weighted, lower=True, check_finite=False
                )
                gradient = design.T @ (y - mean) - prior @ u
                step = linalg.cho_solve(factor, gradient, check_finite=False)
                if step @ gradient < 1e-9:
                    break
                u = u + step / max(1.0, np.abs(design @ step).max() / 2)
            fit = y @ np.log(mean) - mean.sum() - constant
        scaled = rates * np.exp(-theta / 2)
        log_dets = (base_log_det + log_scales.sum()) / 2 - np.log(factor[0].diagonal()).sum()
        return float(fit - u @ prior @ u / 2 + log_dets + np.sum(np.log(scaled / 2) - scaled))

    start = 2 * np.log(rates)
    options = {"eps": 1e-4, "gtol": 1e-2, "ftol": 1e-9}
    bounds = [(t - 10, t + 10) for t in start]
    mode = optimize.minimize(
        lambda t: -log_joint(t), start, method="L-BFGS-B", bounds=bounds, options=options
    ).x
    s, h, top = len(mode), 0.05, log_joint(mode)
    steps = h * np.eye(s)
    along = [log_joint(mode + e) + log_joint(mode - e) - 2 * top for e in steps]
    hessian = np.diag(along)
    for i, j in itertools.combinations(range(s), 2):
        both = (
            log_joint(mode + steps[i] + steps[j]) + log_joint(mode - steps[i] - steps[j]) - 2 * top
        )
        hessian[i, j] = hessian[j, i] = (both - along[i] - along[j]) / 2
    root = np.linalg.cholesky(np.linalg.inv(-hessian / h**2))
    nodes, weights = special.roots_hermitenorm(k)
    terms = [
        log_joint(mode + root @ nodes[index])
        + np.sum(np.log(weights[index]) + nodes[index] ** 2 / 2)
        for index in map(list, itertools.product(range(k), repeat=s))
    ]
    return float(special.logsumexp(terms) + np.log(root.diagonal()).sum())


def waves(x: Array, frequencies: list[float]) -> list[Array]:
    return [f(a * x) for a in frequencies for f in (np.cos, np.sin)]


def periodicity(x: Array, y: Array, alpha: float) -> float:
    terms = fixed(np.ones_like(x), *waves(x, [2 * np.pi / alpha, 4 * np.pi / alpha]))
    return log_marginal_likelihood(
        y, [terms, Block(np.eye(len(y)), np.eye(len(y)), 1.0)], 4, gaussian=False
    )


def change_point(x: Array, y: Array, alpha: float) -> float:
    sides = np.minimum(x, alpha), np.maximum(x - alpha, 0)
    curves = [iwp2(v, np.linspace(0, v.max(), 30), 1, 1) for v in sides]
    return log_marginal_likelihood(y, [fixed(np.ones_like(x), *sides), *curves], 3, gaussian=True)


def co2(t: Array, y: Array, alpha: float) -> float:
    origin, annual, cycle = np.median(t), [2 * np.pi, 4 * np.pi], [2 * np.pi / alpha]
    blocks = [
        fixed(np.ones_like(t), t - origin, *waves(t, annual + cycle)),
        iwp2(t - origin, np.append(np.linspace(t.min(), t.max(), 30) - origin, 0), 30, 10),
        *(
            seasonal(t - t.min(), np.ptp(t), frequencies, 30, 1, 10)
            for frequencies in (annual, cycle)
        ),
    ]
    return log_marginal_likelihood(y, blocks, 3, gaussian=True)


def mortality(x: Array, y: Array, alpha: float) -> float:
    blocks = [fixed(np.ones_like(x), *waves(x, [2 * np.pi * j for j in (1, 2, 4, 8)]))]
    for since, median in ((np.maximum(alpha - x, 0), 0.01), (np.maximum(x - alpha, 0), 1)):
        blocks.append(iwp2(since, np.linspace(0, since.max(), 20), median, 5))
        blocks.append(seasonal(since, 8, [2 * np.pi * j for j in (1, 2, 3, 4)], 20, median, 5))
    return log_marginal_likelihood(y, blocks, 4, gaussian=False)
