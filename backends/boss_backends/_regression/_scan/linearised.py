"""A guide for a curve whose parameters vary: one fit, in which alpha itself is latent.

Given the hyperparameters, alpha is then Gaussian, on its own scale or the log's. Mixed over them it
has the long tails that few groups give. Each minimum of the pooled curve's squares gets such a fit,
since two rates may trade places.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import attrs
import numpy as np
from scipy import stats

from boss_asktell._base.cube import sobol
from boss_asktell._base.types import Array
from boss_asktell._base.weights import log_sum, normalised, resample

from ...lgm import Fit
from ...lgm._sample.fits import AlphaNode, Evaluations, listed_rows
from .._fitting.specification import Specification
from .open_curve import TERM, OpenCurve

_STARTS, _STEPS, _ROWS = 24, 30, 400  # of least squares; the starts are for each parameter
_RIVAL = 15.0  # in log units: a pooled minimum that is further below the best gets no fit
_MOST_FITS = 4  # with more minima than that, the posterior is left to the sampler's own search
_DEGREES, _WIDER = 8, 1.3  # of the t from which theta is drawn; and its scale, in SDs
_SPENT = 1e8  # on those draws, in the engines' units of cost: about a tenth of a second
_DRAWS, _LONG = 8000, 1.08  # of the mixture; and how much longer than a Gaussian's a long tail is
_DEEP = 30.0  # below the top, where the noise would grow to fit, and a Gaussian falls far too fast


@attrs.frozen(eq=False, slots=False)
class _Mode:
    """A mixture of Gaussians in alpha, or its log, over the prior that its fit had."""

    centre: Array  # (d,), of that prior
    means: Array  # (c, d)
    whitening: Array  # (c, d, d)
    log_heights: Array  # (c,)

    @property
    def log_masses(self) -> Array:
        return np.asarray(self.log_heights - np.linalg.slogdet(self.whitening)[1])

    @cached_property
    def _coefficients(self) -> Array:
        """(terms, c): of each part's log density, as a quadratic about the first part's mean."""
        precisions = self.whitening.swapaxes(1, 2) @ self.whitening
        pulls = (precisions @ (offsets := self.means - self.means[0])[:, :, None])[:, :, 0]
        constants = self.log_heights - (pulls * offsets).sum(axis=1) / 2
        return np.column_stack([constants, pulls, -precisions.reshape(len(pulls), -1) / 2]).T

    def log_density(self, x: Array) -> Array:
        x = x - self.means[0]
        squares = (x[:, :, None] * x[:, None]).reshape(len(x), x.shape[1] ** 2)
        parts = np.column_stack([np.ones(len(x)), x, squares]) @ self._coefficients
        tops = parts.max(axis=1, keepdims=True)
        return np.asarray(tops[:, 0] + np.log(np.exp(np.maximum(parts - tops, -50)).sum(axis=1)))


class _LeastSquares:
    """Of the curve with nothing varied, in the quantiles of alpha's prior."""

    def __init__(self, curve: OpenCurve) -> None:
        plan = curve.plan
        rows = np.sort(np.random.default_rng(0).permutation(plan.data.n_rows)[:_ROWS])
        self._curve, self._levels = curve.pooled.at(rows), np.linspace(1e-3, 1 - 1e-3, 200)
        self._y = (plan.response.working(plan.central) + plan.response.offset(plan.central))[rows]
        self._basis = np.linalg.qr(plan.fixed.columns(plan.central)[rows]).Q
        self._quantiles, self._order = (
            [p.quantile(self._levels) for p in plan.parameters],
            plan.order,
        )

    def alphas(self, levels: Array) -> Array:
        pairs = zip(np.moveaxis(levels, -1, 0), self._quantiles, strict=True)
        return np.stack([np.interp(x, self._levels, own) for x, own in pairs], axis=-1)

    def _residuals(self, levels: Array) -> Array:
        inputs = np.moveaxis(self.alphas(levels), -1, 0)[..., None] + np.zeros(len(self._y))
        found = self._y - self._curve(inputs, np.asarray)[0]
        return np.asarray(found - found @ self._basis @ self._basis.T)

    def _heights(self, levels: Array) -> Array:
        squares = np.nan_to_num((self._residuals(levels) ** 2).sum(axis=-1), nan=np.inf)
        n = min(len(self._y), 100)  # so crude a model does not earn the precision of more rows
        return np.asarray(-n / 2 * np.log(squares + 1e-300))

    def minima(self) -> list[Array]:
        """By Levenberg and Marquardt's method from many starts together; the best first."""
        d, ends, step = len(self._quantiles), self._levels[[0, -1]] + [1e-4, -1e-4], 1e-5
        x = sobol(_STARTS * d, d, np.random.default_rng(0)).clip(*ends)
        heights, damping = self._heights(x), np.ones(len(x))
        for _ in range(_STEPS):
            here, *moved = np.nan_to_num(self._residuals(x + step * np.eye(d + 1, d, -1)[:, None]))
            slopes = np.clip((here - np.array(moved)).swapaxes(0, 1) / step, -1e100, 1e100)
            normal = slopes @ slopes.swapaxes(1, 2)
            sizes = normal.diagonal(0, 1, 2)
            sizes = damping[:, None] * (sizes + 1e-6 * sizes.max(axis=1, keepdims=True)) + 1e-100
            move = np.linalg.solve(normal + sizes[:, None] * np.eye(d), slopes @ here[:, :, None])
            tried = np.nan_to_num(x + move[:, :, 0], nan=0.5).clip(*ends)
            rose = (ahead := self._heights(tried)) > heights
            x[rose], heights[rose] = tried[rose], ahead[rose]
            damping = np.maximum(damping * np.where(rose, 0.25, 6), 1e-8)
        heights[~self._order.holds(self.alphas(x))] = -np.inf
        found: list[Array] = []
        way = np.linspace(0, 1, 9)[:, None]
        for i in np.argsort(-heights)[: np.sum(heights > heights.max() - _RIVAL)]:
            if all(
                self._heights(x[i] + way * (top - x[i])).min() < heights[i] - 2 for top in found
            ):
                found.append(x[i])
        return list(map(self.alphas, found))


