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

from .._algebra.layout import Hyperparameters
from .._inference.integration import Nodes
from .._inference.search import attempt
from .._priors import RangePrior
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
_SHARE_OF_FIT = 0.25  # of its nodes: so many more fits are spent in any case
_ABOVE_MODE = 3.0  # a fit so high has been spoilt by rounding, or shows another mode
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


class _Process:
    """The log joint, less that at the mode, at the points of a sample."""

    def __init__(self, nodes: Nodes, own: Hyperparameters, theta: Array) -> None:
        assert nodes.heights is not None
        centre, order = nodes.centres[0], np.argsort(-nodes.heights, kind="stable")
        kept = order[np.unique(np.linspace(0, len(order) - 1, _MOST_NODES).astype(int))]
        known, sample = (np.tanh((t - centre) / 4).T for t in (nodes.theta[kept], theta))
        root = cholesky(np.atleast_2d(np.cov(sample)) / 1.5)  # the proposal is wider than the mass
        x, self._points = solve_lower(root, known).T, solve_lower(root, sample).T
        level, (y, noise) = own.log_prior(centre), _softened(nodes.heights[kept])
        y = y + level - own.log_priors(nodes.theta[kept])
        self._length, self._variance, factor = _fitted(x, y, noise)
        self._basis, self._size = np.empty((len(x) + _MOST_FITS, len(theta))), len(x)
        first = self._basis[: len(x)] = solve_lower(factor, _kernel(x, self._points, self._length))
        self.heights = solve_lower(factor, y) @ first + own.log_priors(theta) - level
        trend = _TREND * (1 + (self._points**2).sum(axis=1) / self._length**2) ** 2
        self._left = 1 + trend - np.einsum("nm,nm->m", first, first)
        self._surprises = [self._variance] * _TRUST_IN_NODES

    @property
    def doubts(self) -> Array:
        recent = self._surprises[:_TRUST_IN_NODES] + self._surprises[_TRUST_IN_NODES:][-_RECENT:]
        return np.asarray(np.sqrt(np.mean(recent) * np.maximum(self._left, 0)))

    def tell(self, i: int, exact: float) -> None:
        (height, error), known = _softened(np.array(exact)), self._basis[: self._size]
        sd = np.sqrt(max(self._left[i], 0) + error**2 / self._variance)
        prior = _kernel(self._points[i, None], self._points, self._length)[0]
        row = self._basis[self._size] = (prior - known[:, i] @ known) / sd
        z = float((height - self.heights[i]) / sd)
        self._surprises.append(z**2)
        self.heights, self._left = self.heights + z * row, self._left - row**2
        self.heights[i], self._left[i], self._size = height, 0, self._size + 1


def _leverage(own: Hyperparameters, theta: Array) -> Array:
    """Of each point on the table's SDs: about 1 on average."""
    natural = np.column_stack([p._natural(t) for p, t in zip(own.priors, theta.T, strict=True)])
    low, middle, high = np.quantile(natural, [0.25, 0.5, 0.75], axis=0)
    return np.asarray(1 + (((natural - middle) / (high - low) * 1.5) ** 2).mean(axis=1)) / 2


def emulated(fit: Fit, share: float, seed: int) -> tuple[Array, Array] | None:
    """(points, s) and their weights, for a fit with that share of an average; None if unsure."""
    nodes = fit._tailed[0]
    if nodes.keeps_numbers or len(nodes.centres) > 1 or len(nodes.theta) < 3:
        return None
    engine = fit.model._engine(nodes.approximation)
    own, power = engine.layout.hyperparameters, math.log2(max(_FEWEST_POINTS, _POINTS * share))
    if any(isinstance(prior, RangePrior) for prior in own.priors):
        return None  # a range trades with its SD far beyond where the warp has levelled off
    unit = stats.qmc.Sobol(len(own.names) + 1, seed=seed).random_base2(math.ceil(power))
    theta, proposed = propose(nodes, unit.clip(1e-9), _DEGREES)
    process, leverage, variances = _Process(nodes, own, theta), _leverage(own, theta), None
    # The nodes see little of the tails, so the first fits go to the highest point in each.
    tails = [side > np.quantile(side, 1 - _TAIL) for side in (*theta.T, *-theta.T)]
    tails = tails[: round(len(tails) * min(4 * share, 1))]
    least = max(len(tails), share * _LEAST_FITS, share * _SHARE_OF_FIT * len(fit._nodes.theta))
    for count in range(_MOST_FITS):
        weights = normalised(process.heights - proposed)
        risks = weights * np.expm1(np.minimum(process.doubts, 30)) * leverage
        if count >= least and risks.sum() * share**0.5 < _ACCURATE * (1 + count / _MOST_FITS):
            if process.heights.max() < -len(own.names):  # twice as deep as a typical draw
                return None
            weights *= process.heights > -_DEEP - len(own.names)  # as a traced tail is cut
            return theta, weights / weights.sum()
        if tails:
            i = int(np.argmax(np.where(tails.pop(), process.heights, -np.inf)))
        else:  # a fit tells of more points where the sample is dense
            i = int(np.argmax(risks * np.exp(proposed / 2)))
        start = nodes.latent[np.argmin(np.abs(nodes.theta - theta[i]).sum(axis=1))]
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            at = attempt(engine, theta[i], start, variances, slack=_SLACK)
        if at is None or not at.converged:  # out of reach, far in a tail
            process.heights[i] = -np.inf
        elif at.log_joint > nodes.top + _ABOVE_MODE:
            return None
        else:
            process.tell(i, at.log_joint - nodes.top)
            variances = at.variances
    return None
