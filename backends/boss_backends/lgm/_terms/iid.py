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
from .._priors import DEFAULT_SD, SDPrior, sd_or_prior
from .protocol import Independent, Term, indicators


def _read_labels(value: Any, name: str) -> list[Any]:
    array = np.atleast_1d(np.asarray(value, dtype=object))
    if array.ndim != 1 or not len(array):
        raise ValueError(f"{name} must hold one label a row, shape (n,); got shape {array.shape}.")
    labels = [label.item() if isinstance(label, np.generic) else label for label in array.tolist()]
    for row, label in enumerate(labels):
        # NaN and NaT differ from themselves, and pandas' NA is not even sure of that.
        if label is None or (label == label) is not True:
            raise ValueError(f"{name} is missing (NaN) in row {row}. Fill in or drop such rows.")
    return labels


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
        labels = _read_labels(groups, "groups")
        if levels is None:
            names = sorted(set(labels), key=lambda label: (isinstance(label, str), label))
        else:
            names = list(dict.fromkeys(_read_labels(levels, "levels")))
        self.__attrs_init__(tuple(names), self._encode(labels, names, "groups"), sd_or_prior(sd))
        self._note_rows(groups=groups)

    @staticmethod
    def _encode(labels: list[Any], levels: Any, name: str) -> Indices:
        position = {level: i for i, level in enumerate(levels)}
        try:
            return np.array([position[label] for label in labels], dtype=np.intp)
        except KeyError as error:
            raise ValueError(
                f"{name} has the unknown level {error.args[0]!r}. List it in IID(..., levels=...)."
            ) from None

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
        codes = (
            self._codes if at is None else self._encode(_read_labels(at, "at"), self.levels, "at")
        )
        return indicators(codes, len(self.levels))

    def _table(self) -> tuple[Matrix, Indices]:
        return sparse.eye_array(len(self.levels)), self._codes

    def _prior(self) -> Independent:
        return Independent(np.ones(len(self.levels)), np.ones(len(self.levels)))
