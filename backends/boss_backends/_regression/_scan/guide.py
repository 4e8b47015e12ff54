"""A regression's guide: scans from the fits that suit its posterior, and alpha's prior."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from boss_asktell._base.lines import trace
from boss_asktell._base.order import spread_apart
from boss_asktell._base.rugged import RuggedDensity
from boss_asktell._base.types import Array
from boss_asktell._base.weights import resample

from ...lgm import Gaussian
from .._fitting.specification import Specification
from . import waves
from .moving import Addition, Moving
from .refit import Refit
from .scan import Remembered, Scan, Scanner, Screened

_RESCANS, _SPOT_CHECKS, _COMPARED = 6, 4, 24
_RIGHT = 0.1  # in log units: a scan so near the exact value at its top needs no other
_WEAK = 6.0  # a gap in log units that tells a weak signal from a strong one


class _Trial(NamedTuple):
    """An exact fit at one alpha."""

    exact: float  # the log posterior
    error: float  # of the scans
    alpha: Array
    addition: Callable[[], Addition]


def _blended(first: Scanner, level: float, other: Scanner, top: float, alphas: Array) -> Array:
    """The first scan where alpha's columns do little; the other where they do most, at `top`."""
    weak, strong = first(alphas), other(alphas)
    idle = 4.0  # about what columns that explain nothing cost the evidence
    share = np.clip(1 + (weak - top) / (max(top - level, 0) + idle), 0, 1)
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
        if plan.variation is not None:  # no quadratic follows a break in the noise
            return [self._refitted(self._addition_at(alpha))]
        central = self._model._model_at(alpha)
        nothing = Scan(Addition(moving, self._model._fitted(moving.without(central)), None))
        first = self._quick(nothing)
        if type(central.likelihood) is Gaussian:
            is_all_but_exact = not plan.effects and not plan.response.varies
            return [first] if is_all_but_exact else self._added_to([first])
        scan, top = self._moved_on(first, nothing.level)
        if not (moving.is_rugged and Refit.suits(central.likelihood)):
            return [scan]
        if self._agrees(scan, Refit(addition := self._addition_at(top)), first):
            return [scan]
        screen = None if moving.has_offset else (first, nothing.level)
        return [self._refitted(addition, screen)]

    def _addition_at(self, alpha: Array) -> Addition:
        return Addition(self._moving, self._model._fit_at(alpha), alpha)

    def _quick(self, scan: Scan) -> Scanner:
        """With many latent values, it is computed in full only where its sketch is high."""
        if not scan.has_sketch:
            return scan
        if (top := scan.addition.alpha) is None:
            top = self._model._from_search(self._high_points([scan.sketched], 0)[0])
        return Screened.of(scan.sketched, Remembered(scan), scan.level, top)

    def _tried(self, scans: Sequence[Scanner], searched: Array) -> _Trial:
        fit = self._model._fit_at(alpha := self._model._from_search(searched))
        exact = fit.log_marginal_likelihood + self._plan.log_mass(searched[None])[0]
        error = exact - self._log_posterior(scans, searched[None])[0]
        return _Trial(exact, error, alpha, functools.partial(Addition, self._moving, fit, alpha))

    def _added_to(self, scans: list[Scanner]) -> list[Scanner]:
        """A Gaussian scan is too low where other hyperparameters suit, so more can only help."""
        for _ in range(_RESCANS):
            tried = [self._tried(scans, point) for point in self._high_points(scans, _SPOT_CHECKS)]
            top = max(trial.exact for trial in tried)
            worst = max(tried, key=lambda t: t.error / (1 + (top - t.exact) / _WEAK))
            if worst.error < 3 * _RIGHT:
                break
            scans.append(self._quick(Scan(worst.addition())))
        return scans

    def _moved_on(self, first: Scanner, level: float) -> tuple[Scanner, Array]:
        """Any other is right only near its own fit. It comes with the best alpha that was tried."""
        scan, best, is_blended = first, None, not self._moving.has_offset
        near = 2.0  # as _RIGHT, for the scan without alpha
        for _ in range(_RESCANS):
            trial = self._tried([scan], self._high_points([scan], 0)[0])
            if (rise := np.inf if best is None else trial.exact - best.exact) < 0:
                break
            best = trial
            # The first errs by a smooth function of its height, which the sampler learns at once.
            if abs(trial.error) < (near if scan is first and is_blended else _RIGHT):
                break
            scan = self._quick(Scan(trial.addition()))
            if is_blended:
                scan = functools.partial(_blended, first, level, scan, first(trial.alpha[None])[0])
            if rise < 1:
                break
        assert best is not None
        return scan, best.alpha

    def _agrees(self, scan: Scanner, refit: Refit, first: Scanner) -> bool:
        """But for a level and a slope: over its own mass, and at the first scan's other lobes."""
        own, rivals = (
            self._high_points([scan], _COMPARED),
            self._high_points([first], _COMPARED, is_wide=True),
        )
        rough, fine = (self._log_posterior([s], np.vstack([own, rivals])) for s in (scan, refit))
        if not np.isfinite([rough, fine]).all():
            return False
        depths = np.minimum(rough.max() - rough, fine.max() - fine)
        allowed = np.maximum(_RIGHT * (1 + depths / 4), depths / 3 - 5)
        basis = np.column_stack([np.ones(len(rough)), rough - rough.max()]) / allowed[:, None]
        return bool(
            np.abs(fine / allowed - basis @ np.linalg.lstsq(basis, fine / allowed)[0]).max() < 1
        )

    def _refitted(self, addition: Addition, screen: tuple[Scanner, float] | None = None) -> Scanner:
        """From better fits in turn, while their hyperparameters change it at its top."""
        held = set(self._plan.rows) - ({"likelihood.sd"} if self._plan.variation else set())
        for _ in range(_RESCANS):
            assert addition.alpha is not None
            scan: Scanner = Remembered(Refit(addition))
            if screen is not None:
                scan = Screened.of(screen[0], scan, screen[1], addition.alpha)
            if not (self._plan.effects or held):
                break
            trial = self._tried([scan], self._high_points([scan], 0)[0])
            if abs(trial.error) < _RIGHT or np.array_equal(trial.alpha, addition.alpha):
                break
            addition = trial.addition()
        return scan

    def _high_points(self, scans: Sequence[Scanner], n: int, *, is_wide: bool = False) -> Array:
        """(1 + n, d): roughly their top, and others across their mass and its outskirts.

        With `is_wide` the others reach lobes of any height.
        """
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

            def sorts(unit: Array) -> Array:
                points = spread_apart(
                    place(unit), place(np.indices(ends.shape)[0]), chains, declared["gap"]
                )
                return (
                    (np.log(points, out=points, where=logged) - ends[0]) / (ends[1] - ends[0])
                ).clip(0, 1)

            top, sampler = density.settled(density.scattered(sorts if chains else None))
            sample = sampler.sample
            tops = np.array([top, sample.points[np.argmax(sample.values)]])
        rise = sample.values.max() - np.median(sample.values[np.isfinite(sample.values)])
        power = min(0.4, 8 / (rise + 1e-9)) if is_wide else 0.4
        others = sample.points[resample(sample.tempered(power), n, rng)]
        return place(np.vstack([tops[np.argmax(function(tops))], others]))
