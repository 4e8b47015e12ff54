"""Coefficients that vary by group, and are correlated within it."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from boss_asktell._base.labels import warn_of_indexes
from boss_asktell._base.linalg import solve_lower
from boss_asktell._base.types import Array, Indices

from .._checks import Matrix, matrix, to_dense
from .._levels import encode, read_groups
from .._priors import (
    ANY_CORRELATION,
    DEFAULT_SD,
    CorrelationPrior,
    SDPrior,
    correlation_or_prior,
    sd_or_prior,
)
from .protocol import Linked, Term, same_columns

_MEND = "List it in RandomSlopes(..., levels=...)."


@attrs.frozen(eq=False, slots=False, init=False)
class RandomSlopes(Term):
    """Each group has its own coefficients on the q columns of `design`, N(0, a covariance).

    Include a column of ones for a random intercept. `sd` is one prior or number, or one a column.
    `correlation` is that of two columns; 0 makes them independent. With more columns, all but the
    first one's are partial correlations, and `CorrelationPrior(a, a)` is the LKJ(a) prior.
    New rows are a pair: `at=(groups, design)`. `levels` is as in `IID`.
    """

    levels: tuple[Any, ...]
    _codes: Indices
    design: Array
    columns: tuple[Any, ...]
    sd: tuple[SDPrior, ...]
    correlation: CorrelationPrior | float

    def __init__(
        self,
        groups: ArrayLike,
        design: ArrayLike,
        sd: SDPrior | Sequence[SDPrior] = DEFAULT_SD,
        *,
        correlation: CorrelationPrior | float = ANY_CORRELATION,
        levels: ArrayLike | None = None,
    ) -> None:
        names, codes = read_groups(groups, levels, _MEND)
        values = to_dense(matrix(design, "design"))
        n, q = values.shape
        sds = list(sd) if isinstance(sd, Sequence | np.ndarray) else [sd] * q
        if n != len(codes) or len(sds) != q:
            raise ValueError(
                f"design must have a row for each of the {len(codes)} in groups, and a column for "
                f"each of the {len(sds)} in sd; got shape {values.shape}."
            )
        columns = tuple(getattr(design, "columns", range(q)))
        if len(set(map(str, columns))) < q:
            raise ValueError(f"design's columns need distinct names; got {list(columns)}.")
        priors = tuple(map(sd_or_prior, sds)), correlation_or_prior(correlation)
        self.__attrs_init__(names, codes, values, columns, *priors)
        self._note_rows(groups=groups, design=design)

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self._codes), len(self.levels) * len(self.columns)

    @property
    def _sparse(self) -> bool:
        return True

    @property
    def _hyperparameters(self) -> Mapping[str, Any]:
        names, q, prior = self.columns, len(self.columns), self.correlation
        found: dict[str, Any] = {f"{name}.sd": sd for name, sd in zip(names, self.sd, strict=True)}
        for i, j in itertools.combinations(range(q), 2):
            more = (q - 2 - i) / 2  # the C-vine of Lewandowski, Kurowicka and Joe (2009)
            name = f"{names[i]}.{names[j]}." * (q > 2) + "partial_" * (i > 0) + "correlation"
            found[name] = (
                CorrelationPrior(prior.a + more, prior.b + more)
                if isinstance(prior, CorrelationPrior)
                else prior / (1 + i * prior)  # so that every pair has that correlation
            )
        return found

    @property
    def _labels(self) -> tuple[Any, ...]:
        return tuple(f"{level}, {column}" for level in self.levels for column in self.columns)

    def _design(self, at: Any = None) -> Matrix:
        codes, values, q = self._codes, self.design, len(self.columns)
        if at is not None:
            if not isinstance(at, tuple) or len(at) != 2:
                raise ValueError("at must be a pair: (groups, rows of the design).")
            groups, rows = at
            warn_of_indexes(groups=groups, design=rows)
            if set(self.columns) <= set(getattr(rows, "columns", ())):
                rows = rows[list(self.columns)]
            codes = encode(groups, self.levels, "at", _MEND)
            values = to_dense(same_columns(values, rows))
            if len(values) != len(codes):
                raise ValueError("at must give one row of the design for each group label.")
        places = (q * codes[:, None] + np.arange(q)).ravel()
        return sparse.csr_array(
            (values.flatten(), places, q * np.arange(len(codes) + 1)), (len(codes), self._shape[1])
        )

    def _root(self, *values: Any) -> Array:
        """(q, q, ...): the lower Cholesky factor of the covariance, from the hyperparameters."""
        q = len(self.columns)
        root, left = np.zeros((q, q, *np.shape(values[0]))), list(values[:q])
        for (i, j), partial in zip(itertools.combinations(range(q), 2), values[q:], strict=True):
            root[j, i] = left[j] * partial
            left[j] = left[j] * np.sqrt(np.maximum(1 - partial**2, 2e-12))
        root[range(q), range(q)] = left
        return root

    def _prior(self) -> Linked:
        m, q = len(self.levels), len(self.columns)
        if isinstance(self.correlation, float) and self.correlation * (q - 1) <= -1:
            raise ValueError(
                f"correlation must be above -1 / {q - 1}, for {q} columns to share it."
            )
        rows, columns = (
            (q * np.arange(m)[:, None] + i.ravel()).ravel() for i in np.indices((q, q))
        )

        def evaluate(*values: float) -> tuple[Array, float]:
            root = self._root(*values)
            inverse = solve_lower(root, np.eye(q))
            return np.tile((inverse.T @ inverse).ravel(), m), -2 * m * np.log(root.diagonal()).sum()

        return Linked(rows, columns, evaluate)
