"""besag(area, W) and bym2(area, W): effects of areas that are like their neighbours'."""

from __future__ import annotations

from typing import Any

from boss_asktell._base.types import Array

from ... import lgm
from ...lgm._checks import Matrix
from ...lgm._priors import ANY_PROPORTION
from ...lgm._terms.protocol import Term
from .._columns.reading import matched
from .._columns.scope import Scope
from .._priors import Scale, term_sd
from .protocol import Called, Canvas, Drawn, Panel


class BesagEffect(Called):
    is_curve = False

    def _covariates(self, *columns: Any) -> Any:
        return columns[0].labels

    def _learn(self, samples: list[Any]) -> None:
        pass

    def options(self, areas: Any, scale: Scale, neighbours: Any) -> Term:
        return lgm.Besag(areas, neighbours, self.prior("sd", term_sd(scale)))

    def _rows(self, term: Any, x: Any, scope: Scope) -> tuple[Term, Matrix]:
        return term, term._design(list(map(matched(set(x), term.levels).get, x)))

    def drawn(self, term: Any, coefficients: Array, at_data: Matrix) -> Drawn:
        return {self.name: ((term._design(term.levels) @ coefficients).T, term.levels)}

    def panels(self, term: Any, canvas: Canvas) -> list[Panel]:
        return [canvas.by_level([self.name], ranked=True)]


class BYM2Effect(BesagEffect):
    def options(self, areas: Any, scale: Scale, neighbours: Any) -> Term:
        sd = self.prior("sd", term_sd(scale))
        return lgm.BYM2(areas, neighbours, sd, mixing=self.prior("mixing", ANY_PROPORTION))
