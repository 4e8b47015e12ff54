"""A curve's alpha and theta, drawn together by their exact density.

A group effect's SD is large where alpha is far out. An emulator of theta given a rule's few values
of alpha follows that poorly, and here exact values are cheap, as they are computed in batches.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import Any, cast

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from boss_asktell import Posterior
from boss_asktell._base.importance import ImportanceSampler
from boss_asktell._base.linalg import cholesky, solve_lower
from boss_asktell._base.sample import WeightedSample
from boss_asktell._base.types import Array, Indices

from ...lgm import Fit
from ...lgm._inference.curved import CurvedEngine
from ...lgm._sample.fits import AlphaNode
from ...lgm._sample.hyperparameters import JointDraws
from .._scan.open_curve import OpenCurve

_TOLERANCE = 0.05  # on a last step's squared length, which leaves a log density right to 0.03
_FIRST = 1024  # draws in each round that only adapts the proposal
_POOLED = 6  # rounds
_POWER = 0.7  # of the density that is sampled, so that the tails have more than their share
_LEAST, _SPENT = 4096, 4e9  # draws; and their greatest cost, in the engines' units
_REACH = 3.0  # of the cube's logistic scale, in SDs of alpha and in units of theta


class _Density:
    """Of alpha and theta, on a cube. It learns as it goes where each fit should start."""

    def __init__(self, curve: OpenCurve, alphas: Array, alpha: Array, fit: Fit) -> None:
        """`alphas` are draws from its posterior, and `fit` is at a likely `alpha`."""
        plan, model = curve.plan, curve.model(alpha, is_latent=False)
        variation, predictors = cast(Any, plan.variation), cast(Any, model._predictors)
        self._curve, self._centre, self._theta = (
            curve,
            curve.straightened(alpha),
            fit._nodes.centres[0],
        )
        self._root = cholesky(np.atleast_2d(np.cov(curve.straightened(alphas).T)))
        self.together: Any = CurvedEngine(model.likelihood, model.terms, predictors).together
        places = variation.places([own.name for own in plan.parameters])
        self._placing = np.eye(len(predictors.steps))[places]
        self._start = fit._nodes.latent[np.argmax(fit._nodes.weights)]
        self._trend: tuple[Array, Array] | None = None  # of the latent modes, and where it holds

    def whitened(self, alphas: Array) -> Array:
        return solve_lower(self._root, (self._curve.straightened(alphas) - self._centre).T).T

    def to_cube(self, alphas: Array, theta: Array) -> Array:
        return np.asarray(
            special.expit(np.hstack([self.whitened(alphas), theta - self._theta]) / _REACH)
        )

    def from_cube(self, unit: Array) -> tuple[Array, Array]:
        """Alpha, whitened; and theta."""
        white, offsets = np.split(
            _REACH * special.logit(unit.clip(1e-9, 1 - 1e-9)), [len(self._root)], 1
        )
        return white, self._theta + offsets

    def _log_joints(self, white: Array, theta: Array) -> Array:
        features, shifts = (
            np.c_[np.ones(len(theta)), white, theta],
            white @ self._root.T @ self._placing,
        )
        starts = np.tile(self._start, (len(theta), 1))
        if self._trend is not None:
            starts = features.clip(*self._trend[1]) @ self._trend[0]
        values, modes = self.together(theta, starts, _TOLERANCE, shifts)
        if (failed := np.isnan(values)).any():
            values[failed] = self.together(
                theta[failed], 0 * starts[failed], _TOLERANCE, shifts[failed]
            )[0]
        values = np.nan_to_num(values, nan=-np.inf, neginf=-np.inf)
        if (
            high := ~failed & (values > values.max() - 8 - features.shape[1])
        ).sum() > 3 * features.shape[1]:
            slopes = np.linalg.lstsq(features[high], modes[high], rcond=1e-6)[0]
            self._trend = slopes, np.quantile(features[high], [0, 1], axis=0)
        return np.asarray(values)

    def __call__(self, unit: Array) -> Array:
        (white, theta), logged = self.from_cube(unit), self._curve.logged
        straight = self._centre + white @ self._root.T
        values = self._curve.plan.log_prior(np.where(logged, np.exp(straight), straight))
        values += straight @ logged - np.log(np.maximum(unit * (1 - unit), 1e-9)).sum(axis=1)
        if (allowed := np.isfinite(values)).any():
            values[allowed] += self._log_joints(white[allowed], theta[allowed])
        return np.where(allowed, values, -np.inf)


def _nearest(density: _Density, white: Array, nodes: Sequence[AlphaNode]) -> Indices:
    own = density.whitened(np.array([node.alpha[1] for node in nodes]))
    return np.asarray(KDTree(own).query(white)[1])


def ever_more(
    curve: OpenCurve, posterior: Posterior, alpha: Array, fit: Fit, effort: float
) -> Iterator[JointDraws]:
    """Each has more draws than the last. There are none if they would be too dear."""
    rng, nodes = np.random.default_rng(0), fit._nodes
    density = _Density(curve, alphas := posterior.sample(_FIRST, rng), alpha, fit)
    if density.together is None or (most := _SPENT / density.together.cost) < 2 * _LEAST:
        return
    theta = (
        nodes.centres[0]
        + 1.2 * rng.standard_t(5, size=(_FIRST, len(nodes.roots[0]))) @ nodes.roots[0].T
    )
    start = WeightedSample(
        points := density.to_cube(alphas, theta), np.zeros(_FIRST), np.zeros(_FIRST)
    )
    density(points[: _FIRST // 8])  # to learn the starts
    sampler = ImportanceSampler(density, np.zeros(points.shape[1]), rng, start, _POWER)
    for _ in range(2):
        sampler = sampler.round(
            _FIRST, _POWER, pooled=1 + (sampler.sample is not start), is_near=True
        )
    n, total = int(0.75 * _LEAST * effort), 0
    while (total := total + n) <= min(most, 16 * _LEAST) * effort:
        sampler = sampler.round(n, _POWER, pooled=_POOLED, is_near=True)
        sample = sampler.sample.subset(np.isfinite(sampler.sample.values))
        white, theta = density.from_cube(sample.points)
        places = functools.partial(_nearest, density, white)
        yield JointDraws(theta, sample.values + sample.log_volumes, places)
        n = 2 * total // 3
