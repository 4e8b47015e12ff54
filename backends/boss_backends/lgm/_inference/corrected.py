"""The default approximation: a Gaussian that fits on average, and not only at the mode.

Each row's log likelihood is averaged over its predictor's variance v, so that the gradient and the
curvature W are those of the best Gaussian in the variational sense (Opper and Archambeau, 2009).
The mean and v are iterated to their fixed point, where

    log p(y | theta) = E log p(y | u) + W'v / 2 - u'Qu / 2 + (log det Q - log det H) / 2

is stationary in both. If there are `groups`, their effects are integrated exactly, and v is the
variance that the other latent values add.
"""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from boss_asktell._base.doubts import Doubt
from boss_asktell._base.types import Array

from .._algebra.layout import Precision
from .._algebra.protocols import Factor, is_diagonal
from .._likelihoods.correctable import Correctable, Expected, Separable
from .group_factor import GroupFactor
from .groups import Groups, Integrals
from .newton import STEP, NewtonEngine
from .protocol import Conditional, Derivatives
from .trust import sampling_doubts, separation_doubts

_MAX_STEPS = 400
_TOLERANCE = 4e-6  # on the error of log p(y, theta), which is second order in that of the mean
# Bounds on W'v^2, the size of the second-order terms. About a tenth of it reaches the value.
_NEGLIGIBLE = 0.1  # then the variances of a nearby theta will do
_STEADY = 1.0  # W'v times the SD of theta, under which the unsteady part barely moves the mode
_HARMLESS = 1.0  # then the approximation needs no test


@attrs.frozen(eq=False)
class _Sites:
    """The averaged likelihood about one latent vector."""

    latent: Array
    eta: Array
    variances: Array
    objective: float  # with the log prior of the latent vector
    pull: Array  # Q u
    gradient: Array
    curvature: Any
    weights: Array  # (n,), the curvature's own diagonal part
    remainder: float = 0.0  # the frailties' shortfall
    integrals: Integrals | None = None

    @property
    def second_order(self) -> float:
        return float(np.abs(self.weights) @ self.variances**2)


@attrs.frozen(eq=False)
class _Corrected(Conditional):
    sites: _Sites = attrs.field(kw_only=True)


