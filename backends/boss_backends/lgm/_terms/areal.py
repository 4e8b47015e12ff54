"""Effects of areas on a map, each near those of its neighbours."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from boss_asktell._base.types import Array, Indices

from .._checks import Matrix
from .._levels import encode
from .._priors import (
    ANY_PROPORTION,
    DEFAULT_SD,
    ProportionPrior,
    SDPrior,
    proportion_or_prior,
    sd_or_prior,
)
from .graph import read_graph
from .protocol import Linked, Term, scaled_by_sd
from .zero_sum import ZeroSum, on_graph

_MEND = "Give it a place in neighbours, with the same label; matrices and lists count from 0."


@attrs.frozen(eq=False, slots=False)
class _Areal(Term):
    levels: tuple[Any, ...]
    _codes: Indices
    _weights: Matrix
    sd: SDPrior

    @staticmethod
    def _read(areas: Any, neighbours: Any, sd: Any) -> tuple[tuple[Any, ...], Indices, Matrix, Any]:
        levels, weights = read_graph(neighbours, areas)
        return levels, encode(areas, levels, "areas", _MEND), weights, sd_or_prior(sd)

    @cached_property
    def _spatial(self) -> ZeroSum:
        return on_graph(self._weights)

    @cached_property
    def _basis(self) -> Matrix:
        return self._spatial.basis

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self._codes), self._basis.shape[1]

    @property
    def _sparse(self) -> bool:
        return True

    def _design(self, at: Any = None) -> Matrix:
        return self._basis[self._codes if at is None else encode(at, self.levels, "at", _MEND)]


@attrs.frozen(eq=False, slots=False, init=False)
class Besag(_Areal):
    """The intrinsic autoregression over `areas`, one label a row, scaled to have typical SD `sd`.

    It sums to zero on each connected part of the map, and an island is N(0, sd^2).
    `neighbours` is a symmetric matrix, a mapping from each area to its neighbours, a list of each
    area's neighbours, or (m, 2) pairs of areas. A list or a bare matrix numbers the areas from 0.
    Read the effects with `effect(name, at=term.levels)`.
    """

    def __init__(self, areas: ArrayLike, neighbours: Any, sd: SDPrior = DEFAULT_SD) -> None:
        self.__attrs_init__(*self._read(areas, neighbours, sd))
        self._note_rows(areas=areas)

    @property
    def _hyperparameters(self) -> Mapping[str, Any]:
        return {"sd": self.sd}

    def _prior(self) -> Linked:
        return scaled_by_sd(self._spatial.precision, self._spatial.log_det)


@attrs.frozen(eq=False, slots=False, init=False)
class BYM2(_Areal):
    """sd (sqrt(1 - mixing) v + sqrt(mixing) u), for independent v and a `Besag` u, each of SD 1.

    `mixing` is the share of the variance that is spatial (Riebler et al., 2016).
    """

    mixing: ProportionPrior | float

    def __init__(
        self,
        areas: ArrayLike,
        neighbours: Any,
        sd: SDPrior = DEFAULT_SD,
        *,
        mixing: ProportionPrior | float = ANY_PROPORTION,
    ) -> None:
        share = proportion_or_prior(mixing, "mixing")
        self.__attrs_init__(*self._read(areas, neighbours, sd), share)
        self._note_rows(areas=areas)

    @cached_property
    def _basis(self) -> Matrix:
        own = sparse.eye_array(len(self.levels))
        return sparse.hstack([own, self._spatial.basis], format="csr")

    @property
    def _hyperparameters(self) -> Mapping[str, Any]:
        return {"sd": self.sd, "mixing": self.mixing}

    def _prior(self) -> Linked:
        m, spatial = len(self.levels), scaled_by_sd(self._spatial.precision, self._spatial.log_det)

        def evaluate(sd: float, mixing: float) -> tuple[Array, float]:
            own = 1 / (sd**2 * max(1 - mixing, 1e-16))
            entries, log_det = spatial.evaluate(sd * math.sqrt(mixing))
            return np.append(np.full(m, own), entries), m * math.log(own) + log_det

        rows, columns = (np.append(np.arange(m), m + i) for i in (spatial.rows, spatial.columns))
        return Linked(rows, columns, evaluate)
