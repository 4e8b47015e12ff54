"""A regression's joint sample: its values of alpha come from the sampler's posterior."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence

import attrs
import numpy as np

from boss_asktell import BossSampler, Posterior, QuadratureRule
from boss_asktell._base.circle import wrapped
from boss_asktell._base.doubts import listening
from boss_asktell._base.types import Array

from ...lgm import Fit
from ...lgm._sample.fits import AlphaNode
from ...lgm._sample.hyperparameters import AIM
from ...lgm._sample.joint import JointSample
from ...lgm._sample.refinement import joint_sample
from .._fitting.specification import Specification
from .._scan.open_curve import OpenCurve
from .exact_draws import ever_more
from .readouts import coefficient_blocks, hyperparameter_rows


def spread_rule(sampler: BossSampler, k: int) -> QuadratureRule:
    with listening(lambda _: None):  # the result has the posterior's doubts already
        return sampler.quadrature_points(k, method="spread")


def _node(
    model: Specification, weight: float, searched: Array, covariates: Array, known: Fit | float
) -> AlphaNode:
    """`known` is the fit there; or else the surrogate's log of p(y | alpha)."""
    plan, alpha = model._plan, model._from_search(searched)
    if isinstance(known, Fit):
        parts, log_evidence = known.model, known.log_marginal_likelihood
    else:
        parts, log_evidence = model._model_at(alpha), known - model._log_jacobian(alpha)
    watched = [*plan.fixed.shown, *[0] * bool(plan.response.family.categories)]  # thresholds' level
    blocks = coefficient_blocks(plan, alpha, parts, watched)
    count = len(watched) + len(plan.variation.labels if plan.variation else ())
    return AlphaNode(weight, parts, log_evidence, blocks, count, covariates, (searched, alpha))


@attrs.frozen(eq=False)
class _AlphaRules:
    model: Specification
    sampler: BossSampler
    posterior: Posterior  # as the sampler has it

    def covariates(self, points: Array) -> Array:
        """Alpha, and its log density, which tells how well the model fits; in about their SDs."""
        own, periods = self.posterior, np.array([p.period for p in self.model._plan.parameters])
        offsets = wrapped(points - own.mean, -periods / 2, periods) / (own.sd + 1e-300)
        heights, d = own.logpdf(np.vstack([points, own.mode])), len(periods)
        depths = (heights[-1] - heights[:-1] - d / 2) / np.sqrt(d)
        return np.column_stack([offsets, depths]).clip(-5, 5)

    def _nodes(self, rule: QuadratureRule) -> list[AlphaNode]:
        own, points = self.posterior, rule.points
        known = own.logpdf(points) + own.log_evidence - self.model._plan.log_mass(points)
        parts = rule.weights.tolist(), points, self.covariates(points), known.tolist()
        return [_node(self.model, *each) for each in zip(*parts, strict=True)]

    def _error(self, rule: QuadratureRule) -> float:
        """Of the ends of alpha's intervals, in SDs; or by their probability, where that is less."""
        levels, found = np.array([0.025, 0.975]), 0.0
        density = 0.04  # at such an end, per SD: 0.058 for a normal, and less in a long tail
        for name, x in zip(self.posterior.names, rule.points.T, strict=True):
            marginal = self.posterior.marginal(name)
            order = np.argsort(marginal.cdf(x))
            ends = x[order[np.searchsorted(np.cumsum(rule.weights[order])[:-1], levels)]]
            in_sds = np.abs(ends - marginal.quantile(levels)) / (marginal.sd + 1e-300)
            found = max(
                found, np.minimum(in_sds, np.abs(marginal.cdf(ends) - levels) / density).max()
            )
        return found

    def finer(self, effort: float) -> Iterator[tuple[int, Callable[[], list[AlphaNode]]]]:
        """Each has twice the nodes. The second is fine enough to give alpha's own intervals."""
        k = first = 40 * min(len(self.posterior.names), 2)
        while (
            self._error(rule := spread_rule(self.sampler, k)) > AIM / effort**0.5
            and k < 8 * first * effort
        ):
            k = k * 3 // 2
        if len((coarse := spread_rule(self.sampler, k // 2)).weights) < 0.8 * len(rule.weights):
            yield len(coarse.weights), functools.partial(self._nodes, coarse)
        while True:
            yield len(rule.weights), functools.partial(self._nodes, rule)
            finer = spread_rule(self.sampler, k := 2 * k)
            if np.array_equal(finer.points, rule.points):  # it has every whole number that counts
                return
            rule = finer


def sampled(
    model: Specification,
    sampler: BossSampler | None,
    posterior: Posterior | None,
    first: QuadratureRule,
    fits: Sequence[Fit],
    effort: float,
) -> JointSample:
    """It starts from the `fits` at the nodes of a `first` rule over alpha."""
    rules = None if sampler is None or posterior is None else _AlphaRules(model, sampler, posterior)
    covariates = rules.covariates(first.points) if rules else first.points
    parts = zip(first.weights.tolist(), first.points, covariates, fits, strict=True)

    def shown(theta: Array) -> Array:
        rows = hyperparameter_rows(model._plan, fits[0].model, theta)
        return np.reshape([*rows.values()], (-1, len(theta))).T

    curve, best = OpenCurve.of(model._plan), int(np.argmax(first.weights))
    draws = (
        curve and posterior and ever_more(curve, posterior, first.points[best], fits[best], effort)
    )
    return joint_sample(
        [(_node(model, *each), each[-1]._nodes) for each in parts],
        alpha_rules=rules.finer(effort) if rules else None,
        n_evaluations=sampler.n_evaluations if sampler else 1,
        effort=effort,
        derived=shown,
        exact_draws=draws or (),
    )
