"""Autocorrelation or a cycle that the model leaves out, and that would pass for breaks."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from boss_asktell._base.doubts import Doubt
from boss_asktell._base.types import Array

from .._results.result import RegressionFit
from .._results.sites import Sites
from .._scan.spectrum import Spectrum
from .._terms.series import SeriesEffect

_FEWEST = 20  # places on the axis, under which neither can be told
_CHANCE = 0.005  # of a false alarm from each test
_CORRELATED = 2.58  # standard errors, which have that chance


def _correlation(z: Array) -> float:
    return float(z[1:] @ z[:-1] / (z @ z + 1e-300))


def _pooled(x: Array, scores: Array, precisions: Array) -> tuple[Array, Array]:
    """The places on the axis, in order, and a standardised residual for the rows at each."""
    places, codes = np.unique(x, return_inverse=True)
    z = np.bincount(codes, scores) / np.sqrt(np.bincount(codes, precisions) + 1e-300)
    return places, z - z.mean()


def _left_by(columns: Array, y: Array) -> Array:
    scaled = columns / (np.linalg.norm(columns, axis=0) + 1e-300)
    return np.asarray(y - scaled @ np.linalg.lstsq(scaled, y)[0])


def _strongest_wave(x: Array, z: Array) -> tuple[float, Array]:
    """Its period and its (n, 2) columns, among those that turn at least twice within the data."""
    along, n = (x - x.min()) / np.ptp(x) - 0.5, len(np.unique(x))
    rates = 2 * np.pi * np.arange(2, n / 2, 0.1)
    rate = rates[np.argmax(np.abs(Spectrum(along, z[:, None], rates[-1])(rates)))]
    return float(2 * np.pi * np.ptp(x) / rate), np.c_[np.cos(rate * along), np.sin(rate * along)]


def _cycle_in(x: Array, z: Array) -> float | None:
    """The period of a wave that fits far better than AR(1) noise alone would let one."""
    period, wave = _strongest_wave(x, z)
    before = np.c_[np.ones(len(z) - 1), z[:-1]]
    squares = [
        np.sum(_left_by(own, z[1:]) ** 2) + 1e-300 for own in (before, np.c_[before, wave[1:]])
    ]
    excess = len(x) / 2 * np.log(squares[0] / squares[1])
    return period if excess > np.log(len(x) / _CHANCE) else None


def _cycle_instead(result: RegressionFit, x: Array, count: int) -> float | None:
    """The period of a slow wave that, by least squares and BIC, fits better than the breaks."""
    plan = result._plan
    scope = plan.scope(result.model._from_search(result._points[np.argmax(result._weights)]))
    columns, y = plan.fixed.columns(scope), plan.response.working(scope)
    others = columns[:, ~plan.fixed.is_break]
    period, wave = _strongest_wave(x, left := _left_by(others, y))
    if not _cycle_in(*_pooled(x, left, np.ones(len(x)))):
        return None
    squares = [np.sum(_left_by(own, y) ** 2) + 1e-300 for own in (columns, np.c_[others, wave])]
    saved = count + plan.fixed.is_break.sum() - 3  # parameters
    decisive = 6.0  # in BIC
    gain = len(y) * np.log(squares[0] / squares[1]) + saved * np.log(len(y))
    return period if plan.fixed.is_break.any() and gain > decisive else None


def of_residuals(result: RegressionFit, x: Array, axis: str, count: int) -> Iterator[Doubt]:
    """From the fit with the likeliest number of breaks."""
    if (n := len(np.unique(x))) < _FEWEST:
        return
    sites = Sites.of_fit(result._fits[np.argmax(result._weights)])
    precisions = np.abs(sites.precisions) if sites.likelihood._log_concave else np.ones(len(x))
    places, z = _pooled(x, sites.slopes, precisions)
    if period := _cycle_in(places, z) or _cycle_instead(result, x, count):
        finding = (
            f"The data have a cycle of period about {period:.3g} in {{about}}, which the model "
            "leaves out. A cycle can pass for many breaks, or hide real ones."
        )
        mend = (
            f"Add harmonics({axis}, {period:.3g}) or seasonal({axis}, {period:.3g}) to the formula."
        )
        yield Doubt("cycle", finding, mend, [axis], {"period": period})
        return
    # Each break that is fitted to independent noise lowers it by about 3 / n.
    r = _correlation(z) + (1 + 3 * count) / n
    is_modelled = any(isinstance(effect, SeriesEffect) for effect in result._plan.effects)
    if r * np.sqrt(n) > _CORRELATED and not is_modelled:
        finding = (
            f"The residuals are autocorrelated along {{about}}, by about {r:.2f} at lag 1. That "
            "looks like many breaks, so their number may be far too high."
        )
        yield Doubt("autocorrelation", finding, f"Add ar1({axis}) to the formula.", [axis])
