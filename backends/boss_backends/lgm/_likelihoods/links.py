"""From a predictor to a probability F, with the derivatives of log F and log(1 - F)."""

from __future__ import annotations

from collections.abc import Callable

import attrs
import numpy as np
from scipy import special

from boss_asktell._base.checks import one_of
from boss_asktell._base.types import Array, Indices

Side = tuple[Array, Array, Array]  # a log probability, its slope, and minus its second derivative


@attrs.frozen
class Link:
    of: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    success: Callable[[Array], Side]
    failure: Callable[[Array], Side]
    bend_width: float  # see `Correctable._bend_width`
    is_symmetric: bool = True

    def complement(self, eta: Array) -> Array:
        return self.inverse(-eta) if self.is_symmetric else np.exp(self.failure(eta)[0])

    def between(self, edges: Array, ranks: Indices, eta: Array) -> Side:
        """In eta, of F(edges[ranks + 1] - eta) - F(edges[ranks] - eta)."""
        low, high, sign = edges[ranks] - eta, edges[ranks + 1] - eta, np.array(-1.0)
        if self.is_symmetric:  # work in the upper tail, where 1 - F keeps its digits
            sign = np.where(low + high < 0, 1.0, -1.0)
            low, high = np.maximum(low, -high), np.maximum(high, -low)
        (a, a_slope, a_bend), (b, b_slope, b_bend) = self.failure(low), self.failure(high)
        kept = np.maximum(-np.expm1(b - a), 1e-150)
        odds = np.exp(b - a) / kept
        slope = a_slope + odds * (a_slope - b_slope)
        bend = a_bend + odds * (a_bend - b_bend + (a_slope - b_slope) ** 2 / kept)
        return a + np.log(kept), sign * slope, np.maximum(bend, 0)


class _Logit(Link):
    def between(self, edges: Array, ranks: Indices, eta: Array) -> Side:
        """It factorises, so that one exponential serves."""
        odds, outer = np.exp(np.clip(eta, -100, 100)), np.exp(np.minimum(-edges[1:], 100))
        under = 1 / (1 + odds * outer[ranks])
        over = odds / (odds + np.exp(np.minimum(edges[:-1], 100))[ranks])
        widths = -np.expm1(edges[:-1] - edges[1:])
        value = np.log(under * over * widths[ranks] + 1e-300)
        return value, under - over, under * (1 - under) + over * (1 - over)


def _mirrored(side: Callable[[Array], Side]) -> Callable[[Array], Side]:
    def mirror(eta: Array) -> Side:
        value, slope, bend = side(-eta)
        return value, -slope, bend

    return mirror


def _logit(eta: Array) -> Side:
    rest = special.expit(-eta)
    return special.log_expit(eta), rest, rest * special.expit(eta)


def _probit(eta: Array) -> Side:
    slope = np.sqrt(2 / np.pi) / special.erfcx(-eta / np.sqrt(2))
    return special.log_ndtr(eta), slope, np.clip(slope * (slope + eta), 0, 1)


def _hazard(eta: Array) -> Array:
    return np.exp(np.minimum(eta, 100))


def _cloglog_success(eta: Array) -> Side:
    hazard = _hazard(eta)
    slope = 1 / special.exprel(hazard)
    value = np.where(eta < -40, eta, np.log(-np.expm1(-np.maximum(hazard, 1e-20))))
    return value, slope, np.maximum(slope * (slope + hazard - 1), 0)


def _cloglog_failure(eta: Array) -> Side:
    hazard = _hazard(eta)
    return -hazard, -hazard, hazard


LINKS = {
    "logit": _Logit(special.logit, special.expit, _logit, _mirrored(_logit), 1.0),
    "probit": Link(special.ndtri, special.ndtr, _probit, _mirrored(_probit), 0.9),
    "cloglog": Link(
        lambda p: np.log(-np.log1p(-p)),
        lambda eta: -np.expm1(-_hazard(eta)),
        _cloglog_success,
        _cloglog_failure,
        0.5,
        is_symmetric=False,
    ),
}


def link_name(link: str) -> str:
    return one_of(link, "link", tuple(LINKS))