class _FixedPoint:
    """At one theta."""

    def __init__(self, engine: CorrectedEngine, theta: Array) -> None:
        self.engine, self.groups, self.likelihood = engine, engine.groups, engine.likelihood
        self.precision: Precision = engine.layout.precision(theta)
        self.values = engine.layout.hyperparameters.values(None, theta)
        self.constant = self.likelihood._log_constant(**self.values)
        self.width = self.likelihood._bend_width(**self.values)
        factor = engine.groups or engine.frailties
        self.own = self.precision.diagonal[factor.place.start] if factor else 0.0  # its precision

    def sites(
        self,
        u: Array,
        eta: Array,
        variances: Array,
        near: _Sites | None,
        *,
        fixed_grid: bool = False,
    ) -> _Sites:
        groups, layout = self.groups, self.engine.layout
        if groups is None:
            logs, gradient, curvature = self.likelihood._expected(eta, variances, **self.values)
            pull = layout.times(self.precision, u)
            objective = float(np.sum(logs) - u @ pull / 2) + self.constant
            weights = curvature if is_diagonal(curvature) else curvature.expected
            frailties = self.engine.frailties
            remainder = frailties.gaussian_shortfall(weights, self.own) if frailties else 0.0
            return _Sites(
                u, eta, variances, objective, pull, gradient, curvature, weights, remainder
            )
        rest = eta - u[groups.place][groups.codes]

        def rows(effects: Array) -> Expected:
            return self.likelihood._expected(rest + effects, variances, **self.values)

        if near is None or near.integrals is None:
            curvature = np.abs(self.likelihood.derivatives(eta, **self.values)[1])
            grid = u[groups.place], (groups.sums(curvature) + self.own) ** -0.5
        elif fixed_grid:
            grid = near.integrals.grid
        else:
            grid = u[groups.place], np.sqrt(near.integrals.variance)
        found = (groups.on_grid if fixed_grid else groups.integrate)(
            rows, self.own, grid, self.width
        )
        u, eta = u.copy(), rest + found.mean[groups.codes]
        u[groups.place] = found.mean
        pull = layout.times(self.precision, u)
        prior = u @ pull - self.own * found.mean @ found.mean
        objective = float(found.log_total.sum() - prior / 2) + self.constant
        weights = found.curvature
        return _Sites(
            u, eta, variances, objective, pull, found.gradient, weights, weights, 0, found
        )

    def factor(self, sites: _Sites) -> tuple[Factor, bool]:
        """And whether it is of H itself, which away from the fixed point may be indefinite."""
        pilot, found, concave = self.engine.pilot, sites.integrals, self.likelihood._log_concave
        if self.groups is None or found is None:
            return pilot.factor(self.precision, sites.curvature)
        if concave and found.regression.min() < 0:  # by rounding
            found = attrs.evolve(found, regression=np.maximum(found.regression, 0))
        contrasts = concave and len(found.mean) < len(sites.eta)
        factor = GroupFactor(
            self.groups, found, pilot.system, self.precision, pilot.factor, contrasts=contrasts
        )
        return factor, factor.genuine

    def advance(self, sites: _Sites, step: Array, move: Array) -> _Sites | None:
        """Along Newton's step, as far as it gains."""
        for length in 0.5 ** np.arange(40):
            u, eta = sites.latent + length * step, sites.eta + length * move
            try:
                trial = self.sites(u, eta, sites.variances, sites)
            except np.linalg.LinAlgError:
                continue
            if trial.objective >= sites.objective - 1e-4:  # less the groups' rule's own error
                return trial
        return None

    def is_stale(self, factored: _Sites, sites: _Sites, tolerance: float, *, frozen: bool) -> bool:
        """Whether a first-order update of log det H would no longer do."""
        if self.groups is not None:
            return factored is not sites
        change = sites.weights - factored.weights
        relative = change / (np.abs(factored.weights) + np.abs(sites.weights) + 1e-300)
        if frozen:
            lag = abs(sites.variances @ change)
            return bool(np.abs(relative).max() > tolerance**0.5 * 2 or lag > 20 * tolerance)
        return bool(sites.variances @ (change * relative) > 2 * tolerance)

    def start(self, u: Array, variances: Array | None) -> _Sites:
        pilot = self.engine.pilot
        eta = pilot.system.times(u) + pilot.offset
        if variances is None:
            curvature = self.likelihood.derivatives(eta, **self.values)[1]
            found = pilot.factor(self.precision, curvature)[0].predictor_variances()
            if (groups := self.groups) is not None:
                found = found - 1 / (groups.sums(np.abs(curvature)) + self.own)[groups.codes]
            variances = np.clip(found, 0, 4 * self.width**2)
        sites = self.sites(u, eta, variances, None)
        if not np.isfinite(sites.objective):
            raise np.linalg.LinAlgError("the log likelihood is not finite where the search starts")
        return sites

    def solve(self, sites: _Sites, slack: float) -> tuple[_Sites, Array, Factor, float, bool]:
        """The fixed point, the last step, the factor, log p(y | theta), and if it converged."""
        pilot, scale = self.engine.pilot, (2 * self.width) ** 2
        tolerance = max(slack, _TOLERANCE)
        frozen = slack > 0 and sites.second_order < max(_NEGLIGIBLE, 50 * slack) * scale
        factored, target, last, damping, converged = None, None, None, 1.0, False
        for _ in range(_MAX_STEPS):
            if factored is None or self.is_stale(factored, sites, tolerance, frozen=frozen):
                (factor, genuine), factored = self.factor(sites), sites
                target = sites.variances if frozen else None
            residual = pilot.system.transposed(sites.gradient) - sites.pull
            if self.groups is not None:
                residual[self.groups.place] = 0  # as it is, but for the error of their rule
            step = factor.solve(residual)
            decrement, move = float(step @ residual), pilot.system.times(step)
            if not np.isfinite(decrement):
                raise np.linalg.LinAlgError("Newton's step is not finite")
            if decrement > tolerance and np.abs(move).max() > self.width:
                if (ahead := self.advance(sites, step, move)) is None:
                    break
                sites = ahead
                continue
            if target is None:
                target = factor.predictor_variances()
            # A variance that jumps would throw the mean of an exponential far off.
            change = np.minimum(target - sites.variances, scale + sites.variances / 3)
            weighted = np.abs(sites.weights) * change / scale
            if decrement + weighted @ change / 4 < tolerance:
                converged = genuine
                break
            # Where a variance is large, its change may be only the echo of the mean's lag.
            echo = np.abs(sites.weights) @ (move * np.maximum(sites.variances - scale, 0)) ** 2
            variances = sites.variances
            if echo < 0.1 * scale**2 * (weighted @ change):
                if last is not None and weighted @ last < -weighted @ change:
                    damping = max(0.7 * damping, 0.2)  # it is swinging to and fro
                variances, last = variances + damping * change, change
            sites = self.sites(sites.latent + step, sites.eta + move, variances, sites)
        assert factored is not None
        lag = (sites.variances if target is None else target) @ (factored.weights - sites.weights)
        value = sites.objective + sites.remainder
        value += float(decrement + sites.weights @ sites.variances + lag) / 2
        value += (self.precision.log_det - factor.log_det) / 2
        if isinstance(factor, GroupFactor):
            value -= np.log(2 * np.pi * factor.variance).sum() / 2
        return sites, step, factor, float(value), converged


