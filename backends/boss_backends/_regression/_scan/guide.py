"""A regression's guide: scans from the fits that suit its posterior, and alpha's prior."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from boss_asktell._base.clouds import Explorer
from boss_asktell._base.lines import trace
from boss_asktell._base.types import Array

from ...lgm import Gaussian
from .._fitting.alpha import sampler_options
from .._fitting.specification import Specification
from . import waves
from .scan import Moving, Scan

_RESCANS = 6
_RIGHT = 0.1  # in log units: a scan so near the exact value at its top needs no other
_WEAK = 6.0  # the gain up to which the fit without alpha is a sound base in any family


class Guide:
    """From points as the sampler holds them. It is built at its first call."""

    def __init__(self, model: Specification) -> None:
        self._model, self._plan, self._moving = model, model._plan, Moving(model._plan)

    @classmethod
    def of(cls, model: Specification) -> Guide | None:
        guide = cls(model)
        return None if guide._moving.is_empty or model._plan.is_format_2 else guide

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self._model, "_guide")

    @cached_property
    def _knots(self) -> dict[int, Array]:
        return waves.knots(self._plan)

    def __call__(self, searched: Array) -> Array:
        return self._log_posterior(self._scans, searched)

    def _log_posterior(self, scans: Sequence[Callable[[Array], Array]], searched: Array) -> Array:
        """Each scan's hyperparameters suit some alphas, so the highest counts."""
        values = self._plan.log_mass(searched)
        if (allowed := np.isfinite(values)).any():
            alphas = self._plan.from_search(searched[allowed])
            values[allowed] += np.max([scan(alphas) for scan in scans], axis=0)
        return values

    @cached_property
    def _scans(self) -> list[Callable[[Array], Array]]:
        plan, moving = self._plan, self._moving
        alpha = np.array(list(plan.central.alpha.values()))
        central = self._model._model_at(alpha)
        is_gaussian = type(central.likelihood) is Gaussian
        first = Scan(moving, self._model._fitted(moving.without(central)), None)
        if (
            is_gaussian and not plan.effects and not plan.response.varies
        ):  # then it is all but exact
            return [first]

        def where_weak(alphas: Array) -> Array:
            return np.minimum(first(alphas), first.level + _WEAK)

        scans: list[Callable[[Array], Array]] = [first]
        others, highest = (
            [] if moving.has_offset else [first if is_gaussian else where_weak],
            -np.inf,
        )
        for _ in range(_RESCANS):
            searched = self._top(scans)
            alpha = plan.from_search(searched[None])[0]
            fit = self._model._fit_at(alpha)
            exact = fit.log_marginal_likelihood + plan.log_mass(searched[None])[0]
            if (
                exact < highest
                or abs(exact - self._log_posterior(scans, searched[None])[0]) < _RIGHT
            ):
                break
            scans, is_settled, highest = (
                [Scan(moving, fit, alpha), *others],
                exact < highest + 1,
                exact,
            )
            if is_settled:
                break
        return scans

    def _top(self, scans: Sequence[Callable[[Array], Array]]) -> Array:
        """Where they are highest, roughly."""
        declared = sampler_options(self._plan.parameters, self._model._given.kinds)
        ranges = (declared["bounds"] | declared["plausible"]).items()
        whole, logged = (
            np.isin(list(declared["bounds"]), declared[k]) for k in ("integer", "log_scale")
        )
        ends = np.array(
            [np.log(pair) if name in declared["log_scale"] else pair for name, pair in ranges]
        ).T

        def place(unit: Array) -> Array:
            points = ends[0] + unit * (ends[1] - ends[0])
            points = np.exp(points, out=points, where=logged)
            return np.where(whole, np.round(points), points)

        def function(unit: Array) -> Array:
            return self._log_posterior(scans, place(unit))

        knots = {
            i: ((np.log(v) if logged[i] else v) - ends[0, i]) / (ends[1, i] - ends[0, i])
            for i, v in self._knots.items()
        }
        rng, grains = np.random.default_rng(0), whole / (ends[1] - ends[0])
        if len(grains) == 1:
            line = trace(
                lambda x: function(x[:, None]), knots.get(0, np.empty(0)), rng, grain=grains[0] / 2
            )
            return place(line.knots[None, [np.argmax(line.values)]])[0]
        explorer = Explorer(function, grains, rng)
        first = explorer.scatter()
        top, lines = explorer.sweep(first.points[np.argmax(first.values)], knots)
        explorer.cross(lines)
        cloud = explorer.sharpened(first, 1.0, 0)
        points = np.array([top, cloud.points[np.argmax(cloud.values)]])
        return place(points[[np.argmax(function(points))]])[0]
