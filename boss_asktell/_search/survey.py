"""A map of where posterior mass is, or may be. Asks and diagnostics both read it."""

from __future__ import annotations

from functools import cached_property

import attrs
import numpy as np

from .._base.clouds import Cloud
from .._base.cube import lattice
from .._base.importance import adapt
from .._base.peaks import Peak
from .._base.types import Array
from .._base.weights import log_sum, normalised
from .._surrogate.ensemble import Ensemble
from .._surrogate.model import PLAUSIBLE_SDS
from .._surrogate.surface import find_peaks

_MOST_CELLS = 3000  # of a lattice that is surveyed whole: about as many as a sample would have
_DAMPING = 5.0  # in log units above the ceiling


def log_spread(mean: Array, sd: Array, ceiling: float) -> Array:
    """log(high - low) of the density's plausible range: m + log sinh(1.5 s).

    Hopes far above the ceiling are damped, or the wildest single guess would take every ask.
    """
    high, low = mean + PLAUSIBLE_SDS * sd, mean - PLAUSIBLE_SDS * sd
    excess = np.maximum(high - ceiling, 0)
    damped = np.minimum(high, ceiling) + _DAMPING * np.log1p(excess / _DAMPING)
    return damped + np.log(-np.expm1(np.minimum(low - high, -1e-12)))


@attrs.frozen(eq=False)
class Survey:
    points: Array  # (n, d)
    log_volumes: Array  # (n,), the share of the cube that each point stands for
    log_density: Array  # (n,), the surrogate, before it is cut to its support
    log_doubt: Array  # (n,), how much the density could differ
    inside: Array  # (n,), the chance of lying in the support
    peaks: list[Peak]
    ceiling: float  # the highest value that is known or firmly predicted

    @cached_property
    def log_room(self) -> Array:
        """(n,): each point's log volume, times its chance of lying in the support."""
        with np.errstate(divide="ignore"):
            return self.log_volumes + np.log(self.inside)

    @cached_property
    def masses(self) -> Array:
        """(n,): the surrogate's mass at each point, summing to 1."""
        return normalised(np.where(self.inside > 0.5, self.log_density + self.log_volumes, -1e300))

    @cached_property
    def bulk_level(self) -> float:
        """The log density above which 99% of the mass lies, less a margin for flat posteriors."""
        order = np.argsort(self.log_density)
        return (
            float(self.log_density[order[np.searchsorted(np.cumsum(self.masses[order]), 0.01)]])
            - 0.1
        )

    @classmethod
    def of(
        cls,
        ensemble: Ensemble,
        rng: np.random.Generator,
        known: tuple[Cloud, list[Peak]] | None = None,
    ) -> Survey:
        """`known` is a rule and the peaks, if a guide has shown where the mass is."""
        data = ensemble.observations
        peaks = find_peaks(ensemble.smooth, data) if known is None else known[1]
        in_support = ensemble.support.contains(peaks[0].point[None])[0]
        ceiling = max(peaks[0].height, 0.0) if in_support else 0.0

        def measure(unit: Array) -> Array:
            each = ensemble.predict_each(unit := data.snap(unit))
            spreads = log_spread(each[:, 0], each[:, 1], ceiling)
            doubt = log_sum(spreads + np.log(ensemble.weights)[:, None], 0)
            density, inside = ensemble.guarded(each), ensemble.support.chance(unit)
            with np.errstate(divide="ignore"):
                return np.array(
                    [np.logaddexp(density, doubt) + np.log(inside), density, doubt, inside]
                )

        if known is not None:
            points, log_volumes = known[0].points, known[0].log_volumes
            measured = measure(points)
        elif data.is_lattice and data.cells.prod() <= _MOST_CELLS:
            points = lattice(data.cells)
            log_volumes, measured = np.full(len(points), -np.log(len(points))), measure(points)
        elif data.dimension == 1:
            around = [p.point + p.root[0] * np.linspace(-5, 5, 41) for p in peaks]
            points, log_volumes = _line(
                np.concatenate([data.visited[:, 0], *around]).clip(0, 1), len(data.values), rng
            )
            measured = measure(points)
        else:
            sizes = (1024, 512) if data.dimension == 2 else (1024, 1024, 512)
            points, log_volumes, measured = adapt(measure, peaks, sizes, rng)
        return cls(
            data.snap(points), log_volumes, measured[1], measured[2], measured[3], peaks, ceiling
        )


def _line(knots: Array, n_told: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """A grid on [0, 1] that is finer wherever the knots are, with trapezoid weights."""
    knots = np.unique(np.concatenate([knots, [0, 1], (np.arange(32) + rng.random()) / 32]))
    parts = 6 if n_told < 200 else 2
    grid = np.unique(
        np.interp(np.arange(parts * (len(knots) - 1) + 1) / parts, np.arange(len(knots)), knots)
    )
    widths = np.diff(grid)
    return grid[:, None], np.log((np.append(widths, 0) + np.append(0, widths)) / 2)
