"""s(x) and seasonal(x, period): processes driven by white noise."""

from __future__ import annotations

import abc
from typing import Any

import attrs
import numpy as np

from boss_asktell._base.checks import positive, whole_number
from boss_asktell._base.types import Array

from ... import lgm
from ...lgm._checks import Matrix, refuse
from ...lgm._terms.protocol import Term
from .._columns.scope import Scope
from .._language.expression import Expression
from .._language.names import within_limit
from .._priors import HORIZON, Scale, coefficient_sd, term_sd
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


class SmoothEffect(_Wiener):
    is_centred = has_level = True

    def _unit(self, x: Array, options: dict[str, Any]) -> float:
        order = whole_number(options.get("order", 2), "order")
        highest_order = 20  # far beyond what floating point can use
        within_limit(order, "order is {}", "Use 1, 2 or 3.", highest_order)
        return float(
            lgm.IWP(x[:1], order=order)._predictive_sd(HORIZON * self._extent)
            ** (1 / (order - 0.5))
        )

    def options(
        self, x: Array, scale: Scale, order: int = 2, *, knots: int = 30, domain: Any = None
    ) -> Term:
        within_limit(whole_number(knots, "knots", 2), "it has {} knots", "Ask for fewer.")
        unit = self._unit(x, {"order": order})
        slope = coefficient_sd(scale) * unit / (self._extent / 12**0.5)
        sd, ends = self._sd(scale, unit), _scaled(domain, unit)
        return lgm.IWP(
            x / unit, sd, order=order, knots=knots, domain=ends, boundary_variance=slope**2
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
