"""Laplace's approximation where eta is a curve in several linear predictors.

The curvature is Gauss and Newton's, H = Q + J' W J, as the exact one is indefinite. J holds the
curve's slopes across a short, finite step, so that a kink leaves the evidence continuous.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any, TypeVar

import attrs
import numpy as np
from scipy import sparse

from boss_asktell._base.doubts import Doubt
from boss_asktell._base.types import Array

from .._algebra.dense import DenseSystem
from .._algebra.layout import Precision
from .._algebra.protocols import Factor
from .._algebra.stacked import Stacked, row_blocks
from .._checks import Matrix
from .._curve import Predictors
from .._likelihoods.correctable import Separable, keeps_density
from .._likelihoods.gaussian import Gaussian
from .._terms.protocol import Term
from .newton import NewtonEngine
from .protocol import Conditional, Derivatives
from .together import NEAR, Together
from .trust import group_doubts, sampling_doubts

_MAX_STEPS = 60
_TOLERANCE = 1e-7  # on the squared length of a step, in posterior SDs
_ACROSS, _FARTHEST = 0.5, 4.0  # in SDs: over which a slope is taken, and the longest step
Kind = TypeVar("Kind", bound="CurvedEngine")


@attrs.define(eq=False)
class _Point:
    """The model, linearised at one latent vector. It has 1 or 2 outputs: eta, and log(sd)."""

    u: Array
    outputs: Array  # (outputs, n)
    slopes: Array  # (outputs, K, n), of the curve
    objective: float = -np.inf
    scores: Array = np.empty(0)  # (outputs, n), of the log likelihood
    bends: Array = np.empty(0)  # (outputs, outputs, n): minus its second derivatives
    pull: Array = np.empty(0)  # Q u


@attrs.frozen(eq=False)
class _RowBlocks:
    """A curvature with a small block for each row, which multiplies a dense design."""

    blocks: Array  # (k, k, n)

    @property
    def shape(self) -> tuple[int, int]:
        return (self.blocks[0].size,) * 2

    def __matmul__(self, design: Array) -> Array:
        by_output = design.reshape(*self.blocks.shape[1:], -1)
        return np.reshape(np.einsum("oqn,qnp->onp", self.blocks, by_output), design.shape)


class CurvedEngine(NewtonEngine):
    def __init__(self, likelihood: Any, terms: Mapping[str, Term], predictors: Predictors) -> None:
        self.likelihood, self._curve = likelihood, predictors.curve
        self._stacked = own = Stacked.of(likelihood, terms, predictors)
        self.layout, self.system, self.offset = own.layout, own.system, own.offset
        self._shape, self._design, self._given = own.shape, own.design, predictors
        self._dense = None if sparse.issparse(own.design) else own.design
        self.cost = 2e5 + 3 * self.system.cost

    def _predictors(self, u: Array) -> Array:
        return np.asarray(self.system.times(u) + self.offset).reshape(self._shape)

    def _row_values(self, outputs: Array, values: dict[str, Any]) -> dict[str, Any]:
        return values if len(outputs) == 1 else values | {"sd": values["sd"] * np.exp(outputs[1])}

    def _scored(self, outputs: Array, values: dict[str, Any]) -> tuple[float, Array, Array]:
        likelihood: Any = self.likelihood
        if len(outputs) > 1:
            return likelihood._with_own_sds(outputs[0], **self._row_values(outputs, values))
        scores, bends = likelihood.derivatives(outputs[0], **values)
        return likelihood.log_density(outputs[0], **values), scores[None], bends[None, None]

    def _linearised(self, predictors: Array) -> tuple[Array, Array]:
        return self._curve.linearised(predictors, self._given.steps, self.likelihood.inverse_link)

    def _point(self, u: Array, precision: Precision, values: dict[str, Any]) -> _Point:
        point = _Point(u, *self._linearised(self._predictors(u)))
        if np.isfinite(point.outputs.sum() + point.slopes.sum()):
            value, point.scores, point.bends = self._scored(point.outputs, values)
            point.pull = self.layout.times(precision, u)
            if np.isfinite(value + point.bends.sum()):
                point.objective = value - float(u @ point.pull) / 2
        return point

    def _residual(self, point: _Point) -> Array:
        forces = (point.slopes * point.scores[:, None]).sum(axis=0)
        return self.system.transposed(forces.ravel()) - point.pull

    def _curvature(self, point: _Point) -> Matrix:
        weighted = np.einsum("oqn,qkn->okn", point.bends, point.slopes)
        return row_blocks(np.einsum("okn,ojn->kjn", weighted, point.slopes))

    def _factor_as_it_is(self, point: _Point, precision: Precision) -> Factor:
        if self._dense is None:
            return self.system.factor(precision, self._curvature(point))
        design = np.einsum("okn,knp->onp", point.slopes, self._dense.reshape(*self._shape, -1))
        system, bends = DenseSystem(design.reshape(-1, self.layout.size), self.layout), point.bends
        is_diagonal = len(bends) == 1 or not bends[0, 1].any()
        return system.factor(
            precision, bends.diagonal().T.ravel() if is_diagonal else _RowBlocks(bends)
        )

    def _factored(self, point: _Point, precision: Precision) -> Factor:
        """Away from the mode even W may be indefinite. Its positive diagonal then serves."""
        try:
            return self._factor_as_it_is(point, precision)
        except np.linalg.LinAlgError:
            bends = np.abs(point.bends) * np.eye(len(point.bends))[..., None]
            return self._factor_as_it_is(attrs.evolve(point, bends=bends), precision)

    def condition(
        self,
        theta: Array,
        start: Array | None = None,
        variances: Array | None = None,
        *,
        slack: float = 0.0,
    ) -> Conditional:
        hyperparameters, precision = self.layout.hyperparameters, self.layout.precision(theta)
        values = hyperparameters.values(None, theta)
        tolerance, start = (
            max(_TOLERANCE, slack),
            np.zeros(self.layout.size) if start is None else start,
        )
        if self._dense is None and self.together is not None:  # its steps cost far less
            start = self.together.mode(theta, start, tolerance)
        here = self._point(start, precision, values)
        if not np.isfinite(here.objective):
            raise np.linalg.LinAlgError("the curve is not finite where the search starts")
        length, decrement = 1.0, np.inf
        residual, is_fresh = self._residual(here), False
        for _ in range(_MAX_STEPS):
            if is_fresh := decrement > NEAR:  # nearer than that, an old factor serves as well
                factor = self._factored(here, precision)
            step = factor.solve(residual)
            if (decrement := float(step @ residual)) < tolerance:
                break
            for tried in length * 0.4 ** np.arange(12):
                ahead = self._point(here.u + tried * step, precision, values)
                if ahead.objective > here.objective - NEAR * (decrement < 20 * NEAR):
                    break
            else:
                break
            # Barzilai and Borwein's length makes up for the curvature that J' W J leaves out.
            here, residual = ahead, self._residual(ahead)
            gained = decrement - float(step @ residual)
            length = min(max(tried * decrement / gained, 0.1), 3.0) if gained > 0 else 1.0
        factor = factor if is_fresh and decrement < tolerance else self._factored(here, precision)
        log_joint = here.objective + (precision.log_det - factor.log_det) / 2
        log_joint += hyperparameters.log_prior(theta)
        return Conditional(
            theta, log_joint, here.u, factor, precision, decrement < NEAR, is_rough=True
        )

    @cached_property
    def together(self) -> Together | None:
        """None unless the likelihood is one of ours, and the groups are small."""
        likelihood = self.likelihood
        is_ours = isinstance(likelihood, Gaussian | Separable) and keeps_density(
            likelihood, "_distribution"
        )
        structure = self._stacked.small_groups if is_ours else None
        return Together(likelihood, structure, self._given, self.offset) if structure else None

    def _as(self, kind: type[Kind]) -> Kind:
        """Another kind of engine for the same model, with nothing planned again."""
        vars(found := object.__new__(kind)).update(vars(self), together=self.together)
        return found

    @property
    def _has_groups(self) -> bool:
        return self.together is not None and self.together.structure.q > 0

    def _values(self, thetas: Array, latent: Array) -> Array:
        """log p(y, theta), about latent vectors that are taken as the modes."""
        if self.together is not None:
            return self.together.laplace(thetas, latent)
        values = np.array(list(map(self._value, thetas, latent)))
        return values + self.layout.hyperparameters.log_priors(thetas)

    def _value(self, theta: Array, u: Array) -> float:
        """Laplace's formula about a latent vector that is taken as the mode, less theta's prior."""
        precision = self.layout.precision(theta)
        point = self._point(u, precision, self.layout.hyperparameters.values(None, theta))
        if not np.isfinite(point.objective):
            return np.nan
        return point.objective + (precision.log_det - self._factored(point, precision).log_det) / 2

    def slopes(self, at: Conditional) -> Derivatives:
        own, theta, step = self.layout.hyperparameters, at.theta, 1e-5
        _, information, forces = self.prior_slopes(at)
        moves = step * np.eye(len(theta))
        if noise := own.indices(None):
            here = self._point(at.mode, at.precision, own.values(None, theta))
            for j in noise:
                scores = self._scored(here.outputs, own.values(None, theta + moves[j]))[1]
                moved = self._residual(attrs.evolve(here, scores=scores))
                forces[:, j] = (moved - self._residual(here)) / step
        drift, moves = at.factor.solve(forces), np.vstack([0 * theta, moves])
        value, *ahead = self._values(theta + moves, at.mode + moves @ drift.T)
        gradient = np.nan_to_num((np.array(ahead) - value) / step)
        return Derivatives(gradient, np.diag(information), False, drift)

    @cached_property
    def _pair_sums(self) -> Matrix:
        """The design of predictor k plus predictor j, for each k >= j in turn."""
        k, n = self._shape
        own = [self._design[i * n : (i + 1) * n] for i in range(k)]
        pairs = [own[i] + own[j] for i, j in zip(*np.tril_indices(k), strict=True)]
        return np.vstack(pairs) if self._dense is not None else sparse.vstack(pairs, format="csr")

    def _row_roots(self, factor: Factor) -> Array:
        """(n, K, K): a root of the covariance of each row's predictors."""
        k, n = self._shape
        sums = np.zeros((n, k, k))
        sums[:, *np.tril_indices(k)] = factor.variances(self._pair_sums).reshape(-1, n).T
        own = sums[:, range(k), range(k)] / 4
        sds = np.sqrt(np.maximum(own, 1e-300))
        lower = np.tril(sums - own[:, None] - own[:, :, None], -1) / 2
        correlations = lower / sds[:, None] / sds[:, :, None]
        values, axes = np.linalg.eigh(correlations.clip(-1, 1) + np.eye(k))
        return np.asarray(sds[:, :, None] * axes * np.sqrt(np.maximum(values, 0))[:, None])

    def shift(self, at: Conditional) -> Array:
        """From the mode to the mean: one Newton step on the gradient averaged over the Gaussian.

        Without it a coefficient that multiplies many groups' effects is biased by a share of an SD.
        """
        k, values = self._shape[0], self.layout.hyperparameters.values(None, at.theta)
        centre, roots = self._predictors(at.mode), self._row_roots(at.factor)

        def forces(predictors: Array) -> Array:
            outputs, slopes = self._linearised(predictors)
            if len(outputs) > 1:
                scores = self._scored(outputs, values)[1]
            else:
                scores = np.array(
                    [[self.likelihood.derivatives(e, **values)[0] for e in outputs[0]]]
                )
            return np.asarray((slopes * scores[:, None]).sum(axis=0))

        # An SD each way along each axis: the mean of a quadratic needs no more.
        moves = np.concatenate([np.zeros((1, *centre.shape)), roots.T, -roots.T]).swapaxes(0, 1)
        found = forces(centre[:, None] + moves)
        bends = found[:, 1 : k + 1] + found[:, k + 1 :] - 2 * found[:, :1]
        bend = np.nan_to_num(bends, posinf=0, neginf=0).sum(axis=1) / 2
        shift = at.factor.solve(self.system.transposed(bend.ravel()))
        reach = np.abs(self.system.times(shift).reshape(k, -1)) / (
            np.linalg.norm(roots, axis=2).T + 1e-150
        )
        return np.asarray(shift / max(reach.max(), 1.0))  # beyond an SD, no expansion holds

    def linearised(self, at: Conditional) -> tuple[dict[str, Any], Matrix, Array, Array, Array]:
        """At the mode: the likelihood's hyperparameters by row; and eta's (n, p) design, its value,
        and the log likelihood's slope and curvature in it.
        """
        values = self.layout.hyperparameters.values(None, at.theta)
        point = self._point(at.mode, at.precision, values)
        joining = sparse.hstack([sparse.diags_array(own) for own in point.slopes[0]], format="csr")
        design = joining @ self._design
        by_row = self._row_values(point.outputs, values)
        return by_row, design, point.outputs[0], point.scores[0], point.bends[0, 0]

    def doubts(self, at: Conditional) -> tuple[Doubt, ...]:
        values = self.layout.hyperparameters.values(None, at.theta)

        def log_likelihood(u: Array) -> float:
            outputs = self._curve(self._predictors(u), self.likelihood.inverse_link)
            return self._scored(outputs, values)[0] if np.isfinite(outputs.sum()) else -np.inf

        curvature = self._curvature(self._point(at.mode, at.precision, values))
        return sampling_doubts(self.layout, self.system, at, curvature, log_likelihood)


