"""Independent effects by group."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from boss_asktell._base.types import Indices

from .._checks import Matrix
from .._levels import encode, read_groups
from .._priors import DEFAULT_SD, SDPrior, sd_or_prior
from .protocol import Independent, Term, indicators

_MEND = "List it in IID(..., levels=...)."


@attrs.frozen(eq=False, slots=False, init=False)
class IID(Term):
    """One N(0, sd^2) effect for each distinct label in `groups`: numbers, strings or categories.

    `levels` lists the labels in the order of the coefficients, which is sorted by default. Pass
    it to include levels that have no data, so that they can be predicted.
    """

    levels: tuple[Any, ...]
    _codes: Indices
    sd: SDPrior

    def __init__(
        self, groups: ArrayLike, sd: SDPrior = DEFAULT_SD, *, levels: ArrayLike | None = None
    ) -> None:
        self.__attrs_init__(*read_groups(groups, levels, _MEND), sd_or_prior(sd))
        self._note_rows(groups=groups)

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self._codes), len(self.levels)

    @property
    def _sparse(self) -> bool:
        return True

    @property
    def _hyperparameters(self) -> Mapping[str, Any]:
        return {"sd": self.sd}

    @property
    def _labels(self) -> tuple[Any, ...]:
        return self.levels

    def _design(self, at: Any = None) -> Matrix:
        codes = self._codes if at is None else encode(at, self.levels, "at", _MEND)
        return indicators(codes, len(self.levels))

    def _table(self) -> tuple[Matrix, Indices]:
        return sparse.eye_array(len(self.levels)), self._codes

    def _prior(self) -> Independent:
        return Independent(np.ones(len(self.levels)), np.ones(len(self.levels)))
