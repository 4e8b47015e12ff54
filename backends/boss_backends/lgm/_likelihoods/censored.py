"""Responses that are known only to lie in an interval."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from boss_asktell._base.checks import as_floats
from boss_asktell._base.types import Array, Indices

from .._checks import refuse
from .correctable import Expected, Rows, Separable, keeps_density
from .ordinal import Ordinal
from .rowwise import STENCIL, Rowwise, differences

_UNDERFLOW = -750.0  # a log probability below which a distribution function may give 0
_EXACT, _LEFT, _RIGHT, _BETWEEN = range(4)


def _log_interval(law: Any, lower: Array, upper: Array) -> Array:
    """From the tail that is the smaller, where the difference keeps its digits."""
    below, above = law.logcdf(upper), law.logsf(lower)
    outer = np.minimum(below, above)
    inner = np.where(below < above, law.logcdf(lower), law.logsf(upper))
    return np.asarray(outer + np.log(-np.expm1(inner - outer)))


@attrs.frozen(eq=False, slots=False, init=False)
class Censored(Rowwise, Separable):
    """A built-in `likelihood`, some of whose responses are known only as lower < y <= upper.

    An end may be infinite. Where the two are equal the row is exact, and the likelihood's own y
    counts. Predictions are of the response before it is censored.
    """

    likelihood: Any
    lower: Array
    upper: Array

    def __init__(self, likelihood: Any, lower: ArrayLike, upper: ArrayLike) -> None:
        if isinstance(likelihood, Ordinal | Censored) or not keeps_density(
            likelihood, "_distribution"
        ):
            raise ValueError(
                "Censoring needs a built-in likelihood of numbers or counts, which has a "
                f"distribution function; got {type(likelihood).__name__}."
            )
        low, high = as_floats(lower, "lower"), as_floats(upper, "upper")
        if {low.shape, high.shape} != {(likelihood.n_rows,)}:
            raise ValueError(f"lower and upper must each hold {likelihood.n_rows} numbers.")
        refuse(~(low <= high), high, "upper", "It cannot be missing, or below the lower end.")
        self.__attrs_init__(likelihood.y, likelihood, low, high, freq=likelihood.freq)

    @property
    def _log_concave(self) -> bool:  # type: ignore[override]
        return bool(self.likelihood._log_concave)

    @property
    def hyperparameters(self) -> Mapping[str, Any]:
        return dict(self.likelihood.hyperparameters)

    def _at(self, rows: Indices) -> Self:
        return super()._at(rows)._with(likelihood=self.likelihood._at(rows))

    @cached_property
    def _parts(self) -> list[tuple[int, Indices, Any]]:
        """Each kind of row that there is: where they are, and their likelihood."""
        tests = self.lower == self.upper, self.lower == -np.inf, self.upper == np.inf
        kinds = np.select(tests, (_EXACT, _LEFT, _RIGHT), _BETWEEN)
        places = ((kind, np.flatnonzero(kinds == kind)) for kind in np.unique(kinds))
        return [(kind, rows, self.likelihood._at(rows)) for kind, rows in places]

    def _log_densities(self, eta: Array, **hyperparameters: Any) -> Array:
        found = np.empty(eta.shape)
        for kind, rows, part in self._parts:
            own = {
                name: v[..., rows] if np.shape(v)[-1:] == self.y.shape else v
                for name, v in hyperparameters.items()
            }
            if kind == _EXACT:
                found[..., rows] = part._log_densities(eta[..., rows], **own)
                continue
            law, low, high = part._distribution(eta[..., rows], **own), self.lower, self.upper
            with np.errstate(divide="ignore", invalid="ignore"):
                if kind == _BETWEEN:
                    value = _log_interval(law, low[rows], high[rows])
                else:
                    value = law.logcdf(high[rows]) if kind == _LEFT else law.logsf(low[rows])
            found[..., rows] = np.where(np.isfinite(value), value, _UNDERFLOW)
        return found

    def log_density(self, eta: Array, **hyperparameters: float) -> float:
        return float(self._seen @ self._log_densities(eta, **hyperparameters))

    def _expected(self, eta: Array, variances: Array, **hyperparameters: float) -> Expected:
        """Stated again, as a new `log_density` otherwise rules the correction out."""
        return super()._expected(eta, variances, **hyperparameters)

    def _kernel(self, eta: Array, rows: Rows, **hyperparameters: float) -> Expected:
        own = self if isinstance(rows, slice) else self._at(rows)
        width = self._width(**hyperparameters)
        moved = eta + width * STENCIL.reshape(-1, *[1] * eta.ndim)
        values = self._seen[rows] * own._log_densities(moved, **hyperparameters)
        slopes, bends = differences(values, width)
        return values[2], slopes, np.maximum(bends, 0) if self._log_concave else bends

    def _width(self, **hyperparameters: Any) -> Any:
        return self.likelihood._width(**{"sd": 1.0} | hyperparameters)

    def _bend_width(self, **hyperparameters: float) -> float:
        return float(self._width(**hyperparameters))

    def _distribution(self, eta: Array, **hyperparameters: Any) -> Any:
        return self.likelihood._distribution(eta, **hyperparameters)

    def inverse_link(self, eta: Array) -> Array:
        return np.asarray(self.likelihood.inverse_link(eta))

    def _mean_shift(self, **hyperparameters: float) -> Any:
        return self.likelihood._mean_shift(**hyperparameters)

    def _first_guess(self) -> Any:
        guess = self.likelihood._first_guess()
        return self._filled if guess is None and self._noise_scale() else guess

    def _predictor_scale(self) -> float:
        return float(self.likelihood._predictor_scale())

    def _noise_scale(self) -> Any:
        return self.likelihood._noise_scale()

    def _exposure(self) -> Any:
        return self.likelihood._exposure()


def uncensored(likelihood: Any) -> Any:
    return likelihood.likelihood if isinstance(likelihood, Censored) else likelihood
