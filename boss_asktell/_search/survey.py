"""A map of where posterior mass is, or may be. Asks, diagnostics and the posterior all read it."""

from __future__ import annotations

from functools import cached_property

import attrs
import numpy as np

from .._base.cube import nearest_distance
from .._base.peaks import Peak
from .._base.sample import WeightedSample
from .._base.types import Array, LogDensity
from .._base.weights import log_sum, normalised
from .._surrogate.ensemble import Ensemble
from .._surrogate.model import PLAUSIBLE_SDS
from .._surrogate.support import success_chance


def wildness(mean: Array, sd: Array, ceiling: float) -> Array:
    """1 for a modest guess, and in proportion to the SD for a wild one.

    A GP that is sure of a rise, by several SDs, is on a slope however large its SD may be.
    """
    wild_sd = 10.0  # in log units
    sureness = np.clip((mean - ceiling) / (sd + 1e-9) - 2, 0, 10)
    return np.sqrt(np.hypot(1, (sd * np.exp(-(sureness**2)) / wild_sd) ** 2))


def credible(values: Array, wild: Array, ceiling: float) -> Array:
    """The log densities that a GP's hopes count for, where it has that `wildness`.

    No evaluation supports a rise above the ceiling, so that is damped, and the more so the wilder
    the guess. And of a range of thousands, only a small part is near enough the top to hold mass.
    """
    damping, rises = 5.0, np.maximum(values - ceiling, 0) / wild  # in log units
    return np.minimum(values, ceiling) + damping * np.log1p(rises / damping) - 2 * np.log(wild)


def log_spread(mean: Array, sd: Array, wild: Array, ceiling: float) -> Array:
    """log(high - low) of the density's plausible range: m + log sinh(1.5 s), if it is credible."""
    high, width = credible(mean + PLAUSIBLE_SDS * sd, wild, ceiling), 2 * PLAUSIBLE_SDS * sd
    return high + np.log(-np.expm1(-np.maximum(width, 1e-12)))


def ceiling_of(ensemble: Ensemble, peaks: list[Peak]) -> float:
    """The highest value that is known or firmly predicted."""
    return max(peaks[0].height, 0.0) if ensemble.support.contains(peaks[0].point[None])[0] else 0.0


def measure(
    ensemble: Ensemble, ceiling: float, reported: LogDensity | None, is_hopeful: bool, unit: Array
) -> Array:
    """(5, n): the log density to sample, and then the rows of a `Survey`.

    That density is the one `reported`, by default the ensemble's own. If it `is_hopeful`, it also
    has whatever mass the ensemble could be missing.
    """
    each = ensemble.predict_each(unit := ensemble.observations.snap(unit))
    means, sds = each.transpose(1, 0, 2)
    spreads = log_spread(means, sds, wildness(means, sds, ceiling), ceiling)
    log_range = log_sum(spreads + np.log(ensemble.weights)[:, None], 0)
    density, inside = ensemble.guarded(each), ensemble.support.chance(unit)
    if reported is None:
        shown = np.where(ensemble.support.contains(unit), density, -np.inf)
    else:
        shown = reported(unit)
    with np.errstate(divide="ignore"):
        hoped = np.logaddexp(density, log_range) + np.log(inside)
    return np.array([hoped if is_hopeful else shown, shown, density, log_range, inside])


@attrs.frozen(eq=False)
class Survey:
    """A view of a sample whose table is from `measure`."""

    sample: WeightedSample
    peaks: list[Peak]
    ceiling: float

    @property
    def points(self) -> Array:
        return self.sample.points

    @property
    def log_volumes(self) -> Array:
        return self.sample.log_volumes

    @property
    def log_reported(self) -> Array:
        """(n,): the log density that the posterior reports."""
        return np.asarray(self.sample.table[1])

    @property
    def log_density(self) -> Array:
        """(n,): the ensemble's, before it is cut to its support."""
        return np.asarray(self.sample.table[2])

    @property
    def log_range(self) -> Array:
        """(n,): of the plausible values of that density."""
        return np.asarray(self.sample.table[3])

    @property
    def inside(self) -> Array:
        """(n,): the chance of lying in the support."""
        return np.asarray(self.sample.table[4])

    @cached_property
    def log_room(self) -> Array:
        """(n,): each point's log volume, times its chance of lying in the support."""
        with np.errstate(divide="ignore"):
            return self.log_volumes + np.log(self.inside)

    @cached_property
    def masses(self) -> Array:
        """(n,): the ensemble's mass at each point, summing to 1."""
        return normalised(np.where(self.inside > 0.5, self.log_density + self.log_volumes, -1e300))

    @cached_property
    def bulk_level(self) -> float:
        """The log density above which 99% of the mass lies, less a margin for flat posteriors."""
        order = np.argsort(self.log_density)
        lowest = order[np.searchsorted(np.cumsum(self.masses[order]), 0.01)]
        return float(self.log_density[lowest]) - 0.1

    def untested_peaks(
        self, ensemble: Ensemble, taken: Array, above: float = -10.0, within: float = 1.0
    ) -> list[Peak]:
        """Those higher than `above` with no point taken on them, so that their height is a guess.

        A point is on a peak `within` so many times a typical draw's distance from it. A lower peak
        than the default would need e^10 times the main one's volume to matter.
        """
        data, found = ensemble.observations, []
        for peak in (peak for peak in self.peaks if peak.height > above):
            point, whiten = peak.point[None], np.linalg.inv(peak.root).T
            distance = nearest_distance(point @ whiten, taken @ whiten)[0]
            usable = ensemble.support.chance(point)[0] * success_chance(point, data)[0] > 0.5
            if usable and distance > within * np.sqrt(data.dimension):
                found.append(peak)
        return found