class IntegratedEngine(CurvedEngine):
    """For the evidence: where the groups are small, each is integrated by a rule of its own."""

    @property
    def pilot(self) -> CurvedEngine:
        return self._as(CurvedEngine) if self._has_groups else self

    def _values(self, thetas: Array, latent: Array) -> Array:
        if self.together is None or not self._has_groups:
            return super()._values(thetas, latent)
        return self.together.integrated(thetas, latent).log_joints

    def condition(
        self,
        theta: Array,
        start: Array | None = None,
        variances: Array | None = None,
        *,
        slack: float = 0.0,
    ) -> Conditional:
        at = super().condition(theta, start, slack=slack)
        if not self._has_groups:
            return at
        return attrs.evolve(at, log_joint=float(self._values(theta[None], at.mode[None])[0]))

    def log_joints(self, thetas: Array, starts: Array) -> Array:
        if self.together is None or not self.layout.hyperparameters.is_in_reach(thetas):
            return super().log_joints(thetas, starts)
        return self.together(thetas, starts, 1e-4)[0]

    def doubts(self, at: Conditional) -> tuple[Doubt, ...]:
        if self.together is None or not self._has_groups:
            return super().doubts(at)
        return group_doubts(self.together.integrated(at.theta[None], at.mode[None]).divergences[0])


