"""cyclic(x, period): a smooth that repeats exactly."""

from __future__ import annotations

from typing import Any

from boss_asktell._base.types import Array

from ... import lgm
from ...lgm._checks import Matrix
from ...lgm._terms.protocol import Term
from .._columns.scope import Scope
from .._priors import Scale, term_sd
from .protocol import Called, even_grid


class Cyclic(Called):
    """The knots start with the data, so that the origin of x cannot matter."""

    def options(self, x: Array, scale: Scale, period: float, *, knots: int = 30) -> Term:
        return lgm.Cyclic(x - x.min(), self.prior("sd", term_sd(scale)), period=period, knots=knots)

    def _rows(self, term: Any, x: Any, scope: Scope) -> tuple[Term, Matrix]:
        return term, term._design(x - self._as_fitted(scope)[0].min())

    def grid(self, term: Any, x: Array) -> Array:
        return even_grid(x, term.period)
