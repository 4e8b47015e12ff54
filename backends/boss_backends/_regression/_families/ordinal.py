"""Ordered categories."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from boss_asktell._base.types import Array

from ... import lgm
from ...lgm._likelihoods.ordinal import MOST_CATEGORIES, default_gap
from .._columns.column import Column
from .._priors import Scale
from .outcomes import yeses
from .protocol import Chance, Data, Left


class OrdinalFamily(Chance):
    name, aliases = "ordinal", ("cumulative",)

    @classmethod
    def claims(cls, left: Left) -> bool:
        if (y := left.response) is None or y.kind != "ordered":
            return False
        return len(y.present) > 2 and isinstance(y.present[0], str) and yeses(y) is None

    @property
    def categories(self) -> tuple[str, ...]:
        return tuple(map(str, self._scores))

    @property
    def title(self) -> str:
        return f"ordinal, {self.link} link, for {' < '.join(self.categories)}"

    @cached_property
    def _scores(self) -> dict[Any, int]:
        """The labels themselves if they are rising whole numbers, and otherwise 1, 2, ..."""
        return self._left.chosen("scores", self._scored)

    def _scored(self) -> dict[Any, int]:
        y = self._left.response
        assert y is not None
        declared = tuple(dict.fromkeys([*(y.levels or ()), *y.present]))
        # A level that nobody chose keeps its place.
        is_declared = (
            y.kind == "ordered" and len(y.present) > 1 and len(declared) <= MOST_CATEGORIES
        )
        labels = declared if is_declared else y.present
        is_kept = all(isinstance(v, int) for v in labels) and list(labels) == sorted(labels)
        return {v: int(v) if is_kept else rank for rank, v in enumerate(labels, 1)}

    def read(self, response: Column) -> Data:
        if response.kind == "factor":
            raise ValueError(
                f"its categories, {list(response.present[:6])}, have no order. Give one: write "
                "ordered(y, levels=['low', 'middle', 'high']), or make the column a Categorical "
                "with ordered=True."
            )
        return {"y": response.mapped(self._scores).astype(float)}

    def blank(self, n_rows: int) -> Data:
        return {"y": np.zeros(n_rows), "is_blank": True}

    def scale(self, data: Data, offsets: Sequence[Array]) -> Scale:
        level = -self.observations(data, {})._plain_thresholds.mean()
        return Scale(float(level - np.median([offset.mean() for offset in offsets])))

    def priors(self, data: Data, scale: Scale) -> dict[str, tuple[str, Any]]:
        count = len(self._scores)
        return {f"gap{k}": ("gaps", default_gap(count)) for k in range(1, count - 1)}

    def likelihood(self, data: Data, priors: Mapping[str, Any]) -> lgm.Ordinal:
        gaps = list(priors.values()) or None
        if "is_blank" not in data:
            return lgm.Ordinal(data["y"], gaps, link=self.link, levels=list(self._scores.values()))
        return lgm.Ordinal(list(self._scores.values()), gaps, link=self.link)._with(y=data["y"])
