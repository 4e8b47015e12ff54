"""Rows that each stand for several identical observations."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from boss_asktell._base.labels import row_labels, warn_if_unaligned
from boss_asktell._base.memory import require_memory
from boss_asktell._base.pickling import Saved
from boss_asktell._base.types import Array, Indices

from .._checks import Indexed, per_row, refuse
from ..likelihood import Likelihood


def frequencies(value: Any, n_rows: int) -> Array:
    counts = per_row(value, "freq", n_rows)
    mend = (
        "A frequency is a count of identical observations. Sampling weights are not: they would "
        "make the intervals wrong."
    )
    refuse((counts < 0) | (counts % 1 > 0), counts, "freq", mend)
    if not counts.any():
        raise ValueError("freq is 0 in every row. Give at least one observation.")
    return counts


@attrs.frozen(eq=False, slots=False)
class Repeatable(Saved, Indexed, Likelihood):
    freq: Array | None = attrs.field(default=None, kw_only=True, repr=False)

    def repeated(self, freq: ArrayLike) -> Self:
        """With frequency weights: as if row i stood there freq[i] times, which may be 0."""
        warn_if_unaligned({"the likelihood": self._row_labels, "freq": row_labels(freq)})
        return self._with(freq=frequencies(freq, self.n_rows) * self._times)

    @cached_property
    def _times(self) -> Array:
        return np.ones(self.n_rows) if self.freq is None else self.freq

    @property
    def _n_observed(self) -> float:
        return float(self._times.sum())

    def _row_of_each(self) -> Indices:
        """For each observation."""
        require_memory(20 * self._times.sum(), "A value for each observation", "Use predict().")
        return np.repeat(np.arange(self.n_rows), self._times.astype(int))

    def _at(self, rows: Indices) -> Self:
        """Those rows, once each time that they are named."""
        fields = self._uncached(vars(self)).items()
        by_row = {name: value[rows] for name, value in fields if isinstance(value, np.ndarray)}
        return self._with(**by_row | {"freq": None, "_row_labels": None})
