"""s(x) and seasonal(x, period): processes driven by white noise."""

from __future__ import annotations

import abc
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from boss_asktell._base.checks import positive, whole_number
from boss_asktell._base.types import Array, Indices

from ... import lgm
from ...lgm._checks import Matrix, refuse
from ...lgm._terms.protocol import Term
from .._columns.scope import Scope
from .._language.expression import Expression
from .._language.names import within_limit
from .._priors import HORIZON, Priors, Scale, coefficient_sd, term_sd
from .protocol import Called


class _Wiener(Called):
    """x is measured in a unit that makes the SD that of a forecast `HORIZON` ahead."""

    takes_by = True

    @abc.abstractmethod
    def _unit(self, x: Array, options: dict[str, Any]) -> float: ...

    def _sd(self, scale: Scale, unit: float) -> Any:
        stated = getattr(self.priors.stated(self.row("sd")), "horizon", None)
        sd = self.prior(
            "sd", term_sd(scale), "" if stated else f", {HORIZON * self._extent:.3g} ahead"
        )
        return attrs.evolve(sd, horizon=stated / unit) if stated else sd

    def overlap(self, term: Any) -> tuple[Matrix, str] | None:
        if self._has_by:
            return super().overlap(term)
        if not (start := term._bases(term.x)[0]):
            return None
        own = np.hstack(start)[:, :1]
        return (
            own - self.is_centred * own.mean(),
            f"the share of {self.name} in its unpenalised part",
        )

    def _rows(self, term: Any, x: Any, scope: Scope) -> tuple[Term, Matrix]:
        (low, high), u = term.domain, x / self._unit(*self._as_fitted(scope))
        beyond = np.abs(u - (low + high) / 2) > (high - low) * (0.5 + 1e-9)
        refuse(beyond, x, "x", "That is beyond the data: fit with a wider domain=(low, high).")
        return term, term._design(u)


def _scaled(domain: Any, unit: float) -> Any:
    return None if domain is None else np.divide(domain, unit)


def _placed(x: Array, count: int, domain: Any) -> list[float] | None:
    """Knots that follow the data; None if equally spaced ones would do about as well."""
    ends, distinct = (x.min(), x.max()) if domain is None else np.ravel(domain), np.unique(x)
    if len(ends) != 2 or not ends[0] < ends[1]:
        return None
    most = np.histogram(distinct, count - 1, (distinct[0], distinct[-1]))[0].max()
    is_even = most <= 3 * len(distinct) / (count - 1) + 3
    if is_even and np.ptp(distinct) > np.ptp(ends) / 3:
        return None
    places = np.unique(np.append(distinct, ends))
    shares = np.interp(places, distinct, np.linspace(0, 1, len(distinct)))
    by_width = 0.25  # of the knots, so that a long thin tail can still bend
    mixed = (1 - by_width) * shares + by_width * (places - places[0]) / np.ptp(places)
    return list(map(float, np.interp(np.linspace(0, 1, count), mixed, places)))


class SmoothEffect(_Wiener):
    is_centred = has_level = True
    times = (*Called.times, "knots")

    def __init__(self, call: Expression, scopes: Sequence[Scope], priors: Priors) -> None:
        super().__init__(call, scopes, priors)
        self._chosen = scopes[0].chosen

    def finer_cells(self, term: Any) -> Indices:
        """The thirds of the rows between each two knots, for each curve."""
        inner = getattr(term, "term", term)
        cells = np.searchsorted(inner._places[1:-1], inner.x)
        if isinstance(term, lgm.ByLevel):
            cells = cells + len(inner._places) * term._codes
        values, places = np.unique(np.column_stack([cells, inner.x]), axis=0, return_inverse=True)
        first, last = (np.searchsorted(values[:, 0], values[:, 0], s) for s in ("left", "right"))
        thirds = 3 * (np.arange(len(values)) - first) // (last - first)
        return np.asarray(3 * cells + thirds[places.ravel()])

    def _unit(self, x: Array, options: dict[str, Any]) -> float:
        order = whole_number(options.get("order", 2), "order")
        highest_order = 20  # far beyond what floating point can use
        within_limit(order, "order is {}", "Use 1, 2 or 3.", highest_order)
        return float(
            lgm.IWP(x[:1], order=order)._predictive_sd(HORIZON * self._extent)
            ** (1 / (order - 0.5))
        )

    def options(
        self, x: Array, scale: Scale, order: int = 2, *, knots: Any = 30, domain: Any = None
    ) -> Term:
        count = np.size(knots) if np.ndim(knots) else whole_number(knots, "knots", 2)
        within_limit(count, "it has {} knots", "Ask for fewer.")
        if not np.ndim(knots) and not self.varies:
            knots = (
                self._chosen(f"knots of {self.name}", lambda: _placed(x, count, domain)) or count
            )
        unit = self._unit(x, {"order": order})
        slope = coefficient_sd(scale) * unit / (self._extent / 12**0.5)
        sd, ends = self._sd(scale, unit), _scaled(domain, unit)
        places = _scaled(knots, unit) if np.ndim(knots) else knots
        return lgm.IWP(
            x / unit, sd, order=order, knots=places, domain=ends, boundary_variance=slope**2
        )


class SeasonalEffect(_Wiener):
    @property
    def cycle(self) -> tuple[Expression, Expression, int] | None:
        return self._cycle(self._first_options.get("harmonics", 1))

    def cycle_sds(self, scale: Scale, hyperparameters: dict[str, float]) -> Array:
        return np.full(self._first_options.get("harmonics", 1), coefficient_sd(scale))

    def _unit(self, x: Array, options: dict[str, Any]) -> float:
        sizes = {key: options[key] for key in ("period", "harmonics") if key in options}
        return float(
            lgm.Seasonal(x, 1.0, **sizes)._predictive_sd(HORIZON * self._extent) ** (1 / 1.5)
        )

    def options(
        self,
        x: Array,
        scale: Scale,
        period: float,
        *,
        harmonics: int = 1,
        splines: int = 30,
        domain: Any = None,
    ) -> Term:
        width = 3 * whole_number(harmonics, "harmonics") * whole_number(splines, "splines")
        within_limit(width, "it has {} columns", "Ask for fewer harmonics or splines.")
        unit = self._unit(x, {"period": positive(period, "period"), "harmonics": harmonics})
        return lgm.Seasonal(
            x / unit,
            self._sd(scale, unit),
            period=period / unit,
            harmonics=harmonics,
            splines=splines,
            domain=_scaled(domain, unit),
            boundary_variance=coefficient_sd(scale) ** 2,
        )
