"""What a term of the predictor provides, and the terms with independent coefficients."""

from __future__ import annotations

import abc
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from boss_asktell._common import Array, Indices, PicklesFields, positive, validator

from ._checks import Matrix, matrix, per_row, refuse
from ._priors import DEFAULT_SD, SDPrior, sd_or_prior


@attrs.frozen(eq=False)
class Independent:
    """A diagonal prior. Where `scaled`, the precision is divided by the term's SD squared."""

    precision: Array
    scaled: Array  # 0 or 1


@attrs.frozen(eq=False)
class Linked:
    """A prior precision with a fixed pattern of entries, both triangles listed.

    `evaluate` maps the term's hyperparameters, in order, to the entries and the log determinant.
    """

    rows: Indices
    columns: Indices
    evaluate: Callable[..., tuple[Array, float]]


class Term(PicklesFields, abc.ABC):
    """One summand of the predictor: design @ coefficients, with a Gaussian prior on the latter."""

    @property
    @abc.abstractmethod
    def _shape(self) -> tuple[int | None, int]:
        """Of the design. A term with None for its rows fits any number."""

    @property
    def _sparse(self) -> bool:
        return False

    @property
    def _hyperparameters(self) -> Mapping[str, Any]:
        return {}

    @property
    def _labels(self) -> tuple[Any, ...] | None:
        """Of the coefficients, if they mean something by themselves."""
        return None

    @abc.abstractmethod
    def _design(self, at: Any = None) -> Matrix:
        """At new covariate values, or at the data."""

    @abc.abstractmethod
    def _prior(self) -> Independent | Linked: ...


def same_columns(design: Matrix, at: Any) -> Matrix:
    """New rows for a design that the user supplied."""
    if at is None:
        return design
    rows, width = matrix(at, "at"), design.shape[1]
    if np.ndim(at) == 1 and width > 1:
        rows = rows.T
    if rows.shape[1] != width:
        raise ValueError(
            f"at must be rows of the design, shape (m, {width}); got shape {np.shape(at)}."
        )
    return rows


def indicators(columns: Indices, width: int) -> Matrix:
    n = len(columns)
    return sparse.csr_array((np.ones(n), columns, np.arange(n + 1)), shape=(n, width))


@attrs.frozen(eq=False, slots=False)
class Intercept(Term):
    """A constant, N(0, variance). It needs no covariate values to be predicted."""

    variance: float = attrs.field(default=1000.0, validator=validator(positive))

    @property
    def _shape(self) -> tuple[None, int]:
        return None, 1

    @property
    def _labels(self) -> tuple[Any, ...]:
        return (0,)

    def _design(self, at: Any = None) -> Matrix:
        return np.ones((1, 1))

    def _prior(self) -> Independent:
        return Independent(np.array([1 / self.variance]), np.zeros(1))


@attrs.frozen(eq=False, slots=False, init=False)
class Fixed(Term):
    """design @ beta with beta ~ N(0, variance). `design` is (n,) or (n, p); no intercept is added.

    `variance` is one number, or one a column. A DataFrame's column names are kept in `columns`:
    they label the coefficients, and pick the columns of a DataFrame of new rows.
    """

    design: Matrix
    variance: Array
    columns: tuple[Any, ...]

    def __init__(self, design: ArrayLike, variance: ArrayLike = 1000.0) -> None:
        columns = matrix(design, "design")
        if np.ndim(variance) and np.size(variance) != columns.shape[1]:
            raise ValueError(f"variance must be one number, or {columns.shape[1]}: one a column.")
        variances = per_row(variance, "variance", columns.shape[1])
        refuse(variances <= 0, variances, "variance", "It must be positive.")
        self.__attrs_init__(columns, variances, tuple(getattr(design, "columns", ())))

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
        return Independent(1 / self.variance, np.zeros(len(self.variance)))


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

    def _prior(self) -> Independent:
        return Independent(np.ones(len(self.levels)), np.ones(len(self.levels)))
