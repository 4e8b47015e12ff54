"""A Gaussian likelihood with a dense design, reduced once to its sufficient statistics.

The Laplace approximation is then exact, costs nothing a row, and has an exact Hessian in theta.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from boss_asktell._base.doubts import Doubt
from boss_asktell._base.types import Array

from .._algebra.dense import DenseFactor, robust_cholesky, triangular_root
from .._algebra.layout import Layout
from .._likelihoods.gaussian import Gaussian
from .protocol import Conditional, Derivatives, Engine


class GaussianEngine:
    def __init__(self, likelihood: Gaussian, offset: Array, design: Array, layout: Layout) -> None:
        y, self._constant = likelihood.y - offset, likelihood._log_weight / 2
        if likelihood.weights is not None or likelihood.freq is not None:
            roots = np.sqrt(likelihood._precisions)
            y, design = y * roots, design * roots[:, None]
        seen, self._n = likelihood._seen > 0, float(likelihood._seen.sum())
        self.layout, self._noise = layout, layout.hyperparameters.indices(None)
        self._y, self._design = (y, design) if seen.all() else (y[seen], design[seen])
        self.cost = layout.size**3 / 25
        self._gram = self._design.T @ self._design
        # Sums of squares about a rough fit, since those about 0 would cancel.
        ridge = layout.base * (self._y.var() or 1.0) + 1e-10 * self._gram.diagonal()
        self._pilot = self._factor(ridge, 1.0).solve(self._design.T @ self._y)
        residual = self._y - self._design @ self._pilot
        self._moment, self._squares = self._design.T @ residual, float(residual @ residual)

    @cached_property
    def _gram_root(self) -> Array:
        return triangular_root(self._design)

    def _factor(self, prior: Array, noise_precision: float) -> DenseFactor:
        def root() -> Array:
            return np.vstack(
                [math.sqrt(noise_precision) * self._gram_root, np.diag(np.sqrt(prior))]
            )

        matrix = noise_precision * self._gram
        matrix.flat[:: len(matrix) + 1] += prior
        return DenseFactor(robust_cholesky(matrix, root), self._design)

    def _noise_precision(self, theta: Array) -> float:
        if self._noise:
            return math.exp(theta[self._noise[0]])
        return float(self.layout.hyperparameters.values(None, theta)["sd"] ** -2)

    @property
    def least_squares_theta(self) -> Array:
        """The noise at the size of a rough fit's residuals, and the rest at their priors' modes."""
        theta = self.layout.hyperparameters.modes()
        freedom = max(self._n - self.layout.size, 1)
        theta[self._noise] = np.log(freedom / max(self._squares, 1e-20 * self._y.var(), 1e-60))
        return theta

    def _residual_squares(self, u: Array) -> float:
        shift = u - self._pilot
        squares = self._squares + float(shift @ (self._gram @ shift - 2 * self._moment))
        if squares < 1e-9 * (self._squares + shift**2 @ self._gram.diagonal()):  # it has cancelled
            return float(np.sum((self._y - self._design @ u) ** 2))
        return squares

    @property
    def pilot(self) -> Engine:
        return self

    def doubts(self, at: Conditional) -> tuple[Doubt, ...]:
        return ()

    def condition(
        self,
        theta: Array,
        start: Array | None = None,
        variances: Array | None = None,
        *,
        slack: float = 0.0,
    ) -> Conditional:
        precision, tau = self.layout.precision(theta), self._noise_precision(theta)
        factor = self._factor(precision.diagonal, tau)
        u = self._pilot + factor.solve(tau * self._moment - precision.diagonal * self._pilot)
        log_joint = (
            self._n * math.log(tau / (2 * math.pi))
            - tau * self._residual_squares(u)
            - float(precision.diagonal @ u**2)
            + precision.log_det
            - factor.log_det
        ) / 2 + self.layout.hyperparameters.log_prior(theta)
        return Conditional(theta, log_joint + self._constant, u, factor, precision)

    def log_joints(self, thetas: Array, starts: Array) -> Array:
        """At (m, s) thetas together; NaN where rounding calls for `condition`.

        The largest term's prior is isotropic, so one rotation makes its block of H diagonal at
        every theta. That leaves a smaller Cholesky factor, bordered so that its last pivot is the
        penalised sum of squares.
        """
        layout, gram, m = self.layout, self._gram, len(thetas)
        if m < 8 or not layout.group_sizes.any():
            return np.full(m, np.nan)
        big = layout.groups[np.argmax(layout.group_sizes)] > 0
        priors = layout.base * np.exp(thetas @ layout.groups)
        taus = np.array([self._noise_precision(theta) for theta in thetas])
        ratios, rows = priors / taus[:, None], gram[big]
        spectrum, axes = np.linalg.eigh(rows[:, big])
        diagonals = spectrum + ratios[:, big]
        pulls = self._moment - ratios * self._pilot
        rest, own_pulls, other_pulls = gram[~big][:, ~big], pulls[:, big] @ axes, pulls[:, ~big]
        cross = np.column_stack([axes.T @ rows[:, ~big], own_pulls[0]])
        totals = self._squares + ratios @ self._pilot**2
        scales = np.column_stack([rest.diagonal() + ratios[:, ~big], totals])
        pivots, matrix = np.zeros_like(scales), np.pad(rest, (0, 1))
        sound = diagonals.min(axis=1) > 1e-11 * spectrum[-1]
        for i in np.flatnonzero(sound):
            matrix[:-1, -1], cross[:, -1] = other_pulls[i], own_pulls[i]
            matrix.flat[:: len(matrix) + 1] = scales[i]
            half = cross / np.sqrt(diagonals[i])[:, None]
            schur = blas.dsyrk(-1.0, half.T, 1.0, matrix.T, lower=1)
            factor, failed = lapack.dpotrf(schur, lower=1, clean=0, overwrite_a=1)
            pivots[i] = 0 if failed else factor.diagonal() ** 2
        sound &= (pivots > 1e-10 * scales).all(axis=1)
        log_det_ratio = (
            np.log(ratios).sum(axis=1)
            - np.log(diagonals).sum(axis=1)
            - np.log(pivots[:, :-1]).sum(axis=1)
        )
        values = (
            self._n * np.log(taus / (2 * np.pi)) - taus * pivots[:, -1] + log_det_ratio
        ) / 2 + self._constant
        return np.where(sound, values + layout.hyperparameters.log_priors(thetas), np.nan)

    def slopes(self, at: Conditional) -> Derivatives:
        """Each theta[j] scales one summand M_j of H; the noise's is H - Q."""
        assert isinstance(at.factor, DenseFactor)
        layout, u, covariance, q = self.layout, at.mode, at.factor.covariance, at.precision.diagonal
        parts, counts = layout.groups * q, layout.group_sizes.copy()
        parts[self._noise] = -q
        forces = parts * u
        traces, squares = parts @ covariance.diagonal(), forces @ u
        products = parts @ covariance**2 @ parts.T  # tr(inv(H) M_j inv(H) M_k)
        for j in self._noise:
            products[j] += traces
            products[:, j] += traces
            products[j, j] += layout.size
            traces[j] += layout.size
            counts[j] = self._n
            squares[j] = self._noise_precision(at.theta) * self._residual_squares(u)
        slope, bend = layout.hyperparameters.log_prior_slopes(at.theta)
        curvature = (
            np.diag((squares + traces) / 2 - bend) - forces @ covariance @ forces.T - products / 2
        )
        return Derivatives((counts - squares - traces) / 2 + slope, curvature, True)