class CentredEngine(IntegratedEngine):
    """For results: its Gaussians are about the mean. A search needs the mode, and not this."""

    @property
    def for_evidence(self) -> IntegratedEngine:
        return self._as(IntegratedEngine)

    def condition(
        self,
        theta: Array,
        start: Array | None = None,
        variances: Array | None = None,
        *,
        slack: float = 0.0,
    ) -> Conditional:
        at = CurvedEngine.condition(self, theta, start, slack=1e-4)  # a hundredth of an SD off
        if self.together is None or not self._has_groups:
            return attrs.evolve(at, mode=at.mode + self.shift(at))
        # The border takes one Newton step on the groups' integrals, and the groups follow it.
        border = self.layout.all_listed
        following = (
            at.factor.solve((np.arange(self.layout.size)[:, None] == border) * 1.0)
            if border
            else np.zeros((self.layout.size, 0))
        )
        axes = following @ np.linalg.inv(np.linalg.cholesky(following[border])).T  # an SD long
        moved = at.mode + _ACROSS * np.vstack([0 * at.mode, axes.T, -axes.T])
        found = self.together.integrated(np.tile(theta, (len(moved), 1)), moved)
        ahead, behind = found.log_joints[1:].reshape(2, -1)
        steps = np.nan_to_num((ahead - behind) / (2 * _ACROSS)).clip(-_FARTHEST, _FARTHEST)
        log_joint = float(found.log_joints[0])
        return attrs.evolve(at, log_joint=log_joint, mode=at.mode + found.moves[0] + axes @ steps)
