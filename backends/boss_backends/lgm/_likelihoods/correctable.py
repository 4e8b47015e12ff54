"""Likelihoods that can be averaged over Gaussian predictors, as the default approximation needs."""

from __future__ import annotations

import abc
import functools
from typing import Any, TypeGuard

import numpy as np

from boss_asktell._base.gauss import gauss_hermite
from boss_asktell._base.types import Array, Indices

from ..likelihood import Likelihood

# The log density less its constant (in all, or by row), its gradient, and minus its Hessian.
Expected = tuple[Any, Array, Any]
Rows = slice | Indices

# Gauss-Hermite rules, and the SDs (in bend widths) up to which each serves alone. Each errs there
# by under 10^-3 a row, and by far less on average. Over the next fifth it gives way to the next.
_RULES, _LIMITS = (2, 3, 7, 21, 81), np.array([0.15, 0.9, 1.8, 3.6])
_BATCH = 8000  # values evaluated in one call: fewer leave it all overhead, and more miss the cache


class Correctable(Likelihood):
    @abc.abstractmethod
    def _expected(self, eta: Array, variances: Array, **hyperparameters: float) -> Expected:
        """With predictors N(eta, variances)."""

    def _log_constant(self, **hyperparameters: float) -> float:
        return 0.0

    def _events(self, groups: Indices) -> Array:
        """In each group. The more there are, the nearer its effect's posterior is to Gaussian."""
        return np.bincount(groups).astype(float)

    def _bend_width(self, **hyperparameters: float) -> float:
        """Over which the curvature changes: the distance to a singularity in eta, over pi."""
        return 0.5


@functools.cache
def _normal_rule(k: int) -> tuple[Array, Array]:
    nodes, log_weights = gauss_hermite(k, 1)
    return nodes[:, 0], np.exp(log_weights - nodes[:, 0] ** 2 / 2) / np.sqrt(2 * np.pi)


class Separable(Correctable):
    """One observation a predictor. Its methods take eta of shape (..., n), and answer by row."""

    @abc.abstractmethod
    def _kernel(self, eta: Array, rows: Rows, **hyperparameters: float) -> Expected:
        """At the predictors of some rows, taken as known."""

    def log_density(self, eta: Array, **hyperparameters: float) -> float:
        kernel = self._kernel(eta, slice(None), **hyperparameters)[0]
        return float(kernel.sum()) + self._log_constant(**hyperparameters)

    def derivatives(self, eta: Array, **hyperparameters: float) -> tuple[Array, Any]:
        return self._kernel(eta, slice(None), **hyperparameters)[1:]

    def _expected(self, eta: Array, variances: Array, **hyperparameters: float) -> Expected:
        sds, totals = np.sqrt(variances), np.zeros((3, *eta.shape))
        knots = np.outer(_LIMITS, [1, 1.2]).ravel() * self._bend_width(**hyperparameters)
        grade = np.interp(sds, knots, np.arange(1, len(knots) + 1) // 2)
        for rank, size in enumerate(_RULES[: int(np.ceil(grade.max())) + 1]):
            share = 1 - np.abs(grade - rank)
            if not len(used := np.flatnonzero(share > 0)):
                continue
            # Picking rows out costs more than it saves, if it leaves few behind.
            rows: Rows = used if len(used) < 0.8 * len(share) else slice(None)
            centre, share = eta[..., rows], np.maximum(share[rows], 0)
            sums: list[Any] = [0.0] * 3
            nodes, weights = _normal_rule(size)
            together = max(_BATCH // centre.size, 1)
            for start in range(0, size, together):
                some = slice(start, start + together)
                moves = np.multiply.outer(nodes[some], sds[rows]).reshape(
                    -1, *[1] * (eta.ndim - 1), len(share)
                )
                parts = self._kernel(centre + moves, rows, **hyperparameters)
                sums = [
                    total + (weights[some] @ part.reshape(len(part), -1)).reshape(centre.shape)
                    for total, part in zip(sums, parts, strict=True)
                ]
            for total, part in zip(totals, sums, strict=True):
                total[..., rows] += share * part
        return totals[0], totals[1], totals[2]


def keeps_density(likelihood: Likelihood, method: str) -> bool:
    """Whether it has that method, and no subclass has since changed the density that it is for."""
    for namespace in map(vars, (likelihood, *type(likelihood).__mro__)):
        if method in namespace:
            return True
        if "log_density" in namespace or "derivatives" in namespace:
            return False
    return False


def is_correctable(likelihood: Likelihood) -> TypeGuard[Correctable]:
    return isinstance(likelihood, Correctable) and keeps_density(likelihood, "_expected")