def _over_theta(fit: Fit) -> tuple[Evaluations, Array]:
    """Fits at an importance sample of theta, which reaches further than the evidence's rule."""
    nodes, model = fit._nodes, fit.model
    s, cost = nodes.theta.shape[1], model._engine("auto").cost
    count = int(np.clip(_SPENT / cost, 8 * s, 48 * s)) or 1
    t = stats.t.ppf(sobol(count, s, np.random.default_rng(0)), _DEGREES) if s else np.empty((1, 0))
    theta = nodes.centres[0] + _WIDER * t @ nodes.roots[0].T
    starts = np.tile(nodes.latent[np.argmax(nodes.weights)], (count, 1))
    known = Evaluations.at(
        AlphaNode(1.0, model, fit.log_marginal_likelihood, {}, 0), "auto", theta, starts
    )
    log_weights = known.log_joints - stats.t.logpdf(t, _DEGREES).sum(axis=1)
    kept = np.isfinite(log_weights)
    return known.subset(kept), log_weights[kept] - log_sum(log_weights[kept])


class LinearisedGuide:
    """From (m, d) alphas to their log posteriors. It is built at its first call."""

    def __init__(self, model: Specification, curve: OpenCurve) -> None:
        self._model, self._plan, self._curve = model, model._plan, curve

    @classmethod
    def of(cls, model: Specification) -> LinearisedGuide | None:
        return cls(model, curve) if (curve := OpenCurve.of(model._plan)) else None

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self._model, "_guide")

    def _mode_near(self, alpha: Array) -> _Mode:
        model, d = self._curve.model(alpha, is_latent=True), len(alpha)
        fit, centre = self._model._fitted(model), self._curve.straightened(alpha)
        known, log_weights = _over_theta(fit)
        rows = listed_rows(model._listed_widths, {TERM: np.eye(d)}, d)
        roots = np.linalg.cholesky(rows @ known.covariances @ rows.T)
        heights = log_weights - np.linalg.slogdet(roots / self._curve.reaches)[1]
        means = centre + known.means @ rows.T
        return _Mode(centre, means, np.linalg.inv(roots), fit.log_marginal_likelihood + heights)

    @cached_property
    def _modes(self) -> list[_Mode]:
        with np.errstate(all="ignore"):
            starts = _LeastSquares(self._curve).minima()
        if not 0 < len(starts) <= _MOST_FITS:
            raise ValueError(f"the curve has {len(starts)} fits that are about as good")
        return list(map(self._mode_near, starts))

    def __call__(self, alphas: Array) -> Array:
        depths = self._top - self._log_likelihoods(alphas)
        beyond = np.maximum(depths - _DEEP, 0)
        flattened = np.minimum(depths, _DEEP) + _DEEP / 3 * np.log1p(3 * beyond / _DEEP)
        return np.asarray(self._top - flattened + self._plan.log_prior(alphas))

    @cached_property
    def _top(self) -> float:
        means = np.vstack([mode.means[np.argmax(mode.log_heights)] for mode in self._modes])
        return float(
            self._log_likelihoods(np.exp(means, out=means, where=self._curve.logged)).max()
        )

    def long_tails(self) -> Array:
        """(m, d): beyond each end of an interval that is longer than a Gaussian's.

        Exact values there set those ends, which tests across the bulk would leave to the guide.
        """
        mode, rng = (
            max(self._modes, key=lambda own: log_sum(own.log_masses)),
            np.random.default_rng(0),
        )
        parts = resample(normalised(mode.log_masses), _DRAWS, rng)
        z = rng.normal(size=(_DRAWS, mode.means.shape[1], 1))
        x = mode.means[parts] + np.linalg.solve(mode.whitening[parts], z)[:, :, 0]
        found, beyond = [], _DRAWS // 50
        for own in x.T:
            ratio = np.ptp(np.quantile(own, [0.005, 0.995])) / np.ptp(
                np.quantile(own, [0.25, 0.75])
            )
            if ratio > _LONG * 3.82:  # which is a Gaussian's
                order = np.argsort(own)
                found += [x[order[:beyond]].mean(axis=0), x[order[-beyond:]].mean(axis=0)]
        points = np.reshape(found, (-1, x.shape[1]))
        points = np.exp(points, out=points, where=self._curve.logged)
        return points[np.isfinite(self._plan.log_prior(points))]

    def _log_likelihoods(self, alphas: Array) -> Array:
        """Two fits may have found the same mode, so the higher counts."""
        x, each = self._curve.straightened(alphas), []
        for mode in self._modes:
            mixed = np.concatenate(
                [mode.log_density(p) for p in np.array_split(x, len(x) // 256 + 1)]
            )
            each.append(mixed + (((x - mode.centre) / self._curve.reaches) ** 2).sum(axis=1) / 2)
        return np.asarray(np.max(each, axis=0))
