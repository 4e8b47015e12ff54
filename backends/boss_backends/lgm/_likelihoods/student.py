"""Responses with outliers."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from boss_asktell._base.checks import positive
from boss_asktell._base.types import Array

from .._priors import DEFAULT_SD, DegreesPrior, SDPrior, sd_or_prior
from .correctable import Expected, Rows, Separable
from .law import Law
from .rowwise import Rowwise, read_response

_ANY_DEGREES = DegreesPrior()


@attrs.frozen(eq=False, slots=False, init=False)
class StudentT(Rowwise, Separable):
    """y = eta + sd * t, for a Student t with `df` degrees of freedom. So `sd` is only a scale."""

    sd: SDPrior
    df: DegreesPrior | float
    _log_concave: ClassVar[bool] = False

    def __init__(
        self,
        y: ArrayLike,
        sd: SDPrior = DEFAULT_SD,
        *,
        df: DegreesPrior | float = _ANY_DEGREES,
        allow_missing: bool = False,
    ) -> None:
        if not isinstance(df, DegreesPrior):
            df = positive(df, "df, if it is not a DegreesPrior,")
        self.__attrs_init__(read_response(y, allow_missing), sd_or_prior(sd), df)
        self._note_rows(y=y)

    @property
    def hyperparameters(self) -> Mapping[str, Any]:
        return {"sd": self.sd, "df": self.df}

    def _log_constant(self, **hyperparameters: float) -> float:
        sd, df = hyperparameters["sd"], hyperparameters["df"]
        return float(-self._seen.sum() * (special.betaln(0.5, df / 2) + math.log(sd * df**0.5)))

    def _bend_width(self, **hyperparameters: float) -> float:
        return float(hyperparameters["sd"] * hyperparameters["df"] ** 0.5 / math.pi)

    def _kernel(self, eta: Array, rows: Rows, **hyperparameters: float) -> Expected:
        spread = hyperparameters["df"] * hyperparameters["sd"] ** 2
        residual = self._filled[rows] - eta
        power, squares = self._seen[rows] * (hyperparameters["df"] + 1), residual**2 / spread
        weight = power / spread / (1 + squares)
        return -power / 2 * np.log1p(squares), weight * residual, weight * (2 / (1 + squares) - 1)

    def _distribution(self, eta: Array, **hyperparameters: Any) -> Any:
        return Law(stats.t, hyperparameters["df"], eta, hyperparameters["sd"])

    def inverse_link(self, eta: Array) -> Array:
        return eta

    def _first_guess(self) -> Array:
        return self._filled

    def _predictor_scale(self) -> float:
        return self._response_sd()

    def _noise_scale(self) -> float:
        return self._predictor_scale()
