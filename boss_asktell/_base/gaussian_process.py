"""Gaussian-process regression with an explicit linear trend (Rasmussen and Williams, section 2.7).

    z = H beta + f + noise,   beta_j ~ N(0, trend_sd_j^2),   f ~ GP(0, k)

The trend stays outside the kernel matrix: its scale can exceed the noise by twelve orders of
magnitude, which one Cholesky factor cannot hold.
"""

from __future__ import annotations

import attrs
import numpy as np
from scipy.linalg import lapack

from .linalg import cholesky, solve_lower
from .types import Array


@attrs.frozen(eq=False)
class ConditionedGP:
    """The GP given its data. It holds matrices only; the caller owns the kernel."""

    factor: Array  # (n, n), L with L L' = K + noise
    white_basis: Array  # (n, q), inv(L) H
    trend_factor: Array  # (q, q), lower factor of beta's posterior precision
    beta: Array  # (q,)
    weights: Array  # (n,), inv(K + noise) (z - H beta)
    misfit: float  # the residual sum of squares, whitened: about n if the variances are right
    log_likelihood: float

    @classmethod
    def fit(cls, covariance: Array, basis: Array, trend_sd: Array, z: Array) -> ConditionedGP:
        n, q = basis.shape
        factor = cholesky(covariance)
        white = solve_lower(factor, np.column_stack([basis, z]))
        # One QR gives the trend, its covariance and the residual, without squaring the condition.
        stacked = np.zeros((n + q, q + 1), order="F")
        stacked[:n] = white
        stacked[n + np.arange(q), np.arange(q)] = 1 / trend_sd
        r = lapack.dgeqrf(stacked, overwrite_a=1)[0]
        trend_factor = np.asfortranarray(r[:q, :q].T)  # only its lower triangle is ever read
        beta = solve_lower(trend_factor, r[:q, q], transpose=True)
        weights = solve_lower(factor, white[:, q] - white[:, :q] @ beta, transpose=True)
        half_log_det = (
            np.log(factor.diagonal()).sum()
            + np.log(np.abs(trend_factor.diagonal()) * trend_sd).sum()
        )
        log_likelihood = -0.5 * r[q, q] ** 2 - half_log_det
        return cls(
            factor, white[:, :q], trend_factor, beta, weights, r[q, q] ** 2, float(log_likelihood)
        )

    def mean(self, cross: Array, basis: Array) -> Array:
        """At m new points, from their (m, n) covariance with the data and (m, q) trend basis."""
        return cross @ self.weights + basis @ self.beta

    def _explained(self, cross: Array, basis: Array) -> tuple[Array, Array]:
        by_data = solve_lower(self.factor, cross.T)
        return by_data, solve_lower(self.trend_factor, basis.T - self.white_basis.T @ by_data)

    def normal_equations(self, columns: Array) -> tuple[Array, Array]:
        """The precision (k, k) and the score (k,) of the coefficients of more columns (n, k)."""
        by_data, by_trend = self._explained(columns.T, np.zeros((columns.shape[1], len(self.beta))))
        return by_data.T @ by_data - by_trend.T @ by_trend, columns.T @ self.weights

    def sd(self, cross: Array, basis: Array, prior_variance: Array) -> Array:
        by_data, by_trend = self._explained(cross, basis)
        left = np.maximum(prior_variance - np.einsum("ij,ij->j", by_data, by_data), 0)
        return np.sqrt(left + np.einsum("ij,ij->j", by_trend, by_trend))

    def covariance(self, cross: Array, basis: Array, prior: Array) -> Array:
        by_data, by_trend = self._explained(cross, basis)
        return prior - by_data.T @ by_data + by_trend.T @ by_trend

    def sensitivity(self) -> tuple[Array, Array, Array]:
        """S (n, n) and G (n, q), and beta's second moments (q,).

        d log_likelihood = sum(S * dK) / 2 + sum(G * dH).
        """
        inverse_factor = lapack.dtrtri(self.factor, lower=1)[0]
        trend_inverse = np.tril(lapack.dtrtri(self.trend_factor, lower=1)[0])
        low_rank = np.vstack([trend_inverse @ self.white_basis.T @ inverse_factor, self.weights])
        sensitivity = low_rank.T @ low_rank - inverse_factor.T @ inverse_factor
        to_basis = low_rank.T @ np.vstack([-trend_inverse, self.beta])
        return sensitivity, to_basis, self.beta**2 + (trend_inverse**2).sum(axis=0)


def draw_paths(mean: Array, covariance: Array, n: int, rng: np.random.Generator) -> Array:
    """(n, m) draws of a Gaussian whose covariance may be singular to rounding."""
    factor, pivots, rank, _ = lapack.dpstrf(covariance, lower=1)
    root = np.empty((len(mean), rank))
    root[pivots - 1] = np.tril(factor)[:, :rank]
    return mean + rng.standard_normal((n, rank)) @ root.T


def after_observing(covariance: Array, noise_variance: Array) -> Array:
    """The covariance of the leading points, once the last len(noise_variance) are observed."""
    if not (k := len(noise_variance)):
        return covariance
    # Pivoting drops the points that others determine, to rounding.
    block = covariance[-k:, -k:] + np.diag(noise_variance)
    scale = np.sqrt(np.maximum(block.diagonal(), 1e-300))
    factor, pivots, rank, _ = lapack.dpstrf(block / np.outer(scale, scale), lower=1, tol=1e-12)
    if not rank:
        return covariance[:-k, :-k]
    cross = (covariance[-k:, :-k] / scale[:, None])[pivots[:rank] - 1]
    explained = solve_lower(np.asfortranarray(factor[:rank, :rank]), cross)
    return np.asarray(covariance[:-k, :-k] - explained.T @ explained)
