"""Fixed effects: coefficients with a known prior variance."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from boss_asktell._base.checks import positive
from boss_asktell._base.labels import row_labels, warn_if_unaligned
from boss_asktell._base.types import Array

from .._checks import Matrix, matrix, per_row, refuse
from .._priors import DEFAULT_VARIANCE
from .protocol import Independent, Term, same_columns


def _by_column(value: Any, name: str, width: int) -> Array:
    if np.ndim(value) and np.size(value) != width:
        raise ValueError(f"{name} must be one number, or {width}: one a column.")
    return per_row(value, name, width)


@attrs.frozen(eq=False, slots=False, init=False)
class Intercept(Term):
    """A constant, N(mean, variance). It needs no covariate values to be predicted."""

    variance: float
    _is_default: bool = attrs.field(default=False, init=False, repr=False)
    mean: float = 0.0

    def __init__(self, variance: float = DEFAULT_VARIANCE, *, mean: float = 0.0) -> None:
        self.__attrs_init__(positive(variance, "variance"), _by_column(mean, "mean", 1).item())
        object.__setattr__(self, "_is_default", variance is DEFAULT_VARIANCE)

    @property
    def _shape(self) -> tuple[None, int]:
        return None, 1

    @property
    def _labels(self) -> tuple[Any, ...]:
        return (0,)

    @property
    def _mean(self) -> Array | None:
        return np.array([self.mean]) if self.mean else None

    def _design(self, at: Any = None) -> Matrix:
        return np.ones((1, 1))

    def _prior(self) -> Independent:
        return Independent(np.array([1 / self.variance]), np.zeros(1), self._is_default)


@attrs.frozen(eq=False, slots=False, init=False)
class Fixed(Term):
    """design @ beta with beta ~ N(mean, variance), for a `design` (n,) or (n, p); no intercept.

    `mean` and `variance` are one number, or one a column. A DataFrame's column names are kept in
    `columns`: they label the coefficients, and pick the columns of a DataFrame of new rows.
    """

    design: Matrix
    variance: Array
    columns: tuple[Any, ...]
    _is_default: bool = attrs.field(default=False, repr=False)
    mean: Array | None = None

    def __init__(
        self, design: ArrayLike, variance: ArrayLike = DEFAULT_VARIANCE, *, mean: ArrayLike = 0.0
    ) -> None:
        columns = matrix(design, "design")
        variances = _by_column(variance, "variance", columns.shape[1])
        means = _by_column(mean, "mean", columns.shape[1])
        refuse(variances <= 0, variances, "variance", "It must be positive.")
        names = tuple(getattr(design, "columns", ()))
        if names:
            warn_if_unaligned(
                {
                    "design's columns": np.array(names),
                    "variance": row_labels(variance),
                    "mean": row_labels(mean),
                }
            )
        self.__attrs_init__(
            columns, variances, names, variance is DEFAULT_VARIANCE, means if means.any() else None
        )
        self._note_rows(design=design)

    @property
    def _mean(self) -> Array | None:
        return self.mean

    @property
    def _shape(self) -> tuple[int, int]:
        return self.design.shape[0], self.design.shape[1]

    @property
    def _sparse(self) -> bool:
        return bool(sparse.issparse(self.design))

    @property
    def _labels(self) -> tuple[Any, ...]:
        return self.columns or tuple(range(self._shape[1]))

    def _design(self, at: Any = None) -> Matrix:
        if self.columns and hasattr(at, "columns"):
            if missing := [name for name in self.columns if name not in at.columns]:
                raise ValueError(
                    f"at lacks the columns {missing}. Add them, or pass a plain array."
                )
            at = at[list(self.columns)]
        return same_columns(self.design, at)

    def _prior(self) -> Independent:
        return Independent(1 / self.variance, np.zeros(len(self.variance)), self._is_default)
