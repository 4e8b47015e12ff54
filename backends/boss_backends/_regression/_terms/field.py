"""matern(x, y): a field in the plane."""

from __future__ import annotations

from typing import Any

import numpy as np

from boss_asktell._base.types import Array

from ... import lgm
from ...lgm._checks import vector
from ...lgm._terms.protocol import Term
from .._priors import Scale, field_range, term_sd
from .protocol import Called, Canvas, Panel

_CELLS, _MARGIN = 25, 1 / 3  # across a field's extent; and the share of it added on each side


class Field(Called):
    n_covariates = 2

    def _covariates(self, *columns: Any) -> Any:
        return np.column_stack(
            [vector(c.numbers, name) for c, name in zip(columns, "xy", strict=True)]
        )

    def options(
        self,
        places: Array,
        scale: Scale,
        *,
        spacing: float | None = None,
        margin: float | None = None,
        mesh: Any = None,
    ) -> Term:
        if mesh is None:
            spacing = self._extent / _CELLS if spacing is None else spacing
            mesh = lgm.Mesh.lattice(
                places, spacing=spacing, margin=self._extent * _MARGIN if margin is None else margin
            )
        distance = self.prior("range", field_range(self._extent))
        return lgm.Matern(places, mesh, self.prior("sd", term_sd(scale)), range=distance)

    def panels(self, term: Any, canvas: Canvas) -> list[Panel]:
        names = dict.fromkeys(name for e in self._call.arguments[:2] for name in sorted(e.columns))
        return (
            [canvas.surface(self.name, *names)] if len(names) == 2 else super().panels(term, canvas)
        )
