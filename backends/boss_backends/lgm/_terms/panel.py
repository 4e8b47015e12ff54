"""Many short series, each a first-order autoregression."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .._checks import Matrix, per_row
from .._levels import read_labels
from .._priors import (
    ANY_CORRELATION,
    DEFAULT_SD,
    CorrelationPrior,
    SDPrior,
    correlation_or_prior,
    sd_or_prior,
)
from .ar1 import autoregression, whole_steps
from .protocol import Linked, Term, indicators

Cell = tuple[Any, float]  # a label and a time


def _cells(groups: Any, time: Any) -> list[Cell]:
    labels = list(read_labels(groups, "groups"))
    steps = per_row(whole_steps(time, "time"), "time", len(labels))
    return list(zip(labels, steps.tolist(), strict=True))


@attrs.frozen(eq=False, slots=False, init=False)
class PanelAR1(Term):
    """An independent `AR1` for each label in `groups`, with one `sd` and one `correlation`.

    It has a value only at each series' own times, however those are staggered or skipped. To
    predict at others, `at=(groups, time)`, list them in `also=(groups, time)`.
    """

    _rows: list[Cell]
    _others: list[Cell]
    sd: SDPrior
    correlation: CorrelationPrior | float

    def __init__(
        self,
        groups: ArrayLike,
        time: ArrayLike,
        sd: SDPrior = DEFAULT_SD,
        *,
        correlation: CorrelationPrior | float = ANY_CORRELATION,
        also: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> None:
        others = [] if also is None else _cells(*also)
        self.__attrs_init__(
            _cells(groups, time), others, sd_or_prior(sd), correlation_or_prior(correlation)
        )
        self._note_rows(groups=groups, time=time)

    @cached_property
    def _places(self) -> dict[Cell, int]:
        """The data's come first, so that more can be added to a finished fit."""
        return {cell: i for i, cell in enumerate(dict.fromkeys([*self._rows, *self._others]))}

    def _reaching(self, groups: Any, time: Any) -> PanelAR1:
        return self._with(_others=[*self._others, *_cells(groups, time)])

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self._rows), len(self._places)

    @property
    def _sparse(self) -> bool:
        return True

    @property
    def _hyperparameters(self) -> Mapping[str, Any]:
        return {"sd": self.sd, "correlation": self.correlation}

    def _design(self, at: Any = None) -> Matrix:
        if at is not None and (not isinstance(at, tuple) or len(at) != 2):
            raise ValueError("at must be a pair, (groups, time).")
        cells = self._rows if at is None else _cells(*at)
        for label, step in set(cells) - set(self._places):
            raise ValueError(f"at has {label!r} at time {step:g}. Build the term with it in also=.")
        return indicators(np.array([self._places[c] for c in cells], dtype=np.intp), self._shape[1])

    def _prior(self) -> Linked:
        size, codes = len(self._places), dict[Any, int]()
        series = np.array([codes.setdefault(label, len(codes)) for label, _ in self._places])
        time = np.array([step for _, step in self._places])
        order = np.lexsort((time, series))
        follows = series[order[1:]] == series[order[:-1]]
        before, after = order[:-1][follows], order[1:][follows]
        return autoregression(size, before, after, time[after] - time[before])
