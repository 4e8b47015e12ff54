"""The Laplace approximation to log p(y, theta), and its gradient (section 2.2 of the paper).

log p(y | u) - u' Q u / 2 + (log det Q - log det H) / 2 + log p(theta),   at the mode u
"""

from __future__ import annotations

from typing import Any

import numpy as np

from boss_asktell._base.doubts import Doubt
from boss_asktell._base.types import Array

from .._algebra.baseline import BaselineFactor
from .._algebra.layout import Layout, Precision
from .._algebra.protocols import Factor, System, is_diagonal
from .._likelihoods.gaussian import Gaussian
from ..likelihood import Likelihood
from .protocol import Conditional, Derivatives, Engine
from .trust import sampling_doubts, separation_doubts

_MAX_STEPS = 200
_TOLERANCE = 1e-11  # on the squared length of Newton's step, in posterior SDs
_DEAR = 300  # latent values
STEP = 1e-4  # in theta or in a predictor, for differences


class NewtonEngine:
    """For any likelihood, on any system."""

    def __init__(
        self, likelihood: Likelihood, layout: Layout, system: System, offset: Array
    ) -> None:
        self.likelihood, self.layout, self.system, self.offset = likelihood, layout, system, offset
        self.cost = system.cost

    def _cold_start(self, precision: Precision, values: dict[str, float]) -> Array:
        guess, zero = self.likelihood._first_guess(), np.zeros(self.layout.size)
        if guess is None:
            return zero
        gradient, curvature = self.likelihood.derivatives(guess, **values)
        target = self.system.transposed(gradient + curvature * (guess - self.offset))
        solved = self.system.factor(precision, curvature).solve(target)
        return max(solved, zero, key=lambda u: self._objective(u, precision, values)[0])

    def _objective(
        self, u: Array, precision: Precision, values: dict[str, float]
    ) -> tuple[float, Array, Array]:
        eta, pull = self.system.times(u) + self.offset, self.layout.times(precision, u)
        return self.likelihood.log_density(eta, **values) - float(u @ pull) / 2, eta, pull

    def factor(self, precision: Precision, curvature: Any) -> tuple[Factor, bool]:
        """And whether it is of H itself, which away from the mode may be indefinite."""
        try:
            return self.system.factor(precision, curvature), True
        except np.linalg.LinAlgError:
            if not is_diagonal(curvature) or curvature.min() >= 0:
                raise
            return self.system.factor(precision, np.abs(curvature)), False

    @property
    def pilot(self) -> Engine:
        return self

    def condition(
        self,
        theta: Array,
        start: Array | None = None,
        variances: Array | None = None,
        *,
        slack: float = 0.0,
    ) -> Conditional:
        # Saving a factorisation costs a little smoothness, which pays only where they are dear.
        variances = variances if slack and self.layout.size > _DEAR else None
        hyperparameters, precision = self.layout.hyperparameters, self.layout.precision(theta)
        values = hyperparameters.values(None, theta)
        u = self._cold_start(precision, values) if start is None else start
        objective, eta, pull = self._objective(u, precision, values)
        if not np.isfinite(objective):
            raise np.linalg.LinAlgError(
                f"the log likelihood is {objective} where the search starts"
            )
        gradient, factored = self.likelihood.derivatives(eta, **values)
        (factor, genuine), curvature = self.factor(precision, factored), factored
        previous, converged, log_det_change = np.inf, False, 0.0
        for _ in range(_MAX_STEPS):
            residual = self.system.transposed(gradient) - pull
            step = factor.solve(residual)
            decrement = float(step @ residual)
            if decrement < 1e-5 and (change := _slight_change(factored, curvature, variances)):
                converged, log_det_change, objective = genuine, change, objective + decrement / 2
                break
            # An old factor serves while it gains fast, but the determinant needs one at the mode.
            spent = decrement < _TOLERANCE or decrement > 0.02 * previous
            if spent and not _same(curvature, factored):
                (factor, genuine), factored = self.factor(precision, curvature), curvature
                step = factor.solve(residual)
                decrement = float(step @ residual)
            at_rounding = previous / 4 < decrement < 1e-6
            if (decrement < _TOLERANCE or at_rounding) and _same(curvature, factored):
                converged = genuine
                break
            for length in 0.5 ** np.arange(40) if decrement > 1e-3 else (1.0,):
                trial = self._objective(u + length * step, precision, values)
                if trial[0] >= objective or (decrement <= 1e-3 and np.isfinite(trial[0])):
                    break
            else:
                break
            u, (objective, eta, pull), previous = u + length * step, trial, decrement
            gradient, curvature = self.likelihood.derivatives(eta, **values)
        log_det_ratio = precision.log_det - factor.log_det - log_det_change
        log_joint = objective + log_det_ratio / 2 + hyperparameters.log_prior(theta)
        return Conditional(theta, log_joint, u, factor, precision, converged)

    def log_joints(self, thetas: Array, starts: Array) -> Array:
        return np.full(len(thetas), np.nan)

    def doubts(self, at: Conditional) -> tuple[Doubt, ...]:
        if type(self.likelihood) is Gaussian:
            return ()
        values = self.layout.hyperparameters.values(None, at.theta)

        def log_likelihood(u: Array) -> float:
            return self.likelihood.log_density(self.system.times(u) + self.offset, **values)

        eta = self.system.times(at.mode) + self.offset
        curvature = self.likelihood.derivatives(eta, **values)[1]
        return separation_doubts(
            self.likelihood, self.layout, self.system, at, log_likelihood
        ) or sampling_doubts(self.layout, self.system, at, curvature, log_likelihood)

    def prior_slopes(self, at: Conditional) -> tuple[Array, Array, Array]:
        """The priors' part of the gradient, of a guess at the curvature (s,), and of H drift."""
        layout, theta, u, every = self.layout, at.theta, at.mode, np.arange(self.layout.size)
        covariances = at.factor.covariances(
            np.append(every, layout.rows), np.append(every, layout.columns)
        )
        gradient, bend = layout.hyperparameters.log_prior_slopes(theta)
        forces, information = np.empty((layout.size, len(theta))), np.empty(len(theta))
        for j, change in enumerate(layout.slopes(theta, at.precision)):
            forces[:, j] = -layout.times(change, u)
            trace = covariances @ np.append(change.diagonal, change.linked)
            information[j] = abs(change.log_det - trace) / 3
            gradient[j] += (u @ forces[:, j] + change.log_det - trace) / 2
        information[layout.hyperparameters.indices(None)] = self.likelihood._n_observed / 3
        for j, (_, precision) in layout.hyperparameters.rough.items():
            information[j] = precision
        return gradient, information - bend + 0.1, forces

    def slopes(self, at: Conditional) -> Derivatives:
        likelihood, hyperparameters, theta = self.likelihood, self.layout.hyperparameters, at.theta
        eta, values = self.system.times(at.mode) + self.offset, hyperparameters.values(None, theta)
        nudge = STEP * likelihood._predictor_scale()
        if isinstance(at.factor, BaselineFactor):
            variances = at.factor.predictor_variances()
            log_det_gradient = at.factor.log_det_gradient()
        elif is_diagonal(ahead := likelihood.derivatives(eta + nudge, **values)[1]):
            third = (ahead - likelihood.derivatives(eta - nudge, **values)[1]) / (2 * nudge)
            variances = at.factor.predictor_variances()
            log_det_gradient = variances * third
        else:
            return self._slopes_by_differences(at)
        gradient, information, forces = self.prior_slopes(at)
        for j in hyperparameters.indices(None):
            step = STEP * np.eye(len(theta))[j]
            sides = [hyperparameters.values(None, theta + move) for move in (step, -step)]
            (g_ahead, w_ahead), (g_behind, w_behind) = (
                likelihood.derivatives(eta, **v) for v in sides
            )
            gain = likelihood.log_density(eta, **sides[0]) - likelihood.log_density(eta, **sides[1])
            gradient[j] += (gain - variances @ (w_ahead - w_behind) / 2) / (2 * STEP)
            forces[:, j] = self.system.transposed(g_ahead - g_behind) / (2 * STEP)
        drift = at.factor.solve(forces)
        # The mode moves with theta, and the determinant with the mode.
        gradient -= self.system.transposed(log_det_gradient) @ drift / 2
        return Derivatives(gradient, np.diag(information), False, drift, variances)

    def _slopes_by_differences(self, at: Conditional) -> Derivatives:
        step = 5e-3
        ahead, behind = (
            np.array(
                [self.condition(at.theta + h * e, at.mode).log_joint for e in np.eye(len(at.theta))]
            )
            for h in (step, -step)
        )
        bend = np.abs(ahead + behind - 2 * at.log_joint) / step**2
        return Derivatives((ahead - behind) / (2 * step), np.diag(bend + 0.1), False)


def _slight_change(before: Array, after: Array, variances: Array | None) -> float | None:
    """In log det H as the curvature changes, to first order, if that is accurate enough."""
    if variances is None or not is_diagonal(before):
        return None
    if (np.abs(after - before) > 0.02 * np.abs(before)).any():
        return None
    change = float(variances @ (after - before))
    return change if abs(change) < 1e-3 else None


def _same(a: Any, b: Any) -> bool:
    return a is b or (is_diagonal(a) and a[0] == b[0] and bool((a == b).all()))
