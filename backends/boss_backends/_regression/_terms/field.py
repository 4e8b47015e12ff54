"""matern(x, y): a field in the plane."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from boss_asktell._base.doubts import Doubt
from boss_asktell._base.types import Array

from ... import lgm
from ...lgm._checks import vector
from ...lgm._terms.protocol import Term
from .._columns.scope import Scope
from .._language.expression import Expression
from .._priors import Priors, Scale, field_range, term_sd
from .protocol import Called, Canvas, Panel

# Round the data the cells grow, so that the mesh's edge is over four extents away at little cost.
_EVEN_CELLS, _GROWTH, _REACH = 2, 1.5, 4.0


def _graded(places: Array, spacing: float, reach: float) -> lgm.Mesh:
    even = lgm.Mesh.lattice(places, spacing=spacing, margin=_EVEN_CELLS * spacing).vertices
    count = np.ceil(np.log1p(reach / spacing * (1 - 1 / _GROWTH)) / np.log(_GROWTH))
    steps = spacing * np.cumsum(_GROWTH ** np.arange(1, count + 1))
    axes = [np.hstack([x[0] - steps[::-1], x, x[-1] + steps]) for x in map(np.unique, even.T)]
    return lgm.Mesh(np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2))


class FieldEffect(Called):
    n_covariates = 2

    def __init__(self, call: Expression, scopes: Sequence[Scope], priors: Priors) -> None:
        super().__init__(call, scopes, priors)
        # Of an even mesh, as a share of the extent. With None, the cells grow outwards.
        self._margin: float | None = scopes[0].chosen(f"margin of {self.name}", lambda: None)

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
        cells = 25  # across a field's extent
        if mesh is None:
            spacing = self._extent / cells if spacing is None else spacing
            if margin is None and self._margin is not None:
                margin = self._margin * self._extent
            mesh = (
                _graded(places, spacing, _REACH * self._extent)
                if margin is None
                else lgm.Mesh.lattice(places, spacing=spacing, margin=margin)
            )
        distance = self.prior("range", field_range(self._extent))
        return lgm.Matern(places, mesh, self.prior("sd", term_sd(scale)), range=distance)

    def doubts(self, term: Any, ends: list[dict[str, float]]) -> list[Doubt]:
        vertices, places = term.mesh.vertices, term.locations
        gaps = [
            places.min(axis=0) - vertices.min(axis=0),
            vertices.max(axis=0) - places.max(axis=0),
        ]
        margin, longest = np.min(gaps), max(values["range"] for values in ends)
        finding = (
            f"The range of {{about}} may be {longest:.3g}, and its mesh ends {margin:.3g} from the "
            "data. That edge distorts the range and the SD."
        )
        mend = f"Pass margin={longest:.2g} or a wider mesh, or state a prior for a shorter range."
        safe_range = 2.0  # in margins. At 6, the upper end of a range was a quarter short.
        return [Doubt("margin", finding, mend, [self.name])] * bool(longest > safe_range * margin)

    def panels(self, term: Any, canvas: Canvas) -> list[Panel]:
        names = dict.fromkeys(name for e in self._call.arguments[:2] for name in sorted(e.columns))
        return (
            [canvas.surface(self.name, *names)] if len(names) == 2 else super().panels(term, canvas)
        )
