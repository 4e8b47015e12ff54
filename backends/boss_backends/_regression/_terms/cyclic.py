"""cyclic(x, period): a smooth that repeats exactly."""

from __future__ import annotations

from typing import Any

import numpy as np

from boss_asktell._base.types import Array

from ... import lgm
from ...lgm._checks import Matrix
from ...lgm._terms.protocol import Term
from .._columns.scope import Scope
from .._language.expression import Expression
from .._priors import Scale, term_sd
from .protocol import Called, even_grid


class CyclicEffect(Called):
    """The knots start with the data, so that the origin of x cannot matter."""

    takes_by = has_level = True

    def options(self, x: Array, scale: Scale, period: float, *, knots: int = 30) -> Term:
        return lgm.Cyclic(x - x.min(), self.prior("sd", term_sd(scale)), period=period, knots=knots)

    def _rows(self, term: Any, x: Any, scope: Scope) -> tuple[Term, Matrix]:
        return term, term._design(x - self._as_fitted(scope)[0].min())

    @property
    def cycle(self) -> tuple[Expression, Expression, int] | None:
        harmonics = 6  # that a scan borrows. The prior gives the rest 0.1% of the variance.
        return self._cycle(min(harmonics, self._first_options.get("knots", 30) // 2))

    def cycle_sds(self, scale: Scale, hyperparameters: dict[str, float]) -> Array:
        """A second-order walk's variance falls as the fourth power of the frequency."""
        assert self.cycle is not None
        return hyperparameters.get("sd", scale.spread) / np.arange(1, self.cycle[2] + 1) ** 2 / 1.04

    def grid(self, term: Any, x: Array) -> Array:
        return even_grid(x, (term.term if self._has_by else term).period)
