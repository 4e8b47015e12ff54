"""A GP for a density that dies away at an edge, as a power of the distance m from it.

The log density then holds log m, which no smooth kernel follows. So log m is given to the GP as one
more coordinate. m is a quadric, placed by the values that plunge towards it and the zeros beyond.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import attrs
import numpy as np

from .._base.linalg import solve_lower
from .._base.types import Array, Mask
from .._history.observations import Observations
from .fitter import STEPS, Fitter
from .model import Features, KernelFamily, Model
from .settings import upper_pairs
from .support import MOST_CURVED, widest_margin

EDGED = KernelFamily("edged", local=True, rough=False)
_NEAREST = 1e-4  # the least m that is told apart, where the highest point has 1
_LOG_RANGE = 13.0  # of m, which the coordinate maps to [0, 1]
_CURVATURE = 0.15  # the scale of the products' Cauchy prior, for slopes of 1: constraints have few


def _has_edge(data: Observations) -> bool:
    d = data.dimension
    is_enough = len(data.values) > (d + 2) * (d + 3) // 2  # for a quadratic in d + 1 coordinates
    return bool(len(data.zeros)) and 1 < d <= MOST_CURVED and is_enough and not data.is_lattice


def _terms(offsets: Array) -> Array:
    i, j = upper_pairs(offsets.shape[1], 0)
    return np.hstack([offsets, offsets[:, i] * offsets[:, j]])


@attrs.frozen(eq=False)
class Edge:
    """m = 1 + terms(x - centre) . weights"""

    centre: Array
    weights: Array

    @classmethod
    def of(cls, model: Model) -> Edge:
        assert isinstance(model.observations.lift, Edge)
        return model.observations.lift

    @classmethod
    def recalled(cls, saved: list[float], data: Observations) -> Edge | None:
        d = data.dimension
        is_sound = _has_edge(data) and len(saved) == d + d * (d + 3) // 2
        return cls(np.array(saved[:d]), np.array(saved[d:])) if is_sound else None

    def vector(self) -> Array:
        return np.append(self.centre, self.weights)

    def margin(self, points: Array) -> Array:
        return np.asarray(1 + _terms(points - self.centre) @ self.weights)

    def __call__(self, points: Array) -> Array:
        """The coordinate."""
        return np.log1p(np.maximum(self.margin(points), 0) / _NEAREST) / _LOG_RANGE


def _guesses(data: Observations) -> Iterator[Edge]:
    """For each of two sides of the top, the quadric that best parts it from the nearest zeros."""
    best = np.argsort(-data.values, kind="stable")[
        : max(2 * data.dimension + 2, len(data.values) // 3)
    ]
    centre = data.points[best[0]]
    zeros = data.embed(data.zeros) - centre
    spread = np.cov(data.points[best].T) + 1e-12 * np.eye(data.dimension)
    zeros = zeros[np.argsort(np.einsum("ij,ji->i", zeros, np.linalg.solve(spread, zeros.T)))]
    is_beside = zeros @ np.linalg.solve(spread, zeros[0]) >= 0
    for beyond in (zeros[is_beside], zeros[~is_beside]):
        while len(beyond):
            offsets = np.vstack([data.points - centre, beyond])
            features = np.column_stack([np.ones(len(offsets)), _terms(offsets)])
            labels = np.repeat([1.0, -1.0], [len(data.values), len(beyond)])
            weights = widest_margin(features @ features.T, labels) @ features
            if (features @ weights * labels).min() > 0.5:
                yield Edge(centre, weights[1:] / weights[0])
                break
            beyond = beyond[: len(beyond) // 2]


def _strays(edge: Edge, data: Observations) -> tuple[float, Array, Array]:
    """The cost of the points on the wrong side, and its normal equations for the weights."""
    points = np.vstack([data.points, data.embed(data.zeros)])
    labels = np.repeat([1, -1], [len(data.points), len(data.zeros)])
    wrong = labels * (margins := edge.margin(points)) < 0
    astray = 0.05  # in m: a point on the wrong side by more may belong to another edge
    terms, misses = _terms(points[wrong] - edge.centre) / astray, margins[wrong] / astray
    stray_cost = 2.0  # in log likelihood, for each e-fold of that
    pulls = stray_cost * terms.T / (1 + misses**2)
    return stray_cost * float(np.log1p(misses**2).sum()) / 2, pulls @ terms, -pulls @ misses


def _columns(model: Model) -> Array:
    """(rows, q): how the GP's mean at its data moves with the edge's weights."""
    edge, data = Edge.of(model), model.observations
    margins = edge.margin(data.points[:, :-1])
    rates = model.last_rates(data.points) / (np.abs(margins) + _NEAREST) / _LOG_RANGE
    rates *= (margins > 0) & _is_high(data)
    columns = rates[:, None] * _terms(data.points[:, :-1] - edge.centre)
    return np.pad(columns, ((0, len(data.slopes.owners)), (0, 0)))


def _is_high(data: Observations) -> Mask:
    deepest = 25.0  # of the values that place the edge. It would bend to explain away deeper ones.
    return np.asarray(data.values >= min(-deepest, np.median(data.values)))


@attrs.frozen(eq=False)
class EdgedModel(Model):
    """With the uncertainty about where the edge lies: linearised, its weights join the trend."""

    @cached_property
    def _held(self) -> Model:
        return Model(self.family, self.settings, self.chart, self.observations)

    @cached_property
    def _told_columns(self) -> Array:
        return _columns(self._held)

    @property
    def _prior_sds(self) -> Array:
        weights = Edge.of(self).weights
        return np.full(len(weights), np.linalg.norm(weights[: self.observations.dimension - 1]) + 1)

    def _trend(self, basis: Array) -> tuple[Array, Array]:
        columns, sds = super()._trend(basis)
        return np.hstack([columns, self._told_columns]), np.append(sds, self._prior_sds)

    def _margins(self, points: Array) -> tuple[Array, Array, Array]:
        """m, its SD, and its terms."""
        edge, q = Edge.of(self), len(self._prior_sds)
        terms = _terms(points - edge.centre)
        white = solve_lower(np.asfortranarray(self.regression.trend_factor[-q:, -q:]), terms.T)
        return edge.margin(points), np.linalg.norm(white, axis=0), terms

    def _features(self, unit: Array) -> Features:
        """Within an SD of the edge, m is about what it would be if it were known to be positive."""
        embedded = self.observations.embed(unit).copy()
        margins, sds, terms = self._margins(embedded[:, :-1])
        spread = np.hypot(margins, sds) + _NEAREST
        embedded[:, -1] = np.log1p((margins + spread - _NEAREST) / 2 / _NEAREST) / _LOG_RANGE
        rates = self._held.last_rates(embedded) / spread / _LOG_RANGE
        new = self._features_at(embedded)
        return attrs.evolve(new, basis=np.hstack([new.basis, rates[:, None] * terms]))

    def may_contain(self, unit: Array) -> Mask:
        """Whether points are in order, and not clearly beyond the edge."""
        data = self.observations
        margins, sds, _ = self._margins(data.embed(unit)[:, :-1])
        beyond_sds = 2.0  # of the edge, past which the density is zero
        return np.asarray(
            (margins > -beyond_sds * sds) & (data.allows is None or data.allows(unit))
        )


def moved(model: Model, data: Observations) -> Model:
    """Gauss-Newton steps of the edge, with the GP's hyperparameters held."""
    d, edge = data.dimension, Edge.of(model)
    scales = np.where(np.arange(len(edge.weights)) < d, 1, _CURVATURE)
    scales *= np.linalg.norm(edge.weights[:d]) + 1e-3
    high = data.subset(_is_high(data))

    def tried(edge: Edge) -> tuple[float, Model]:
        trial = attrs.evolve(model, observations=high.lifted(edge))
        prior = float(np.log1p((edge.weights / scales) ** 2).sum())
        return trial.log_likelihood - _strays(edge, data)[0] - prior, trial

    best, near = tried(edge)
    moves, shares = 8, (1, 0.4, 0.1, 0.02)  # Gauss-Newton steps, and how much of each is tried
    for _ in range(moves):
        precision, score = near.regression.normal_equations(_columns(near))
        (_, stiffness, pull), shrinkage = _strays(edge, data), 2 / (scales**2 + edge.weights**2)
        step = np.linalg.lstsq(
            precision + stiffness + np.diag(shrinkage), score + pull - shrinkage * edge.weights
        )[0]
        trials = (tried(Edge(edge.centre, edge.weights + share * step)) for share in shares)
        before, (best, near) = best, next((t for t in trials if t[0] > best), (best, near))
        edge = Edge.of(near)
        if best < before + 0.05:
            break
    return attrs.evolve(model, observations=data.lifted(edge))


def edge_score(model: Model) -> float:
    """As for the other families, less 1 for each fitted term of the edge."""
    return Fitter.of(EDGED, model.observations).score_near_top(model) - len(Edge.of(model).weights)


def fit_edged(
    data: Observations, old: list[Model], restart: bool, rng: np.random.Generator
) -> list[Model]:
    """One model, with its edge and its GP fitted in turn; or none, if no quadric parts any zero."""

    def improved(model: Model) -> Model:
        for _ in range(2):
            model = moved(model, data)
            fitter = Fitter.of(EDGED, model.observations)
            starts = fitter.adopt(model), fitter.model(model.settings)
            model = fitter.climb(max(starts, key=fitter.score), STEPS * 3 // 4)
        return model

    fresh = []
    if _has_edge(data) and (restart or not old):
        fitters = [Fitter.of(EDGED, data.lifted(edge)) for edge in _guesses(data)]
        fresh = sorted((f.climb(f.fresh(rng), STEPS) for f in fitters), key=edge_score)
    return sorted(map(improved, [*old, *fresh[-1:]]), key=edge_score)[-1:]
