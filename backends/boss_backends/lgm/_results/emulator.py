"""A large weighted sample of theta from few fits, by a Gaussian process on the log likelihood.

The prior is known, and the likelihood levels off as an SD nears 0 or a correlation 1. It is smooth
there in tanh(theta / 4), which is linear in the SD and in the root of 1 - correlation^2. It
starts from the fit's nodes, and takes one fit more wherever its doubt weighs most.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

from boss_asktell._base.linalg import cholesky, solve_lower
from boss_asktell._base.types import Array
from boss_asktell._base.weights import normalised

from .._inference.search import attempt
from .draws import propose
from .fit import Fit

_FEWEST_POINTS, _POINTS = 2**8, 2**12  # of one fit, and about of all
_MOST_NODES, _MOST_FITS = 130, 400
_LENGTHS = 2.0, 3.5, 6.0, 10.0  # in SDs
_TREND = 30.0  # the variance of a quadratic's coefficients, over that of the rest
_SLACK = 1e-3
_DEEP = 10.0  # below the top. Deeper values are steep, and count for less.
# The mean doubt about the log density, with the tails weighted up. It is cautious: at this, means
# and SDs were within 0.05 SDs. As the fits grow towards a plain sample's, it is let double.
_ACCURATE = 0.15
_DEGREES = 3  # of the proposal. Points are cheap here, so it can reach a far plateau.
_TAIL = 0.01  # of the proposal
_SHARE_OF_FIT = 0.35  # of its nodes: so many more fits are spent in any case
_RECENT = 20  # fits, whose surprises rescale the doubt
_LEAST_FITS, _TRUST_IN_NODES = 20, 6  # in fits. The nodes alone are too regular to test it.


def _kernel(a: Array, b: Array, length: float) -> Array:
    r = cdist(a, b) * (5**0.5 / length)
    return np.asarray((1 + r + r * r / 3) * np.exp(-r) + _TREND * (1 + a @ b.T / length**2) ** 2)


def _softened(heights: Array) -> tuple[Array, Array]:
    """With the steep depths flattened; and the error allowed in each."""
    beyond = np.maximum(-heights / _DEEP - 1, 0)
    flattened = np.maximum(heights, -_DEEP) - _DEEP * np.log1p(beyond)
    depths = np.maximum(-flattened, 0)
    return flattened, 3e-3 + np.minimum((depths / _DEEP) ** 4 / 4, depths / 6)


def _fitted(x: Array, y: Array, noise: Array) -> tuple[float, float, Array]:
    """The likeliest length and variance, and the factor of the covariance over that variance."""
    found = []
    for length in _LENGTHS:
        matrix, variance = _kernel(x, x, length), 1.0
        for _ in range(2):
            factor = cholesky(matrix + np.diag(noise**2 / variance + 1e-9))
            variance = float(np.mean(solve_lower(factor, y) ** 2)) + 1e-4
        cost = len(y) * np.log(variance) / 2 + np.log(factor.diagonal()).sum()
        found.append((cost, length, variance, factor))
    return min(found, key=lambda part: part[0])[1:]


def emulated(fit: Fit, share: float, seed: int) -> tuple[Array, Array] | None:
    """(points, s) and their weights, for a fit with that share of an average; None if unsure."""
    nodes = fit._tailed[0]
    if (
        nodes.keeps_numbers
        or nodes.heights is None
        or len(nodes.centres) > 1
        or len(nodes.theta) < 3
    ):
        return None
    engine, centre = fit.model._engine(nodes.approximation), nodes.centres[0]
    own, s = engine.layout.hyperparameters, len(centre)
    power = math.ceil(math.log2(max(_FEWEST_POINTS, _POINTS * share)))
    theta, proposed = propose(
        nodes, stats.qmc.Sobol(s + 1, seed=seed).random_base2(power).clip(1e-9), _DEGREES
    )

    def warped(theta: Array) -> Array:
        return np.tanh((theta - centre) / 4)

    root = cholesky(np.atleast_2d(np.cov(warped(theta).T)) / 1.5)
    order = np.argsort(-nodes.heights, kind="stable")
    kept = order[np.unique(np.linspace(0, len(order) - 1, _MOST_NODES).astype(int))]
    x, points = (solve_lower(root, warped(t).T).T for t in (nodes.theta[kept], theta))
    level, priors = own.log_prior(centre), own.log_priors(theta)
    y, noise = _softened(nodes.heights[kept])
    y = y - own.log_priors(nodes.theta[kept]) + level
    priors -= level
    length, variance, factor = _fitted(x, y, noise)
    basis, n = np.empty((len(x) + _MOST_FITS, len(theta))), len(x)
    basis[:n] = solve_lower(factor, _kernel(x, points, length))
    heights = solve_lower(factor, y) @ basis[:n] + priors
    squares = (points**2).sum(axis=1)
    left = 1 + _TREND * (1 + squares / length**2) ** 2 - np.einsum("nm,nm->m", basis[:n], basis[:n])
    natural = np.column_stack([p._natural(t) for p, t in zip(own.priors, theta.T, strict=True)])
    low, middle, high = np.quantile(natural, [0.25, 0.5, 0.75], axis=0)
    leverage = (1 + (((natural - middle) / (high - low) * 1.5) ** 2).mean(axis=1)) / 2
    # The nodes see little of the tails, so the first fits go to the highest point in each.
    tails = [side > np.quantile(side, 1 - _TAIL) for side in (*theta.T, *-theta.T)]
    tails = tails[: round(len(tails) * min(4 * share, 1))]
    least = share * max(_LEAST_FITS, _SHARE_OF_FIT * len(fit._nodes.theta))
    surprises, variances = list[float](), None
    for _ in range(_MOST_FITS):
        recent = float(np.mean([variance] * _TRUST_IN_NODES + surprises[-_RECENT:]))
        doubts = np.sqrt(recent * np.maximum(left, 0))
        weights = normalised(heights - proposed)
        risks = weights * np.expm1(np.minimum(doubts, 30)) * leverage
        allowed = _ACCURATE * (1 + len(surprises) / _MOST_FITS) / share**0.5
        if not tails and risks.sum() < allowed and len(surprises) >= least:
            return theta, weights
        merits = np.where(tails.pop(), heights, -np.inf) if tails else risks * np.exp(proposed / 2)
        i = int(np.argmax(merits))
        start = nodes.latent[np.argmin(np.abs(nodes.theta - theta[i]).sum(axis=1))]
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            at = attempt(engine, theta[i], start, variances, slack=_SLACK)
        if at is None:  # out of reach, far in a tail
            heights[i] = -np.inf
            continue
        (height, error), variances = _softened(np.array(at.log_joint - nodes.top)), at.variances
        sd = np.sqrt(max(left[i], 0) + error**2 / variance)
        basis[n] = (_kernel(points[i, None], points, length)[0] - basis[:n, i] @ basis[:n]) / sd
        surprises.append((z := (height - heights[i]) / sd) ** 2)
        heights, left, n = heights + z * basis[n], left - basis[n] ** 2, n + 1
        heights[i], left[i] = height, 0
    return None
