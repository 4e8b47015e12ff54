"""A regression's guide: scans from the fits that suit its posterior, and alpha's prior."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from boss_asktell._base.lines import trace
from boss_asktell._base.rugged import RuggedDensity
from boss_asktell._base.types import Array
from boss_asktell._base.weights import resample

from ...lgm import Gaussian
from .._fitting.specification import Specification
from . import waves
from .scan import Moving, Scan

Scanner = Callable[[Array], Array]  # from (m, d) alphas to log likelihoods
_RESCANS, _SPOT_CHECKS = 6, 4
_RIGHT = 0.1  # in log units: a scan so near the exact value at its top needs no other
_WEAK = 6.0  # a gap in log units that tells a weak signal from a strong one


def _blended(first: Scan, other: Scanner, top: float, alphas: Array) -> Array:
    """The first scan where alpha's columns do little; the other where they do most, at `top`."""
    weak, strong = first(alphas), other(alphas)
    idle = 4.0  # about what columns that explain nothing cost the evidence
    share = np.clip(1 + (weak - top) / (max(top - first.level, 0) + idle), 0, 1)
    with np.errstate(invalid="ignore"):
        share = np.maximum(share, np.clip((strong - weak) / _WEAK - 1, 0, 1))
        return np.nan_to_num(weak + share * (strong - weak), nan=-np.inf, neginf=-np.inf)


class ScanGuide:
    """From points as the sampler holds them. It is built at its first call."""

    def __init__(self, model: Specification) -> None:
        self._model, self._plan, self._moving = model, model._plan, Moving(model._plan)

    @classmethod
    def of(cls, model: Specification) -> ScanGuide | None:
        guide = cls(model)
        return None if guide._moving.is_empty else guide

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self._model, "_guide")

    @cached_property
    def _knots(self) -> dict[int, Array]:
        return waves.knots(self._plan)

    def __call__(self, searched: Array) -> Array:
        return self._log_posterior(self._scans, searched)

    def _log_posterior(self, scans: Sequence[Scanner], searched: Array) -> Array:
        """Each scan's hyperparameters suit some alphas, so the highest counts."""
        values = self._plan.log_mass(searched)
        if (allowed := np.isfinite(values)).any():
            alphas = self._plan.from_search(searched[allowed])
            values[allowed] += np.max([scan(alphas) for scan in scans], axis=0)
        return values

    @cached_property
    def _scans(self) -> list[Scanner]:
        plan, moving = self._plan, self._moving
        alpha = np.array(list(plan.central.alpha.values()))
        central = self._model._model_at(alpha)
        is_gaussian = type(central.likelihood) is Gaussian
        first = Scan(moving, self._model._fitted(moving.without(central)), None)
        if (
            is_gaussian and not plan.effects and not plan.response.varies
        ):  # then it is all but exact
            return [first]

        if is_gaussian:
            return self._added_to([first])

        return [self._moved_on(first)]

    def _tried(
        self, scans: Sequence[Scanner], searched: Array
    ) -> tuple[float, float, Callable[[], Scan]]:
        """The exact value at a point, the scans' error there, and a way to scan from that fit."""
        fit = self._model._fit_at(alpha := self._model._from_search(searched))
        exact = fit.log_marginal_likelihood + self._plan.log_mass(searched[None])[0]
        error = exact - self._log_posterior(scans, searched[None])[0]
        return exact, error, functools.partial(Scan, self._moving, fit, alpha)

    def _added_to(self, scans: list[Scanner]) -> list[Scanner]:
        """A Gaussian scan is too low where other hyperparameters suit, so more can only help."""
        for _ in range(_RESCANS):
            tried = [self._tried(scans, point) for point in self._high_points(scans, _SPOT_CHECKS)]
            top = max(exact for exact, *_ in tried)
            _, error, rescan = max(tried, key=lambda t: t[1] / (1 + (top - t[0]) / _WEAK))
            if error < 3 * _RIGHT:
                break
            scans.append(rescan())
        return scans

    def _moved_on(self, first: Scan) -> Scanner:
        """Any other is a quadratic approximation, which is right only near its own fit."""
        scan: Scanner = first
        highest, is_blended = -np.inf, not self._moving.has_offset
        near = 2.0  # as _RIGHT, for the scan without alpha
        for _ in range(_RESCANS):
            exact, error, rescan = self._tried([scan], point := self._high_points([scan], 0)[0])
            # The first errs by a smooth function of its height, which the sampler learns at once.
            if exact < highest or abs(error) < (near if scan is first and is_blended else _RIGHT):
                break
            scan, is_settled, highest = rescan(), exact < highest + 1, exact
            if is_blended:
                top = first(self._model._from_search(point)[None])[0]
                scan = functools.partial(_blended, first, scan, top)
            if is_settled:
                break
        return scan

    def _high_points(self, scans: Sequence[Scanner], n: int) -> Array:
        """(1 + n, d): roughly their top, and others across their mass and its outskirts."""
        declared = self._plan.sampler_options
        ranges = (declared["bounds"] | declared["plausible"]).items()
        whole, logged = (
            np.isin(list(declared["bounds"]), declared[k]) for k in ("integer", "log_scale")
        )
        ends = np.array(
            [np.log(pair) if name in declared["log_scale"] else pair for name, pair in ranges]
        ).T + np.outer([-0.5, 0.5], whole & ~logged)

        limits = np.transpose(list(declared["bounds"].values()))

        def place(unit: Array) -> Array:
            points = ends[0] + unit * (ends[1] - ends[0])
            points = np.exp(points, out=points, where=logged)
            return np.where(whole, np.round(points).clip(*limits), points)

        def function(unit: Array) -> Array:
            return self._log_posterior(scans, place(unit))

        knots = {
            i: ((np.log(v) if logged[i] else v) - ends[0, i]) / (ends[1, i] - ends[0, i])
            for i, v in self._knots.items()
        }
        rng, grains = np.random.default_rng(0), whole / (ends[1] - ends[0])
        if len(grains) == 1:
            sample = trace(function, knots.get(0, np.empty(0)), rng, grain=grains[0] / 2)
            tops = sample.points[[np.argmax(sample.values)]]
        else:
            names = list(declared["bounds"])
            chains = [list(map(names.index, chain)) for chain in declared["ordered"]]
            kinds = list(zip(logged, whole, strict=True))
            density = RuggedDensity(function, grains, knots, rng, ends, kinds, chains)
            top, sampler = density.settled(density.scattered())
            sample = sampler.sample
            tops = np.array([top, sample.points[np.argmax(sample.values)]])
        others = sample.points[resample(sample.tempered(0.4), n, rng)]
        return place(np.vstack([tops[np.argmax(function(tops))], others]))