class CorrectedEngine:
    def __init__(self, laplace: NewtonEngine, groups: Groups | None) -> None:
        assert isinstance(laplace.likelihood, Correctable)
        self._laplace, self.likelihood = laplace, laplace.likelihood
        # A partial likelihood's groups cannot be integrated apart, so only its value is corrected.
        separable = isinstance(self.likelihood, Separable)
        self.groups = groups if separable else None
        self.frailties = None if separable else groups
        self.layout = laplace.layout
        self.cost = laplace.cost + 4000.0 * len(laplace.offset) * (self.groups is not None)

    @property
    def pilot(self) -> NewtonEngine:
        return self._laplace

    def log_joints(self, thetas: Array, starts: Array) -> Array:
        return np.full(len(thetas), np.nan)

    def condition(
        self,
        theta: Array,
        start: Array | None = None,
        variances: Array | None = None,
        *,
        slack: float = 0.0,
    ) -> Conditional:
        problem = _FixedPoint(self, theta)
        u = self.pilot.condition(theta).mode if start is None else start
        sites, step, factor, value, converged = problem.solve(
            problem.start(u, variances), slack * (variances is not None)
        )
        skew = factor if isinstance(factor, GroupFactor) else None
        value += self.layout.hyperparameters.log_prior(theta)
        parts = (
            sites.latent + converged * step,
            factor,
            problem.precision,
            converged,
            sites.variances,
            skew,
        )
        return _Corrected(theta, value, *parts, sites=sites)

    def slopes(self, at: Conditional) -> Derivatives:
        """The value is stationary, so only its own dependence on theta counts."""
        assert isinstance(at, _Corrected)
        sites, system, steps = at.sites, self.pilot.system, STEP * np.eye(len(at.theta))
        gradient, information, forces = self.pilot.prior_slopes(at)

        def nudged(step: Array, shift: Array) -> _Sites:
            u, eta = sites.latent + shift, sites.eta + system.times(shift)
            return _FixedPoint(self, at.theta + step).sites(
                u, eta, sites.variances, sites, fixed_grid=True
            )

        for j in self.layout.hyperparameters.indices(None):
            ahead, behind = (nudged(step, 0 * at.mode) for step in (steps[j], -steps[j]))
            gradient[j] += (ahead.objective - behind.objective) / (2 * STEP)
            forces[:, j] = system.transposed(ahead.gradient - behind.gradient) / (2 * STEP)
        drift = at.factor.solve(forces)

        def unsteady(step: Array, moved: _Sites) -> float:
            if isinstance(at.factor, GroupFactor) and moved.integrals is not None:
                return at.factor.unsteady(moved.integrals, _FixedPoint(self, at.theta + step).own)
            return moved.remainder

        if self.frailties or (
            self.groups and sites.weights @ sites.variances > _STEADY * information.min() ** 0.5
        ):
            here = unsteady(0 * at.theta, sites)
            for j, step in enumerate(steps):
                gradient[j] += (unsteady(step, nudged(step, STEP * drift[:, j])) - here) / STEP
        return Derivatives(gradient, np.diag(information), False, drift, sites.variances)

    def doubts(self, at: Conditional) -> tuple[Doubt, ...]:
        assert isinstance(at, _Corrected)
        sites, pilot, problem = at.sites, self.pilot, _FixedPoint(self, at.theta)

        def log_likelihood(u: Array) -> float:
            return self.likelihood.log_density(
                pilot.system.times(u) + pilot.offset, **problem.values
            )

        def with_groups_integrated(u: Array) -> float:
            """Plus the effects' Gaussian log density, which the test takes off again."""
            assert isinstance(at.factor, GroupFactor)
            found = problem.sites(
                u, pilot.system.times(u) + pilot.offset, 0 * sites.variances, sites
            )
            own = np.log(2 * np.pi * at.factor.variance).sum() + at.factor.own_form(u - at.mode)
            return float(found.objective + (u @ self.layout.times(at.precision, u) - own) / 2)

        if separated := separation_doubts(
            self.likelihood, self.layout, pilot.system, at, log_likelihood
        ):
            return separated
        if sites.second_order < _HARMLESS * (2 * problem.width) ** 2:
            return ()
        if isinstance(at.factor, GroupFactor):
            return sampling_doubts(
                self.layout, pilot.system, at, at.factor.weights, with_groups_integrated
            )
        return sampling_doubts(self.layout, pilot.system, at, sites.curvature, log_likelihood)
